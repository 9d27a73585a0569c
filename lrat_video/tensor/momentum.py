"""Least squares with Nesterov's momentum, for cores.

Each sweep starts from where the last two point to, in all factors at once. On video, that gains about twice
as much in a sweep as pushing each factor does. A light penalty keeps terms from growing and cancelling,
which float32 could not follow.
"""

import numpy as np

from ..base.progress import Progress, no_progress
from .model import CpTerms, SolverResult
from .quality import light_penalty
from .sliced import SlicedTensor, objective_rounding_error
from .sweep import INITIAL_DAMPING, SweepState

_MOMENTUM, _STRETCH = 0.85, 1.2
"""Of the last sweep's change, and of each factor's own. Chosen on highway, lobby and trees."""
_LEAST_DAMPING = 5e-4
"""With less, rounding makes terms grow and cancel."""
_WINDOW = 5
"""Gains come in bursts, so they are judged over this many sweeps."""


def solve_with_momentum(
    tensor: SlicedTensor,
    start: CpTerms,
    max_iter: int,
    tol: float,
    progress: Progress = no_progress,
    lost: float = 0,
) -> SolverResult:
    """Until a sweep gains less than ``tol`` of the objective and of what is ``lost`` outside the core."""
    terms, before, objective = start.astype(np.float32), None, list[float]()
    rounding = objective_rounding_error(tensor, tensor.energy)
    while len(objective) < max_iter and terms.rank:
        state = SweepState(terms.astype(np.float32) if before is None else _carried_on(before, terms))
        value = _swept(state, tensor, objective, before is not None)
        best = objective[-1] if objective else np.inf
        if value < best + rounding and state.terms.weights.all():
            terms, before = state.terms, terms if objective else None
            objective.append(min(value, best))
            progress("modALS", len(objective), max_iter)
            if len(objective) > _WINDOW and objective[-1 - _WINDOW] - value <= _WINDOW * tol * (value + lost):
                break
        elif before is None:
            break
        else:
            before = None
    return SolverResult(terms, objective, len(objective) < max_iter)


def _swept(state: SweepState, tensor: SlicedTensor, earlier: list[float], is_moving: bool) -> float:
    """Half the squared error after one more sweep."""
    damping = max(INITIAL_DAMPING * 0.5 ** len(earlier), _LEAST_DAMPING)
    penalty = light_penalty(2 * earlier[-1], tensor.size) if earlier else 0.0
    value = state.sweep(tensor, penalty, 0.0, damping, False, _STRETCH if is_moving else 1.0)
    return max(0.5 * tensor.energy + value - penalty * float(state.terms.weights.sum()), 0.0)


def _carried_on(before: CpTerms, terms: CpTerms) -> CpTerms:
    vectors = terms.vectors + _MOMENTUM * (terms.vectors - before.vectors)
    ahead = CpTerms(
        terms.weights * (terms.weights / before.weights) ** _MOMENTUM, vectors, terms.mode_offsets
    )
    for factor in ahead.factors:
        factor /= np.sqrt(np.einsum("ir,ir->r", factor, factor))
    return ahead
