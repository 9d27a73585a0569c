"""Tensors that are sliced, and fitted by way of a core."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_info, threadpool_limits

from lrat_video import LratWarning, lrat, modals
from lrat_video.base.blas_threads import one_blas_thread
from lrat_video.tensor import inputs, sliced, tucker
from lrat_video.tensor.model import CpTerms
from lrat_video.tensor.sliced import SlicedTensor
from lrat_video.tensor.starts import random_start
from lrat_video.tensor.tucker import TuckerBases, TuckerCore
from tests.tensors import low_rank, psnr

pytestmark = pytest.mark.slow


@pytest.fixture
def slice_small_tensors(monkeypatch):
    """Make even a small tensor be sliced, into several blocks and tasks."""
    monkeypatch.setattr(inputs, "MIN_SLICED_ENTRIES", 0)
    monkeypatch.setattr(sliced, "_BLOCK_ENTRIES", 500)
    monkeypatch.setattr(sliced, "_MULTIPLICATIONS_PER_TASK", 20_000)


def video(height=96, width=128, frames=100):
    """Return (frames, height, width) uint8 of a smooth scene that a square crosses, with noise."""
    rng = np.random.default_rng(0)
    scene = rng.standard_normal((height, width)).cumsum(0).cumsum(1)
    stack = np.tile(128 + 40 * (scene - scene.mean()) / scene.std(), (frames, 1, 1))
    for t, frame in enumerate(stack):
        frame[t * height // (2 * frames) :, t * width // frames :][:16, :16] = 250
    return (stack + 2 * rng.standard_normal(stack.shape)).clip(0, 255).astype(np.uint8)


def squared_error(tensor, fit):
    """Return the sum of the squares of a fit's residual."""
    return ((tensor - fit.to_tensor()) ** 2).sum()


@pytest.mark.parametrize("shape", [(21, 9, 12), (11, 4, 3, 7), (9, 2, 3, 4, 5), (5, 1, 6)])
@pytest.mark.parametrize("stored_bytes", [0, 9000, 1 << 20])
def test_products_errors_and_cores_match_tensorly(slice_small_tensors, monkeypatch, shape, stored_bytes):
    monkeypatch.setattr(sliced, "_MAX_STORED_COPIES", 0)
    monkeypatch.setattr(sliced, "_MIN_STORED_BYTES", stored_bytes)
    rng = np.random.default_rng(0)
    array = rng.standard_normal(shape)
    terms = random_start(shape, 13, rng)
    tensor = SlicedTensor(4 * array, scale=4, threads=2, dtype=np.float64)
    for mode, product in enumerate(tensor.mttkrps(terms)):
        expected = tensorly.tenalg.unfolding_dot_khatri_rao(array, (None, terms.factors), mode)
        np.testing.assert_allclose(product.T, expected, atol=1e-10)
        terms.factors[mode][:] = rng.standard_normal((shape[mode], 13))  # As a sweep does.
    assert mode == len(shape) - 1
    assert tensor.squared_error(terms) == pytest.approx(terms.squared_error(array))
    assert (tensor.energy, tensor.sum(np.float64)) == pytest.approx(((array**2).sum(), array.sum()))
    bases = [rng.standard_normal((length, 2 + mode % 2)) for mode, length in enumerate(shape)]
    expected = tensorly.tenalg.multi_mode_dot(array, bases, transpose=True)
    np.testing.assert_allclose(tensor.projected(bases), expected, atol=1e-10)
    for mode, basis in enumerate(bases):
        expected = np.tensordot(basis, array, (0, mode))
        np.testing.assert_allclose(tensor.projected_along(mode, basis), expected, atol=1e-10)
        assert tensor.energy == pytest.approx((array**2).sum())


@pytest.mark.parametrize("shape", [(30, 20, 25), (700, 6, 9)])
def test_a_fit_of_the_core_misses_only_what_the_core_leaves_out(shape):
    rng = np.random.default_rng(0)
    array = low_rank(shape, 30)
    tensor = SlicedTensor(array, scale=1, threads=1)
    bases = TuckerBases.from_tensor(tensor, rank=3, core_entries=300, rng=rng)
    core = TuckerCore.from_tensor(tensor, bases.columns)
    assert 300 <= core.tensor.size < array.size / 4
    terms = random_start(core.tensor.shape, 3, rng)._replace(weights=np.full(3, 100.0))
    lost = (array**2).sum() - core.tensor.energy
    lifted = core.lift_terms(terms)
    assert lifted.squared_error(array) == pytest.approx(core.tensor.squared_error(terms) + lost, rel=1e-5)
    np.testing.assert_allclose(core.project_terms(lifted).vectors, terms.vectors, atol=1e-5)


def test_video_reaches_tensorlys_error_in_fewer_iterations():
    tensor = video()
    assert tensor.size >= inputs.MIN_SLICED_ENTRIES
    tensorly_fit = parafac(tensor.astype(np.float32), 30, n_iter_max=30, init="random", tol=0, random_state=0)
    fit = modals(tensor, 30, max_iter=24)
    assert squared_error(tensor, fit) < ((tensor - tensorly.cp_to_tensor(tensorly_fit)) ** 2).sum()
    assert len(fit.objective) == 24 and (np.diff(fit.objective) <= 0).all()
    assert fit.objective[-1] == pytest.approx(0.5 * squared_error(tensor, fit), rel=1e-4)


