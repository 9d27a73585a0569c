"""A large tensor with just one mode in its leading directions: halfway to its core.

Video has few directions in time, and a core loses far more in the pictures. So a sweep of the slim tensor
gains nearly as much as one of the tensor itself, at a fraction of the cost.
"""

from typing import NamedTuple

import numpy as np

from .model import CpTerms
from .sliced import SlicedTensor

_MOST_SHARE = 1 / 3
"""Of the tensor's entries. A larger one would cost memory and save little. Chosen on highway, lobby, trees
and people."""


class PartialCore(NamedTuple):
    """Its modes are the tensor's ``modes``: first the one that is in ``basis``, then shortest first.

    ``lost`` is the energy that it leaves out, and ``core_bases`` lead from it to the tensor's core.
    """

    tensor: SlicedTensor
    basis: np.ndarray
    modes: list[int]
    lost_energy: float
    core_bases: list[np.ndarray]

    @staticmethod
    def is_worth_it(bases: list[np.ndarray]) -> bool:
        length, width = bases[_narrowest(bases)].shape
        return width <= _MOST_SHARE * length

    @classmethod
    def from_tensor(cls, tensor: SlicedTensor, bases: list[np.ndarray]) -> "PartialCore":
        mode = _narrowest(bases)
        array = tensor.projected_along(mode, bases[mode])
        modes = [mode, *(other for other in range(len(bases)) if other != mode)]
        order = [0, *(1 + np.argsort(array.shape[1:], kind="stable")).tolist()]
        slim = SlicedTensor(np.ascontiguousarray(array.transpose(order)), 1, tensor.threads)
        modes = [modes[at] for at in order]
        core_bases = [np.eye(len(array), dtype=array.dtype), *(bases[other] for other in modes[1:])]
        return cls(slim, bases[mode], modes, max(tensor.energy - slim.energy, 0), core_bases)

    def lift_terms(self, terms: CpTerms) -> CpTerms:
        """Its terms as the tensor's."""
        factors = [self.basis @ terms.factors[0], *terms.factors[1:]]
        return CpTerms.from_modes(terms.weights, factors, self.modes)


def _narrowest(bases: list[np.ndarray]) -> int:
    """Of the modes that their bases shorten, so not that of the colours."""
    return int(np.argmin([width if width < length else np.inf for length, width in map(np.shape, bases)]))
