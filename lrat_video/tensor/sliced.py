"""A large tensor, read where it lies.

A few slices at a time are turned into floats, in the cache, so the tensor is never copied. Threads share
the slices, each with one BLAS thread. How they are shared depends on the shapes alone, and so do the results.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, Literal, TypeVar

import numpy as np

from .model import CpTerms, energy, unfold
from .products import dot

T = TypeVar("T")

_BLOCK = 1 << 17
"""Entries that are converted at a time."""
_SHARE, _MOST_SHARES = 1 << 25, 16
"""A thread is worth starting for about this many multiplications."""
_KEPT, _LEAST_KEPT = 1, 1 << 25
"""The product that most modes share is kept up to the size of so many float32 tensors, or so many bytes.
The rest of it is found twice."""


class SlicedTensor:
    """``array / scale`` as ``dtype``. Its middle modes count as one in the products."""

    def __init__(self, array: np.ndarray, scale: float, threads: int, dtype: Any = np.float32) -> None:
        self.array, self.scale, self.threads, self.dtype = array, scale, threads, np.dtype(dtype)
        self.shape, self.size = array.shape, array.size
        self.middle_size = math.prod(array.shape[1:-1])
        self._room = np.empty(0, dtype)

    def astype(self, dtype: Any) -> "SlicedTensor":
        """This one gives up the room for its products, so that the two never hold it at once."""
        if self.dtype == dtype:
            return self
        self._room = np.empty(0, self.dtype)
        return SlicedTensor(self.array, self.scale, self.threads, dtype)

    def blocks(self, first: int, stop: int, stride: int = 1) -> Iterator[slice]:
        step = stride * max(_BLOCK * self.shape[0] // self.size, 1)
        return (slice(at, min(at + step, stop), stride) for at in range(first, stop, step))

    def block(self, rows: slice, order: Literal["C", "K"] = "C") -> np.ndarray:
        """Some slices as a (everything else, last mode) matrix. It may be a part of the array itself."""
        part = self.array[rows]
        if self.scale != 1:
            part = np.divide(part, np.float64(self.scale), out=np.empty_like(part, self.dtype, order))
        return np.asarray(part, self.dtype, order).reshape(-1, self.shape[-1])

    def map_in_threads(self, work: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        if min(self.threads, len(items)) < 2:
            yield from map(work, items)
            return
        with ThreadPoolExecutor(self.threads) as pool:
            yield from pool.map(work, items)

    def sum_over_blocks(self, work: Callable[[slice], Any], effort: int) -> Any:
        """The sum of the work on each block. ``effort`` is about its multiplications for each entry."""
        shares = min(1 << (self.size * effort // _SHARE // 2).bit_length(), _MOST_SHARES, self.shape[0])
        edges = [self.shape[0] * number // shares for number in range(shares + 1)]
        return sum(
            self.map_in_threads(lambda ends: sum(map(work, self.blocks(*ends))), list(pairwise(edges)))
        )

    @functools.cached_property
    def energy(self) -> float:
        return float(self.sum_over_blocks(lambda rows: _energy(self.block(rows)), 8))

    def sum(self, dtype: Any) -> float:
        return float(self.sum_over_blocks(lambda rows: self.block(rows).sum(dtype=dtype), 8))

    def squared_error(self, terms: CpTerms, is_8_bit: bool = False) -> float:
        """From the residual itself. For 8-bit data, the worse of before and after rounding to 8 bits."""
        first, *middle, last = terms.astype(self.dtype).factors
        joint, scaled = _khatri_rao(middle), (last * terms.weights).astype(self.dtype).T

        def errors(rows: slice) -> np.ndarray:
            block, values = self.block(rows), _khatri_rao([first[rows], joint]) @ scaled
            rounded = _energy(np.rint(values).clip(0, 255) - block) if is_8_bit else 0.0
            values -= block
            return np.array([_energy(values), rounded])

        return float(self.sum_over_blocks(errors, terms.rank + 16).max())

    def mttkrps(self, terms: CpTerms) -> Iterator[np.ndarray]:
        """The MTTKRP of each mode in turn, (rank, length), from the terms as they then stand.

        So a sweep updates each factor in place, and then asks for the next.
        The last is in float64, as the objective is found from it.
        """
        first, *middle, last = terms.factors
        rank, joint, last = terms.rank, _khatri_rao(middle), np.ascontiguousarray(last)
        kept, leading = self._room_for(rank), np.empty((len(first), rank), self.dtype)

        def partial(rows: slice, is_new: bool) -> np.ndarray:
            if rows.stop > len(kept):
                return (self.block(rows) @ last).reshape(-1, self.middle_size, rank)
            if is_new:
                np.matmul(self.block(rows), last, out=kept[rows].reshape(-1, rank))
            return kept[rows]

        def lead(rows: slice) -> int:
            np.einsum("ijr,jr->ir", partial(rows, True), joint, out=leading[rows])
            return 0

        self.sum_over_blocks(lead, rank)
        yield leading.T
        first = np.ascontiguousarray(first)
        effort = rank if len(kept) < len(first) else 1 + 16 * rank // len(last)
        shared = self.sum_over_blocks(
            lambda rows: np.einsum("ijr,ir->jr", partial(rows, False), first[rows]), effort
        )
        for mode in range(len(middle)):
            yield _contracted(shared.reshape(*self.shape[1:-1], rank), middle, mode).T
        joint = _khatri_rao(middle)
        yield self.sum_over_blocks(
            lambda rows: (_khatri_rao([first[rows], joint]).T @ self.block(rows)).astype(np.float64), rank
        )

    def projected(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        """The tensor in a (length, width) basis for each mode. Its ``energy`` is found on the way."""
        first, *middle, last = bases
        slices = np.empty((len(first), *(basis.shape[1] for basis in bases[1:])), self.dtype)

        def project(rows: slice) -> float:
            block = self.block(rows)
            part, before = block @ last, rows.stop - rows.start
            for basis in middle:
                part = basis.T @ part.reshape(before, len(basis), -1)
                before *= basis.shape[1]
            slices[rows] = part.reshape(-1, *slices.shape[1:])
            return _energy(block)

        self.energy = float(self.sum_over_blocks(project, last.shape[1]))
        return np.tensordot(first, slices, (0, 0))

    def projected_along(self, mode: int, basis: np.ndarray) -> np.ndarray:
        """As ``projected``, for one mode alone, which becomes the first."""
        array = np.moveaxis(self.array, mode, -1)
        others = array.shape[:-1]
        cut = next(at for at, length in enumerate(others) if 4 * length >= max(others))  # Into thin blocks.
        turned = SlicedTensor(np.moveaxis(array, cut, 0), self.scale, self.threads, self.dtype)
        out = np.empty((basis.shape[1], turned.shape[0] * turned.middle_size), self.dtype)

        def project(rows: slice) -> float:
            block = turned.block(rows, "K")
            np.matmul(
                basis.T, block.T, out=out[:, rows.start * turned.middle_size : rows.stop * turned.middle_size]
            )
            return _energy(block)

        self.energy = float(turned.sum_over_blocks(project, len(out) + 16))
        return np.moveaxis(out.reshape(-1, *turned.shape[:-1]), 1, 1 + cut)

    def _room_for(self, rank: int) -> np.ndarray:
        each = self.middle_size * rank
        count = min(max(_KEPT * 4 * self.size, _LEAST_KEPT) // (each * self.dtype.itemsize), self.shape[0])
        if len(self._room) < count * each:
            self._room = np.empty(count * each, self.dtype)
        return self._room[: count * each].reshape(count, self.middle_size, rank)


Tensor = np.ndarray | SlicedTensor


def energy_of(tensor: Tensor) -> float:
    return tensor.energy if isinstance(tensor, SlicedTensor) else energy(tensor)


def squared_error(tensor: Tensor, terms: CpTerms) -> float:
    return tensor.squared_error(terms) if isinstance(tensor, SlicedTensor) else terms.squared_error(tensor)


def as_matrix(tensor: Tensor, dtype: type) -> Tensor:
    """What a sweep in this precision takes."""
    return tensor.astype(dtype) if isinstance(tensor, SlicedTensor) else np.asarray(unfold(tensor), dtype)


def objective_rounding_error(matrix: Tensor, total: float, of_terms: float = 0) -> float:
    """About how far off a sweep's objective is, given the energies of the tensor and of the terms.

    A sliced tensor's objective is summed in float64, which leaves only the rounding of its products.
    """
    larger = max(total, of_terms)
    reach = 0.25 * float(np.sqrt(total * larger)) if isinstance(matrix, SlicedTensor) else larger
    return float(np.finfo(matrix.dtype).eps) * reach


def _energy(block: np.ndarray) -> float:
    flat = np.require(block, requirements="W").ravel("K")  # A read-only array would be compiled for anew.
    return dot(flat, flat)


def _contracted(product: np.ndarray, factors: Sequence[np.ndarray], kept: int) -> np.ndarray:
    """``product`` has a mode for each factor, and last the terms. All modes but one are summed over."""
    product = np.moveaxis(product, kept, 0)
    for factor in reversed([*factors[:kept], *factors[kept + 1 :]]):
        product = np.einsum("...ir,ir->...r", product, factor)
    return product


def _khatri_rao(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Of (length, rank) factors."""
    product = np.ascontiguousarray(factors[0])
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(len(product) * len(factor), -1)
    return product
