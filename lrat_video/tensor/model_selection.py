"""The paper's rule for lambda (Section 5).

Search for the fewest terms that reach a stated error.

A fixed penalty leaves most terms alive and shrinks them all. Here a light penalty only keeps
terms from growing large and cancelling. The fit grows until it is good enough, then loses its
cheapest terms for as long as a refit without shrinkage stays good enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.progress import Progress
from .model import CpTerms, SolverResult
from .sliced import Tensor, squared_error
from .starts import add_terms, prune_terms, spectral_start

MIN_GAMMA = 1e-3
"""Two parallel terms give gamma = 0, and the rule would give an infinite lambda."""


class PenaltyRule(NamedTuple):
    """The lambda chosen, and the two estimates it came from."""

    penalty: float
    sigma: float
    gamma: float


def paper_penalty(tensor: Tensor, terms: CpTerms, max_rank: int, given: int | None = None) -> PenaltyRule:
    """``2 / gamma * sqrt(2 sigma^2 log(200 R))``, from a modALS fit of ``given`` of the entries."""
    given = given or tensor.size
    terms = terms.astype(np.float64)
    fitted_sum = terms.weights @ np.prod([factor.sum(axis=0) for factor in terms.factors], axis=0)
    mean = (tensor.sum(dtype=np.float64) - fitted_sum) / given
    sigma = float(np.sqrt(max(squared_error(tensor, terms) / given - mean**2, 0)))
    gamma = 1 - float(np.abs(np.triu(terms.cosines(), 1)).max(initial=0))
    penalty = 2 / max(gamma, MIN_GAMMA) * sigma * float(np.sqrt(2 * np.log(200 * max_rank)))
    return PenaltyRule(penalty, sigma, gamma)


Solve = Callable[[CpTerms, float], SolverResult]
"""Runs a solver from a start, at a penalty."""


class ErrorTarget(NamedTuple):
    """At most ``max_rank`` terms whose ``error_of`` is ``allowed``, sought under a light ``penalty``."""

    error_of: Callable[[CpTerms], float]
    max_error: float
    penalty: float
    max_rank: int


def light_penalty(squared_error: float, size: int) -> float:
    return 0.2 * float(np.sqrt(squared_error / size))


def fewest_terms(
    tensor: np.ndarray,
    solve: Solve,
    goal: ErrorTarget,
    start: CpTerms | None,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    """``converged`` tells if the error was met."""

    def refit(terms: CpTerms) -> SolverResult:
        progress(f"LRAT: trying rank {terms.rank}", 0, None)
        run = solve(solve(terms, goal.penalty).terms, 0.0)
        return run._replace(converged=goal.error_of(run.terms) <= goal.max_error)

    asked = start.rank if start is not None and start.rank else 1
    best = refit(start if start is not None and start.rank else spectral_start(tensor, 1, rng))
    too_few = 0
    while not best.converged and asked < goal.max_rank:
        too_few, asked = asked, min(2 * asked, goal.max_rank)
        best = refit(add_terms(tensor, best.terms, asked - best.terms.rank, rng))

    # Steps down are short, so that each refit starts close to a good fit.
    step = max(1, (best.terms.rank - too_few) // 4)
    while best.converged and step and best.terms.rank > 1:
        step = min(step, best.terms.rank - 1)
        trial = refit(prune_terms(best.terms, step))
        if trial.converged:
            best = trial
        else:
            step //= 2
    return best
