"""Where stored results of format 1 look for `Tables`."""

from .._input.tables_container import Tables, cell_axes

__all__ = ["Tables", "cell_axes"]
