"""The reader of tables, for modules that have yet to import it from the input layer."""

from .._input.tables import INVALID_COUNTS, TableBatch, as_tables

__all__ = ["INVALID_COUNTS", "TableBatch", "as_tables"]
