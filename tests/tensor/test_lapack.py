"""The blocked Cholesky solve."""

import numpy as np
import pytest

from lrat_video.tensor.lapack import cholesky_solve


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("size", "columns"), [(1, 1), (5, 1), (32, 7), (33, 1), (64, 90), (101, 30)])
def test_solves_a_nearly_singular_system_from_its_upper_triangle(size, columns, dtype):
    rng = np.random.default_rng(size)
    eps = np.finfo(dtype).eps
    half = rng.standard_normal((size, size // 2 + 1))
    system = half @ half.T + 1e-2 * np.eye(size)
    rhs = system @ rng.standard_normal((size, columns))
    upper = np.where(np.tri(size, k=-1), np.nan, system).astype(dtype)
    solution = rhs.astype(dtype)  # It is solved in place.
    assert cholesky_solve(upper, solution)
    assert np.abs(system @ solution - rhs).max() < 300 * eps * np.abs(rhs).max()


@pytest.mark.parametrize("negative_row", [0, 40, 69])
def test_says_when_the_system_is_not_positive_definite(negative_row):
    system = np.eye(70)
    system[negative_row, negative_row] = -1
    assert not cholesky_solve(system, np.ones((70, 3)))
