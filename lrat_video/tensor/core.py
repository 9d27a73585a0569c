"""A large tensor's Tucker core: the tensor in the few leading directions of each mode.

The bases are orthonormal, so terms fitted to the core have the same weights in the tensor. Their error there
is that in the core, and what the core leaves out.
"""

import math
from typing import NamedTuple

import numpy as np

from .model import SLAB, Terms
from .sliced import Sliced

_FIBRES = 2048
"""A mode's directions are found from a sample of so many of its fibres, or of one in 32 if that is more."""
_MOST_DIRECTIONS = 512
_LEAST_SHARE = 1 / 64
"""Of the tensor's entries. A smaller core would save next to nothing."""
_DROP = 4
"""An eigenvalue this many times the next may mark the tensor's own rank."""


class Directions(NamedTuple):
    """A mode's, as orthonormal columns, and about the energy along each, largest first."""

    basis: np.ndarray
    energies: np.ndarray


class Core(NamedTuple):
    """Its modes are the tensor's ``modes``, shortest first, with one of ``bases`` for each.

    If the tensor ``has_low_rank`` by the look of its spectra, the core holds all but its noise.
    """

    tensor: Sliced
    bases: list[np.ndarray]
    modes: list[int]
    has_low_rank: bool

    @classmethod
    def of(
        cls, tensor: Sliced, rank: int, entries: int, rng: np.random.Generator, may_lose: float = 0
    ) -> "Core":
        """With about so many entries, or fewer if they leave out no more energy than ``may_lose``."""
        seeds = rng.spawn(len(tensor.shape))
        found = tensor.spread(lambda mode: _directions(tensor, mode, seeds[mode]), range(len(seeds)))
        spectra = [one.energies for one in found]
        widths = _widths(spectra, max(entries, _LEAST_SHARE * tensor.size), may_lose)
        ranks = [_own_rank(spectrum, rank) for spectrum in spectra]
        if has_low_rank := sum(2 * own > rank for own in ranks) > 1:
            widths = list(map(max, widths, ranks))
        bases = [np.ascontiguousarray(one.basis[:, :width]) for one, width in zip(found, widths, strict=True)]
        modes = np.argsort(widths, kind="stable").tolist()
        array = np.ascontiguousarray(tensor.projected(bases).transpose(modes))
        return cls(Sliced(array, 1, tensor.threads), [bases[mode] for mode in modes], modes, has_low_rank)

    def lifted(self, terms: Terms) -> Terms:
        """The core's terms as the tensor's."""
        factors = [basis @ factor for basis, factor in zip(self.bases, terms.factors, strict=True)]
        return Terms.pack(terms.weights, [factors[at] for at in np.argsort(self.modes)])

    def reduced(self, terms: Terms) -> Terms:
        """What the core holds of the tensor's terms."""
        pairs = zip(self.bases, self.modes, strict=True)
        return Terms.pack(terms.weights, [basis.T @ terms.factors[mode] for basis, mode in pairs])


def _directions(tensor: Sliced, mode: int, rng: np.random.Generator) -> Directions:
    fibres = np.moveaxis(tensor.array, mode, -1)
    total = math.prod(fibres.shape[:-1])
    count = min(max(_FIBRES, total // 32), total, -(-max(SLAB, tensor.size // 16) // fibres.shape[-1]))
    chosen = np.sort(rng.choice(total, count, replace=False))
    sample = tensor.floats(fibres[np.unravel_index(chosen, fibres.shape[:-1])])
    span = None
    if sample.shape[1] > _MOST_DIRECTIONS:
        mixes = rng.standard_normal((min(_MOST_DIRECTIONS, count), count), np.float32)
        span = np.linalg.qr((mixes @ sample).T).Q
        sample = sample @ span
    precise = sample.astype(np.float64)  # The first direction may have a million times a late one's energy.
    energies, basis = np.linalg.eigh(precise.T @ precise)
    basis = basis[:, ::-1].astype(np.float32)
    return Directions(basis if span is None else span @ basis, energies[::-1].clip(0) * total / count)


def _widths(spectra: list[np.ndarray], entries: float, may_lose: float) -> list[int]:
    """Directions are taken in the order of their energies, whatever their modes."""
    modes = np.concatenate([np.full(len(one) - 1, mode) for mode, one in enumerate(spectra)])
    energies = np.concatenate([one[1:] for one in spectra])
    order, widths, left = np.argsort(-energies, kind="stable"), [1] * len(spectra), float(energies.sum())
    for mode, energy in zip(modes[order].tolist(), energies[order].tolist(), strict=True):
        if math.prod(widths) >= entries or 0 < may_lose >= left:
            break
        widths[mode] += 1
        left -= energy
    return widths


def _own_rank(spectrum: np.ndarray, rank: int) -> int:
    """The last place up to ``rank`` at which the energies drop sharply, or 0."""
    values = np.maximum(spectrum[: rank + 1], 1e-12 * spectrum[0])
    return int(np.max(np.flatnonzero(values[:-1] > _DROP * values[1:]) + 1, initial=0))
