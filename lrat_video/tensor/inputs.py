"""Check the arguments of the public solvers, and lay the tensor out as a solver needs it.

api.py and rank.py call this first. What cannot be used raises an InputError that says what to pass instead.
The result is a ``PreparedTensor``, which also measures a model's error and restores the order of its axes.

A tensor is usually converted to floats as a whole. But when api.py prepares it for the fast solver, a large
one with no missing entries is *sliced* if its shape suits: a ``SlicedTensor`` converts the caller's array a
few slices at a time. A *mode* is an axis, and "Algorithm 1" is the solver in paper.py.
"""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..base.blas_threads import blas_thread_count
from ..base.errors import InputError
from .missing import MissingEntries
from .model import CpTerms, energy, unfold
from .sliced import SlicedTensor, Tensor

# A caller's start, as ``(weights, factors)``. The weights may be None, for all ones.
Init = tuple[Any, Sequence[Any]]

# A tensor with fewer entries than this is not sliced.
MIN_SLICED_ENTRIES = 1 << 20
# A sliced tensor's products are quick if its first and last modes are at least this long.
_MIN_OUTER_LENGTH = 64
# A tensor is sliced only if those two lengths, multiplied, are at least this many times the rank. Otherwise
# the Khatri-Rao product of the middle factors would rival the tensor in size.
_MIN_OUTER_ENTRIES_PER_TERM = 16
# A sliced tensor whose scale lies between these two bounds is not divided by it, as float32 has room enough.
_MIN_HARMLESS_SCALE = 1e-6
_MAX_HARMLESS_SCALE = 1e6
# Larger values than this overflow Algorithm 1, which gets the tensor unscaled.
_MAX_UNSCALED_VALUE = 1e60


class PreparedTensor(NamedTuple):
    """A caller's tensor, laid out for a solver.

    Attributes:
        tensor: The caller's tensor divided by ``scale``, with its axes reordered.
        axes: For each of its axes, which of the caller's it is.
        missing: The entries that a mask leaves out, if any. The solvers overwrite those in ``tensor``.
    """

    tensor: Tensor
    scale: float
    axes: list[int]
    missing: MissingEntries | None = None

    @property
    def observed_count(self) -> int:
        """The number of entries that are not missing."""
        return self.tensor.size - (len(self.missing.flat_indices) if self.missing else 0)

    @property
    def array(self) -> np.ndarray:
        """The tensor, for a caller who knows that it is not sliced."""
        assert isinstance(self.tensor, np.ndarray)
        return self.tensor

    def unsliced(self) -> "PreparedTensor":
        """Return the same with a copy in floats in place of its sliced tensor."""
        assert isinstance(self.tensor, SlicedTensor)
        return self._replace(tensor=_scaled_copy(self.tensor.array, self.scale))

    def squared_error(self, terms: CpTerms, is_8_bit: bool) -> float:
        """Return the squared error of a model on the observed entries, in the prepared tensor's scale.

        For 8-bit data with no missing entries, it is the worse of the errors before and after rounding the
        model to 8 bits. Any missing entries of ``tensor`` are overwritten with the model's values.
        """
        if isinstance(self.tensor, SlicedTensor):
            return self.tensor.squared_error(terms, is_8_bit)
        if self.missing:
            self.missing.impute(self.tensor, terms)
        error = terms.squared_error(self.tensor)
        if self.missing or not is_8_bit:
            return error

        matrix = unfold(self.tensor)
        rounded_residuals = (
            np.rint(values * self.scale).clip(0, 255) / self.scale - matrix[rows]
            for rows, values in terms.astype(np.float64).slabs()
        )
        return max(error, sum(map(energy, rounded_residuals)))

    def restore_axes(self, terms: CpTerms) -> CpTerms:
        """Return terms of the prepared tensor with their modes in the caller's order."""
        return CpTerms.from_modes(terms.weights, terms.factors, self.axes)


def prepare_tensor(tensor: Any, rescale: bool, mask: Any = None, slice_for_rank: int = 0) -> PreparedTensor:
    """Check a tensor, and lay it out for a solver.

    Args:
        tensor: The caller's array, which is never changed.
        rescale: Whether to reorder the modes for cheap products, and to bring the values near 1 by dividing
            by a power of two, which is exact. It is false for Algorithm 1, as both changes would alter its
            results.
        mask: True, or 1, for each entry to fit.
        slice_for_rank: With ``rescale``, a large tensor with no missing entries is sliced, if that suits a
            fit of this rank. With 0, no tensor is sliced.
    """
    array = _as_real_array(tensor, has_mask=mask is not None)
    is_missing = None if mask is None else _missing_from_mask(mask, array.shape)
    if is_missing is not None:
        array = np.where(is_missing, 0, array)
    largest = _largest_magnitude(array)
    axes = list(range(array.ndim))

    if not rescale:
        if largest > _MAX_UNSCALED_VALUE:
            raise InputError(f"Values as large as {largest:.3g} overflow Algorithm 1; scale the tensor down.")
        prepared = PreparedTensor(np.require(array, np.float64, ["C", "W"]), 1.0, axes)
        return _with_missing_entries(prepared, is_missing)

    # This power of two brings the largest magnitude between 1 and 2.
    scale = float(np.ldexp(1.0, np.frexp(largest)[1] - 1))
    if slice_for_rank and is_missing is None:
        sliced = _try_slicing(array, scale, slice_for_rank)
        if sliced is not None:
            return sliced

    # Products are cheapest with the longest mode last. Of equally long ones, the latest is taken.
    longest = max(reversed(axes), key=lambda axis: array.shape[axis])
    axes.remove(longest)
    axes.append(longest)
    prepared = PreparedTensor(_scaled_copy(array.transpose(axes), scale), scale, axes)
    return _with_missing_entries(prepared, is_missing)


