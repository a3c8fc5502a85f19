"""False successes and false failures of `agreement_model` and `repeated_agreement`, in big simulated batches."""

import sys
from functools import partial

import numpy as np
from scipy import linalg, optimize

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from crosstally._core.runner import Runner
from crosstally._kernels import occasions
from crosstally.agreement._repeated_fits import chance_design

MODELS = ("quasi-equiprobability", "symmetric-independence", "quasi-independence")
KINDS = ("small", "skewed", "one huge cell")


def draw(rng, kind, n, k, n_occasions):
    """Flat tables."""
    weight = np.ones(1)
    for _ in range(n_occasions):
        weight = np.kron(weight, 1 + 3 * np.eye(k).ravel())
    if kind == "small":
        shares = rng.dirichlet(0.4 * weight, n)
        return rng.multinomial(rng.choice([10, 30, 100], n), shares).astype(float)
    if kind == "skewed":
        return np.floor(rng.lognormal(0, 3, (n, weight.size))) * (rng.random((n, weight.size)) < 0.7)
    tables = rng.poisson(rng.uniform(0.2, 2, (n, 1)), (n, weight.size)).astype(float)
    tables[np.arange(n), rng.integers(0, weight.size, n)] = np.floor(10 ** rng.uniform(2, 6, n))
    return tables


def has_infinite_chance(table, design, off):
    """Whether the likelihood of the disagreements rises for ever along a direction that raises a diagonal cell.

    Where it is flat, the least chance count is taken. So this asks that some empty disagreement can fall
    only while the diagonal rises.
    """
    empty, filled = design[off & (table == 0)], design[off & (table > 0)]

    def vanishing(held):
        n, p = empty.shape
        limits = np.block([[empty, np.eye(n)], [held, np.zeros((len(held), n))]])
        equal = np.hstack([filled, np.zeros((len(filled), n))])
        bounds = [(None, None)] * p + [(0, 1)] * n
        cost = np.append(np.zeros(p), -np.ones(n))
        return -optimize.linprog(cost, limits, np.zeros(len(limits)), equal, np.zeros(len(equal)), bounds).fun

    return vanishing(design[:0]) > vanishing(design[~off]) + 0.5


def check_model(tables, k, model, constrain, n_programs):
    """The likelihood is concave in the logs of the chance class, so its equations settle the maximum."""
    fit = ct.agreement_model(tables.reshape(-1, k, k), model, constrain=constrain, errors="ignore")
    design, off, total = chance_design(model, (k, k)), ~np.eye(k, dtype=bool).ravel(), tables.sum(axis=1, keepdims=True)
    fitted, classes = fit.fitted.reshape(tables.shape), fit.by_cell.reshape(tables.shape) * total
    chance, slack = fitted - classes, 1e-7 * total
    solved = (np.abs((tables - fitted) @ design) <= slack).all(axis=1)
    # A class cell is fitted exactly, or its class is 0 and its fit too large.
    solved &= (np.minimum(np.abs(classes), np.abs(fitted - tables))[:, ~off] <= slack).all(axis=1)
    if constrain:
        solved &= ((classes >= -slack) & (fitted >= tables - slack))[:, ~off].all(axis=1)
    clear = (chance > 1e-6 * total).all(axis=1)
    solved[clear] &= (np.abs(np.log(chance[clear]) @ linalg.null_space(design.T)) < 1e-6).all(axis=1)
    verdicts = np.where(fit.ok, np.where(solved, "at the maximum", "FAULT: not at the maximum"), "empty").astype(object)
    for rank, i in enumerate(np.flatnonzero(~fit.ok & (total[:, 0] > 0))):
        if constrain:
            verdicts[i] = "FAULT: failed"
        elif rank >= n_programs:
            verdicts[i] = "failed, not checked"
        else:
            verdicts[i] = "no finite maximum" if has_infinite_chance(tables[i], design, off) else "FAULT: failed"
    if not constrain:
        for i in np.flatnonzero(fit.ok & (fitted[:, off] == 0).any(axis=1))[:n_programs]:
            if has_infinite_chance(tables[i], design, off):
                verdicts[i] = "FAULT: a chance count is infinite"
    return verdicts


def best_of_starts(tables, k, n_occasions, model, own, rng, n_starts):
    """The least G2 that the joint fit reaches from margins far from their own fits."""
    design, n = chance_design(model, (k, k)), len(tables)
    chance = (1 - np.eye(k, dtype=np.uint8)).reshape(1, -1)
    problem = occasions.Problem(
        counts=tables, n_occasions=n_occasions, design=design, chance=chance, method="ml", tol=1e-10, max_iter=300
    )
    cost, work = problem.needs(joint=True)
    best = np.full(n, np.inf)
    for _ in range(n_starts):
        margins = own.margins.reshape(n, n_occasions, -1) * np.exp(
            rng.normal(0, 1.5, (n, n_occasions, design.shape[1])) @ design.T
        )
        out = {
            "fitted": np.empty_like(tables),
            "g2": np.empty(n),
            "iterations": np.empty(n, np.int64),
            "status": own.status.copy(),
        }
        Runner().run(
            partial(occasions.joint_chunk, problem=problem, margins=margins.reshape(n, -1), **out),
            n,
            cost=cost,
            work=work,
        )
        best = np.where(out["status"] <= ct.Status.BOUNDARY, np.minimum(best, out["g2"]), best)
    return best


def check_repeated(tables, k, n_occasions, model, rng, n_starts):
    fit = partial(ct.repeated_agreement, tables.reshape(-1, *[k * k] * n_occasions), model, occasions=n_occasions)
    joint, own = fit(errors="ignore"), fit(method="latent", errors="ignore")
    verdicts = np.where(joint.ok, "at the best maximum", "a margin has no fit").astype(object)
    verdicts[joint.ok != own.ok] = "FAULT: failed"
    best = best_of_starts(tables, k, n_occasions, model, own, rng, n_starts)
    verdicts[joint.ok & np.isinf(best)] = "no other start converged"
    verdicts[joint.statistic > best + 1e-4 + 1e-7 * tables.sum(axis=1)] = "FAULT: a lower maximum"
    return verdicts


def main():
    args = read_options(
        __doc__,
        starts=(8, "other starts for each joint fit"),
        programs=(20, "failures, and fits with a zero, of each kind to check by linear programming"),
    )
    tally, rng = Tally(), np.random.default_rng(args.seed)
    for kind in KINDS:
        for k, model in [(2, MODELS[0])] + [(k, model) for k in (3, 4, 6) for model in MODELS]:
            tables = draw(rng, kind, 10 * args.problems, k, 1)
            for constrain in (True, False):
                name = f"agreement_model, {kind}, constrain={constrain}"
                tally.note_all(name, check_model(tables, k, model, constrain, args.programs))
        for k, n_occasions, model in [(2, 2, MODELS[0]), (2, 3, MODELS[0])] + [(3, 2, model) for model in MODELS]:
            tables = draw(rng, kind, args.problems, k, n_occasions)
            starts = 1 if model == MODELS[0] else args.starts  # its likelihood is concave
            tally.note_all(
                f"repeated_agreement, {kind}, {model}", check_repeated(tables, k, n_occasions, model, rng, starts)
            )
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