def few_pictures(*channels):
    """Return 200 noisy frames that each mix the same four pictures. ``channels`` is a last mode, if any."""
    rng = np.random.default_rng(0)
    pictures = rng.standard_normal((4, 90, 70, *channels)).cumsum(1).cumsum(2)
    tensor = np.tensordot(rng.standard_normal((200, 4)), pictures, 1)
    return tensor + 3 * rng.standard_normal(tensor.shape)


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2), (2, 1, 0), (1, 2, 3, 0)])
@pytest.mark.parametrize("max_iter", [1, 9])
def test_a_brief_run_ends_as_well_on_the_partial_core(monkeypatch, axes, max_iter):
    tensor = np.ascontiguousarray((few_pictures(3) if len(axes) > 3 else few_pictures()).transpose(axes))
    fit = modals(tensor, 20, max_iter=max_iter)
    assert len(fit.objective) == max_iter and (np.diff(fit.objective) <= 0).all() and not fit.converged
    assert fit.objective[-1] == pytest.approx(0.5 * squared_error(tensor, fit), rel=1e-4)
    monkeypatch.setattr(tucker, "_MAX_PARTIAL_CORE_SHARE", 0)
    without_partial_core = modals(tensor, 20, max_iter=max_iter)
    error_ratio = squared_error(tensor, fit) / squared_error(tensor, without_partial_core)
    assert 1e-6 < abs(error_ratio - 1) < (0.02 if max_iter > 1 else 0.3)


@pytest.mark.parametrize("offset", [1e3, 1e4])
def test_a_brief_run_has_the_right_objective_where_rounding_would_show(offset):
    tensor = few_pictures() + offset
    fit = modals(tensor, 20, max_iter=8)
    assert fit.objective[-1] == pytest.approx(0.5 * squared_error(tensor, fit), rel=1e-4)


def test_a_brief_run_can_converge():
    fit = modals(few_pictures(), 1, max_iter=31)
    assert fit.converged and len(fit.objective) < 31


@pytest.mark.parametrize("channels", [1, 2])
def test_a_short_mode_after_time_causes_no_copy(channels):
    tensor = np.ones((200, channels, 180, 240), np.float32)
    basis = np.ones((200, 10), np.float32)
    SlicedTensor(tensor, scale=2, threads=2).projected_along(0, basis)  # Compiles.
    tracemalloc.start()
    SlicedTensor(tensor, scale=2, threads=2).projected_along(0, basis)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * tensor.nbytes


def test_the_defaults_stop_when_little_is_left_to_gain():
    tensor = video()
    fit = modals(tensor, 12)
    continued = modals(tensor, init=(fit.weights, fit.factors), max_iter=30, tol=0)
    assert fit.converged and len(fit.objective) < 250
    assert (
        squared_error(tensor, continued)
        <= squared_error(tensor, fit)
        < 1.01 * squared_error(tensor, continued)
    )


def test_results_do_not_depend_on_threads_and_their_count_is_restored():
    tensor = video()
    before = threadpool_info()
    fits = [modals(tensor, 20, max_iter=5)]
    assert threadpool_info() == before
    for threads in (1, 3):
        with threadpool_limits(threads):
            fits.append(modals(tensor, 20, max_iter=5))
        np.testing.assert_array_equal(fits[0].weights, fits[-1].weights)


