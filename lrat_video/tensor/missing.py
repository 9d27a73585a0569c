"""Entries that a mask leaves out.

A fit writes its own values into the gaps after each iteration (expectation maximisation). They then add
nothing to its error, so every solver for whole tensors also minimises the error on the entries given.
"""

from typing import NamedTuple

import numpy as np

from ..base.jit import fast_kernel
from .model import CpTerms
from .sliced import Tensor


class MissingEntries(NamedTuple):
    """``places`` index the flat tensor; ``columns`` has each one's columns of ``Terms.vectors``."""

    flat_indices: np.ndarray
    columns: np.ndarray

    @classmethod
    def from_mask(cls, is_missing: np.ndarray) -> "MissingEntries":
        edges = np.cumsum([0, *is_missing.shape[:-1]])
        return cls(
            np.flatnonzero(is_missing), np.ascontiguousarray(np.argwhere(is_missing) + edges, np.int32)
        )

    def impute(self, tensor: Tensor, terms: CpTerms) -> tuple[float, float]:
        """Returns the squared size of the change, and by how much the tensor's energy grew."""
        assert isinstance(tensor, np.ndarray)
        return _fill(tensor.reshape(-1), self.flat_indices, self.columns, terms.weights, terms.vectors)


@fast_kernel
def _fill(
    flat: np.ndarray, places: np.ndarray, columns: np.ndarray, weights: np.ndarray, vectors: np.ndarray
) -> tuple[float, float]:
    change = growth = 0.0
    for n in range(len(places)):
        value = 0.0
        for r in range(len(weights)):
            term = weights[r]
            for mode in range(columns.shape[1]):
                term *= vectors[r, columns[n, mode]]
            value += term
        old = np.float64(flat[places[n]])
        flat[places[n]] = value
        new = np.float64(flat[places[n]])
        change += (value - old) ** 2
        growth += new * new - old * old
    return change, growth
