"""Least squares with Nesterov's momentum, for cores.

Each sweep starts from where the last two point to, in all factors at once. On video, that gains about twice
as much in a sweep as pushing each factor does. It gives no exact zeros, and works only in float32.
"""

import numpy as np

from ..base.progress import Progress, silent
from .model import Run, Terms
from .sliced import Sliced
from .sweep import FIRST_DAMPING, State

_MOMENTUM, _STRETCH = 0.85, 1.2
"""Of the last sweep's change, and of each factor's own. Chosen on highway, lobby and trees."""
_LEAST_DAMPING = 5e-4
"""With less, rounding makes terms grow and cancel."""
_WINDOW = 5
"""Gains come in bursts, so they are judged over this many sweeps."""


def descend(
    tensor: Sliced, start: Terms, max_iter: int, tol: float, progress: Progress = silent, lost: float = 0
) -> Run:
    """Until a sweep gains less than ``tol`` of the objective and of what is ``lost`` outside the core."""
    terms, before, objective = start.astype(np.float32), None, list[float]()
    while len(objective) < max_iter and terms.rank:
        state = State(terms.astype(np.float32) if before is None else _carried_on(before, terms))
        damping = max(FIRST_DAMPING * 0.5 ** len(objective), _LEAST_DAMPING)
        stretch = 1.0 if before is None else _STRETCH
        value = max(0.5 * tensor.energy + state.sweep(tensor, 0.0, 0.0, damping, False, stretch), 0.0)
        if value < (objective[-1] if objective else np.inf) and state.terms.weights.all():
            terms, before = state.terms, terms if objective else None
            objective.append(value)
            progress("modALS", len(objective), max_iter)
            if len(objective) > _WINDOW and objective[-1 - _WINDOW] - value < _WINDOW * tol * (value + lost):
                break
        elif before is None:
            break
        else:
            before = None
    return Run(terms, objective, len(objective) < max_iter)


def _carried_on(before: Terms, terms: Terms) -> Terms:
    vectors = terms.vectors + _MOMENTUM * (terms.vectors - before.vectors)
    ahead = Terms(terms.weights * (terms.weights / before.weights) ** _MOMENTUM, vectors, terms.edges)
    for factor in ahead.factors:
        factor /= np.sqrt(np.einsum("ir,ir->r", factor, factor))
    return ahead
