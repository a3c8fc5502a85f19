"""Statistical models for thousands of tables, survey cells or panels in one call."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from . import _kernels  # noqa: F401  (chooses the vector path, and loads nothing else)

if TYPE_CHECKING:
    from . import datasets as datasets
    from . import plot as plot
    from ._core.config import show_config as show_config
    from ._core.results import Result as Result
    from ._core.results import Test as Test
    from ._core.status import DataWarning as DataWarning
    from ._core.status import FitError as FitError
    from ._core.status import FitWarning as FitWarning
    from ._core.status import Status as Status
    from ._inference.inference import compare as compare
    from ._inference.regression import RegressionResult as RegressionResult
    from .agreement._binary import Kr20Result as Kr20Result
    from .agreement._binary import RaterTestResult as RaterTestResult
    from .agreement._binary import bennett_test as bennett_test
    from .agreement._binary import cochran_q as cochran_q
    from .agreement._binary import kr20 as kr20
    from .agreement._consistency import ConsistencyResult as ConsistencyResult
    from .agreement._consistency import classification_consistency as classification_consistency
    from .agreement._fleiss import FleissResult as FleissResult
    from .agreement._fleiss import fleiss_kappa as fleiss_kappa
    from .agreement._homogeneity import marginal_homogeneity as marginal_homogeneity
    from .agreement._icc import IccResult as IccResult
    from .agreement._icc import icc as icc
    from .agreement._indices import AgreementIndicesResult as AgreementIndicesResult
    from .agreement._indices import agreement_indices as agreement_indices
    from .agreement._kappa import KappaResult as KappaResult
    from .agreement._kappa import kappa as kappa
    from .agreement._krippendorff import AlphaResult as AlphaResult
    from .agreement._krippendorff import krippendorff_alpha as krippendorff_alpha
    from .agreement._latent import LatentClassResult as LatentClassResult
    from .agreement._latent import latent_class as latent_class
    from .agreement._light import LightResult as LightResult
    from .agreement._light import light_kappa as light_kappa
    from .agreement._model import AgreementModelResult as AgreementModelResult
    from .agreement._model import agreement_model as agreement_model
    from .agreement._repeated import RepeatedAgreementResult as RepeatedAgreementResult
    from .agreement._repeated import repeated_agreement as repeated_agreement
    from .longitudinal._anova import repeated_anova as repeated_anova
    from .longitudinal._anova_result import AnovaEffect as AnovaEffect
    from .longitudinal._anova_result import FTest as FTest
    from .longitudinal._anova_result import ManovaTest as ManovaTest
    from .longitudinal._anova_result import RepeatedAnovaResult as RepeatedAnovaResult
    from .longitudinal._anova_result import WithinEffect as WithinEffect
    from .longitudinal._autocorrelation import AutocorrelationResult as AutocorrelationResult
    from .longitudinal._autocorrelation import residual_autocorrelation as residual_autocorrelation
    from .longitudinal._blocks import block_proportions as block_proportions
    from .longitudinal._gee import gee as gee
    from .longitudinal._gee_result import GeeResult as GeeResult
    from .longitudinal._lowess import lowess as lowess
    from .longitudinal._marginal import MarginalResult as MarginalResult
    from .longitudinal._working import WorkingLikelihoodResult as WorkingLikelihoodResult
    from .longitudinal._working import working_likelihood as working_likelihood
    from .multilevel._linear import multilevel_linear as multilevel_linear
    from .multilevel._pooling import empirical_bayes as empirical_bayes
    from .multilevel._pooling_result import EmpiricalBayesResult as EmpiricalBayesResult
    from .multilevel._results import MultilevelResult as MultilevelResult
    from .multilevel._results import MultilevelTablesResult as MultilevelTablesResult
    from .multilevel._tables import multilevel_tables as multilevel_tables
    from .sequences._lag import LagStatisticsResult as LagStatisticsResult
    from .sequences._lag import lag_statistics as lag_statistics
    from .sequences._stationarity import StationarityResult as StationarityResult
    from .sequences._stationarity import stationarity as stationarity
    from .sequences._transitions import transitions as transitions
    from .tables._cell_tests import cell_tests as cell_tests
    from .tables._container import Tables as Tables
    from .tables._loglinear import LoglinearResult as LoglinearResult
    from .tables._loglinear import loglinear as loglinear
    from .tables._odds import LogOddsRatioResult as LogOddsRatioResult
    from .tables._odds import MantelHaenszelResult as MantelHaenszelResult
    from .tables._odds import log_odds_ratio as log_odds_ratio
    from .tables._odds import mantel_haenszel as mantel_haenszel
    from .tables._parameters import LoglinearTerm as LoglinearTerm
    from .tables._rake import RakeResult as RakeResult
    from .tables._rake import rake as rake
    from .tables._tabulate import tabulate as tabulate
    from .tables._wls import WlsResult as WlsResult
    from .tables._wls import wls as wls
    from .variance._allocation import AllocationResult as AllocationResult
    from .variance._allocation import allocate as allocate
    from .variance._allocation import design_variance as design_variance
    from .variance._components import variance_components as variance_components
    from .variance._result import VarianceComponentsResult as VarianceComponentsResult

__version__ = "0.1.0"

# Each name loads its module on first use.
_MODULES = {
    "show_config": "_core.config",
    "compare": "_inference.inference",
    "RegressionResult": "_inference.regression",
    "Result": "_core.results",
    "Test": "_core.results",
    "DataWarning": "_core.status",
    "FitError": "_core.status",
    "FitWarning": "_core.status",
    "Status": "_core.status",
    "Kr20Result": "agreement._binary",
    "RaterTestResult": "agreement._binary",
    "bennett_test": "agreement._binary",
    "cochran_q": "agreement._binary",
    "kr20": "agreement._binary",
    "ConsistencyResult": "agreement._consistency",
    "classification_consistency": "agreement._consistency",
    "FleissResult": "agreement._fleiss",
    "fleiss_kappa": "agreement._fleiss",
    "marginal_homogeneity": "agreement._homogeneity",
    "IccResult": "agreement._icc",
    "icc": "agreement._icc",
    "AgreementIndicesResult": "agreement._indices",
    "agreement_indices": "agreement._indices",
    "KappaResult": "agreement._kappa",
    "kappa": "agreement._kappa",
    "AlphaResult": "agreement._krippendorff",
    "krippendorff_alpha": "agreement._krippendorff",
    "LatentClassResult": "agreement._latent",
    "latent_class": "agreement._latent",
    "LightResult": "agreement._light",
    "light_kappa": "agreement._light",
    "AgreementModelResult": "agreement._model",
    "agreement_model": "agreement._model",
    "RepeatedAgreementResult": "agreement._repeated",
    "repeated_agreement": "agreement._repeated",
    "repeated_anova": "longitudinal._anova",
    "AnovaEffect": "longitudinal._anova_result",
    "FTest": "longitudinal._anova_result",
    "ManovaTest": "longitudinal._anova_result",
    "RepeatedAnovaResult": "longitudinal._anova_result",
    "WithinEffect": "longitudinal._anova_result",
    "AutocorrelationResult": "longitudinal._autocorrelation",
    "residual_autocorrelation": "longitudinal._autocorrelation",
    "block_proportions": "longitudinal._blocks",
    "gee": "longitudinal._gee",
    "GeeResult": "longitudinal._gee_result",
    "lowess": "longitudinal._lowess",
    "MarginalResult": "longitudinal._marginal",
    "WorkingLikelihoodResult": "longitudinal._working",
    "working_likelihood": "longitudinal._working",
    "multilevel_linear": "multilevel._linear",
    "empirical_bayes": "multilevel._pooling",
    "EmpiricalBayesResult": "multilevel._pooling_result",
    "MultilevelResult": "multilevel._results",
    "MultilevelTablesResult": "multilevel._results",
    "multilevel_tables": "multilevel._tables",
    "LagStatisticsResult": "sequences._lag",
    "lag_statistics": "sequences._lag",
    "StationarityResult": "sequences._stationarity",
    "stationarity": "sequences._stationarity",
    "transitions": "sequences._transitions",
    "cell_tests": "tables._cell_tests",
    "Tables": "tables._container",
    "LoglinearResult": "tables._loglinear",
    "loglinear": "tables._loglinear",
    "LogOddsRatioResult": "tables._odds",
    "MantelHaenszelResult": "tables._odds",
    "log_odds_ratio": "tables._odds",
    "mantel_haenszel": "tables._odds",
    "LoglinearTerm": "tables._parameters",
    "RakeResult": "tables._rake",
    "rake": "tables._rake",
    "tabulate": "tables._tabulate",
    "WlsResult": "tables._wls",
    "wls": "tables._wls",
    "AllocationResult": "variance._allocation",
    "allocate": "variance._allocation",
    "design_variance": "variance._allocation",
    "variance_components": "variance._components",
    "VarianceComponentsResult": "variance._result",
}
_SUBPACKAGES = ("datasets", "plot")

if not TYPE_CHECKING:
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> Any:
        if name in _SUBPACKAGES:
            return _import_module(f".{name}", __name__)
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(f".{_MODULES[name]}", __name__), name)
        return value

    def __dir__() -> list[str]:
        return sorted([*_MODULES, *_SUBPACKAGES, "__version__"])
