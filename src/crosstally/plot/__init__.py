"""Plots of tables and results. Needs the extra ``plot``. Each takes ``ax=`` and returns the Axes."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("crosstally.plot needs Matplotlib: install crosstally with its extra 'plot'") from error

from ._components import components
from ._effects import forest
from ._residuals import residuals
from ._series import autocorrelation, trajectories
from ._tables import agreement, disagreement_bands

__all__ = ["agreement", "autocorrelation", "components", "disagreement_bands", "forest", "residuals", "trajectories"]
