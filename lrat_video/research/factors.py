"""factors.npz: the CP factors of one region at full precision. Specified in docs/format.md."""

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
from ..tensor.model import CpTerms, Fit

FACTORS_FORMAT_VERSION = 1
_MOST_BYTES, _MOST_PIXELS = 1 << 31, 1 << 26


@dataclass(frozen=True)
class FactorsFile:
    """Each method's H x W x T terms, and where in the input they came from."""

    terms_by_method: dict[str, CpTerms]
    format: ClipFormat
    region: Region
    start: int
    timing: np.ndarray

    def frames(self, method: str) -> Iterator[Frame]:
        terms = self.terms_by_method[method]
        x, y, z = terms.factors
        for course, (time, duration) in zip(z * terms.weights, self.timing.tolist(), strict=True):
            yield Frame([np.rint((x * course) @ y.T).clip(0, 255).astype(np.uint8)], time, duration)


def fit_arrays(method: str, fit: Fit) -> dict[str, Any]:
    parts = {"weights": fit.weights} | {f"factor_{mode}": part for mode, part in enumerate(fit.factors)}
    return {f"{method}_{name}": part.astype(np.float32) for name, part in parts.items()}


def save_factors(
    path: Path, fits: dict[str, Fit], clip: ClipFormat, region: Region, start: int, timing: np.ndarray
) -> None:
    arrays = {name: part for method, fit in fits.items() for name, part in fit_arrays(method, fit).items()}
    np.savez(
        path,
        format_version=FACTORS_FORMAT_VERSION,
        roi=region,
        start=start,
        timing=timing,
        tick=clip.tick.as_integer_ratio(),
        aspect=clip.aspect.as_integer_ratio(),
        value_range=clip.value_range or (0, 255),
        **arrays,
    )


def stored_factor_bytes(path: Path, method: str) -> int:
    """The bytes that one method's arrays take inside the file."""
    with zipfile.ZipFile(path) as archive:
        return sum(
            item.compress_size for item in archive.infolist() if item.filename.startswith(f"{method}_")
        )


def load_factors(path: Path) -> FactorsFile:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > _MOST_BYTES:
                raise ValueError("too large")
        with np.load(path, allow_pickle=False) as data:
            if int(data["format_version"]) > FACTORS_FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer lrat-video; upgrade to open it.")
            return _parse(data)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    except (
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        ArithmeticError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is not a whole factors.npz; write one with lrat-video compare.") from error


def _parse(data: Any) -> FactorsFile:
    region, timing = Region(*data["roi"].astype(int).tolist()), data["timing"].astype(np.int64)
    shape = [region.height, region.width, len(timing)]
    tick, aspect = Fraction(*data["tick"].tolist()), Fraction(*data["aspect"].tolist())
    if (
        timing.shape[1:] != (2,)
        or min(shape) <= 0
        or min(tick, aspect) <= 0
        or shape[0] * shape[1] > _MOST_PIXELS
    ):
        raise ValueError("impossible sizes")
    methods = {}
    for method in ("lrat", "modals"):
        weights, factors = data[f"{method}_weights"], [data[f"{method}_factor_{mode}"] for mode in range(3)]
        if [part.shape for part in factors] != [(length, *weights.shape) for length in shape]:
            raise ValueError("factors of the wrong shape")
        if not all(np.isfinite(part).all() for part in (weights, *factors)):
            raise ValueError("not finite")
        methods[method] = CpTerms.pack(weights, factors)
    low, high = data["value_range"].tolist()
    value_range = None if (low, high) == (0, 255) else (low, high)
    clip = ClipFormat(region.width, region.height, True, tick, aspect, value_range)
    return FactorsFile(methods, clip, region, int(data["start"]), timing)
