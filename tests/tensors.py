"""Tensors to fit, and a measure of a fit."""

import numpy as np
import tensorly


def low_rank(shape, rank, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    clean = tensorly.cp_to_tensor((None, [rng.standard_normal((length, rank)) for length in shape]))
    return clean + noise * rng.standard_normal(shape)


def psnr(tensor, fit):
    return 10 * np.log10(255**2 / ((tensor - np.rint(fit.to_tensor()).clip(0, 255)) ** 2).mean())
