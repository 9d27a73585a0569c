"""Fit a CP model to a large tensor, such as whole frames, which api.py passes as a ``SlicedTensor``.

Most of the work is done on the tensor's *core*: a much smaller tensor that holds its part in the leading
directions of each mode (see tucker.py). The terms are then *lifted* back, and iterations of fast.py on the
tensor itself finish them. There is one shortcut, for a fit with no penalty and so few iterations that only
one is left for the tensor. That iteration may run on a *partial core*, which has only one mode reduced.

``solve`` fits a fixed rank. ``fewest_terms_by_core`` runs a *quality search*, for few terms that reach a
stated error. In both, a run on the core is done by fast.py if it has a penalty, and usually by
``solve_with_momentum`` here if it has none.

A tensor has *low rank* if it seems to be noise plus about as many *components*, or true terms, as are being
fitted. ``solve`` fits the core of such a tensor by fast.py, even without a penalty. Both functions may then
try new starts, to find a component that the fit has missed. A *sweep* updates every factor once.

The constants that are marked as tuned were chosen on the clips highway, lobby and trees.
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

# By default, iterations on the tensor stop once they gain less than about a thousandth of a decibel each.
DEFAULT_STOPPING = StoppingCriteria(fast.MAX_ITER, 2e-4)
# The tolerance on the core, without a penalty. Sweeps there are cheap, so they go further.
_CORE_TOL = 2e-5
# The tolerance with which a trial of the quality search is finished on the tensor.
_FINISH_TOL = 2e-3
# Of ``max_iter``, one iteration in this many, and at least one, is reserved for the tensor itself. Even a
# single one is much of the fit's cost, which is why the partial core may take the tensor's place in it.
_ITERATIONS_PER_TENSOR_ITERATION = 16

# A core has this many entries for each term and each iteration allowed, since a larger core is slower but
# fits better. Tuned, as are the two bounds.
_CORE_ENTRIES_PER_ITERATION = 140
# The fewest entries for each term.
_MIN_CORE_ENTRIES_PER_TERM = 1800
# The most entries for each term.
_MAX_CORE_ENTRIES_PER_TERM = 10_000
# In a quality search, the core may leave out this share of the error that is allowed.
_MAX_LOST_ERROR_SHARE = 0.2
# An error of up to this share of a core's energy (sum of squares) is put down to float32's rounding.
_CORE_ROUNDING_SHARE = 1e-6
# An error under this share of the tensor's energy cannot be searched for on a core, which is float32.
MIN_CORE_ERROR_SHARE = 1e-9

# The fit of a core of low rank has missed a component while its error is this many times the core's noise.
_MISSED_COMPONENT_RATIO = 4
# The search for such a component ends after this many random starts in a row bring no improvement.
_MAX_RESTARTS = 3
# A new attempt replaces the best one if it brings the objective under this share of that one's.
_IMPROVEMENT_RATIO = 0.99

# With momentum, a sweep starts this share of the last sweep's change ahead. Tuned.
_MOMENTUM = 0.85
# It also moves each factor by this many times its least-squares step. Tuned.
_RELAXATION = 1.2
# With less damping than this, rounding makes terms grow and cancel.
_MIN_DAMPING = 5e-4
# Gains come in bursts, so they are judged over this many sweeps.
_WINDOW_SWEEPS = 5


def solve(
    tensor: SlicedTensor,
    rank: int,
    penalty: float,
    stopping: StoppingCriteria,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    """Fit up to ``rank`` terms, first to the core and then to the tensor.

    The iterations on the core count toward ``max_iter``. If several starts are tried there, only the best
    one's count. The result's objectives for those iterations are estimates, and none is lower than a later
    one.
    """
    bases = TuckerBases.from_tensor(tensor, rank, _core_entries(tensor.size, rank, stopping.max_iter), rng)
    has_one_tensor_iteration = stopping.max_iter < 2 * _ITERATIONS_PER_TENSOR_ITERATION
    may_stand_in = has_one_tensor_iteration and not penalty and not bases.has_low_rank
    if may_stand_in and PartialCore.is_worth_it(bases.columns):
        rough = _fit_through_partial_core(tensor, bases, rank, stopping, rng, progress)
    else:
        core = TuckerCore.from_tensor(tensor, bases.columns)
        rough = _fit_core(core, bases.has_low_rank, rank, penalty, stopping, rng, progress)
        del core  # Its memory is wanted for the tensor's products.

    iterations_left = stopping.max_iter - len(rough.objective)
    if not iterations_left:
        return rough
    final = fast.solve(tensor, rough.terms, penalty, iterations_left, stopping.tol, progress)
    return _join_histories(rough, final)


def _core_entries(tensor_size: int, rank: int, max_iter: int) -> int:
    """Return how many entries the core should have.

    A core of over a third of the tensor would save little, but the minimum for each term overrides that
    limit.
    """
    per_term = min(
        _CORE_ENTRIES_PER_ITERATION * max_iter, _MAX_CORE_ENTRIES_PER_TERM, tensor_size // (3 * rank)
    )
    return rank * max(per_term, _MIN_CORE_ENTRIES_PER_TERM)


def _join_histories(rough: SolverResult, final: SolverResult) -> SolverResult:
    """Return the final result with the rough run's objectives in front.

    Any of those that is below the final run's first is raised to it, so that the history never rises.
    """
    earlier = [max(value, final.objective[0]) for value in rough.objective]
    return final._replace(objective=earlier + final.objective)


def _fit_through_partial_core(
    tensor: SlicedTensor,
    bases: TuckerBases,
    rank: int,
    stopping: StoppingCriteria,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    """Fit the core, do the last iteration on the partial core, and return terms for the tensor.

    If the core's fit stops early and leaves more than one iteration, those are left for the caller.
    """
    partial_core = PartialCore.from_tensor(tensor, bases.columns)
    core = TuckerCore.from_tensor(partial_core.tensor, partial_core.core_bases)
    core = core._replace(lost_energy=core.lost_energy + partial_core.lost_energy)
    rough = _fit_core(
        core, has_low_rank=False, rank=rank, penalty=0.0, stopping=stopping, rng=rng, progress=progress
    )
    if len(rough.objective) + 1 < stopping.max_iter:
        return rough._replace(terms=partial_core.lift_terms(rough.terms))

    final = fast.solve(
        partial_core.tensor, rough.terms, penalty=0.0, max_iter=1, tol=stopping.tol, progress=progress
    )
    terms = partial_core.lift_terms(final.terms)
    last_objective = final.objective[-1] + 0.5 * partial_core.lost_energy
    if objective_rounding_error(tensor, tensor.energy) >= fast.MAX_SLICED_ROUNDING_SHARE * last_objective:
        last_objective = 0.5 * tensor.squared_error(terms)
    return _join_histories(rough, SolverResult(terms, [last_objective], final.converged))


def _fit_core(
    core: TuckerCore,
    has_low_rank: bool,
    rank: int,
    penalty: float,
    stopping: StoppingCriteria,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    """Fit a core. Return the lifted terms, and objectives that include what the core leaves out."""
    array = core.tensor.array
    stopping = _core_stopping(stopping, penalty)
    if penalty or has_low_rank:
        # ``core_start`` is partly random, which suits video. But a penalty would remove its random terms,
        # and they may miss a component of a tensor of low rank.
        start = algebraic_start(array, rank, rng) if has_low_rank else None
        start = start or spectral_start(array, rank, rng)
        result = fast.solve(core.tensor, start, penalty, *stopping, progress)
        if result.converged and not penalty:
            result = _recover_missed_components(core, result, stopping, rng)
    else:
        start = core_start(array, rank, rng)
        result = solve_with_momentum(
            core.tensor, start, *stopping, progress, lost_objective=0.5 * core.lost_energy
        )

    objective = [value + 0.5 * core.lost_energy for value in result.objective[: stopping.max_iter]]
    return SolverResult(core.lift_terms(result.terms), objective, result.converged)


def _core_stopping(stopping: StoppingCriteria, penalty: float) -> StoppingCriteria:
    """Return when to stop on the core: with some iterations to spare, and at the core's own tolerance.

    That is finer with a penalty, because removing the last surplus terms lowers the objective very little.
    If the caller's tolerance is looser than the default, the core's is looser in proportion. A stricter one
    does not change it.
    """
    max_iter = stopping.max_iter - max(stopping.max_iter // _ITERATIONS_PER_TENSOR_ITERATION, 1)
    min_tol = fast.TOL if penalty else _CORE_TOL
    return StoppingCriteria(max_iter, min_tol * max(stopping.tol / DEFAULT_STOPPING.tol, 1))


def _recover_missed_components(
    core: TuckerCore, best: SolverResult, stopping: StoppingCriteria, rng: np.random.Generator
) -> SolverResult:
    """Improve the fit of a low-rank core, for as long as it leaves more error than noise explains.

    The term that is needed least is replaced by one that is fitted to the residual. Where that gains nothing,
    random starts are tried, and it gives up after ``_MAX_RESTARTS`` of those in a row.
    """
    array = core.tensor.array
    rank = best.terms.rank
    explained_error = _MISSED_COMPONENT_RATIO * core.noise_energy + _CORE_ROUNDING_SHARE * core.tensor.energy
    failures = 0
    while rank > 1 and failures <= _MAX_RESTARTS and 2 * best.objective[-1] > explained_error:
        if failures:
            start = random_start(array.shape, rank, rng)
        else:
            start = add_terms(array, prune_terms(best.terms, count=1), count=1, rng=rng)
        trial = fast.solve(core.tensor, start, penalty=0.0, max_iter=stopping.max_iter, tol=stopping.tol)
        if trial.objective[-1] < _IMPROVEMENT_RATIO * best.objective[-1]:
            best = trial
            failures = 0
        else:
            failures += 1
    return best


def solve_with_momentum(
    tensor: SlicedTensor,
    start: CpTerms,
    max_iter: int,
    tol: float,
    progress: Progress = no_progress,
    lost_objective: float = 0,
) -> SolverResult:
    """Fit a core by least squares in float32, with Nesterov's momentum.

    Each sweep starts from the last result, moved on along its last change in all factors at once. On video,
    that gains about twice as much in a sweep as extrapolating each factor by itself, as fast.py does. A light
    penalty stops terms from growing and cancelling, which float32 could not follow. The objective leaves that
    penalty out.

    It stops at ``max_iter``, when even a sweep without momentum fails, or when the mean gain of a sweep is
    under ``tol`` times the sum of the core's objective and ``lost_objective``. For the latter, ``_fit_core``
    passes half the energy that the core leaves out, so that the sum is the full tensor's objective. The
    quality search leaves it at 0.
    """
    terms = start.astype(np.float32)
    # The terms of the sweep before. It is None while there is no momentum.
    previous: CpTerms | None = None
    objective: list[float] = []
    rounding = objective_rounding_error(tensor, tensor.energy)

    while len(objective) < max_iter and terms.rank:
        state = SweepState(terms.astype(np.float32) if previous is None else _look_ahead(previous, terms))
        value = _sweep_with_light_penalty(state, tensor, objective, has_momentum=previous is not None)
        best = objective[-1] if objective else np.inf
        if value < best + rounding and state.terms.weights.all():
            # The first sweep's move away from the start gives no momentum.
            previous = terms if objective else None
            terms = state.terms
            objective.append(min(value, best))
            progress("modALS", len(objective), max_iter)
            if len(objective) > _WINDOW_SWEEPS:
                gain = objective[-1 - _WINDOW_SWEEPS] - value
                if gain <= _WINDOW_SWEEPS * tol * (value + lost_objective):
                    break
        elif previous is None:
            break  # Even a sweep without momentum fails.
        else:
            previous = None  # Try again without momentum.
    return SolverResult(terms, objective, converged=len(objective) < max_iter)


def _sweep_with_light_penalty(
    state: SweepState, tensor: SlicedTensor, history: list[float], has_momentum: bool
) -> float:
    """Sweep once, and return half the squared error. ``history`` holds the earlier results."""
    damping = max(INITIAL_DAMPING * 0.5 ** len(history), _MIN_DAMPING)
    penalty = light_penalty(2 * history[-1], tensor.size) if history else 0.0
    relaxation = _RELAXATION if has_momentum else 1.0
    value = state.sweep(
        tensor, penalty, extrapolation=0.0, damping=damping, may_prune=False, relaxation=relaxation
    )
    return max(0.5 * tensor.energy + value - penalty * float(state.terms.weights.sum()), 0.0)


def _look_ahead(previous: CpTerms, terms: CpTerms) -> CpTerms:
    """Return the terms moved on by ``_MOMENTUM`` of their last change. Weights move on a log scale."""
    vectors = terms.vectors + _MOMENTUM * (terms.vectors - previous.vectors)
    weights = terms.weights * (terms.weights / previous.weights) ** _MOMENTUM
    ahead = CpTerms(weights, vectors, terms.mode_offsets)
    for factor in ahead.factors:
        factor /= np.sqrt(np.einsum("ir,ir->r", factor, factor))
    return ahead


def fewest_terms_by_core(
    tensor: SlicedTensor,
    stopping: StoppingCriteria,
    target: ErrorTarget,
    start: CpTerms | None,
    rng: np.random.Generator,
    progress: Progress,
) -> SolverResult:
    """Run ``fewest_terms`` on the core. A trial that passes there is finished and judged on the tensor.

    A run with a penalty gets a third of ``max_iter``. Giving it all would save up to 3% of the terms, but
    take up to half as long again.
    """
    bases = TuckerBases.from_tensor(
        tensor,
        target.max_rank,
        target.max_rank * _MAX_CORE_ENTRIES_PER_TERM,
        rng,
        max_lost_energy=_MAX_LOST_ERROR_SHARE * target.max_error,
    )
    core = TuckerCore.from_tensor(tensor, bases.columns)
    last_passed: SolverResult | None = None

    def solve_on_core(terms: CpTerms, penalty: float) -> SolverResult:
        if penalty:
            return fast.solve(core.tensor, terms, penalty, max(stopping.max_iter // 3, 1), stopping.tol)
        return solve_with_momentum(core.tensor, terms, *stopping)

    def finish_on_tensor(terms: CpTerms) -> SolverResult:
        return fast.solve(
            tensor, core.lift_terms(terms), penalty=0.0, max_iter=stopping.max_iter, tol=_FINISH_TOL
        )

    def error_of(terms: CpTerms) -> float:
        """Return a trial's error: on the core if it fails there, and otherwise on the tensor once finished.

        A finished trial that passes is saved in ``last_passed``, and the last of those is the result.
        """
        nonlocal last_passed
        core_error = core.tensor.squared_error(terms) - _CORE_ROUNDING_SHARE * core.tensor.energy
        if core_error > target.max_error:
            return core_error
        finished = finish_on_tensor(terms)
        error = target.error_of(finished.terms)
        if error <= target.max_error:
            last_passed = finished
        return error

    start = None if start is None else core.project_terms(start)
    core_target = target._replace(error_of=error_of)
    core_fit = fewest_terms(core.tensor.array, solve_on_core, core_target, start, rng, progress)
    if last_passed:
        return last_passed._replace(converged=True)

    # No trial passed. Improve the last one, which may yet reach the target.
    if bases.has_low_rank and core_fit.objective:
        core_fit = _recover_missed_components(core, core_fit, stopping, rng)
    result = finish_on_tensor(core_fit.terms)
    return result._replace(converged=target.error_of(result.terms) <= target.max_error)
