"""Large batches of small GEE fits: each OK against its equations, and each failure against SciPy's root finder.

Run as ``python -m bench.crosscheck.gee_roots [--problems N] [--seed S]``. A problem is a batch of 100 simulated
responses on one design.
"""

import sys
import warnings

import numpy as np
from scipy import optimize, special

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from tests.longitudinal import dense_gee as dense

FITS = 100
STARTS = 4
FAILURES_TRIED = 6  # of each status in a batch, since the root finder is slow


class Equations:
    """The estimating equations of complete panels, for many responses at once."""

    def __init__(self, X, n_waves, family, link, correlation):
        self.X, self.n_waves, self.family, self.link, self.correlation = X, n_waves, family, link, correlation

    def standardise(self, y, coef):
        eta = coef @ self.X.T
        mu = dense.LINKS[self.link][1](eta)
        rest = dense.COMPLEMENTS[self.link](eta) if self.link in dense.COMPLEMENTS else 1 - mu
        binomial = self.family == "binomial"
        variance = mu * rest if binomial else mu ** dense.POWERS[self.family]
        inside = ((mu > 0) | (self.family == "gaussian")) & ((eta > 0) | (self.link != "sqrt"))
        deviation = np.sqrt(np.where(inside, variance, np.nan))
        gap = y * rest - (1 - y) * mu if binomial else y - mu
        return mu, gap / deviation, dense.LINKS[self.link][2](eta) / deviation

    def matrices(self, r, lost):
        """The working correlation of each fit."""
        lag = np.abs(np.subtract.outer(*[np.arange(self.n_waves)] * 2))
        if self.correlation == "independence":
            return np.tile(np.eye(self.n_waves), (len(r), 1, 1))
        panels = r.reshape(len(r), -1, self.n_waves)
        pairs = np.triu(lag > 0 if self.correlation == "exchangeable" else lag == 1)
        phi = (r * r).sum(axis=1) / (r.shape[1] - lost)
        products = (panels.transpose(0, 2, 1) @ panels)[:, pairs].sum(axis=1)
        alpha = products / ((pairs.sum() * panels.shape[1] - lost) * phi)
        return alpha[:, None, None] ** (lag if self.correlation == "ar" else lag > 0)

    def at(self, y, coef, lost):
        """The score, the information, the least eigenvalue of the correlation, and phi."""
        _, r, slope = self.standardise(y, coef)
        matrices = self.matrices(r, lost)
        known = np.isfinite(matrices).all(axis=(1, 2))
        values, vectors = np.linalg.eigh(np.where(known[:, None, None], matrices, 0))
        inverse = (vectors / values[:, None]) @ vectors.transpose(0, 2, 1)
        Z = (slope[..., None] * self.X).reshape(len(y), -1, self.n_waves, self.X.shape[1])
        solved = (inverse[:, None] @ Z).reshape(len(y), -1, self.X.shape[1]).transpose(0, 2, 1)
        return (solved @ r[..., None])[..., 0], solved @ Z.reshape(*r.shape, -1), values[:, 0], (r * r).mean(axis=1)

    def step(self, y, coef, lost):
        """Scoring's step for one fit."""
        score, information, _, _ = self.at(y[None], coef[None], lost)
        try:
            return np.nan_to_num(np.linalg.solve(information[0], score[0]), nan=1e6, posinf=1e6, neginf=-1e6)
        except np.linalg.LinAlgError:
            return np.full(len(coef), 1e6)

    def slopes(self, y, coef, lost):
        """The real parts of the eigenvalues of minus the step's Jacobian, all positive at a root that attracts."""
        shifts = 1e-6 * np.abs(coef).max() * np.eye(len(coef))
        jacobian = [self.step(y, coef - h, lost) - self.step(y, coef + h, lost) for h in shifts]
        return np.linalg.eigvals(np.array(jacobian) / (2 * shifts[0, 0])).real

    def is_ordinary(self, y, coef, lost):
        """Whether this is a root that attracts, well inside the ranges of the means and the correlation."""
        _, _, least, phi = self.at(y[None], coef[None], lost)
        mu = self.standardise(y, coef)[0]
        if not (least[0] > 1e-4 and phi[0] > 1e-12) or np.abs(self.step(y, coef, lost)).max() > 1e-7:
            return False
        if np.abs(mu).max() > 1e4 * np.abs(y).max() or np.abs(mu).min() < 1e-6 * np.abs(y).mean():
            return False
        return not (self.family == "binomial" and mu.max() > 1 - 1e-6) and self.slopes(y, coef, lost).min() > 1e-6

    def find_root(self, y, lost, starts):
        for start in starts:
            found = optimize.root(lambda coef: self.step(y, coef, lost), start, options={"maxfev": 100})
            if self.is_ordinary(y, found.x, lost):
                return found.x
        return None


