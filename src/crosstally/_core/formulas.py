"""Where results of format 1 look for their formula's terms."""

from importlib import import_module


def __getattr__(name: str) -> type:
    if name != "Terms":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("crosstally.stored").Terms
