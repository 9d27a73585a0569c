"""The public solvers."""

import subprocess
import sys

import numpy as np
import pytest
import tensorly
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_info

from lrat_video import InputError, LratWarning, estimate_rank, lrat, modals
from lrat_video.research.experiments import random_tensor
from lrat_video.tensor.products import mttkrp, partial_product
from lrat_video.tensor.starts import random_start
from tests.tensors import low_rank, psnr

SOLVERS = ["fast", "paper"]


def objective(tensor, fit):
    """Return a fit's objective, computed from its residual."""
    return 0.5 * ((tensor - fit.to_tensor()) ** 2).sum() + fit.penalty * fit.weights.sum()


def pixels(seed=0):
    """Return a small 8-bit tensor: six terms and a little noise, around mid grey."""
    return (120 + 12 * low_rank((12, 14, 30), 6, seed, noise=0.1)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(9, 5, 6), (4, 7, 3, 5), (3, 4, 3, 2, 5), (1, 6, 5)])
def test_any_order_fits_and_goes_into_tensorly(solver, shape):
    tensor = low_rank(shape, 2)
    tensor *= 3 / np.linalg.norm(tensor)
    before = tensor.copy()
    fit = lrat(tensor, 6, penalty=0.01, solver=solver)
    assert [factor.shape for factor in fit.factors] == [(length, fit.rank) for length in shape]
    np.testing.assert_allclose(tensorly.cp_to_tensor((fit.weights, fit.factors)), fit.to_tensor(), atol=1e-10)
    assert np.linalg.norm(tensor - fit.to_tensor()) < 0.02 * np.linalg.norm(tensor)
    assert fit.objective[-1] == pytest.approx(objective(tensor, fit), rel=1e-3)
    np.testing.assert_array_equal(tensor, before)


@pytest.mark.parametrize("penalty", [0.0, 30.0, 400.0])
def test_the_true_objective_of_fast_never_rises(penalty):
    tensor = pixels()
    values = np.array(
        [objective(tensor, lrat(tensor, 20, penalty=penalty, max_iter=n)) for n in range(4, 40)]
    )
    assert (np.diff(values) <= 1e-6 * values[1:]).all()
    np.testing.assert_allclose(
        lrat(tensor, 20, penalty=penalty, max_iter=39).objective[3:7], values[:4], rtol=5e-3
    )


def test_fast_drops_dead_terms_and_matches_algorithm_1():
    tensor = low_rank((8, 9, 10), 3, noise=0.05)
    fit = lrat(tensor, 20, penalty=2.0)
    assert fit.rank == 3
    assert fit.objective[-1] <= lrat(tensor, 20, penalty=2.0, solver="paper").objective[-1] * (1 + 1e-5)
    assert lrat(tensor, 20, penalty=1e6).rank == 0


def test_modals_matches_tensorly_and_goes_past_float32():
    tensor = low_rank((8, 9, 10), 3, noise=0.1)
    tensorly_error = np.linalg.norm(
        tensor - tensorly.cp_to_tensor(parafac(tensor, 3, tol=1e-12, n_iter_max=500))
    )
    assert np.linalg.norm(tensor - modals(tensor, 3).to_tensor()) == pytest.approx(tensorly_error, rel=1e-4)
    exact = low_rank((8, 9, 10), 3)
    assert np.linalg.norm(exact - modals(exact, 3).to_tensor()) < 1e-6 * np.linalg.norm(exact)


@pytest.mark.parametrize("solver", SOLVERS)
def test_init_is_used_and_left_alone(solver):
    tensor = low_rank((10, 5, 6), 3, noise=0.1)
    first = lrat(tensor, 5, penalty=0.5)
    saved = [part.copy() for part in (first.weights, *first.factors)]
    again = lrat(tensor, penalty=0.5, solver=solver, max_iter=1, init=(first.weights, first.factors))
    assert again.objective[0] == pytest.approx(first.objective[-1], rel=1e-4)
    for part, copy in zip((first.weights, *first.factors), saved, strict=True):
        np.testing.assert_array_equal(part, copy)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [{"penalty": 0}, {"penalty": 0.5}, {"penalty": "auto"}, {"psnr": 40}])
@pytest.mark.filterwarnings("ignore::lrat_video.LratWarning")
def test_zero_and_constant_tensors_are_fitted(solver, options):
    zero = lrat(np.zeros((4, 5, 6), int), 5, solver=solver, **options)
    assert zero.rank == 0 and zero.converged and not zero.to_tensor().any() and zero.objective[-1] == 0
    flat = lrat(np.full((4, 5, 6), 90, np.int16), 5, solver=solver, **options)
    assert flat.rank and np.isfinite(flat.objective).all()
    shrinkage = flat.penalty / np.sqrt(4 * 5 * 6)
    np.testing.assert_allclose(flat.to_tensor(), 90 - shrinkage, atol=0.5)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.float16, ">f4", np.longdouble])
