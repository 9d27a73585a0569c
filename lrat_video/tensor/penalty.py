"""The paper's rule for lambda (Section 5)."""

from typing import NamedTuple

import numpy as np

from .model import CpTerms
from .sliced import Tensor, squared_error

MIN_GAMMA = 1e-3
"""Two parallel terms give gamma = 0, and the rule would give an infinite lambda."""


class PenaltyRule(NamedTuple):
    """The lambda chosen, and the two estimates it came from."""

    penalty: float
    sigma: float
    gamma: float


def paper_penalty(tensor: Tensor, terms: CpTerms, max_rank: int, given: int | None = None) -> PenaltyRule:
    """``2 / gamma * sqrt(2 sigma^2 log(200 R))``, from a modALS fit of ``given`` of the entries."""
    given = given or tensor.size
    terms = terms.astype(np.float64)
    fitted_sum = terms.weights @ np.prod([factor.sum(axis=0) for factor in terms.factors], axis=0)
    mean = (tensor.sum(dtype=np.float64) - fitted_sum) / given
    sigma = float(np.sqrt(max(squared_error(tensor, terms) / given - mean**2, 0)))
    gamma = 1 - float(np.abs(np.triu(terms.cosines(), 1)).max(initial=0))
    penalty = 2 / max(gamma, MIN_GAMMA) * sigma * float(np.sqrt(2 * np.log(200 * max_rank)))
    return PenaltyRule(penalty, sigma, gamma)
