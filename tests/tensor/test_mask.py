"""Missing entries, and ranks of tensors that were not planted."""

import numpy as np
import pytest
from tensorly import datasets

from lrat_video import InputError, LratWarning, estimate_rank, lrat, modals
from lrat_video.research.experiments import random_tensor


@pytest.fixture
def incomplete():
    """A tensor of rank 3, a copy with 40% of its entries NaN, and the mask of the others."""
    rng = np.random.default_rng(0)
    whole = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((length, 3)) for length in (20, 9, 11)))
    mask = rng.random(whole.shape) > 0.4
    return whole, np.where(mask, whole, np.nan), mask


@pytest.mark.parametrize(
    "solve",
    [
        lambda tensor, mask: modals(tensor, 3, mask=mask),
        lambda tensor, mask: modals(tensor, 3, mask=mask.astype(float), solver="paper", tol=1e-9),
        lambda tensor, mask: lrat(tensor, 8, psnr=70, peak=1, mask=mask),
        lambda tensor, mask: estimate_rank(tensor, mask=mask),
    ],
)
def test_missing_entries_are_recovered(incomplete, solve):
    whole, tensor, mask = incomplete
    fit = solve(tensor, mask)
    assert fit.rank == 3
    assert np.abs(fit.to_tensor() - whole).max() < 0.02
    assert np.array_equal(np.isnan(tensor), ~mask)


@pytest.mark.parametrize("solver", ["fast", "paper"])
def test_the_objective_counts_only_the_entries_given(incomplete, solver):
    whole, tensor, mask = incomplete
    fit = lrat(tensor, 2, penalty=0.5, mask=mask, solver=solver, max_iter=20)
    value = 0.5 * ((fit.to_tensor() - whole)[mask] ** 2).sum() + 0.5 * fit.weights.sum()
    assert fit.objective[-1] == pytest.approx(value, rel=1e-5)
    with_junk = lrat(np.where(mask, whole, 1e9), 2, penalty=0.5, mask=mask, solver=solver, max_iter=20)
    assert np.array_equal(fit.weights, with_junk.weights)


def test_a_bad_mask_or_an_unmasked_nan_is_explained(incomplete):
    _, tensor, mask = incomplete
    for bad_mask, message in [
        (None, "NaN at index .* mask="),
        (~mask, "NaN at index .* mask="),
        (mask[:3], "shaped"),
        (0.5 * mask, "true and false"),
        (mask & False, "every entry"),
    ]:
        with pytest.raises(InputError, match=message):
            modals(tensor, 2, mask=bad_mask)


@pytest.mark.parametrize("is_rotated", [False, True])
def test_the_product_of_two_by_two_matrices_has_rank_seven(is_rotated):
    tensor = np.einsum("ab,cd,ef->acdefb", *[np.eye(2)] * 3).reshape(4, 4, 4)
    rotations = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 4, 4))).Q
    tensor = np.einsum("ijk,ai,bj,ck->abc", tensor, *rotations) if is_rotated else tensor
    fit = estimate_rank(tensor)
    assert fit.rank == 7
    assert np.abs(fit.to_tensor() - tensor).max() < 1e-5


def test_a_rank_is_doubted_only_where_noise_is_not_independent(recwarn):
    rng = np.random.default_rng(0)
    noisy = random_tensor(15, 4, rng.standard_normal) + 0.01 * rng.normal(size=(15,) * 3)
    assert estimate_rank(noisy).rank == 4
    assert not recwarn.list
    with pytest.warns(LratWarning, match="not to be trusted"):
        estimate_rank(datasets.load_covid19_serology().tensor, 6)
