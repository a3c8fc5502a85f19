"""The names under which the private parts of results are pickled. Nothing here is for use in a program.

A pickle names each class by its module. Public classes give ``crosstally``, and the others this module,
so that a class can move without breaking a stored result.
"""

from importlib import import_module

#: Where each class is defined. A name, once released, stays.
_HOMES = {
    "Aliased": "_inference.estimable",
    "ColumnDf": "_inference.small_samples",
    "CrossedLevels": "_input.levels",
    "FittedRows": "longitudinal._marginal",
    "FrozenDict": "_core.records",
    "NumberLevels": "_input.levels",
    "TextLevels": "_input.levels",
    "Satterthwaite": "_inference.small_samples",
    "SingleClusters": "_inference.small_samples",
    "Units": "_core.keys",
    "Waves": "longitudinal._waves",
}


def __getattr__(name: str) -> type:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__package__}.{_HOMES[name]}"), name)
