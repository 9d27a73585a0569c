"""Tensors to fit, and a measure of a fit."""

import numpy as np
import tensorly


def low_rank(shape, rank, seed=0, noise=0.0):
    """Return a sum of ``rank`` random terms, plus normal noise whose standard deviation is ``noise``."""
    rng = np.random.default_rng(seed)
    clean = tensorly.cp_to_tensor((None, [rng.standard_normal((length, rank)) for length in shape]))
    return clean + noise * rng.standard_normal(shape)


def psnr(tensor, fit):
    """Return the PSNR of a fit in dB, after rounding it to 8 bits."""
    return 10 * np.log10(255**2 / ((tensor - np.rint(fit.to_tensor()).clip(0, 255)) ** 2).mean())
