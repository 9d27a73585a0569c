"""The three experiments on random tensors in Wang and Navasca's paper, run with its Algorithm 1.

The paper is "Low-rank Approximation of Tensors via Sparse Optimization". Each experiment fits a cube of known
rank by at most R rank-one terms. LRAT (low-rank approximation of tensors) puts the l1 penalty lambda on the
terms' weights, and the number of terms that survive is its estimate of the rank. modALS (modified alternating
least squares) is the case of lambda = 0. The penalty "auto" is the paper's rule, which works lambda out from
a modALS fit. The experiment for Table 1 also tries this package's own ``estimate_rank``, which uses the fast
solver.

``reproduce.py`` calls the experiments. The tensors' random numbers are seeded with the user's seed and the
experiment's number, 1 to 3. docs/paper.md lists the choices that the paper leaves open.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.progress import Progress
from ..report.results.research import ConvergenceRun, RankPath, RankStatistics, RankTableCell
from ..tensor import paper
from ..tensor.api import CpProblem, SolverOptions
from ..tensor.model import CpTerms
from ..tensor.rank import estimate_rank
from ..tensor.starts import random_start

# The most iterations in a run, if the objective has not settled before.
MAX_ITER = 10_000

# The paper's Table 1. For each (side, true rank), the mean and standard deviation of its estimate.
TABLE_1 = {
    (5, 2): (2.28, 0.87),
    (5, 3): (3.15, 0.93),
    (5, 4): (3.6, 0.92),
    (10, 2): (3.25, 1.31),
    (10, 3): (4.49, 1.12),
    (10, 4): (5.18, 1.16),
    (10, 5): (5.77, 1.29),
    (10, 8): (7.52, 1.01),
    (20, 2): (5.41, 1.85),
    (20, 3): (7.2, 2.06),
    (20, 4): (8.35, 1.82),
    (20, 5): (9.98, 1.60),
    (20, 8): (10.88, 1.51),
    (20, 10): (11.69, 1.50),
    (20, 15): (14.11, 1.43),
}


class RankTrial(NamedTuple):
    """The two estimates of one random tensor's rank.

    Attributes:
        lrat_rank: The terms that survive under the paper's rule for lambda.
        estimated_rank: What this package's ``estimate_rank`` says.
        was_gamma_guarded: Whether the rule had to raise gamma to its minimum. Gamma is 1 minus the largest
            absolute cosine between two terms of the modALS fit. The rule divides by gamma, which is near 0
            if two terms are nearly parallel.
    """

    lrat_rank: int
    estimated_rank: int
    was_gamma_guarded: bool


def random_tensor(side: int, rank: int, draw: Callable[[tuple[int, int]], np.ndarray]) -> np.ndarray:
    """Return a (side, side, side) tensor that is the sum of ``rank`` outer products of random vectors.

    ``draw`` returns a factor of the shape that it is given, as ``rng.random`` does.
    """
    return CpTerms.pack(np.ones(rank), [draw((side, rank)) for _ in range(3)]).to_tensor()


def rank_path(seed: int, progress: Progress) -> RankPath:
    """Run Section 6.1: return the rank that LRAT finds in one tensor, for each lambda from 0 to 0.1."""
    side = 10
    true_rank = 5
    max_rank = 10
    tensor = random_tensor(side, true_rank, np.random.default_rng([seed, 1]).random)
    problem = CpProblem(tensor, max_rank, SolverOptions("paper", max_iter=MAX_ITER, seed=seed))

    penalties = [step / 1000 for step in range(101)]
    ranks = []
    for penalty in penalties:
        ranks.append(problem.lrat(penalty).rank)
        progress("Rank against lambda", len(ranks), len(penalties))
    return {"true_rank": true_rank, "max_rank": max_rank, "penalties": penalties, "ranks": ranks}


def rank_table_trial(side: int, rank: int, trial: int, seed: int) -> RankTrial:
    """Run one trial of Section 6.2: estimate the rank of a random cube in both ways, with R = ``side``."""
    rng = np.random.default_rng([seed, 2, side, rank, trial])
    tensor = random_tensor(side, rank, rng.random)
    problem = CpProblem(
        tensor, side, SolverOptions("paper", max_iter=MAX_ITER, seed=int(rng.integers(1 << 31)))
    )
    return RankTrial(
        lrat_rank=problem.lrat("auto").rank,
        estimated_rank=estimate_rank(tensor, side, seed).rank,
        # Raising gamma leaves a note. All other notes come from fits to a PSNR, and none is made here.
        was_gamma_guarded=bool(problem.notes),
    )


def rank_table_cell(side: int, rank: int, trials: list[RankTrial]) -> RankTableCell:
    """Return one cell of Table 1: the statistics of these trials, beside the paper's."""
    lrat_ranks = np.array([trial.lrat_rank for trial in trials])
    estimated_ranks = np.array([trial.estimated_rank for trial in trials])
    guarded_count = sum(trial.was_gamma_guarded for trial in trials)
    paper_mean, paper_deviation = TABLE_1[side, rank]

    def statistics(estimates: np.ndarray) -> RankStatistics:
        return {
            "mean": float(estimates.mean()),
            "std": float(estimates.std()),
            "exact": float((estimates == rank).mean()),
        }

    return {
        "side": side,
        "true_rank": rank,
        "paper": {"mean": paper_mean, "std": paper_deviation},
        "ours": statistics(lrat_ranks) | {"gamma_guarded": guarded_count},
        "estimate_rank": statistics(estimated_ranks),
    }


def convergence(seed: int) -> dict[str, ConvergenceRun]:
    """Run Section 6.3: return each method's objective and residual at every iteration, on one tensor.

    The residual is ``||A - B||^2``, for the tensor A and the fit B.
    """
    side = 5
    true_rank = 3
    max_rank = 5
    tensor = random_tensor(side, true_rank, np.random.default_rng([seed, 3]).random)
    problem = CpProblem(tensor, max_rank, SolverOptions("paper", max_iter=MAX_ITER, seed=seed))
    fits = {"modals": problem.lrat(penalty=0.0), "lrat": problem.lrat("auto")}

    runs: dict[str, ConvergenceRun] = {}
    for method, fit in fits.items():
        # A fit records its objectives, but no residuals, so its run is repeated a step at a time. This start
        # must be the one that ``CpProblem`` draws from the seed for the paper's solver. That solver carries
        # only the terms from one step to the next, so single steps retrace the run.
        terms = random_start(tensor.shape, max_rank, np.random.default_rng(seed))
        residuals = []
        for _ in fit.objective:
            terms = paper.solve(tensor, terms, fit.penalty, max_iter=1).terms
            residuals.append(terms.squared_error(tensor))
        runs[method] = {
            "rank": fit.rank,
            "penalty": fit.penalty,
            "residual": residuals,
            "objective": fit.objective.tolist(),
            "largest_rise": float(np.diff(fit.objective).max(initial=0)),
        }
    return runs