@pytest.mark.parametrize("dtype", [np.uint8, np.float64])
@pytest.mark.parametrize("options", [{"penalty": 0}, {"penalty": "auto"}, {"psnr": 25}])
@pytest.mark.filterwarnings("ignore::lrat_video.LratWarning")
def test_the_tensor_is_never_copied(dtype, options):
    tensor = video(180, 240, 200).astype(dtype).transpose(1, 2, 0)
    lrat(video(), 2, max_iter=2, tol=0, **options)  # Compiles.
    tracemalloc.start()
    with threadpool_limits(2):
        lrat(tensor, 16, max_iter=3, tol=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    float32_bytes = 4 * tensor.size
    assert peak < 0.7 * float32_bytes


@pytest.mark.parametrize("shape", [(40, 40, 40), (70, 9, 30), (12, 14, 15, 16), (300, 6, 7)])
def test_tensors_of_low_rank_are_fitted_past_float32(slice_small_tensors, shape):
    tensor = low_rank(shape, 6)
    fit = modals(tensor, 6)
    assert squared_error(tensor, fit) < 1e-12 * (tensor**2).sum()
    assert fit.converged and len(fit.objective) < 100


def test_a_penalty_drops_terms_as_it_does_without_a_core(slice_small_tensors, monkeypatch):
    tensor = low_rank((30, 32, 34), 4, noise=0.05)
    fit = lrat(tensor, 20, penalty=5.0)
    monkeypatch.setattr(inputs, "MIN_SLICED_ENTRIES", tensor.size + 1)
    assert fit.rank == 4
    assert fit.objective[-1] == pytest.approx(lrat(tensor, 20, penalty=5.0).objective[-1], rel=1e-3)


def test_a_psnr_is_reached_with_no_more_terms_than_without_a_core(monkeypatch):
    tensor = video()
    fit = lrat(tensor, 60, psnr=30)
    assert fit.converged and psnr(tensor, fit) >= 30
    again = lrat(tensor, 60, psnr=30, init=(fit.weights, fit.factors))
    assert again.rank <= fit.rank and psnr(tensor, again) >= 30
    with pytest.warns(LratWarning, match="3 terms cannot reach 60 dB"):
        assert not lrat(tensor, 3, psnr=60).converged
    monkeypatch.setattr(inputs, "MIN_SLICED_ENTRIES", tensor.size + 1)
    assert fit.rank <= lrat(tensor, 60, psnr=30).rank


@pytest.mark.parametrize("options", [{"penalty": 0}, {"penalty": 0.5}, {"penalty": "auto"}, {"psnr": 40}])
@pytest.mark.parametrize("max_iter", [1, 2, None])
@pytest.mark.filterwarnings("ignore::lrat_video.LratWarning")
def test_zero_and_constant_tensors_are_fitted(slice_small_tensors, options, max_iter):
    zero = lrat(np.zeros((14, 15, 16), int), 5, max_iter=max_iter, **options)
    assert zero.rank == 0 and zero.converged and zero.objective[-1] == 0
    flat = lrat(np.full((14, 15, 16), 90, np.int16), 5, max_iter=max_iter, **options)
    assert len(flat.objective) <= (max_iter or 500)
    np.testing.assert_allclose(flat.to_tensor(), 90, atol=1)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.float16, np.float32, ">f4", np.longdouble])
def test_real_dtypes_and_read_only_views_are_accepted(slice_small_tensors, dtype):
    tensor = np.broadcast_to(np.array([1, 0, 1] * 5, dtype), (14, 13, 15))[::-1]
    np.testing.assert_allclose(modals(tensor, 2).to_tensor(), tensor.astype(float), atol=0.02)


@pytest.mark.parametrize("scale", [1e-60, 2e-6, 9e5, 1e60])
def test_any_scale_and_order_of_axes_is_fitted(slice_small_tensors, scale):
    tensor = low_rank((16, 70, 18), 2).transpose(2, 0, 1)
    fit = modals(tensor * scale, 2)
    np.testing.assert_allclose(fit.to_tensor() / scale, tensor, atol=1e-4)
    start = CpTerms.pack(fit.weights, fit.factors)
    assert modals(tensor * scale, init=(start.weights, start.factors), max_iter=1).rank == 2


def flashes(background):
    """Return a flat (128, 128, 80) tensor with six flashes, each of four pixels and in one frame."""
    tensor = np.full((128, 128, 80), background, np.uint8)
    for k in range(6):
        tensor[10 + 15 * k : 12 + 15 * k, 20 + 12 * k : 22 + 12 * k, 30 + k] = 255
    return tensor


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("background", [0, 50])
def test_something_small_and_brief_gets_its_term(background, seed):
    tensor = flashes(background)
    rank = 6 + bool(background)
    assert np.abs(modals(tensor, rank, seed=seed).to_tensor() - tensor).max() < 1
    fit = lrat(tensor, 20, psnr=70, seed=seed)
    assert fit.converged and fit.rank == rank
    fit = lrat(tensor, 10, penalty=10.0, seed=seed)
    assert fit.rank == rank
    assert fit.objective[-1] == pytest.approx(
        0.5 * squared_error(tensor, fit) + 10 * fit.weights.sum(), rel=1e-5
    )


def test_a_psnr_beyond_float32_is_reached(slice_small_tensors):
    fit = lrat(low_rank((30, 32, 34), 3), 6, psnr=150, peak=1)
    assert (fit.rank, fit.converged) == (3, True)


def test_the_thread_count_is_restored_by_another_thread_than_set_it():
    before = threadpool_info()
    entered = threading.Event()
    left = threading.Event()

    def outlast_the_main_thread():
        with one_blas_thread():
            entered.set()
            left.wait()

    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            pool.submit(outlast_the_main_thread)
            entered.wait()
        left.set()
    assert threadpool_info() == before


def test_a_thin_tensor_keeps_as_many_directions_as_it_has_terms():
    tensor = np.random.default_rng(0).standard_normal((700, 800, 2), np.float32)
    thin = SlicedTensor(tensor.transpose(0, 2, 1), scale=1, threads=1)
    bases = TuckerBases.from_tensor(thin, rank=300, core_entries=300 * 1800, rng=np.random.default_rng(0))
    assert min(basis.shape[1] for basis in bases.columns[::2]) > 400


@pytest.mark.parametrize("seed", [25, 30])
def test_a_psnr_is_reached_with_no_term_to_spare(seed):
    tensor = low_rank((33, 34, 32, 31), 8, seed)
    assert lrat(tensor, 8, psnr=70).converged
