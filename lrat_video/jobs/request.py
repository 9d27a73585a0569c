"""What a user asks of ``compress``: the options, their checks, and the settings that follow from them.

The command line, the Python API and ``archive/`` each build a ``CompressRequest`` and call ``validated``. The
request then opens the inputs, and gives the encoder its settings. docs/commands.md explains each flag.

Qualities are in dB. ``psnr`` is the PSNR of all the luma, and the *floor* is that of the worst 16x16 cell of
any frame. A *coarse* scene codes objects at full size, but changes of the background only at quarter size.
Its floor is measured on the means of 4x4 pixels, and it promises no overall PSNR. ``compress`` defaults to a
*full* scene. ``archive`` defaults to a coarse one, unless another flag needs a full one.
"""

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
from .ignored_regions import IgnoredRegion, parse_ignored_regions

# The quality in dB, if neither a quality nor a size is asked for.
DEFAULT_PSNR = 38.0
# The values of --scene.
SCENE_MODES = ["full", "coarse"]
# With --size, a floor that the user states is lowered if need be, to this many dB below each pass's PSNR.
_SIZED_FLOOR_GAP_DB = 5.0
# With --size, objects are coded this many dB better, to be the last to lose quality. Not with --floor off.
_SIZED_OBJECT_GAIN_DB = 1.5


