"""How kernels are compiled."""

import numpy as np

from lrat_video.jit import fast_kernel, kernel


def test_a_strict_kernel_stays_strict_when_a_fast_one_calls_it_first(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    @kernel
    def absorbed(values):
        return (values[0] + values[1]) - values[0]

    @fast_kernel
    def caller(values):
        return absorbed(values)

    values = np.array([1e8, 1], np.float32)
    assert caller(values) == absorbed(values) == 0
