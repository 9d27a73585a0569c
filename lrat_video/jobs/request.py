"""What a user asks of ``compress``, checked."""

import math
import zlib
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..clip import Selection
from ..codec.encode.effort import EFFORTS
from ..codec.encode.encoder import Settings
from ..codec.encode.rate import Goal
from ..errors import InputError

DEFAULT_PSNR = 38.0


class Request(NamedTuple):
    """Everything that decides a file's bytes, apart from the input."""

    selection: Selection = Selection()
    psnr: float | None = None
    size: int | None = None
    max_error: int | None = None
    gray: bool = False
    effort: str = "normal"
    motion: str = "auto"
    chunk_frames: int | None = None

    def checked(self) -> "Request":
        """The same request in one spelling, so that equal requests have equal checksums."""
        if self.psnr is not None and self.size is not None:
            raise InputError("Both a PSNR and a size were given; pass one of them.")
        psnr = DEFAULT_PSNR if self.psnr is None else self.psnr
        if not isinstance(psnr, Real) or not 1 <= float(psnr) <= 100:
            raise InputError(f"psnr is {psnr!r}; pass a number from 1 to 100.")
        for name, choices in (("effort", list(EFFORTS)), ("motion", ["auto", "off"])):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}; pass one of {', '.join(choices)}.")
        roi: Any = self.selection.roi
        return self._replace(
            selection=self.selection._replace(roi=roi.tolist() if isinstance(roi, np.ndarray) else roi),
            psnr=None if self.size else float(psnr),
            size=whole_number("size", self.size, 1),
            max_error=whole_number("max_error", self.max_error, 0, 255),
            chunk_frames=whole_number("chunk_frames", self.chunk_frames, 1),
        )

    @property
    def checksum(self) -> int:
        roi, start, frames, fps = self.selection
        values = [*(roi or ()), start, frames, fps and float(fps), *self[1:]]
        return zlib.crc32(" ".join(map(str, values)).encode())

    def settings(self, size: int | None = None) -> Settings:
        """For a chunk, given its share of the size."""
        return Settings(
            Goal(self.psnr or DEFAULT_PSNR, size), self.effort, self.motion == "auto", self.max_error
        )


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int | None:
    if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
        limit = f" to {most}" if most < math.inf else ""
        raise InputError(f"{name} is {value!r}; pass a whole number from {least}{limit}.")
    return None if value is None else int(value)
