"""Least squares with Nesterov's momentum, for cores.

Each sweep starts from where the last two point to, in all factors at once. On video, that gains about twice
as much in a sweep as pushing each factor does. A light penalty keeps terms from growing and cancelling,
which float32 could not follow.

Large tensors: most of the work is done on a core, and a few iterations on the tensor finish it.
"""

import numpy as np

from ..base.progress import Progress, no_progress
from . import fast
from .fast import INITIAL_DAMPING, SweepState
from .model import CpTerms, SolverResult, StoppingCriteria
from .model_selection import ErrorTarget, fewest_terms, light_penalty
from .sliced import SlicedTensor, objective_rounding_error
from .starts import add_terms, algebraic_start, core_start, prune_terms, random_start, spectral_start
from .tucker import PartialCore, TuckerBases, TuckerCore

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


DEFAULT_STOPPING = StoppingCriteria(fast.MAX_ITER, 2e-4)
"""An iteration must gain a thousandth of a decibel."""
_FOR_AN_ITERATION, _FEWEST, _MOST = 140, 1800, 10_000
"""A core's entries for each term. A larger core is slower and fits better, so it grows with the iterations
allowed. Chosen on highway, lobby and trees."""
_ON_THE_TENSOR = 16
"""At least one iteration in so many is left for the tensor itself. Where that would be a single one, it is
much of the cost, and the slim tensor may stand in."""
_CORE_TOL = 2e-5
_RESTARTS, _NOISY = 3, 4
"""A fit of a core of low rank has missed something while it leaves this many times the core's noise."""
_MAY_LOSE = 0.2
"""The share of an allowed error that a core may leave out."""
_ROUNDING = 1e-6
"""A core's fit may leave this share of its energy for want of precision."""
MIN_CORE_ERROR_SHARE = 1e-9
"""An error under this share of the tensor's energy cannot be searched for on a core, which is float32."""
_FINISH_TOL = 2e-3


