"""A large tensor's Tucker core: the tensor in the few leading directions of each mode.

The bases are orthonormal, so terms fitted to the core have the same weights in the tensor. Their error there
is that in the core, and what the core leaves out.
"""

import math
from typing import NamedTuple

import numpy as np

from .directions import directions_of
from .model import Terms
from .sliced import Sliced

_LEAST_SHARE = 1 / 64
"""Of the tensor's entries. A smaller core would save next to nothing."""
_DROP = 4
"""An eigenvalue this many times the next may mark the tensor's own rank."""


class Bases(NamedTuple):
    """Orthonormal ``columns`` for each mode of a tensor.

    If the tensor ``has_low_rank`` by the look of its spectra, they hold all but its noise.
    """

    columns: list[np.ndarray]
    has_low_rank: bool

    @classmethod
    def of(
        cls, tensor: Sliced, rank: int, entries: int, rng: np.random.Generator, may_lose: float = 0
    ) -> "Bases":
        """For a core of about so many entries, or fewer if they leave out no more than ``may_lose``."""
        found = directions_of(tensor, rank, rng)
        spectra = [one.energies for one in found]
        widths = _widths(spectra, max(entries, _LEAST_SHARE * tensor.size), may_lose)
        ranks = [_own_rank(spectrum, rank) for spectrum in spectra]
        if has_low_rank := sum(2 * own > rank for own in ranks) > 1:
            widths = list(map(max, widths, ranks))
        pairs = zip(found, widths, strict=True)
        return cls([np.ascontiguousarray(one.basis[:, :width]) for one, width in pairs], has_low_rank)


class Core(NamedTuple):
    """Its modes are the tensor's ``modes``, shortest first, with one of ``bases`` for each.

    ``lost`` is the energy that it leaves out.
    """

    tensor: Sliced
    bases: list[np.ndarray]
    modes: list[int]
    lost: float

    @classmethod
    def of(cls, tensor: Sliced, bases: list[np.ndarray]) -> "Core":
        modes = np.argsort([basis.shape[1] for basis in bases], kind="stable").tolist()
        core = Sliced(np.ascontiguousarray(tensor.projected(bases).transpose(modes)), 1, tensor.threads)
        return cls(core, [bases[mode] for mode in modes], modes, max(tensor.energy - core.energy, 0))

    @property
    def noise(self) -> float:
        """If what it leaves out is noise, the energy that it holds of the same."""
        outside = math.prod(map(len, self.bases)) - self.tensor.size
        return self.lost * self.tensor.size / max(outside, 1)

    def lifted(self, terms: Terms) -> Terms:
        """The core's terms as the tensor's."""
        factors = [basis @ factor for basis, factor in zip(self.bases, terms.factors, strict=True)]
        return Terms.from_modes(terms.weights, factors, self.modes)

    def reduced(self, terms: Terms) -> Terms:
        """What the core holds of the tensor's terms."""
        pairs = zip(self.bases, self.modes, strict=True)
        return Terms.pack(terms.weights, [basis.T @ terms.factors[mode] for basis, mode in pairs])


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