def _as_real_array(tensor: Any, has_mask: bool) -> np.ndarray:
    """Return a tensor as an array of real numbers with three or more modes, or raise InputError."""
    if isinstance(tensor, np.ma.MaskedArray) and np.ma.is_masked(tensor) and not has_mask:
        raise InputError("The tensor has masked values; pass mask=~tensor.mask to leave them out.")
    try:
        array = np.asarray(tensor)
    except ValueError as error:
        raise InputError("The tensor is ragged; pass an array with one length for each mode.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"The tensor has dtype {array.dtype}; pass real numbers.")
    if array.ndim < 3 or not array.size:
        raise InputError(f"The tensor has shape {array.shape}; pass 3 or more modes, none of them empty.")
    return array


def _largest_magnitude(array: np.ndarray) -> float:
    """Return the largest absolute value. NaN or infinity raises InputError."""
    low = float(array.min())
    high = float(array.max())
    if not (np.isfinite(low) and np.isfinite(high)):
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        name = "NaN" if np.isnan(array[index]) else "infinity"
        raise InputError(
            f"The tensor holds {name} at index {index}; pass mask=numpy.isfinite(tensor) to leave it out."
        )
    return max(-low, high)


def _scaled_copy(array: np.ndarray, scale: float) -> np.ndarray:
    """Return ``array / scale`` in C order: as float32, or as wider floats if the array's dtype needs them."""
    out = np.empty(array.shape, np.result_type(array.dtype, np.float32))
    return np.divide(array, np.float64(scale), out=out)


def _try_slicing(array: np.ndarray, scale: float, rank: int) -> PreparedTensor | None:
    """Return the array as a sliced tensor, or None if it is too small or its shape does not suit the rank.

    The modes are sorted by stride, largest first. But if the last or the first is too short for quick
    products, the longest of the remaining modes takes its place.
    """

    def length(axis: int) -> int:
        return array.shape[axis]

    middle = sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))
    last = middle[-1] if length(middle[-1]) >= _MIN_OUTER_LENGTH else max(middle, key=length)
    middle.remove(last)
    first = middle[0] if length(middle[0]) >= _MIN_OUTER_LENGTH else max(middle, key=length)
    middle.remove(first)
    if array.size < MIN_SLICED_ENTRIES or length(first) * length(last) < _MIN_OUTER_ENTRIES_PER_TERM * rank:
        return None

    axes = [first, *middle, last]
    if _MIN_HARMLESS_SCALE < scale < _MAX_HARMLESS_SCALE:
        scale = 1.0
    return PreparedTensor(SlicedTensor(array.transpose(axes), scale, blas_thread_count()), scale, axes)


def _missing_from_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """Check a caller's mask. Return a boolean array of what it leaves out, or None if that is nothing."""
    try:
        observed = np.broadcast_to(np.asarray(mask), shape)
    except ValueError as error:
        raise InputError(f"mask does not fit the tensor; pass one shaped {shape}.") from error
    if observed.dtype.kind not in "biuf" or not ((observed == 0) | (observed == 1)).all():
        raise InputError("mask holds more than true and false; pass true, or 1, for each entry to fit.")
    if not observed.any():
        raise InputError("mask leaves out every entry; pass true, or 1, for each entry to fit.")
    return None if observed.all() else observed == 0


def _with_missing_entries(prepared: PreparedTensor, is_missing: np.ndarray | None) -> PreparedTensor:
    """Record the missing entries, which hold zeros so far, and set them to the mean of the others."""
    if is_missing is None:
        return prepared
    missing = MissingEntries.from_mask(is_missing.transpose(prepared.axes))
    prepared = prepared._replace(missing=missing)
    mean = prepared.array.sum(dtype=np.float64) / prepared.observed_count
    prepared.array.reshape(-1)[missing.flat_indices] = mean
    return prepared


def check_init(init: Init, prepared: PreparedTensor) -> CpTerms:
    """Check a caller's start, and return a copy in the prepared tensor's scale and order of axes."""
    try:
        weights, raw_factors = init
        factors = [np.asarray(factor, np.float64) for factor in raw_factors]
        rank = factors[0].shape[1]
        weights = np.ones(rank) if weights is None else np.asarray(weights, np.float64)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError("init is not a (weights, factors) pair; pass (fit.weights, fit.factors).") from error

    shapes = [(prepared.tensor.shape[mode], rank) for mode in np.argsort(prepared.axes)]
    if [factor.shape for factor in factors] != shapes or weights.shape != (rank,):
        raise InputError(f"init does not fit the tensor; pass {rank} weights and factors shaped {shapes}.")
    if not all(np.isfinite(array).all() for array in (weights, *factors)):
        raise InputError("init holds NaN or infinity; pass finite numbers.")
    return CpTerms.pack(weights / prepared.scale, [factors[axis] for axis in prepared.axes])


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    """Raise InputError unless the argument called ``name`` is a whole number of at least ``minimum``."""
    if not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} is {value!r}; pass a whole number, {minimum} or more.")


def check_number(name: str, value: Any, minimum: float = 0, strict: bool = False) -> None:
    """Raise InputError unless an argument is finite and at least ``minimum``, or above it if ``strict``."""
    if not isinstance(value, Real) or not minimum <= float(value) < np.inf or (strict and value == minimum):
        bound = f"above {minimum:g}" if strict else f"{minimum:g} or more"
        raise InputError(f"{name} is {value!r}; pass a finite number, {bound}.")