class CompressRequest(NamedTuple):
    """Everything that decides a file's bytes, apart from the input.

    ``compress`` on the command line fills most fields from the flags of the same names. ``archive`` sets
    ``hidden``, ``rate``, ``stores_once`` and ``splits_sizes``. ``compress --join`` sets ``stores_once`` too.

    Attributes:
        selection: The region and the frames to store, and any frame rate to use in place of their times.
        size: The largest size of the file in bytes, in place of ``psnr``.
        max_error: No luma sample may be off by more than this many levels.
        motion: "auto" lets x264 code the moving objects. With "off", the low-rank layer codes everything,
            and the camera's own packets are never stored in place of our coding.
        chunk_frames: The frames in a chunk, a run that is coded together. With None, the encoder chooses.
        floor: In dB, or "off" to aim at ``psnr`` alone, or None for the usual gap below ``psnr``.
        exact_events: Store the camera's own packets around each event, a time in which something moves.
        value_range: The values that become 0 and 255, for samples that are not 8-bit.
        hidden: Also store the frames that an MP4's edit list hides.
        rate: Frames a second, for inputs that state none.
        names: How to read the camera and the time from an input's path.
        zone: The camera's time zone.
        stores_once: Inputs with the same content are stored only once. The file then gets further checksums
            of its inputs, by which a later run recognises their copies.
        splits_sizes: If the picture size changes within an input, the frames that differ from the first are
            left out, for the caller to store in another file. Otherwise they are scaled.
        ignore: Regions that a coarse scene keeps only to the floor. ``validated`` accepts any
            ``IgnoreArgument``.
    """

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
    names: str | None = None
    zone: str | None = None
    stores_once: bool = False
    splits_sizes: bool = False
    ignore: tuple[IgnoredRegion, ...] = ()

    def validated(self) -> "CompressRequest":
        """Check the options, and return them normalised, so that equal requests have equal checksums."""
        if self.psnr is not None and self.size is not None:
            raise InputError("Both a PSNR and a size were given; pass one of them.")
        psnr = DEFAULT_PSNR if self.psnr is None else self.psnr
        if not _is_quality(psnr):
            raise InputError(f"psnr is {psnr!r}; pass a number from 1 to 100.")
        for name, choices in (("effort", list(EFFORTS)), ("motion", ["auto", "off"]), ("scene", SCENE_MODES)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}; pass one of {', '.join(choices)}.")

        floor: Any = self.floor
        if floor is not None and floor != "off":
            if not _is_quality(floor):
                raise InputError(f"floor is {floor!r}; pass a number from 1 to 100, or 'off'.")
            is_default = not self.size and floor == float(psnr) - self._default_floor_gap
            floor = None if is_default else float(floor)

        check_rate(self.rate)
        NamingRules.from_options(self.names, self.zone)  # It raises if either is wrong.
        if self.scene == "coarse" and (flag := self.flag_needing_full_scene):
            raise InputError(f"A coarse scene cannot keep to {flag}; leave that out, or pass --scene full.")
        ignored = parse_ignored_regions(self.ignore)
        if ignored and self.scene == "full":
            raise InputError(
                "A full scene keeps all of the picture alike; with --ignore, pass --scene coarse."
            )
        if self.exact_events and (flag := self._flag_ruling_out_passthrough):
            raise InputError(
                f"--exact-events keeps the camera's own packets, which {flag} rules out; pass one."
            )

        roi: Any = self.selection.roi
        return self._replace(
            selection=self.selection._replace(roi=roi.tolist() if isinstance(roi, np.ndarray) else roi),
            psnr=None if self.size else float(psnr),
            floor=floor,
            ignore=ignored,
            value_range=None if self.value_range is None else _validate_value_range(self.value_range),
            size=validate_integer("size", self.size, minimum=1),
            max_error=validate_integer("max_error", self.max_error, minimum=0, maximum=255),
            chunk_frames=validate_integer("chunk_frames", self.chunk_frames, minimum=1),
        )

    @property
    def flag_needing_full_scene(self) -> str | None:
        """The first flag that asks for what only a full scene gives, if there is one."""
        qualities = [float(value) for value in (self.psnr, self.floor) if isinstance(value, int | float)]
        flags = {
            "--max-error": self.max_error is not None,
            "--motion off": self.motion == "off",
            "--floor off": self.floor == "off",
            f"a quality above {NEAR_LOSSLESS_PSNR:g} dB": max(qualities, default=0) > NEAR_LOSSLESS_PSNR,
        }
        return next((flag for flag, is_given in flags.items() if is_given), None)

    @property
    def _flag_ruling_out_passthrough(self) -> str | None:
        """The first flag with which the camera's own packets cannot be stored, if there is one."""
        flags = {
            "--motion off": self.motion == "off",
            "--gray": self.gray,
            "--roi": self.selection.roi is not None,
        }
        return next((flag for flag, is_given in flags.items() if is_given), None)

    @property
    def _default_floor_gap(self) -> float:
        """The dB from the PSNR down to the floor, unless a floor is stated."""
        return COARSE_FLOOR_GAP_DB if self.scene == "coarse" else FLOOR_GAP_DB

    @property
    def checksum(self) -> int:
        """A CRC-32 of the options, by which a later run tells whether it would write the same file.

        It is stored in each file, so the way in which the options are written out here must never change.
        ``stores_once`` and ``splits_sizes`` are not covered.
        """
        selection = self.selection
        values: list[object] = [
            *(selection.roi or ()),
            selection.start,
            selection.frames,
            selection.fps and float(selection.fps),
            self.psnr,
            self.size,
            self.max_error,
            self.gray,
            self.effort,
            self.motion,
            self.chunk_frames,
        ]
        # Options that were added after release 0.1 count only when they are set.
        later_options: dict[str, object] = {
            "floor": self.floor,
            "no_audio": self.no_audio,
            "value_range": self.value_range,
            "hidden": self.hidden,
            "rate": self.rate and float(self.rate),
            "coarse": self.scene == "coarse",
            "exact_events": self.exact_events,
            "names": self.names,
            "zone": self.zone,
            "ignore": " ".join(map(str, self.ignore)),
        }
        values += [f"{name}={value}" for name, value in later_options.items() if value]
        return zlib.crc32(" ".join(map(str, values)).encode(errors="backslashreplace"))

    @property
    def is_excerpt(self) -> bool:
        """Whether only a region or some frames are asked for."""
        return bool(self.selection.roi or self.selection.start or self.selection.frames)

    @property
    def rules(self) -> NamingRules:
        """The rules by which an input's camera and start time are found."""
        return NamingRules.from_options(self.names, self.zone)

    def open_source(
        self,
        clip: ClipInput,
        is_quiet: bool = False,
        link: StreamLink = StreamLink(),  # noqa: B008
    ) -> Source:
        """Open an input to be read as this request asks.

        With ``is_quiet``, its warnings are gathered but not logged. If the recorder cut one stream into
        files, ``link`` says which earlier packets must be decoded first. An input of the type
        ``MissingFrames`` gives only those frames of a file that the archive does not hold yet.
        """
        options = ReadOptions(
            include_hidden=self.hidden,
            fallback_fps=self.rate,
            is_quiet=is_quiet,
            rules=self.rules,
            link=link,
            on_size_change=SizeChangePolicy.SKIP if self.splits_sizes else SizeChangePolicy.SCALE,
        )
        keeps_audio = not self.no_audio
        if isinstance(clip, MissingFrames):
            return MissingFramesSource(
                clip, self.selection, self.gray, keeps_audio, self.value_range, options
            )
        return Source(clip, self.selection, self.gray, keeps_audio, self.value_range, options)

    def encoder_settings(self, psnr: float | None = None) -> EncoderSettings:
        """Return the encoder's settings. The request must have been ``validated``.

        With ``--size``, the clip is encoded several times, and ``psnr`` is the quality to try in this pass.
        """
        psnr = psnr or self.psnr or DEFAULT_PSNR
        floor = None  # It stays so for "off".
        if isinstance(self.floor, float):
            floor = min(self.floor, psnr - _SIZED_FLOOR_GAP_DB) if self.size else self.floor
        elif self.floor is None:
            floor = psnr - self._default_floor_gap

        return EncoderSettings(
            psnr=psnr,
            floor=floor,
            effort=self.effort,
            motion=self.motion == "auto",
            max_error=self.max_error,
            object_gain=_SIZED_OBJECT_GAIN_DB if self.size and floor is not None else 0.0,
            is_coarse=self.scene == "coarse",
        )


def _is_quality(value: Any) -> bool:
    """Whether a value is a number of dB that a user may ask for."""
    return isinstance(value, Real) and 1 <= float(value) <= 100


def _validate_value_range(value_range: Any) -> tuple[float, float]:
    """Return two finite floats, the lower first, or raise InputError."""
    try:
        low, high = map(float, value_range)
    except (TypeError, ValueError):
        low = math.nan
        high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"value_range is {value_range!r}; pass two numbers, the lower first.")
    return low, high


def validate_integer(name: str, value: Any, minimum: int, maximum: float = math.inf) -> int | None:
    """Return an option as an int, or None if it is not set. Raise InputError if it is no integer in range."""
    if value is not None and not (isinstance(value, Integral) and minimum <= int(value) <= maximum):
        limit = f" to {maximum}" if maximum < math.inf else ""
        raise InputError(f"{name} is {value!r}; pass a whole number from {minimum}{limit}.")
    return None if value is None else int(value)
