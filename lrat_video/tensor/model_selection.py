"""Two ways to decide how many terms a CP fit has, for a caller who gives ``lrat`` no fixed penalty.

* ``paper_penalty`` is ``penalty="auto"``: the rule in Section 5 of Wang and Navasca's paper for lambda, the
  l1 penalty on the terms' weights.
* ``fewest_terms`` is ``psnr=``, the default. This *quality search* looks for the lowest rank that reaches a
  stated error. It fits each rank under a ``light_penalty``, and then without one. For a large tensor,
  large.py runs it on a reduced copy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.progress import Progress
from .model import CpTerms, SolverResult
from .sliced import Tensor, squared_error
from .starts import add_terms, prune_terms, spectral_start

# The least gamma that the rule divides by. Two parallel terms give gamma = 0, and so an infinite lambda.
MIN_GAMMA = 1e-3
# A light penalty is this share of the root mean square error. A larger one shrinks the terms more.
_LIGHT_PENALTY_SHARE = 0.2

# Runs a solver from a start, at a penalty.
Solve = Callable[[CpTerms, float], SolverResult]


class PenaltyRule(NamedTuple):
    """The lambda that the paper's rule chose, and the two estimates that it came from.

    Attributes:
        sigma: The standard deviation of the residual.
        gamma: 1 minus the largest absolute cosine between two terms, before ``MIN_GAMMA`` applies.
    """

    penalty: float
    sigma: float
    gamma: float


def paper_penalty(
    tensor: Tensor, terms: CpTerms, max_rank: int, observed_count: int | None = None
) -> PenaltyRule:
    """Apply the paper's rule, ``lambda = 2 / gamma * sqrt(2 sigma^2 log(200 R))``, where R is ``max_rank``.

    ``terms`` are a fit without a penalty (modALS). If some entries are missing, the tensor must hold that
    fit's values there, and ``observed_count`` is the number of its other entries.
    """
    observed_count = observed_count or tensor.size
    terms = terms.astype(np.float64)
    fitted_sum = terms.weights @ np.prod([factor.sum(axis=0) for factor in terms.factors], axis=0)
    mean_residual = (tensor.sum(dtype=np.float64) - fitted_sum) / observed_count
    sigma = float(np.sqrt(max(squared_error(tensor, terms) / observed_count - mean_residual**2, 0)))

    gamma = 1 - float(np.abs(np.triu(terms.cosines(), 1)).max(initial=0))
    penalty = 2 / max(gamma, MIN_GAMMA) * sigma * float(np.sqrt(2 * np.log(200 * max_rank)))
    return PenaltyRule(penalty, sigma, gamma)


class ErrorTarget(NamedTuple):
    """What a quality search must reach.

    Attributes:
        error_of: Returns the squared error of some terms.
        max_error: The most squared error that passes.
        penalty: The light penalty under which each trial is first fitted.
        max_rank: The most terms to try.
    """

    error_of: Callable[[CpTerms], float]
    max_error: float
    penalty: float
    max_rank: int


def light_penalty(squared_error: float, size: int) -> float:
    """Return a penalty that only keeps terms from growing large and cancelling each other.

    It suits a fit that has this total squared error over ``size`` entries.
    """
    return _LIGHT_PENALTY_SHARE * float(np.sqrt(squared_error / size))


def fewest_terms(
    tensor: np.ndarray,
    solve: Solve,
    target: ErrorTarget,
    start: CpTerms | None,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    """Search for the fewest terms that reach the target. The result's ``converged`` says whether they do.

    A fixed penalty would shrink all terms, and remove few. Here the rank starts at 1, or at that of
    ``start``, and doubles until the fit is good enough. Then the terms whose loss adds the least error are
    removed, for as long as a refit stays good enough. The rank is therefore not a proven minimum. If
    ``max_rank`` terms are not enough, their fit is returned.
    """

    def refit(terms: CpTerms) -> SolverResult:
        """Fit under the light penalty and then without it. ``converged`` says if the target is reached."""
        progress(f"LRAT: trying rank {terms.rank}", 0, None)
        penalised = solve(terms, target.penalty)
        result = solve(penalised.terms, 0.0)
        return result._replace(converged=target.error_of(result.terms) <= target.max_error)

    if start is not None and start.rank:
        tried_rank = start.rank
        best = refit(start)
    else:
        tried_rank = 1
        best = refit(spectral_start(tensor, 1, rng))

    failed_rank = 0
    while not best.converged and tried_rank < target.max_rank:
        failed_rank = tried_rank
        tried_rank = min(2 * tried_rank, target.max_rank)
        best = refit(add_terms(tensor, best.terms, tried_rank - best.terms.rank, rng))

    # Steps down are short, so that each refit starts close to a good fit.
    step = max(1, (best.terms.rank - failed_rank) // 4)
    while best.converged and step and best.terms.rank > 1:
        step = min(step, best.terms.rank - 1)
        trial = refit(prune_terms(best.terms, step))
        if trial.converged:
            best = trial
        else:
            step //= 2
    return best
