"""Option types, and the options that several commands share."""

import functools
import math
import re
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from ..base.losses import LossKind, parse_loss_kinds

CommandFunction = Callable[..., Any]
PATH = click.Path(path_type=Path, readable=False)
COUNT = click.IntRange(1)
_FILE_ENDINGS = {".avi", ".html", ".jpeg", ".jpg", ".json", ".lrat", ".mkv", ".mp4", ".npy", ".npz", ".png"}
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}


class ParsedParamType(click.ParamType):
    """A value read by a function that raises ValueError at what it cannot use."""

    def __init__(self, name: str, parse: Callable[[str], Any], expected: str) -> None:
        self.name, self.parse, self.expected = name, parse, expected

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(str(value))
        except (ValueError, ArithmeticError):
            self.fail(f"{value!r} is not {self.expected}.", param, ctx)


def _within(value: Any, low: float, high: float) -> Any:
    if not low <= value <= high:
        raise ValueError(value)
    return value


def _region(text: str) -> tuple[int, int, int, int]:
    x, y, width, height = map(int, text.split(","))
    return x, y, _within(width, 1, math.inf), _within(height, 1, math.inf)


def _folder(text: str) -> Path:
    path = Path(text)
    if path.suffix.lower() in _FILE_ENDINGS and not path.is_dir() and not text.endswith("/"):
        raise ValueError(text)
    return path


def parse_size(text: str) -> int:
    """Bytes in text such as 2MB. k, M and G are powers of 1000; Ki, Mi and Gi of 1024."""
    match = re.fullmatch(r"([0-9.]+) *((?:[kmg]i?)?)b?", text.strip().lower())
    if not match:
        raise ValueError(text)
    return int(_within(Fraction(match[1]) * _UNITS[match[2]], 1, math.inf))


FOLDER = ParsedParamType("DIR", _folder, "a name for a folder, which is what this writes")
REGION = ParsedParamType("X,Y,W,H", _region, "four whole numbers X,Y,W,H with W and H above 0")
FRAME_RATE = ParsedParamType(
    "RATE", lambda text: _within(Fraction(text), 0.0001, 1000), "a rate such as 25 or 30000/1001"
)
SIZE = ParsedParamType("SIZE", parse_size, "a size such as 500kB or 2MB")
DECIBELS = ParsedParamType("DB", lambda text: _within(float(text), 1, 100), "a PSNR from 1 to 100")
FLOOR = ParsedParamType(
    "DB|off",
    lambda text: text if text == "off" else _within(float(text), 1, 100),
    "a PSNR from 1 to 100, or off",
)
PENALTY = ParsedParamType(
    "auto|FLOAT",
    lambda text: text if text == "auto" else _within(float(text), 0, 1e30),
    "auto or a number from 0",
)


def _seconds(text: str) -> float:
    from ..base.times import parse_duration

    return parse_duration(text)


def _bound(text: str) -> Any:
    from ..base.times import parse_time_bound

    return parse_time_bound(text)


def _pair(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(","))
    return low, _within(high, math.nextafter(low, math.inf), math.inf)


DURATION = ParsedParamType("DURATION", _seconds, "a duration such as 90s, 1h or 7d")
TIME = ParsedParamType("TIME", _bound, "a time such as 14:07, 2024-03-05, 2024-03-05T14:07:30 or 90s")
VALUE_RANGE = ParsedParamType("LOW,HIGH", _pair, "two numbers, the lower first")


def period_options(command: CommandFunction) -> CommandFunction:
    """Add --from and --to, passed on together as ``period``."""

    @click.option("--from", "since", type=TIME, help="A time of day, a date, both, or seconds into the file.")
    @click.option("--to", "until", type=TIME, help="The same. A date includes that day.")
    @functools.wraps(command)
    def wrapper(since: Any, until: Any, **options: Any) -> Any:
        from ..base.times import Period

        return command(period=Period(since, until), **options)

    return wrapper


