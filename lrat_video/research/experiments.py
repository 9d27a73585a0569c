"""The paper's three experiments on random tensors (Sections 6.1 to 6.3), with Algorithm 1.

docs/paper.md lists the choices that the paper leaves open.
"""

from collections.abc import Callable

import numpy as np

from ..base.progress import Progress
from ..report.results.research import ConvergenceRun, RankPath, RankStatistics, RankTableCell
from ..tensor import paper
from ..tensor.api import CpProblem
from ..tensor.model import CpTerms
from ..tensor.rank import estimate_rank
from ..tensor.starts import random_start

MAX_ITER = 10_000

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
"""(side, true rank): the mean and standard deviation of the estimate, as the paper prints them."""


def random_tensor(side: int, rank: int, draw: Callable[[tuple[int, int]], np.ndarray]) -> np.ndarray:
    """A cube of this rank whose factors come from ``draw``, such as ``rng.random``."""
    return CpTerms.pack(np.ones(rank), [draw((side, rank)) for _ in range(3)]).to_tensor()


def rank_path(seed: int, progress: Progress) -> RankPath:
    """Section 6.1: one 10x10x10 tensor of rank 5, R = 10, and lambda from 0 to 0.1."""
    problem = CpProblem(
        random_tensor(10, 5, np.random.default_rng([seed, 1]).random), 10, "paper", MAX_ITER, seed=seed
    )
    penalties, ranks = [step / 1000 for step in range(101)], []
    for penalty in penalties:
        ranks.append(problem.lrat(penalty).rank)
        progress("Rank against lambda", len(ranks), len(penalties))
    return {"true_rank": 5, "max_rank": 10, "penalties": penalties, "ranks": ranks}


def rank_table_trial(side: int, rank: int, trial: int, seed: int) -> tuple[int, int, bool]:
    """One tensor of Section 6.2: the paper's estimate, ``estimate_rank``'s, and if gamma was guarded."""
    rng = np.random.default_rng([seed, 2, side, rank, trial])
    tensor = random_tensor(side, rank, rng.random)
    problem = CpProblem(tensor, side, "paper", MAX_ITER, seed=int(rng.integers(1 << 31)))
    return problem.lrat("auto").rank, estimate_rank(tensor, side, seed).rank, bool(problem.notes)


def rank_table_cell(side: int, rank: int, trials: list[tuple[int, int, bool]]) -> RankTableCell:
    counted, estimated, guarded = np.array(trials).T
    mean, deviation = TABLE_1[side, rank]

    def summary(ranks: np.ndarray) -> RankStatistics:
        return {
            "mean": float(ranks.mean()),
            "std": float(ranks.std()),
            "exact": float((ranks == rank).mean()),
        }

    return {
        "side": side,
        "true_rank": rank,
        "paper": {"mean": mean, "std": deviation},
        "ours": summary(counted) | {"gamma_guarded": int(guarded.sum())},
        "estimate_rank": summary(estimated),
    }


def convergence(seed: int) -> dict[str, ConvergenceRun]:
    """Section 6.3: one 5x5x5 tensor of rank 3, R = 5. Residuals are ``||A - B||^2``."""
    tensor = random_tensor(5, 3, np.random.default_rng([seed, 3]).random)
    problem = CpProblem(tensor, 5, "paper", MAX_ITER, seed=seed)
    result: dict[str, ConvergenceRun] = {}
    for name, fit in {"modals": problem.lrat(0.0), "lrat": problem.lrat("auto")}.items():
        terms, residuals = random_start(tensor.shape, 5, np.random.default_rng(seed)), []
        for _ in fit.objective:  # The same run again, a step at a time, to see the residual.
            terms = paper.solve(tensor, terms, fit.penalty, max_iter=1).terms
            residuals.append(terms.squared_error(tensor))
        result[name] = {
            "rank": fit.rank,
            "penalty": fit.penalty,
            "residual": residuals,
            "objective": fit.objective.tolist(),
            "largest_rise": float(np.diff(fit.objective).max(initial=0)),
        }
    return result
