"""The leading directions of each mode of a large tensor, from a sketch of its fibres.

Fibres are added up in groups, with random weights. Such sums have about the Gram matrix of all the fibres.
A sample would have it too, but could miss something small that is there only briefly.

A large tensor's Tucker core: the tensor in the few leading directions of each mode.

The bases are orthonormal, so terms fitted to the core have the same weights in the tensor. Their error there
is that in the core, and what the core leaves out.

A large tensor with just one mode in its leading directions: halfway to its core.

Video has few directions in time, and a core loses far more in the pictures. So a sweep of the slim tensor
gains nearly as much as one of the tensor itself, at a fraction of the cost.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel
from .model import MAX_SLAB_ELEMENTS, CpTerms
from .sliced import SlicedTensor

_SUMS, _MOST_IN_A_SUM, _SHARE = 2048, 32, 1 / 8
"""A sketch has at least about so many sums, unless it would be over this share of a very large tensor."""
_ENOUGH = 512
"""Directions beyond so many, and beyond twice the rank, are not looked for."""


class ModeDirections(NamedTuple):
    """A mode's, as orthonormal columns, and about the energy along each, largest first."""

    basis: np.ndarray
    energies: np.ndarray


def leading_directions(tensor: SlicedTensor, rank: int, rng: np.random.Generator) -> list[ModeDirections]:
    sketches = _sketches(tensor, rng)
    seeds, most = rng.spawn(len(sketches)), max(_ENOUGH, 2 * rank)
    modes = sorted(range(len(seeds)), key=lambda mode: -tensor.shape[mode])  # The slowest starts first.
    leading = tensor.map_in_threads(lambda mode: _leading(sketches[mode], mode, most, seeds[mode]), modes)
    found = dict(zip(modes, leading, strict=True))
    return [found[mode] for mode in range(len(modes))]


def _sketches(tensor: SlicedTensor, rng: np.random.Generator) -> list[np.ndarray]:
    """For each mode, a smaller tensor whose fibres along that mode are the sums. One pass gives them all."""
    slices, rows, length = tensor.shape[0], tensor.middle_size, tensor.shape[-1]
    groups = _count_of_groups(slices, min(rows, length), tensor.size)
    folds = _count_of_groups(rows, length, tensor.size)
    first = np.zeros((slices, folds, length), np.float32)
    middle, last = np.zeros((2, groups, rows, length), np.float32)
    shapes = (rows, length), (slices, length), (slices, rows)
    of_first, of_middle, of_last = (_weights(shape, rng) for shape in shapes)

    def add(group: int) -> None:
        """Neighbours are alike and could cancel, so they go to different groups."""
        for own in tensor.blocks(group, slices, groups):
            block = np.require(tensor.block(own), requirements="W").reshape(-1, rows, length)
            places = np.arange(own.start, own.stop, groups)
            _add(block, places, of_first, of_middle, of_last, first, middle[group], last[group])

    list(tensor.map_in_threads(add, range(groups)))
    shaped = groups, *tensor.shape[1:]
    return [first.reshape(slices, -1), *[middle.reshape(shaped)] * (len(shaped) - 2), last.reshape(shaped)]


def _weights(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Near 1 or -1. With those alone, two equal fibres could cancel exactly."""
    offsets = rng.random(shape, np.float32) - np.float32(0.5)
    return offsets + np.copysign(np.float32(0.75), offsets)


def _count_of_groups(count: int, sums_in_each: int, size: int) -> int:
    """Into which ``count`` slices are added up."""
    wanted = max(-(-_SUMS // sums_in_each), count // _MOST_IN_A_SUM)
    return max(min(wanted, count, int(count * max(_SHARE, MAX_SLAB_ELEMENTS / size))), 1)


@fast_kernel
def _add(
    block: np.ndarray,
    places: np.ndarray,
    of_first: np.ndarray,
    of_middle: np.ndarray,
    of_last: np.ndarray,
    first: np.ndarray,
    middle: np.ndarray,
    last: np.ndarray,
) -> None:
    """``places`` number the block's slices. Each ``of_`` has a weight for each fibre along that mode."""
    for at, i in enumerate(places):
        for j in range(block.shape[1]):
            row, weight = block[at, j], of_last[i, j]
            _add_weighted(first[i, j % first.shape[1]], of_first[j], row)
            _add_weighted(middle[j], of_middle[i], row)
            total = last[j]
            for k in range(len(row)):
                total[k] += weight * row[k]


@fast_inner_kernel
def _add_weighted(total: np.ndarray, weights: np.ndarray, row: np.ndarray) -> None:
    for k in range(len(row)):
        total[k] += weights[k] * row[k]


def _leading(sketch: np.ndarray, mode: int, most: int, rng: np.random.Generator) -> ModeDirections:
    sums, span = np.moveaxis(sketch, mode, -1).reshape(-1, sketch.shape[mode]), None
    if sums.shape[1] > min(most, len(sums)):
        mixes = rng.standard_normal((min(most, len(sums)), len(sums)), np.float32)
        span = np.linalg.qr((mixes @ sums).T).Q
        sums = sums @ span
    # In float64, as the first direction may have a million times a late one's energy.
    parts = (sums[at : at + _SUMS].astype(np.float64) for at in range(0, len(sums), _SUMS))
    energies, basis = np.linalg.eigh(sum(part.T @ part for part in parts))
    basis = basis[:, ::-1].astype(np.float32)
    return ModeDirections(basis if span is None else span @ basis, energies[::-1].clip(0))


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