def frame_selection_options(command: CommandFunction) -> CommandFunction:
    """Add the options for reading frames, passed on together as ``selection``."""

    @click.option("--roi", type=REGION, help="Use only this region of each frame.")
    @click.option("--start", type=click.IntRange(0), default=0, help="First frame to use, from 0.")
    @click.option("--frames", type=COUNT, help="Most frames to use.")
    @click.option("--fps", type=FRAME_RATE, help="Frame rate to use in place of the input's own times.")
    @functools.wraps(command)
    def wrapper(roi: Any, start: int, frames: int | None, fps: Fraction | None, **options: Any) -> Any:
        from ..base.clip import Selection

        return command(selection=Selection(roi, start, frames, fps), **options)

    return wrapper


def quality_and_worker_options(command: CommandFunction) -> CommandFunction:
    """Add the options that ``compress`` and ``archive`` share."""
    options = [
        click.option("--psnr", type=DECIBELS, help="Luma quality that the clip will reach.  [default: 38]"),
        click.option("--size", type=SIZE, help="Most bytes for each clip, such as 2MB, in place of --psnr."),
        click.option(
            "--floor",
            type=FLOOR,
            help="No 16x16 cell of any frame is worse.  [default: 8 below --psnr; coarse, 11]",
        ),
        click.option(
            "--max-error", type=click.IntRange(0, 255), metavar="N", help="No luma sample is off by more."
        ),
        click.option("--gray", is_flag=True, help="Keep luma only."),
        click.option("--no-audio", is_flag=True, help="Leave the sound out."),
        click.option(
            "--range",
            "value_range",
            type=VALUE_RANGE,
            help="For deep samples: the values that become 0 and 255.",
        ),
        click.option(
            "--effort", type=click.Choice(["fast", "normal", "best"]), default="normal", show_default=True
        ),
        click.option(
            "--motion",
            type=click.Choice(["auto", "off"]),
            default="auto",
            show_default=True,
            help="Let H.264 take what moves; off leaves everything to low rank.",
        ),
        click.option(
            "--exact-events", is_flag=True, help="Keep the camera's own packets from 2 s around each event."
        ),
        click.option(
            "--chunk-frames", type=COUNT, help="Frames in a chunk.  [default: 256, fewer for large frames]"
        ),
        click.option(
            "--jobs", type=COUNT, help="Threads, or with --scheduler tasks in flight.  [default: all]"
        ),
        click.option("--scheduler", metavar="ADDRESS", help="Encode on the Dask cluster at this address."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def scene_option(default: str | None, shown: str) -> Callable[[CommandFunction], CommandFunction]:
    return click.option(
        "--scene",
        type=click.Choice(["full", "coarse"]),
        default=default,
        help=f"coarse keeps objects and clocks, but not noise or fluttering leaves.  [default: {shown}]",
    )


def names_and_zone_options(command: CommandFunction) -> CommandFunction:
    """Add --names and --zone."""
    names = click.option(
        "--names",
        metavar="PATTERN",
        help="How paths give the camera and the time, such as {camera}/%Y-%m-%d/%H-%M-%S. * is anything.",
    )
    zone = click.option(
        "--zone",
        metavar="ZONE",
        help="The cameras', such as Europe/Berlin or +01:00.  [default: this machine's]",
    )
    return names(zone(command))


def refuse_psnr_with_size(options: dict[str, Any]) -> None:
    if options["psnr"] is not None and options["size"] is not None:
        raise click.UsageError("Give --psnr or --size, not both.")


def drop_option(command: CommandFunction) -> CommandFunction:
    """Add --drop, passed on as the set ``drop``."""
    return click.option(
        "--drop",
        type=ParsedParamType("KIND", parse_loss_kinds, f"one of {', '.join(LossKind)}"),
        multiple=True,
        callback=lambda context, option, given: set().union(*given),
        help=f"List an original even if this is not kept: {', '.join(LossKind)}. May be repeated.",
    )(command)


def follow_links_option(command: CommandFunction) -> CommandFunction:
    """Add --follow-links, for the commands that list originals."""
    return click.option(
        "--follow-links", is_flag=True, help="Also take originals behind links that lead out of their folder."
    )(command)
