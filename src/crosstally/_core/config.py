"""What this installation runs on."""

from typing import Any

from .._kernels import SIMD, SIMD_AVAILABLE
from .cpus import default_threads


def show_config() -> dict[str, Any]:
    """The vector path and the threads in use.

    Returns
    -------
    dict
        ``simd``, the path chosen at import or forced by ``CROSSTALLY_SIMD``; ``simd_available``,
        the paths that this build and processor share; and ``threads``, the default of that keyword.

    Examples
    --------
    >>> config = ct.show_config()
    >>> config["simd"] in config["simd_available"]
    True
    """
    return {"simd": SIMD, "simd_available": list(SIMD_AVAILABLE), "threads": default_threads()}
