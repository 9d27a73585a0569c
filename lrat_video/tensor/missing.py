"""Fit a tensor some of whose entries are missing, as ``mask=`` asks.

After each iteration, a solver writes the model's values into the missing entries. This is expectation
maximisation. Those entries then add nothing to the error, so any solver for complete tensors also minimises
the error on the observed entries.
"""

from typing import NamedTuple

import numpy as np

from ..base.jit import fast_kernel
from .model import CpTerms
from .sliced import Tensor


class MissingEntries(NamedTuple):
    """The positions of a tensor's missing entries.

    Attributes:
        flat_indices: (count,); their indices in the flattened tensor.
        columns: (count, modes) int32; each entry's index in each mode, plus the lengths of the earlier modes.
            Those are its columns in ``CpTerms.vectors``, whose rows hold a term's vectors one after another.
    """

    flat_indices: np.ndarray
    columns: np.ndarray

    @classmethod
    def from_mask(cls, is_missing: np.ndarray) -> "MissingEntries":
        """List the true entries of a boolean array that has the tensor's shape."""
        mode_offsets = np.cumsum([0, *is_missing.shape[:-1]])
        return cls(
            flat_indices=np.flatnonzero(is_missing),
            columns=np.ascontiguousarray(np.argwhere(is_missing) + mode_offsets, np.int32),
        )

    def impute(self, tensor: Tensor, terms: CpTerms) -> tuple[float, float]:
        """Overwrite the missing entries of a C-ordered array with the model's values.

        Returns the sum of the squared changes, and by how much the tensor's sum of squares grew. With
        those, a solver corrects its objective without another pass over the tensor.
        """
        assert isinstance(tensor, np.ndarray)
        return _impute(tensor.reshape(-1), self.flat_indices, self.columns, terms.weights, terms.vectors)


@fast_kernel
def _impute(
    flat: np.ndarray, flat_indices: np.ndarray, columns: np.ndarray, weights: np.ndarray, vectors: np.ndarray
) -> tuple[float, float]:
    """Do ``MissingEntries.impute`` on the flattened tensor."""
    squared_change = 0.0
    energy_growth = 0.0
    for n in range(len(flat_indices)):
        value = 0.0
        for r in range(len(weights)):
            term = weights[r]
            for mode in range(columns.shape[1]):
                term *= vectors[r, columns[n, mode]]
            value += term

        old = np.float64(flat[flat_indices[n]])
        flat[flat_indices[n]] = value
        new = np.float64(flat[flat_indices[n]])  # The value as rounded to the tensor's dtype
        squared_change += (value - old) ** 2
        energy_growth += new * new - old * old
    return squared_change, energy_growth
