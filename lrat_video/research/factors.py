"""Write and read factors.npz, which holds the CP factors of one grey region, as float32.

``compare.py`` writes the file, with a fit for each of the methods "lrat" and "modals". That module and the
command ``export`` rebuild frames from the file. A fit is a sum of terms, each a weight times a row, a column
and a temporal factor. docs/format.md specifies the arrays.
"""

import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ..base.clip import ClipFormat, Frame, Region
from ..base.errors import InputError
from ..base.frame_timing import FrameTiming
from ..tensor.model import CpTerms, Fit

# The version that is written. A file of a later one is refused.
FACTORS_FORMAT_VERSION = 1
# A file whose arrays unpack to more bytes than this is refused before they are loaded.
_MAX_UNPACKED_BYTES = 1 << 31
# The most pixels in one frame of a file that is read.
_MAX_FRAME_PIXELS = 1 << 26
# The value range that is stored for a source that was 8-bit already.
_EIGHT_BIT_RANGE = (0, 255)
# What reading a damaged or foreign file may raise.
_MALFORMED_FILE_ERRORS = (
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    ArithmeticError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True)
class FactorsFile:
    """The contents of a factors.npz: each method's H x W x T terms, and where in the input they came from.

    Attributes:
        format: The region's size, tick (the unit of time) and pixel aspect, as those of a grey clip.
        region: Where it lies in the input's frames.
        start: The number in the input of the first frame that was fitted.
        timing: Each frame's time and duration, in the ticks of ``format``.
    """

    terms_by_method: dict[str, CpTerms]
    format: ClipFormat
    region: Region
    start: int
    timing: FrameTiming

    def frames(self, method: str) -> Iterator[Frame]:
        """Yield the frames that one method's terms add up to, as (H, W) uint8."""
        terms = self.terms_by_method[method]
        y_factor, x_factor, t_factor = terms.factors
        for frame_weights, (time, duration) in zip(t_factor * terms.weights, self.timing, strict=True):
            pixels = np.rint((y_factor * frame_weights) @ x_factor.T).clip(0, 255).astype(np.uint8)
            yield Frame([pixels], time, duration)


def save_factors(
    path: Path, fits: dict[str, Fit], clip: ClipFormat, region: Region, start: int, timing: FrameTiming
) -> None:
    """Write each method's fit to a factors.npz. The other arguments are as in ``FactorsFile``."""
    arrays: dict[str, Any] = {}
    for method, fit in fits.items():
        arrays |= fit_arrays(method, fit)
    np.savez(
        path,
        format_version=FACTORS_FORMAT_VERSION,
        roi=region,
        start=start,
        timing=np.stack([timing.times, timing.durations], axis=1),
        tick=clip.tick.as_integer_ratio(),
        aspect=clip.aspect.as_integer_ratio(),
        value_range=clip.value_range or _EIGHT_BIT_RANGE,
        **arrays,
    )


def fit_arrays(method: str, fit: Fit) -> dict[str, Any]:
    """Return a fit's weights and factors as float32, by their names in the file."""
    arrays = {f"{method}_weights": fit.weights.astype(np.float32)}
    for mode, factor in enumerate(fit.factors):
        arrays[f"{method}_factor_{mode}"] = factor.astype(np.float32)
    return arrays


def stored_factor_bytes(path: Path, method: str) -> int:
    """Return the bytes that one method's arrays take inside the file."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.startswith(f"{method}_")]
    return sum(member.compress_size for member in members)


def load_factors(path: Path) -> FactorsFile:
    """Read and check a factors.npz. Raise InputError if it is unreadable, malformed or too new."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError("too large")
        with np.load(path, allow_pickle=False) as arrays:
            if int(arrays["format_version"]) > FACTORS_FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer lrat-video; upgrade to open it.")
            return _parse_arrays(arrays)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    except _MALFORMED_FILE_ERRORS as error:
        raise InputError(f"{path} is not a whole factors.npz; write one with lrat-video compare.") from error


def _parse_arrays(arrays: Any) -> FactorsFile:
    """Return the contents of an open file. Raise one of ``_MALFORMED_FILE_ERRORS`` if they make no sense."""
    region = Region(*arrays["roi"].astype(int).tolist())
    timing_rows = arrays["timing"].astype(np.int64)
    shape = [region.height, region.width, len(timing_rows)]
    tick = Fraction(*arrays["tick"].tolist())
    aspect = Fraction(*arrays["aspect"].tolist())
    if (
        timing_rows.shape[1:] != (2,)
        or min(shape) <= 0
        or min(tick, aspect) <= 0
        or region.height * region.width > _MAX_FRAME_PIXELS
    ):
        raise ValueError("impossible sizes")

    terms_by_method = {method: _parse_terms(arrays, method, shape) for method in ("lrat", "modals")}
    low, high = arrays["value_range"].tolist()
    value_range = None if (low, high) == _EIGHT_BIT_RANGE else (low, high)
    clip = ClipFormat(
        width=region.width, height=region.height, gray=True, tick=tick, aspect=aspect, value_range=value_range
    )
    times, durations = timing_rows.T
    return FactorsFile(
        terms_by_method=terms_by_method,
        format=clip,
        region=region,
        start=int(arrays["start"]),
        timing=FrameTiming(times, durations),
    )


def _parse_terms(arrays: Any, method: str, shape: list[int]) -> CpTerms:
    """Return one method's terms, which must be finite and make a tensor of this [H, W, T]."""
    weights = arrays[f"{method}_weights"]
    factors = [arrays[f"{method}_factor_{mode}"] for mode in range(3)]
    if [factor.shape for factor in factors] != [(length, *weights.shape) for length in shape]:
        raise ValueError("factors of the wrong shape")
    if not all(np.isfinite(array).all() for array in (weights, *factors)):
        raise ValueError("not finite")
    return CpTerms.pack(weights, factors)
