"""A large tensor's Tucker core: the tensor in the few leading directions of each mode.

The bases are orthonormal, so terms fitted to the core have the same weights in the tensor. Their error there
is that in the core, and what the core leaves out.
"""

import math
from typing import NamedTuple

import numpy as np

from .directions import leading_directions
from .model import CpTerms
from .sliced import SlicedTensor

_LEAST_SHARE = 1 / 64
"""Of the tensor's entries. A smaller core would save next to nothing."""
_DROP = 4
"""An eigenvalue this many times the next may mark the tensor's own rank."""


class TuckerBases(NamedTuple):
    """Orthonormal ``columns`` for each mode of a tensor.

    If the tensor ``has_low_rank`` by the look of its spectra, they hold all but its noise.
    """

    columns: list[np.ndarray]
    has_low_rank: bool

    @classmethod
    def from_tensor(
        cls, tensor: SlicedTensor, rank: int, entries: int, rng: np.random.Generator, may_lose: float = 0
    ) -> "TuckerBases":
        """For a core of about so many entries, or fewer if they leave out no more than ``may_lose``."""
        found = leading_directions(tensor, rank, rng)
        spectra = [one.energies for one in found]
        widths = _widths(spectra, max(entries, _LEAST_SHARE * tensor.size), may_lose)
        ranks = [_own_rank(spectrum, rank) for spectrum in spectra]
        if has_low_rank := sum(2 * own > rank for own in ranks) > 1:
            widths = list(map(max, widths, ranks))
        pairs = zip(found, widths, strict=True)
        return cls([np.ascontiguousarray(one.basis[:, :width]) for one, width in pairs], has_low_rank)


class TuckerCore(NamedTuple):
    """Its modes are the tensor's ``modes``, shortest first, with one of ``bases`` for each.

    ``lost`` is the energy that it leaves out.
    """

    tensor: SlicedTensor
    bases: list[np.ndarray]
    modes: list[int]
    lost_energy: float

    @classmethod
    def from_tensor(cls, tensor: SlicedTensor, bases: list[np.ndarray]) -> "TuckerCore":
        modes = np.argsort([basis.shape[1] for basis in bases], kind="stable").tolist()
        core = SlicedTensor(np.ascontiguousarray(tensor.projected(bases).transpose(modes)), 1, tensor.threads)
        return cls(core, [bases[mode] for mode in modes], modes, max(tensor.energy - core.energy, 0))

    @property
    def noise_energy(self) -> float:
        """If what it leaves out is noise, the energy that it holds of the same."""
        outside = math.prod(map(len, self.bases)) - self.tensor.size
        return self.lost_energy * self.tensor.size / max(outside, 1)

    def lift_terms(self, terms: CpTerms) -> CpTerms:
        """The core's terms as the tensor's."""
        factors = [basis @ factor for basis, factor in zip(self.bases, terms.factors, strict=True)]
        return CpTerms.from_modes(terms.weights, factors, self.modes)

    def project_terms(self, terms: CpTerms) -> CpTerms:
        """What the core holds of the tensor's terms."""
        pairs = zip(self.bases, self.modes, strict=True)
        return CpTerms.pack(terms.weights, [basis.T @ terms.factors[mode] for basis, mode in pairs])


def _widths(spectra: list[np.ndarray], entries: float, may_lose: float) -> list[int]:
    """Directions are taken in the order of their energies, whatever their modes."""
    modes = np.concatenate([np.full(len(one) - 1, mode) for mode, one in enumerate(spectra)])
    energies = np.concatenate([one[1:] for one in spectra])
    order, widths, left = np.argsort(-energies, kind="stable"), [1] * len(spectra), float(energies.sum())
    for mode, energy in zip(modes[order].tolist(), energies[order].tolist(), strict=True):
        if math.prod(widths) >= entries or (may_lose and left <= may_lose):
            break
        widths[mode] += 1
        left -= energy
    return widths


def _own_rank(spectrum: np.ndarray, rank: int) -> int:
    """The last place up to ``rank`` at which the energies drop sharply, or 0."""
    values = np.maximum(spectrum[: rank + 1], 1e-12 * spectrum[0])
    return int(np.max(np.flatnonzero(values[:-1] > _DROP * values[1:]) + 1, initial=0))