@pytest.mark.parametrize("solver", SOLVERS)
def test_real_dtypes_and_read_only_views_are_accepted(dtype, solver):
    tensor = np.broadcast_to(np.array([1, 0, 1], dtype), (4, 5, 3))
    np.testing.assert_allclose(modals(tensor, 2, solver=solver).to_tensor(), tensor.astype(float), atol=0.02)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_fast_is_safe_outside_float32s_range(scale):
    tensor = low_rank((6, 7, 8), 2)
    fit = lrat(tensor * scale, 5, penalty=0.1 * scale)
    np.testing.assert_allclose(fit.to_tensor() / scale, lrat(tensor, 5, penalty=0.1).to_tensor(), atol=1e-2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.filterwarnings("error")
def test_psnr_is_reached_with_few_terms(solver):
    fit = lrat(pixels(), 40, psnr=np.float32(40), solver=solver)
    assert fit.converged and psnr(pixels(), fit) >= 40
    assert fit.rank <= (7 if solver == "fast" else 40)
    assert psnr(pixels(), modals(pixels(), 5)) < 40


def test_an_unreachable_psnr_gives_the_best_fit_and_says_so():
    with pytest.warns(LratWarning, match="3 terms cannot reach 60 dB"):
        fit = lrat(pixels(), 3, psnr=60)
    assert fit.rank == 3 and not fit.converged
    assert psnr(pixels(), fit) > psnr(pixels(), modals(pixels(), 3)) - 0.5


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (np.full((2, 2, 2), np.nan), {}, r"NaN at index \(0, 0, 0\)"),
        (np.array([[[1, -np.inf]]]), {}, r"infinity at index \(0, 0, 1\)"),
        (np.ones((3, 3)), {}, "3 or more modes"),
        (np.ones((3, 0, 3)), {}, "empty"),
        (np.ones((2, 2, 2), complex), {}, "real"),
        (np.ones((2, 2, 2)), {"penalty": -1}, "penalty"),
        (np.ones((2, 2, 2)), {"penalty": "best"}, "auto"),
        (np.ones((2, 2, 2)), {"penalty": 1, "psnr": 30}, "one of them"),
        (np.ma.masked_equal(np.arange(8).reshape(2, 2, 2), 3), {}, "masked"),
        (np.ones((2, 2, 2)), {"max_rank": 0}, "max_rank"),
        (np.ones((2, 2, 2)), {"solver": "als"}, "solver"),
        (np.ones((2, 2, 2)), {"s": 1}, "above 1"),
        (np.ones((2, 2, 2)), {"init": (None, [np.ones((3, 2))] * 3)}, "does not fit"),
    ],
)
def test_bad_arguments_are_named(tensor, options, message):
    with pytest.raises(InputError, match=message):
        lrat(tensor, **options)


def test_results_repeat_and_thread_counts_are_restored():
    before = threadpool_info()
    first, second = (lrat(pixels(), 30, penalty=50.0, seed=3) for _ in range(2))
    np.testing.assert_array_equal(first.weights, second.weights)
    assert threadpool_info() == before


def test_products_in_slabs_are_right():
    rng = np.random.default_rng(0)
    tensor = rng.standard_normal((300, 300, 2))
    terms = random_start((300, 300, 2), 100, rng)
    matrix = tensor.reshape(-1, 2)
    partial = partial_product(matrix, terms.vectors, terms.mode_offsets)
    assert len(partial) < terms.rank
    for mode in range(3):
        expected = tensorly.tenalg.unfolding_dot_khatri_rao(tensor, (None, terms.factors), mode)
        np.testing.assert_allclose(
            mttkrp(matrix, partial, terms.vectors, terms.mode_offsets, mode).T, expected, atol=1e-9
        )


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_stays_near_the_tensor():
    """The tensor is 32 MB; a Khatri-Rao product of two of its factors would be 80 MB, and Q 12.8 GB."""
    script = """
import numpy as np, lrat_video
def peak(): return int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1000
for solver in ('fast', 'paper'): lrat_video.lrat(np.ones((3, 3, 3)), 2, penalty=1, solver=solver)
tensor = np.random.default_rng(0).random((160, 160, 160))
before = peak()
for solver in ('fast', 'paper'): lrat_video.lrat(tensor, 400, penalty=1, max_iter=2, solver=solver)
print(peak() - before)
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) < 160


@pytest.mark.parametrize("draw", ["random", "standard_normal"])
@pytest.mark.parametrize(("noise", "min_exact_share"), [(0.0, 0.9), (0.01, 0.8)])
def test_estimate_rank_is_mostly_exact(draw, noise, min_exact_share):
    rng = np.random.default_rng(5)
    is_exact = []
    for side, rank in [(5, 2), (5, 4), (10, 3), (10, 8), (20, 15)] * 4:
        tensor = random_tensor(side, rank, getattr(rng, draw))
        tensor += noise * np.sqrt((tensor**2).mean()) * rng.standard_normal(tensor.shape)
        is_exact.append(estimate_rank(tensor, side).rank == rank)
    assert np.mean(is_exact) >= min_exact_share


def test_estimate_rank_at_the_edges():
    noisy = low_rank((7, 8, 9), 4, noise=0.02)
    assert [estimate_rank(noisy * scale).rank for scale in (1e-200, 1e-3, 1, 7e150)] == [4] * 4
    assert estimate_rank(low_rank((6, 6, 6), 8)).rank == 8
    assert estimate_rank(low_rank((4, 5, 6, 3), 5).astype(np.float32)).rank == 5
    with pytest.warns(LratWarning, match="Raise max_rank"):
        assert estimate_rank(noisy, max_rank=2).rank == 2
    assert estimate_rank(np.zeros((3, 4, 5))).rank == 0
    assert estimate_rank(np.ones((3, 4, 5))).rank == 1
    assert estimate_rank(np.random.default_rng(0).standard_normal((9, 9, 9))).rank == 0


@pytest.mark.parametrize("shape", [(40, 40, 40), (50, 3, 20), (14, 30, 2)])
@pytest.mark.parametrize("seed", range(4))
def test_no_component_of_a_low_rank_tensor_is_missed(shape, seed):
    rng = np.random.default_rng(seed)
    clean = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((length, 12)) for length in shape))
    noise = 1e-4 * rng.standard_normal(shape)
    assert modals(clean + noise, 12, max_iter=30).objective[-1] < 0.5 * (noise**2).sum()


def test_converged_is_a_plain_bool():
    assert lrat(np.ones((2, 2, 2)), peak=np.float64(1)).converged is True
