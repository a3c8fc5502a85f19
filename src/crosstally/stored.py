"""The names under which the private parts of results are pickled. Nothing here is for use in a program.

A pickle names each class by its module. Public classes give ``crosstally``, and the others this module,
so that a class can move without breaking a stored result.
"""

from importlib import import_module

#: Where each class is defined. A name, once released, stays.
_HOMES = {
    "Aliased": "_inference.estimable",
    "Block": "_input.formula.structure",
    "Coding": "_input.formula.structure",
    "ColumnDf": "_inference.small_samples",
    "CrossedLevels": "_input.levels",
    "Expression": "_input.formula.expressions",
    "Factor": "_input.formula.structure",
    "FittedFormula": "_input.formula.fitted",
    "FittedRows": "longitudinal._rows",
    "FormulaicExpression": "_input.formula.released",
    "FrozenDict": "_core.records",
    "KeptDesign": "longitudinal._rows",
    "Lag": "_input.formula.expressions",
    "MixedRows": "_mixed.rows",
    "NumberLevels": "_input.levels",
    "Panel": "_input.formula.variables",
    "Satterthwaite": "_inference.small_samples",
    "SingleClusters": "_inference.small_samples",
    "Term": "_input.formula.structure",
    "Terms": "_input.formula.terms",
    "TextLevels": "_input.levels",
    "Units": "_core.keys",
    "Variable": "_input.formula.variables",
    "Waves": "longitudinal._waves",
}


def __getattr__(name: str) -> type:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__package__}.{_HOMES[name]}"), name)
