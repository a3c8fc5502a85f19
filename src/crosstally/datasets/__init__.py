"""Small published data sets, each with its source."""

from importlib import resources
from typing import TYPE_CHECKING, NamedTuple

from .._core.checks import check_choice

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["load", "names"]


class _Entry(NamedTuple):
    description: str
    source: str
    #: Columns whose labels have an order.
    scales: tuple[tuple[str, tuple[str, ...]], ...] = ()


_DIAGNOSES = ("Certain", "Probable", "Possible", "Doubtful")
_DAVIES = "Davies and Goldsmith, editors (1972), Statistical Methods in Research and Production, 4th edition"

_CATALOGUE = {
    "admissions": _Entry(
        "Applicants to six graduate departments at Berkeley in 1973, counted by sex and decision.",
        "Bickel, Hammel and O'Connell (1975), Science 187, 398-403; UCBAdmissions in R.",
    ),
    "bcg": _Entry(
        "Thirteen trials of the BCG vaccine against tuberculosis, a 2 x 2 table in each row.",
        "Colditz et al. (1994), Journal of the American Medical Association 271, 698-702; dat.bcg in R's metadat.",
    ),
    "calendars": _Entry(
        "The effects of modified school calendars on achievement in 56 studies from 11 districts, with variances.",
        "Cooper, Valentine, Charlton and Melson (2003), Review of Educational Research 73, 1-52, as in Konstantopoulos "
        "(2011), Research Synthesis Methods 2, 61-76; dat.konstantopoulos2011 in R's metadat.",
    ),
    "geyser": _Entry(
        "299 consecutive eruptions of Old Faithful in August 1985: the wait and the duration, in minutes.",
        "Azzalini and Bowman (1990), Applied Statistics 39, 357-365; geyser in R's MASS.",
    ),
    "gleser": _Entry(
        "Twelve patients rated on six symptoms by two judges; illustrative data, adapted from the paper's Table 3.",
        "Gleser, Cronbach and Rajaratnam (1965), Psychometrika 30, 395-418; Gleser in R's psych.",
    ),
    "herds": _Entry(
        "New cases of contagious bovine pleuropneumonia in 15 Ethiopian herds, in up to four quarters.",
        "Lesnoff et al. (2004), Preventive Veterinary Medicine 64, 27-40; cbpp in R's lme4.",
    ),
    "lsat": _Entry(
        "The patterns of right answers that 1,000 examinees gave to five items of the Law School Admission Test.",
        "Bock and Lieberman (1970), Psychometrika 35, 179-197; bock in R's psych.",
    ),
    "orthodont": _Entry(
        "A dental distance in 27 children, measured at four ages.",
        "Potthoff and Roy (1964), Biometrika 51, 313-326; Orthodont in R's nlme.",
    ),
    "pastes": _Entry(
        "The strength of a chemical paste, with casks nested in delivery batches.",
        f"{_DAVIES}, section 6.5; Pastes in R's lme4.",
    ),
    "penicillin": _Entry(
        "Zones of inhibition for six samples of penicillin, crossed with 24 plates.",
        f"{_DAVIES}, section 6.6; Penicillin in R's lme4.",
    ),
    "schools": _Entry(
        "All 183 schools of 15 sampled Californian districts: their type, whether they met the school-wide growth "
        "and the comparable improvement targets, their Academic Performance Index of 2000, and a sampling weight.",
        "California Department of Education; apiclus1 in R's survey, Lumley (2004), Journal of Statistical Software.",
    ),
    "sclerosis": _Entry(
        "Diagnoses of multiple sclerosis by a New Orleans and a Winnipeg neurologist, in counts by city.",
        "Westlund and Kurland (1953), Studies on multiple sclerosis in Winnipeg, Manitoba and New Orleans, "
        "Louisiana; MSPatients in R's vcd.",
        (("new_orleans", _DIAGNOSES), ("winnipeg", _DIAGNOSES)),
    ),
    "sleep": _Entry(
        "The mean reaction time, in milliseconds, of 18 subjects on each of ten days of a study of restricted sleep.",
        "Belenky et al. (2003), Journal of Sleep Research 12, 1-12; sleepstudy in R's lme4.",
    ),
    "vision": _Entry(
        "Grades of unaided vision in the right and the left eye of ordnance workers, counted by sex.",
        "Kendall and Stuart (1961), The Advanced Theory of Statistics, volume 2; VisualAcuity in R's vcd.",
    ),
    "wheeze": _Entry(
        "Wheezing in 537 children of the Six Cities study at four ages (0 is nine), and whether the mother smoked.",
        "Fitzmaurice and Laird (1993), Biometrika 80, 141-151; ohio in R's geepack.",
    ),
}


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_CATALOGUE)


def load(name: str) -> "pd.DataFrame":
    """A published data set, as a new pandas frame.

    Its ``attrs`` hold a ``"description"`` and the ``"source"`` to credit.

    Examples
    --------
    >>> list(ct.datasets.load("sclerosis").columns)
    ['patients', 'new_orleans', 'winnipeg', 'count']
    """
    import pandas as pd

    entry = _CATALOGUE[check_choice(name, "name", _CATALOGUE)]
    scales = {column: pd.CategoricalDtype(labels, ordered=True) for column, labels in entry.scales}
    with resources.files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        frame = pd.read_csv(file, dtype=scales)
    frame.attrs.update(description=entry.description, source=entry.source)
    return frame
