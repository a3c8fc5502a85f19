"""Formulas, from their text to the design of each fit. A formula is code: what stands in it is evaluated."""
