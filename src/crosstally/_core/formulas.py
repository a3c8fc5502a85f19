"""The name under which results of format 1 stored their formula's terms."""

from .._input.formulas import Terms as Terms
