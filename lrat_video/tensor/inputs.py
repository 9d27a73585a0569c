"""Turn a caller's tensor and start into what the solvers need, or say why not."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..base.blas_threads import blas_thread_count
from ..base.errors import InputError
from .missing import MissingEntries
from .model import CpTerms, energy, unfold
from .sliced import SlicedTensor, Tensor

Init = tuple[Any, Sequence[Any]]
"""``(weights, factors)``; weights may be None for all ones."""
MIN_SLICED_ENTRIES = 1 << 20
"""A tensor with this many entries is sliced, and not copied."""
_LONG = 64


class PreparedTensor(NamedTuple):
    """The caller's tensor divided by ``scale``, with its axes in the order ``axes``."""

    tensor: Tensor
    scale: float
    axes: list[int]
    missing: MissingEntries | None = None

    @property
    def observed_count(self) -> int:
        """The entries given."""
        return self.tensor.size - (len(self.missing.flat_indices) if self.missing else 0)

    @property
    def array(self) -> np.ndarray:
        """Of a tensor that is not sliced."""
        assert isinstance(self.tensor, np.ndarray)
        return self.tensor

    def unsliced(self) -> "PreparedTensor":
        """With a copy in place of its sliced tensor."""
        assert isinstance(self.tensor, SlicedTensor)
        return self._replace(tensor=_divided(self.tensor.array, self.scale))

    def squared_error(self, terms: CpTerms, is_8_bit: bool) -> float:
        """The squared error; for 8-bit data, the worse of before and after rounding to 8 bits."""
        if isinstance(self.tensor, SlicedTensor):
            return self.tensor.squared_error(terms, is_8_bit)
        if self.missing:
            self.missing.impute(self.tensor, terms)
        error = terms.squared_error(self.tensor)
        if self.missing or not is_8_bit:
            return error
        scale, matrix = self.scale, unfold(self.tensor)
        slabs = terms.astype(np.float64).slabs()
        rounded = (np.rint(values * scale).clip(0, 255) / scale - matrix[rows] for rows, values in slabs)
        return max(error, sum(map(energy, rounded)))

    def restore_axes(self, terms: CpTerms) -> CpTerms:
        return CpTerms.from_modes(terms.weights, terms.factors, self.axes)


def prepare_tensor(tensor: Any, rescale: bool, mask: Any = None, sliced_for: int = 0) -> PreparedTensor:
    """Check a tensor and lay it out for a solver.

    With ``rescale`` the longest mode goes last, which makes products cheapest, and a power of two
    brings the values near 1, which is exact. Algorithm 1 depends on both, so it gets neither.
    A large tensor with no gaps is left where it is, if it can be sliced for ``sliced_for`` terms.
    """
    if isinstance(tensor, np.ma.MaskedArray) and np.ma.is_masked(tensor) and mask is None:
        raise InputError("The tensor has masked values; pass mask=~tensor.mask to leave them out.")
    try:
        array = np.asarray(tensor)
    except ValueError as error:
        raise InputError("The tensor is ragged; pass an array with one length for each mode.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"The tensor has dtype {array.dtype}; pass real numbers.")
    if array.ndim < 3 or not array.size:
        raise InputError(f"The tensor has shape {array.shape}; pass 3 or more modes, none of them empty.")
    is_missing = None if mask is None else _missing(mask, array.shape)
    if is_missing is not None:
        array = np.where(is_missing, 0, array)
    low, high = float(array.min()), float(array.max())
    if not (np.isfinite(low) and np.isfinite(high)):
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        name = "NaN" if np.isnan(array[where]) else "infinity"
        raise InputError(
            f"The tensor holds {name} at index {where}; pass mask=numpy.isfinite(tensor) to leave it out."
        )
    axes, largest = list(range(array.ndim)), max(-low, high)
    if not rescale:
        if largest > 1e60:
            raise InputError(f"Values as large as {largest:.3g} overflow Algorithm 1; scale the tensor down.")
        return _with_gaps(PreparedTensor(np.require(array, np.float64, ["C", "W"]), 1.0, axes), is_missing)
    scale = float(np.ldexp(1.0, np.frexp(largest)[1] - 1))
    if sliced_for and is_missing is None and (sliced := _sliced(array, scale, sliced_for)):
        return sliced
    axes.append(axes.pop(max(reversed(axes), key=array.shape.__getitem__)))
    return _with_gaps(PreparedTensor(_divided(array.transpose(axes), scale), scale, axes), is_missing)


def _divided(array: np.ndarray, scale: float) -> np.ndarray:
    """A copy in C order, in as many bits as the array has, and at least float32."""
    out = np.empty(array.shape, np.result_type(array.dtype, np.float32))
    return np.divide(array, np.float64(scale), out=out)


def _sliced(array: np.ndarray, scale: float, rank: int) -> PreparedTensor | None:
    """The modes keep their order in memory, unless the first or the last is too short for quick products."""
    axes = sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))
    length = array.shape.__getitem__
    last = axes.pop(-1 if length(axes[-1]) >= _LONG else axes.index(max(axes, key=length)))
    first = axes.pop(0 if length(axes[0]) >= _LONG else axes.index(max(axes, key=length)))
    slice_is_too_large = length(first) * length(last) < 16 * rank  # Its product would rival the tensor.
    if array.size < MIN_SLICED_ENTRIES or slice_is_too_large:
        return None
    axes, scale = [first, *axes, last], 1.0 if 1e-6 < scale < 1e6 else scale
    return PreparedTensor(SlicedTensor(array.transpose(axes), scale, blas_thread_count()), scale, axes)


