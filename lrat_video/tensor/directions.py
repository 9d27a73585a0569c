"""The leading directions of each mode of a large tensor, from a sketch of its fibres.

Fibres are added up in groups, with random weights. Such sums have about the Gram matrix of all the fibres.
A sample would have it too, but could miss something small that is there only briefly.
"""

from typing import NamedTuple

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel
from .model import MAX_SLAB_ELEMENTS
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
