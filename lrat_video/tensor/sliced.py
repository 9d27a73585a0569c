"""Work on a large tensor where it lies, without a copy in floats.

inputs.py wraps such a tensor in a ``SlicedTensor``, and tucker.py does the same for the small cores that it
makes of one. Its methods compute products and errors for fast.py, and projections for tucker.py. The public
functions after the class let a solver treat it and a plain array alike.

* A *slice* is the part of the tensor at one index of its first mode.
* A *block* is a few slices, which are turned into floats together and stay in the processor's cache. An
  argument called ``rows`` is a block's range of indices in the first mode.
* The *middle* modes are all but the first and the last. The products treat them as one.
* The *energy* of an array is the sum of its squares.

The blocks are divided among threads, so the caller should hold BLAS to one thread, as api.py does. How the
work is divided depends on the shapes alone, so the results do not depend on the number of threads.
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

# Entries in a block, unless a single slice has more.
_BLOCK_ENTRIES = 1 << 17
# A thread is worth starting for about this many multiplications.
_MULTIPLICATIONS_PER_TASK = 1 << 25
# A pass over the tensor is divided into at most this many tasks.
_MAX_TASKS = 16
# The cost of a pass that only adds entries up, counted in multiplications for each entry.
_SUM_COST = 8
# What a pass costs besides its matrix product, in the same unit.
_OVERHEAD_COST = 16
# The partial product of ``mttkrps`` is stored up to the size of this many float32 copies of the tensor.
# The rest of it is computed twice.
_MAX_STORED_COPIES = 1
# It may always take this many bytes, however small the tensor is.
_MIN_STORED_BYTES = 1 << 25


class SlicedTensor:
    """The tensor ``array / scale`` in the float type ``dtype``, converted one block at a time.

    Attributes:
        array: The caller's data, of three or more modes, with any real dtype and any strides.
        threads: How many threads may work on it.
        middle_size: The product of the lengths of the middle modes.
    """

    def __init__(self, array: np.ndarray, scale: float, threads: int, dtype: Any = np.float32) -> None:
        self.array = array
        self.scale = scale
        self.threads = threads
        self.dtype = np.dtype(dtype)
        self.shape = array.shape
        self.size = array.size
        self.middle_size = math.prod(array.shape[1:-1])
        self._workspace = np.empty(0, dtype)

    def astype(self, dtype: Any) -> "SlicedTensor":
        """Return the tensor in this precision. If that is a new object, free this one's workspace."""
        if self.dtype == dtype:
            return self
        self._workspace = np.empty(0, self.dtype)
        return SlicedTensor(self.array, self.scale, self.threads, dtype)

    def blocks(self, first: int, stop: int, stride: int = 1) -> Iterator[slice]:
        """Divide the slices in ``range(first, stop, stride)`` into blocks, and yield each block's indices."""
        slices_per_block = max(_BLOCK_ENTRIES * self.shape[0] // self.size, 1)
        step = stride * slices_per_block
        return (slice(start, min(start + step, stop), stride) for start in range(first, stop, step))

    def block(self, rows: slice, order: Literal["C", "K"] = "C") -> np.ndarray:
        """Return some slices as an (all other modes, last mode) matrix. It may be a view of ``array``.

        ``order`` is NumPy's: "K" keeps the array's layout in memory while converting.
        """
        part = self.array[rows]
        if self.scale != 1:
            part = np.divide(part, np.float64(self.scale), out=np.empty_like(part, self.dtype, order))
        return np.asarray(part, self.dtype, order).reshape(-1, self.shape[-1])

    def map_in_threads(self, work: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """Yield ``work(item)`` for each item in order, using this tensor's number of threads."""
        if min(self.threads, len(items)) < 2:
            yield from map(work, items)
            return
        with ThreadPoolExecutor(self.threads) as pool:
            yield from pool.map(work, items)

    def sum_over_blocks(self, work: Callable[[slice], Any], cost_per_entry: int) -> Any:
        """Call ``work`` with the indices of each block, in threads, and return the sum of the results.

        ``cost_per_entry`` is about how many multiplications ``work`` does for each entry. It decides the
        number of tasks, and with that the order of the sum.
        """
        worthwhile_tasks = self.size * cost_per_entry // _MULTIPLICATIONS_PER_TASK
        # That is rounded down to a power of two, of at least 1.
        task_count = min(1 << (worthwhile_tasks // 2).bit_length(), _MAX_TASKS, self.shape[0])
        bounds = [self.shape[0] * task // task_count for task in range(task_count + 1)]

        def run_task(span: tuple[int, int]) -> Any:
            return sum(map(work, self.blocks(*span)))

        return sum(self.map_in_threads(run_task, list(pairwise(bounds))))

    @functools.cached_property
    def energy(self) -> float:
        """The sum of the squares of all entries."""
        return float(self.sum_over_blocks(lambda rows: _block_energy(self.block(rows)), _SUM_COST))

    def sum(self, dtype: Any) -> float:
        """Return the sum of all entries, added up in ``dtype``, as ``numpy.ndarray.sum`` does."""
        return float(self.sum_over_blocks(lambda rows: self.block(rows).sum(dtype=dtype), _SUM_COST))

    def squared_error(self, terms: CpTerms, is_8_bit: bool = False) -> float:
        """Return the squared error of a model, computed from the residual itself.

        For 8-bit data, whose ``scale`` is 1, it is the worse of the errors before and after rounding the
        model to 8 bits.
        """
        first, *middle, last = terms.astype(self.dtype).factors
        middle_product = _khatri_rao(middle)
        weighted_last = (last * terms.weights).astype(self.dtype).T

        def both_errors(rows: slice) -> np.ndarray:
            block = self.block(rows)
            values = _khatri_rao([first[rows], middle_product]) @ weighted_last
            rounded_error = _block_energy(np.rint(values).clip(0, 255) - block) if is_8_bit else 0.0
            values -= block
            return np.array([_block_energy(values), rounded_error])

        return float(self.sum_over_blocks(both_errors, terms.rank + _OVERHEAD_COST).max())

    def mttkrps(self, terms: CpTerms) -> Iterator[np.ndarray]:
        """Yield the (rank, length) MTTKRP of each mode: the tensor contracted with all other factors.

        Each is computed from the terms as they stand when it is asked for. So the solver updates a mode's
        factor in place before it asks for the next. The last is in float64, as the objective comes from it.

        All modes but the last share the *partial product*, the tensor contracted with the last factor.
        """
        first, *middle, last = terms.factors
        rank = terms.rank
        middle_product = _khatri_rao(middle)
        last = np.ascontiguousarray(last)
        stored = self._partial_product_store(rank)
        first_mttkrp = np.empty((len(first), rank), self.dtype)

        def partial_product(rows: slice, is_first_pass: bool) -> np.ndarray:
            """Return the partial product of one block, as (slices, middle_size, rank)."""
            if rows.stop > len(stored):
                return (self.block(rows) @ last).reshape(-1, self.middle_size, rank)
            if is_first_pass:
                np.matmul(self.block(rows), last, out=stored[rows].reshape(-1, rank))
            return stored[rows]

        def fill_first_mttkrp(rows: slice) -> int:
            partial = partial_product(rows, is_first_pass=True)
            np.einsum("ijr,jr->ir", partial, middle_product, out=first_mttkrp[rows])
            return 0  # There is nothing to sum.

        self.sum_over_blocks(fill_first_mttkrp, rank)
        yield first_mttkrp.T

        # The middle modes share the tensor contracted with both the last factor and the new first one.
        first = np.ascontiguousarray(first)
        # Where all of the partial product was stored, this pass has no matrix product to do.
        cost = rank if len(stored) < len(first) else 1 + 16 * rank // len(last)
        shared = self.sum_over_blocks(
            lambda rows: np.einsum("ijr,ir->jr", partial_product(rows, is_first_pass=False), first[rows]),
            cost,
        )
        for mode in range(len(middle)):
            yield _contract_other_modes(shared.reshape(*self.shape[1:-1], rank), middle, mode).T

        middle_product = _khatri_rao(middle)

        def last_mttkrp_of_block(rows: slice) -> np.ndarray:
            return (_khatri_rao([first[rows], middle_product]).T @ self.block(rows)).astype(np.float64)

        yield self.sum_over_blocks(last_mttkrp_of_block, rank)

    def projected(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        """Return the tensor's coordinates in a (length, width) basis for each mode, shaped by the widths.

        The same pass sets ``energy``.
        """
        first, *middle, last = bases
        projected_slices = np.empty((len(first), *(basis.shape[1] for basis in bases[1:])), self.dtype)

        def project(rows: slice) -> float:
            block = self.block(rows)
            part = block @ last
            # The product of the lengths of the modes before the one that is projected next.
            leading_size = rows.stop - rows.start
            for basis in middle:
                part = basis.T @ part.reshape(leading_size, len(basis), -1)
                leading_size *= basis.shape[1]
            projected_slices[rows] = part.reshape(-1, *projected_slices.shape[1:])
            return _block_energy(block)

        self.energy = float(self.sum_over_blocks(project, last.shape[1]))
        return np.tensordot(first, projected_slices, (0, 0))

    def projected_along(self, mode: int, basis: np.ndarray) -> np.ndarray:
        """Return the tensor with one mode in a (length, width) basis. That mode becomes the first.

        The same pass sets ``energy``.
        """
        array = np.moveaxis(self.array, mode, -1)
        other_lengths = array.shape[:-1]
        # Slice along the first of the other modes that is fairly long, so that the blocks are thin.
        slice_axis = next(
            axis for axis, length in enumerate(other_lengths) if 4 * length >= max(other_lengths)
        )
        reordered = SlicedTensor(np.moveaxis(array, slice_axis, 0), self.scale, self.threads, self.dtype)
        out = np.empty((basis.shape[1], reordered.shape[0] * reordered.middle_size), self.dtype)

        def project(rows: slice) -> float:
            block = reordered.block(rows, order="K")
            columns = slice(rows.start * reordered.middle_size, rows.stop * reordered.middle_size)
            np.matmul(basis.T, block.T, out=out[:, columns])
            return _block_energy(block)

        self.energy = float(reordered.sum_over_blocks(project, len(out) + _OVERHEAD_COST))
        return np.moveaxis(out.reshape(-1, *reordered.shape[:-1]), 1, 1 + slice_axis)

    def _partial_product_store(self, rank: int) -> np.ndarray:
        """Return workspace shaped (slices, middle_size, rank), for as many slices as may be stored."""
        per_slice = self.middle_size * rank
        max_bytes = max(_MAX_STORED_COPIES * 4 * self.size, _MIN_STORED_BYTES)
        slice_count = min(max_bytes // (per_slice * self.dtype.itemsize), self.shape[0])
        if len(self._workspace) < slice_count * per_slice:
            self._workspace = np.empty(slice_count * per_slice, self.dtype)
        return self._workspace[: slice_count * per_slice].reshape(slice_count, self.middle_size, rank)


Tensor = np.ndarray | SlicedTensor


def energy_of(tensor: Tensor) -> float:
    """Return the sum of squares of either kind of tensor."""
    return tensor.energy if isinstance(tensor, SlicedTensor) else energy(tensor)


def squared_error(tensor: Tensor, terms: CpTerms) -> float:
    """Return the squared error of a model of either kind of tensor."""
    return tensor.squared_error(terms) if isinstance(tensor, SlicedTensor) else terms.squared_error(tensor)


def as_matrix(tensor: Tensor, dtype: type) -> Tensor:
    """Return a tensor in this precision, as fast.py takes it. Only a plain array is unfolded to a matrix."""
    return tensor.astype(dtype) if isinstance(tensor, SlicedTensor) else np.asarray(unfold(tensor), dtype)


def objective_rounding_error(matrix: Tensor, tensor_energy: float, terms_energy: float = 0) -> float:
    """Estimate the rounding error of fast.py's objective. ``terms_energy`` is the sum of the squared weights.

    A sliced tensor's objective is summed in float64, which leaves only the rounding of its products.
    """
    magnitude = max(tensor_energy, terms_energy)
    if isinstance(matrix, SlicedTensor):
        magnitude = 0.25 * float(np.sqrt(tensor_energy * magnitude))
    return float(np.finfo(matrix.dtype).eps) * magnitude


def _block_energy(block: np.ndarray) -> float:
    """Return the sum of a block's squares, added up in float64."""
    # For a read-only array, Numba would compile ``dot`` a second time.
    flat = np.require(block, requirements="W").ravel("K")
    return dot(flat, flat)


def _contract_other_modes(product: np.ndarray, factors: Sequence[np.ndarray], mode: int) -> np.ndarray:
    """Contract an array with every factor but that of ``mode``, term by term. Returns (length, rank).

    ``product`` has an axis for each factor, and a last one for the terms.
    """
    product = np.moveaxis(product, mode, 0)
    for factor in reversed([*factors[:mode], *factors[mode + 1 :]]):
        product = np.einsum("...ir,ir->...r", product, factor)
    return product


def _khatri_rao(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the columnwise Kronecker product of (length, rank) factors, as (product of lengths, rank)."""
    product = np.ascontiguousarray(factors[0])
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(len(product) * len(factor), -1)
    return product
