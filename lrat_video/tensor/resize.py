"""Add terms to a fit, or take away those it would miss least."""

import numpy as np

from .model import CpTerms, unfold
from .starts import spectral_start


def add_terms(tensor: np.ndarray, terms: CpTerms, count: int, rng: np.random.Generator) -> CpTerms:
    """``terms`` and ``count`` more, taken from what they leave unexplained."""
    residual = tensor.copy()
    for rows, values in terms.slabs():
        unfold(residual)[rows] -= values
    return terms.concatenate(spectral_start(residual, count, rng))


def prune_terms(terms: CpTerms, count: int) -> CpTerms:
    """``terms`` less the ``count`` cheapest to lose once the last factor is refitted.

    Unlike a term's weight, this cost sees that one half of a split term can take over the other.
    """
    terms = terms.astype(np.float64)
    inverse = np.linalg.inv(terms.cosines(slice(-1)) + 1e-9 * np.eye(terms.rank))
    last = (terms.factors[-1] * terms.weights).T
    keep = np.ones(terms.rank, bool)
    for _ in range(count):
        costs = np.full(terms.rank, np.inf)
        costs[keep] = (last[keep] ** 2).sum(axis=1) / inverse.diagonal()[keep]
        r = int(costs.argmin())
        share = inverse[r] / inverse[r, r]
        last, inverse = last - np.outer(share, last[r]), inverse - np.outer(share, inverse[r])
        keep[r] = False
    return CpTerms.pack(np.ones(terms.rank), [*terms.factors[:-1], last.T]).take(keep)
