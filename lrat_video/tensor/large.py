"""Large tensors: most of the work is done on a core, and a few iterations on the tensor finish it."""

from collections.abc import Callable

import numpy as np

from ..base.progress import Progress
from . import fast, momentum
from .core import Core
from .model import Limits, Run, Terms
from .quality import fewest_terms
from .sliced import Sliced
from .starts import algebraic_start, core_start, spectral_start

LIMITS = Limits(fast.MAX_ITER, 2e-4)
"""An iteration must gain a thousandth of a decibel."""
_FOR_AN_ITERATION, _FEWEST, _MOST = 140, 1800, 10_000
"""A core's entries for each term. A larger core is slower and fits better, so it grows with the iterations
allowed. Chosen on highway, lobby and trees."""
_ON_THE_TENSOR = 16
"""At least one iteration in so many is left for the tensor itself."""
_CORE_TOL = 2e-5
"""Sweeps of a core are cheap, so they go on to a tenth of the tolerance, but no further than this. With a
penalty they go on as for a small tensor, since the last surplus terms gain little by dying."""
_MAY_LOSE = 0.2
"""The share of an allowed error that a core may leave out."""
_STAYS_LOST, _ROUNDING = 0.5, 1e-5
"""Finishing is taken to leave at least this share of that, where it is clear of the core's rounding."""
_FINISH_TOL = 2e-3


def solve(
    tensor: Sliced, rank: int, penalty: float, limits: Limits, rng: np.random.Generator, progress: Progress
) -> Run:
    """The iterations on the core count too."""
    max_iter, tol = limits
    entries = rank * min(max(_FOR_AN_ITERATION * max_iter, _FEWEST), _MOST)
    core = Core.of(tensor, rank, min(entries, max(rank * _FEWEST, tensor.size // 3)), rng)
    lost = 0.5 * max(tensor.energy - core.tensor.energy, 0)
    share = max_iter - max(max_iter // _ON_THE_TENSOR, 1)
    core_tol = max(tol * fast.TOL / LIMITS.tol, fast.TOL) if penalty else max(tol / 10, _CORE_TOL)
    rough = _fit_core(core, rank, penalty, Limits(share, core_tol), lost, rng, progress)
    earlier = rough.objective[:share]
    run = fast.solve(tensor, core.lifted(rough.terms), penalty, max_iter - len(earlier), tol, progress)
    return run._replace(objective=[max(one + lost, run.objective[0]) for one in earlier] + run.objective)


def _fit_core(
    core: Core,
    rank: int,
    penalty: float,
    limits: Limits,
    lost: float,
    rng: np.random.Generator,
    progress: Progress,
) -> Run:
    """Random terms suit video. But a penalty kills them, and they may miss a part of a tensor of low rank."""
    array = core.tensor.array
    if not (penalty or core.has_low_rank):
        return momentum.descend(core.tensor, core_start(array, rank, rng), *limits, progress, lost)
    start = algebraic_start(array, rank, rng) if core.has_low_rank else None
    return fast.solve(core.tensor, start or spectral_start(array, rank, rng), penalty, *limits, progress)


def fewest_terms_by_core(
    tensor: Sliced,
    limits: Limits,
    error_of: Callable[[Terms], float],
    allowed: float,
    penalty: float,
    max_rank: int,
    start: Terms | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Run:
    """As ``fewest_terms``. A trial that may pass is finished and judged on the tensor itself."""
    core = Core.of(tensor, max_rank, max_rank * _MOST, rng, _MAY_LOSE * allowed)
    stays_lost = _STAYS_LOST * max((1 - _ROUNDING) * tensor.energy - core.tensor.energy, 0)

    def solve_on_core(terms: Terms, penalty: float) -> Run:
        if penalty:
            return fast.solve(core.tensor, terms, penalty, max(limits.max_iter // 3, 1), limits.tol)
        return momentum.descend(core.tensor, terms, limits.max_iter, limits.tol)

    def finished(terms: Terms) -> Run:
        return fast.solve(tensor, core.lifted(terms), 0.0, limits.max_iter, _FINISH_TOL)

    def error(terms: Terms) -> float:
        least = core.tensor.squared_error(terms) + stays_lost
        return least if least > allowed else error_of(finished(terms).terms)

    start = None if start is None else core.reduced(start)
    run = fewest_terms(
        core.tensor.array, solve_on_core, error, allowed, penalty, max_rank, start, rng, progress
    )
    return finished(run.terms)._replace(converged=run.converged)
