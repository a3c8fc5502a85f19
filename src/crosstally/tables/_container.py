"""Where pickles of format 1 look for `Tables`."""

from .._input.tables_container import Tables as Tables