def simulate(rng):
    family = rng.choice(list(dense.FAMILY_LINKS))
    link, correlation = rng.choice(dense.FAMILY_LINKS[family]), rng.choice(["independence", "exchangeable", "ar"])
    n_subjects, n_waves, p = rng.choice([4, 6, 10, 20]), rng.choice([2, 3, 5]), rng.choice([1, 2, 3])
    groups, time = np.divmod(np.arange(n_subjects * n_waves), n_waves)
    X = np.column_stack([np.ones(len(groups)), rng.normal(size=len(groups)), groups % 2])[:, :p]
    shared = rng.choice([0, 0.5, 0.9])
    own, subject = rng.normal(size=(FITS, len(groups))), rng.normal(size=(FITS, n_subjects))[:, groups]
    latent = np.sqrt(1 - shared) * own + np.sqrt(shared) * subject + rng.normal(0, 0.3, (FITS, p)) @ X.T
    if family == "binomial":
        y = rng.random(latent.shape) < special.expit(2 * latent - 0.3)
    else:
        y = 4 * np.exp(rng.choice([0.3, 1]) * latent)
        y = rng.poisson(y) if family == "poisson" else y
    options = {"groups": groups, "time": time, "family": family, "link": link, "correlation": correlation}
    return y.astype(float), X, options, Equations(X, n_waves, family, link, correlation)


def check_batch(rng):
    y, X, options, equations = simulate(rng)
    fits = ct.gee(y, X, **options, errors="ignore")
    plain = ct.gee(y, X, **options | {"correlation": "independence"}, errors="ignore")
    lost = X.shape[1] * fits.df_corrected
    ok = np.flatnonzero(fits.ok)
    if len(ok):
        score, information, least, phi = equations.at(y[ok], fits.coef[ok], lost[ok])
        miss = np.einsum("ki,kij,kj->k", score, np.linalg.pinv(information), score)
        solved = miss <= 1e-10 * phi + 1e-20
        for i, k in enumerate(ok):
            slow = fits.iterations[k] > 30 and phi[i] > 1e-12
            if least[i] < 1e-8:
                yield "OK, with a correlation that is all but singular"
            elif not solved[i]:
                yield "FAULT: OK, but not a root"
            elif slow and equations.slopes(y[k], fits.coef[k], lost[k]).min() < -1e-3:
                yield "OK, at a root that scoring would leave"
            else:
                yield "OK, and a root"
    for status in np.unique(fits.status[~fits.ok]):
        name = ct.Status(status).name
        for count, k in enumerate(np.flatnonzero(fits.status == status)):
            if count >= FAILURES_TRIED or name not in ("NOT_CONVERGED", "INFEASIBLE"):
                yield f"{name}, not searched"
                continue
            level = dense.LINKS[options["link"]][0](np.clip(y[k].mean(), 0.05, 0.95 if y.max() <= 1 else None))
            centre = plain.coef[k] if plain.ok[k] else np.eye(X.shape[1])[0] * level
            starts = centre * (1 + 0.3 * np.arange(STARTS)[:, None] * rng.normal(size=(STARTS, len(centre))))
            root = equations.find_root(y[k], X.shape[1], starts)
            yield f"{name}, and no root found" if root is None else judge(name, plain.ok[k], options)


def judge(name, has_start, options):
    """Of a failed fit whose equations have an ordinary root."""
    if options["correlation"] == "independence":
        return f"{name} under independence, though there is a local maximum"
    if not has_start:
        return f"{name}, with a root but no independence fit to start from"
    return f"{name} on the way from the independence fit, though there is a root"


def main():
    args, tally = read_options(__doc__), Tally()
    warnings.filterwarnings("ignore", ".*single cluster")
    with np.errstate(all="ignore"):
        batches = (check_batch(np.random.default_rng([args.seed, k])) for k in range(args.problems))
        tally.note_all("gee", (verdict for batch in batches for verdict in batch))
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
