"""The names under which latent classes import the coder of whole numbers."""

from .._input.whole_numbers import Coded, code_array
from .._input.whole_numbers import levels_index as as_index

__all__ = ["Coded", "as_index", "code_array"]