def _missing(mask: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    try:
        given = np.broadcast_to(np.asarray(mask), shape)
    except ValueError as error:
        raise InputError(f"mask does not fit the tensor; pass one shaped {shape}.") from error
    if given.dtype.kind not in "biuf" or not ((given == 0) | (given == 1)).all():
        raise InputError("mask holds more than true and false; pass true, or 1, for each entry to fit.")
    if not given.any():
        raise InputError("mask leaves out every entry; pass true, or 1, for each entry to fit.")
    return None if given.all() else given == 0


def _with_gaps(prepared: PreparedTensor, is_missing: np.ndarray | None) -> PreparedTensor:
    """The gaps, which hold zeros, get the mean of the rest."""
    if is_missing is None:
        return prepared
    prepared = prepared._replace(
        missing=(gaps := MissingEntries.from_mask(is_missing.transpose(prepared.axes)))
    )
    prepared.array.reshape(-1)[gaps.flat_indices] = (
        prepared.array.sum(dtype=np.float64) / prepared.observed_count
    )
    return prepared


def check_init(init: Init, prepared: PreparedTensor) -> CpTerms:
    """The caller's start, copied into the prepared tensor's scale and axis order."""
    try:
        weights, given = init
        factors = [np.asarray(factor, np.float64) for factor in given]
        rank = factors[0].shape[1]
        weights = np.ones(rank) if weights is None else np.asarray(weights, np.float64)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError("init is not a (weights, factors) pair; pass (fit.weights, fit.factors).") from error
    wanted = [(prepared.tensor.shape[mode], rank) for mode in np.argsort(prepared.axes)]
    if [factor.shape for factor in factors] != wanted or weights.shape != (rank,):
        raise InputError(f"init does not fit the tensor; pass {rank} weights and factors shaped {wanted}.")
    if not all(np.isfinite(part).all() for part in (weights, *factors)):
        raise InputError("init holds NaN or infinity; pass finite numbers.")
    return CpTerms.pack(weights / prepared.scale, [factors[axis] for axis in prepared.axes])


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; pass a whole number, {least} or more.")


def check_number(name: str, value: Any, least: float = 0, strict: bool = False) -> None:
    if not isinstance(value, Real) or not least <= float(value) < np.inf or (strict and value == least):
        bound = f"above {least:g}" if strict else f"{least:g} or more"
        raise InputError(f"{name} is {value!r}; pass a finite number, {bound}.")