def solve(
    tensor: SlicedTensor,
    rank: int,
    penalty: float,
    limits: StoppingCriteria,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    """The iterations on the core count too. Their objectives are estimates, but never under the next."""
    bases = TuckerBases.from_tensor(tensor, rank, _entries(tensor.size, rank, limits.max_iter), rng)
    is_brief = limits.max_iter < 2 * _ON_THE_TENSOR and not penalty and not bases.has_low_rank
    if is_brief and PartialCore.is_worth_it(bases.columns):
        rough = _by_slim(tensor, bases, rank, limits, rng, progress)
    else:
        core = TuckerCore.from_tensor(tensor, bases.columns)
        rough = _by_core(core, bases.has_low_rank, rank, penalty, limits, rng, progress)
        del core  # Its memory is wanted for the tensor's products.
    if not (left := limits.max_iter - len(rough.objective)):
        return rough
    return _joined(rough, fast.solve(tensor, rough.terms, penalty, left, limits.tol, progress))


def _joined(rough: SolverResult, run: SolverResult) -> SolverResult:
    return run._replace(objective=[max(one, run.objective[0]) for one in rough.objective] + run.objective)


def _by_slim(
    tensor: SlicedTensor,
    bases: TuckerBases,
    rank: int,
    limits: StoppingCriteria,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    """The last iteration is on the slim tensor, unless the core leaves more than that one."""
    slim = PartialCore.from_tensor(tensor, bases.columns)
    core = TuckerCore.from_tensor(slim.tensor, slim.core_bases)
    rough = _by_core(
        core._replace(lost_energy=core.lost_energy + slim.lost_energy),
        False,
        rank,
        0.0,
        limits,
        rng,
        progress,
    )
    if len(rough.objective) + 1 < limits.max_iter:
        return rough._replace(terms=slim.lift_terms(rough.terms))
    run = fast.solve(slim.tensor, rough.terms, 0.0, 1, limits.tol, progress)
    terms, last = slim.lift_terms(run.terms), run.objective[-1] + 0.5 * slim.lost_energy
    if objective_rounding_error(tensor, tensor.energy) >= fast.MAX_SLICED_ROUNDING_SHARE * last:
        last = 0.5 * tensor.squared_error(terms)
    return _joined(rough, SolverResult(terms, [last], run.converged))


def _by_core(
    core: TuckerCore,
    has_low_rank: bool,
    rank: int,
    penalty: float,
    limits: StoppingCriteria,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    array, limits = core.tensor.array, _on_the_core(limits, penalty)
    if penalty or has_low_rank:
        # Random terms suit video. But a penalty kills them, and they may miss a part of a tensor of low rank.
        start = algebraic_start(array, rank, rng) if has_low_rank else None
        run = fast.solve(core.tensor, start or spectral_start(array, rank, rng), penalty, *limits, progress)
        if run.converged and not penalty:
            run = _with_what_was_missed(core, run, limits, rng)
    else:
        run = solve_with_momentum(
            core.tensor, core_start(array, rank, rng), *limits, progress, 0.5 * core.lost_energy
        )
    objective = [one + 0.5 * core.lost_energy for one in run.objective[: limits.max_iter]]
    return SolverResult(core.lift_terms(run.terms), objective, run.converged)


def _entries(size: int, rank: int, max_iter: int) -> int:
    """A core of over a third of the tensor would save little."""
    for_a_term = min(_FOR_AN_ITERATION * max_iter, _MOST, size // (3 * rank))
    return rank * max(for_a_term, _FEWEST)


def _on_the_core(limits: StoppingCriteria, penalty: float) -> StoppingCriteria:
    """Its sweeps are cheap, so it goes further. The last surplus terms gain very little by dying."""
    max_iter = limits.max_iter - max(limits.max_iter // _ON_THE_TENSOR, 1)
    least = fast.TOL if penalty else _CORE_TOL
    return StoppingCriteria(max_iter, least * max(limits.tol / DEFAULT_STOPPING.tol, 1))


def _with_what_was_missed(
    core: TuckerCore, best: SolverResult, limits: StoppingCriteria, rng: np.random.Generator
) -> SolverResult:
    """Move the term that is needed least to what is left over. Where that gains nothing, start anew."""
    array, rank, failures = core.tensor.array, best.terms.rank, 0
    explicable = _NOISY * core.noise_energy + _ROUNDING * core.tensor.energy
    while rank > 1 and failures <= _RESTARTS and 2 * best.objective[-1] > explicable:
        if failures:
            start = random_start(array.shape, rank, rng)
        else:
            start = add_terms(array, prune_terms(best.terms, 1), 1, rng)
        trial = fast.solve(core.tensor, start, 0.0, *limits)
        if trial.objective[-1] < 0.99 * best.objective[-1]:
            best, failures = trial, 0
        else:
            failures += 1
    return best


def fewest_terms_by_core(
    tensor: SlicedTensor,
    limits: StoppingCriteria,
    goal: ErrorTarget,
    start: CpTerms | None,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    """As ``fewest_terms``. A trial that passes on the core is finished and judged on the tensor itself.

    A run with a penalty gets a third of any ``max_iter``: all of it saves up to 3% of the terms, in up to
    half as long again.
    """
    bases = TuckerBases.from_tensor(
        tensor, goal.max_rank, goal.max_rank * _MOST, rng, _MAY_LOSE * goal.max_error
    )
    core = TuckerCore.from_tensor(tensor, bases.columns)
    last_passed: SolverResult | None = None

    def solve_on_core(terms: CpTerms, penalty: float) -> SolverResult:
        if penalty:
            return fast.solve(core.tensor, terms, penalty, max(limits.max_iter // 3, 1), limits.tol)
        return solve_with_momentum(core.tensor, terms, *limits)

    def finished(terms: CpTerms) -> SolverResult:
        return fast.solve(tensor, core.lift_terms(terms), 0.0, limits.max_iter, _FINISH_TOL)

    def error_of(terms: CpTerms) -> float:
        """Keeps the finished trial if it passes, as the search ends on the last that does."""
        nonlocal last_passed
        least = core.tensor.squared_error(terms) - _ROUNDING * core.tensor.energy
        if least > goal.max_error:
            return least
        if (error := goal.error_of((run := finished(terms)).terms)) <= goal.max_error:
            last_passed = run
        return error

    start = None if start is None else core.project_terms(start)
    found = fewest_terms(
        core.tensor.array, solve_on_core, goal._replace(error_of=error_of), start, rng, progress
    )
    if last_passed:
        return last_passed._replace(converged=True)
    if bases.has_low_rank and found.objective:
        found = _with_what_was_missed(core, found, limits, rng)
    run = finished(found.terms)
    return run._replace(converged=goal.error_of(run.terms) <= goal.max_error)
