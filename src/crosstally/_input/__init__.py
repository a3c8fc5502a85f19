"""The one door: arrays, columns, labels, times, keys and joins, labelled tables and formulas."""
