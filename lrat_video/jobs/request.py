"""What a user asks of ``compress``, checked."""

import math
import zlib
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..base.clip import Selection
from ..base.errors import InputError
from ..codec.encode.effort import EFFORTS
from ..codec.encode.targets import COARSE_FLOOR_GAP_DB, FLOOR_GAP_DB, NEAR_LOSSLESS_PSNR, EncoderSettings
from ..media.bitstream.continuity import StreamLink
from ..media.read.inputs import ClipInput
from ..media.read.missing_frames import MissingFrames, MissingFramesSource
from ..media.read.source import ReadOptions, SizeChangePolicy, Source, check_rate
from ..recorders.analysis import NamingRules

DEFAULT_PSNR, SCENE_MODES = 38.0, ["full", "coarse"]
_SIZED_FLOOR_GAP, _SIZED_OBJECT_GAIN = 5.0, 1.5


class CompressRequest(NamedTuple):
    """Everything that decides a file's bytes, apart from the input."""

    selection: Selection = Selection()
    psnr: float | None = None
    size: int | None = None
    max_error: int | None = None
    gray: bool = False
    effort: str = "normal"
    motion: str = "auto"
    chunk_frames: int | None = None
    floor: float | str | None = None
    scene: str = "full"
    exact_events: bool = False
    no_audio: bool = False
    value_range: tuple[float, float] | None = None
    hidden: bool = False
    rate: Fraction | float | None = None
    """For inputs that state none."""
    names: str | None = None
    zone: str | None = None
    stores_once: bool = False
    """The file is to stand for every copy of its inputs. This changes no frame."""
    splits_sizes: bool = False
    """Frames of another size than the first are left out, for the caller to store in another file."""

    def validated(self) -> "CompressRequest":
        """The same request in one spelling, so that equal requests have equal checksums."""
        if self.psnr is not None and self.size is not None:
            raise InputError("Both a PSNR and a size were given; pass one of them.")
        psnr = DEFAULT_PSNR if self.psnr is None else self.psnr
        if not isinstance(psnr, Real) or not 1 <= float(psnr) <= 100:
            raise InputError(f"psnr is {psnr!r}; pass a number from 1 to 100.")
        for name, choices in (("effort", list(EFFORTS)), ("motion", ["auto", "off"]), ("scene", SCENE_MODES)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}; pass one of {', '.join(choices)}.")
        floor: Any = self.floor
        if floor is not None and floor != "off":
            if not isinstance(floor, Real) or not 1 <= float(floor) <= 100:
                raise InputError(f"floor is {floor!r}; pass a number from 1 to 100, or 'off'.")
            floor = None if not self.size and floor == float(psnr) - self._floor_gap else float(floor)
        check_rate(self.rate)
        NamingRules.from_options(self.names, self.zone)
        if self.scene == "coarse" and (flag := self.flag_needing_full_scene):
            raise InputError(f"A coarse scene cannot keep to {flag}; leave that out, or pass --scene full.")
        if self.exact_events and (flag := self._against_packets):
            raise InputError(
                f"--exact-events keeps the camera's own packets, which {flag} rules out; pass one."
            )
        roi: Any = self.selection.roi
        return self._replace(
            selection=self.selection._replace(roi=roi.tolist() if isinstance(roi, np.ndarray) else roi),
            psnr=None if self.size else float(psnr),
            floor=floor,
            value_range=None if self.value_range is None else _range(self.value_range),
            size=validate_integer("size", self.size, 1),
            max_error=validate_integer("max_error", self.max_error, 0, 255),
            chunk_frames=validate_integer("chunk_frames", self.chunk_frames, 1),
        )

    @property
    def flag_needing_full_scene(self) -> str | None:
        """A flag that asks for what only a full scene gives, if there is one."""
        qualities = [float(one) for one in (self.psnr, self.floor) if isinstance(one, int | float)]
        flags = {
            "--max-error": self.max_error is not None,
            "--motion off": self.motion == "off",
            "--floor off": self.floor == "off",
            f"a quality above {NEAR_LOSSLESS_PSNR:g} dB": max(qualities, default=0) > NEAR_LOSSLESS_PSNR,
        }
        return next((flag for flag, is_given in flags.items() if is_given), None)

    @property
    def _against_packets(self) -> str | None:
        flags = {
            "--motion off": self.motion == "off",
            "--gray": self.gray,
            "--roi": self.selection.roi is not None,
        }
        return next((flag for flag, is_given in flags.items() if is_given), None)

    @property
    def _floor_gap(self) -> float:
        return COARSE_FLOOR_GAP_DB if self.scene == "coarse" else FLOOR_GAP_DB

    @property
    def checksum(self) -> int:
        """Stored in each file, so the text that it is taken of must never change."""
        chosen = self.selection
        values: list[object] = [
            *(chosen.roi or ()),
            chosen.start,
            chosen.frames,
            chosen.fps and float(chosen.fps),
        ]
        values += [
            self.psnr,
            self.size,
            self.max_error,
            self.gray,
            self.effort,
            self.motion,
            self.chunk_frames,
        ]
        # Options since 0.1 count only when they are set.
        later: dict[str, object] = {
            "floor": self.floor,
            "no_audio": self.no_audio,
            "value_range": self.value_range,
        }
        later |= {"hidden": self.hidden, "rate": self.rate and float(self.rate)}
        later |= {"coarse": self.scene == "coarse", "exact_events": self.exact_events}
        later |= {"names": self.names, "zone": self.zone}
        values += [f"{name}={value}" for name, value in later.items() if value]
        return zlib.crc32(" ".join(map(str, values)).encode(errors="backslashreplace"))

    @property
    def is_excerpt(self) -> bool:
        return bool(self.selection.roi or self.selection.start or self.selection.frames)

    @property
    def rules(self) -> NamingRules:
        return NamingRules.from_options(self.names, self.zone)

    def open_source(
        self,
        given: ClipInput,
        is_quiet: bool = False,
        link: StreamLink = StreamLink(),  # noqa: B008
    ) -> Source:
        how = self.selection, self.gray, not self.no_audio, self.value_range
        other_sizes = SizeChangePolicy.SKIP if self.splits_sizes else SizeChangePolicy.SCALE
        reading = ReadOptions(self.hidden, self.rate, is_quiet, self.rules, link, other_sizes)
        return (
            MissingFramesSource(given, *how, reading)
            if isinstance(given, MissingFrames)
            else Source(given, *how, reading)
        )

    def encoder_settings(self, psnr: float | None = None) -> EncoderSettings:
        """``psnr`` is that of one pass in the search for a size. The floor gives way, and objects last."""
        psnr, floor = psnr or self.psnr or DEFAULT_PSNR, None
        if isinstance(self.floor, float):
            floor = min(self.floor, psnr - _SIZED_FLOOR_GAP) if self.size else self.floor
        elif self.floor is None:
            floor = psnr - self._floor_gap
        gain = _SIZED_OBJECT_GAIN if self.size and floor is not None else 0.0
        return EncoderSettings(
            psnr, floor, self.effort, self.motion == "auto", self.max_error, gain, self.scene == "coarse"
        )


def _range(given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"value_range is {given!r}; pass two numbers, the lower first.")
    return low, high


def validate_integer(name: str, value: Any, least: int, most: float = math.inf) -> int | None:
    if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
        limit = f" to {most}" if most < math.inf else ""
        raise InputError(f"{name} is {value!r}; pass a whole number from {least}{limit}.")
    return None if value is None else int(value)
