"""The types of option values, and the options that several commands share.

A type, such as ``REGION``, is passed to ``click.option(type=...)``. A function named ``*_option`` or
``*_options`` decorates a command, or returns a decorator. Some bundle their flags into one argument, such as
``selection``. ``--help`` loads this file, so whatever is slow to import is imported inside functions.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from ..base.losses import LossKind, parse_loss_kinds
from ..base.sizes import parse_size

# The function of a command, before click.command wraps it.
CommandFunction = Callable[..., Any]

# A name with one of these suffixes was probably meant for a file, and so is refused for a new folder.
_FILE_SUFFIXES = {".avi", ".html", ".jpeg", ".jpg", ".json", ".lrat", ".mkv", ".mp4", ".npy", ".npz", ".png"}


class ParsedParamType(click.ParamType):
    """A click type whose values are read by a plain function.

    Attributes:
        name: What ``--help`` shows in place of the value.
        parse: Turns the text into a value. It raises ValueError or ArithmeticError if it cannot.
        expected: What a good value is. It ends the message "'...' is not ...".
    """

    def __init__(self, name: str, parse: Callable[[str], Any], expected: str) -> None:
        self.name = name
        self.parse = parse
        self.expected = expected

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Return the parsed value, or raise click's usage error."""
        try:
            return self.parse(str(value))
        except (ValueError, ArithmeticError):
            self.fail(f"{value!r} is not {self.expected}.", param, ctx)


def _require_within(value: Any, low: float, high: float = math.inf) -> Any:
    """Return the value if it is from ``low`` to ``high``, both included. Otherwise raise ValueError."""
    if not low <= value <= high:
        raise ValueError(value)
    return value


def _parse_region(text: str) -> tuple[int, int, int, int]:
    """Return the four numbers of X,Y,W,H. The width and the height must be positive."""
    x, y, width, height = map(int, text.split(","))
    return x, y, _require_within(width, low=1), _require_within(height, low=1)


def _parse_folder(text: str) -> Path:
    """Return an output folder's path.

    A name with a file's suffix, such as out.mp4, is refused unless it is a folder already or ends in a slash.
    """
    path = Path(text)
    if path.suffix.lower() in _FILE_SUFFIXES and not path.is_dir() and not text.endswith("/"):
        raise ValueError(text)
    return path


def _parse_frame_rate(text: str) -> Fraction:
    return _require_within(Fraction(text), low=0.0001, high=1000)


def _parse_psnr(text: str) -> float:
    return _require_within(float(text), low=1, high=100)


def _parse_floor(text: str) -> float | str:
    return text if text == "off" else _parse_psnr(text)


def _parse_penalty(text: str) -> float | str:
    return text if text == "auto" else _require_within(float(text), low=0, high=1e30)


def _parse_duration(text: str) -> float:
    """Return the seconds in a duration such as 90s or 1h."""
    from ..base.times import parse_duration

    return parse_duration(text)


def _checked_duration(text: str) -> str:
    """Return a duration as it is written, for a job that needs to see its unit."""
    _parse_duration(text)
    return text


def _parse_time_bound(text: str) -> Any:
    """Return the value of --from or --to as a ``TimeBound``."""
    from ..base.times import parse_time_bound

    return parse_time_bound(text)


def _parse_value_range(text: str) -> tuple[float, float]:
    """Return the two numbers of LOW,HIGH. The second must be strictly greater."""
    low, high = map(float, text.split(","))
    return low, _require_within(high, low=math.nextafter(low, math.inf))


# Any path. Whether it can be read is left to the job.
PATH = click.Path(path_type=Path, readable=False)
# A whole number from 1.
COUNT = click.IntRange(1)
FOLDER = ParsedParamType("DIR", _parse_folder, "a name for a folder, which is what this writes")
REGION = ParsedParamType("X,Y,W,H", _parse_region, "four whole numbers X,Y,W,H with W and H above 0")
FRAME_RATE = ParsedParamType("RATE", _parse_frame_rate, "a rate such as 25 or 30000/1001")
SIZE = ParsedParamType("SIZE", parse_size, "a size such as 500kB or 2MB")
DECIBELS = ParsedParamType("DB", _parse_psnr, "a PSNR from 1 to 100")
FLOOR = ParsedParamType("DB|off", _parse_floor, "a PSNR from 1 to 100, or off")
PENALTY = ParsedParamType("auto|FLOAT", _parse_penalty, "auto or a number from 0")
DURATION = ParsedParamType("DURATION", _parse_duration, "a duration such as 90s, 1h or 7d")
DURATION_AS_TEXT = ParsedParamType("DURATION", _checked_duration, "a duration such as 12h, 90d or 52w")
TIME = ParsedParamType(
    "TIME", _parse_time_bound, "a time such as 14:07, 2024-03-05, 2024-03-05T14:07:30 or 90s"
)
VALUE_RANGE = ParsedParamType("LOW,HIGH", _parse_value_range, "two numbers, the lower first")


def period_options(command: CommandFunction) -> CommandFunction:
    """Add --from and --to. The command gets them as one argument, ``period``."""

    @click.option("--from", "since", type=TIME, help="A time of day, a date, both, or seconds into the file.")
    @click.option("--to", "until", type=TIME, help="As for --from. A date includes that day.")
    @functools.wraps(command)
    def wrapper(since: Any, until: Any, **options: Any) -> Any:
        from ..base.times import Period

        return command(period=Period(since, until), **options)

    return wrapper


def frame_selection_options(command: CommandFunction) -> CommandFunction:
    """Add --roi, --start, --frames and --fps. The command gets them as one argument, ``selection``."""

    @click.option("--roi", type=REGION, help="Use only this region of each frame.")
    @click.option("--start", type=click.IntRange(0), default=0, help="First frame to use, from 0.")
    @click.option("--frames", type=COUNT, help="Most frames to use.")
    @click.option("--fps", type=FRAME_RATE, help="Frame rate to use in place of the input's own times.")
    @functools.wraps(command)
    def wrapper(roi: Any, start: int, frames: int | None, fps: Fraction | None, **options: Any) -> Any:
        from ..base.clip import Selection

        return command(selection=Selection(roi=roi, start=start, frames=frames, fps=fps), **options)

    return wrapper


def quality_and_worker_options(command: CommandFunction) -> CommandFunction:
    """Add the options that ``compress`` and ``archive`` share: how to encode, and on which workers."""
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
            help="For samples that are not 8-bit: the values that become 0 and 255.",
        ),
        click.option(
            "--effort", type=click.Choice(["fast", "normal", "best"]), default="normal", show_default=True
        ),
        click.option(
            "--motion",
            type=click.Choice(["auto", "off"]),
            default="auto",
            show_default=True,
            help="auto codes moving objects as H.264; off codes everything by low rank.",
        ),
        click.option(
            "--exact-events", is_flag=True, help="Keep the camera's own packets from 2 s around each event."
        ),
        click.option("--chunk-frames", type=COUNT, help="Frames in a chunk.  [default: by the frames' size]"),
        click.option(
            "--jobs", type=COUNT, help="Threads, or with --scheduler tasks in flight.  [default: all]"
        ),
        click.option("--scheduler", metavar="ADDRESS", help="Encode on the Dask cluster at this address."),
    ]
    for option in reversed(options):  # --help lists the last one applied first.
        command = option(command)
    return command


def scene_option(default: str | None, default_in_help: str) -> Callable[[CommandFunction], CommandFunction]:
    """Return a decorator that adds --scene. A ``default`` of None leaves the choice to the job."""
    return click.option(
        "--scene",
        type=click.Choice(["full", "coarse"]),
        default=default,
        help="coarse keeps objects and clocks, but not noise or fluttering leaves.  "
        f"[default: {default_in_help}]",
    )


ignore_option = click.option(
    "--ignore",
    metavar="[CAMERA:]X,Y,W,H",
    multiple=True,
    help="With a coarse scene, keep this region only to the floor. May be repeated.",
)


def names_and_zone_options(command: CommandFunction) -> CommandFunction:
    """Add --names and --zone, which say how to read the camera and the time from a recording's path."""
    add_names = click.option(
        "--names",
        metavar="PATTERN",
        help="How paths give the camera and the time, such as {camera}/%Y-%m-%d/%H-%M-%S. * is anything.",
    )
    add_zone = click.option(
        "--zone",
        metavar="ZONE",
        help="The cameras' time zone, such as Europe/Berlin or +01:00.  [default: this machine's]",
    )
    return add_names(add_zone(command))


def refuse_psnr_with_size(options: dict[str, Any]) -> None:
    """Raise a usage error if a command's options have both --psnr and --size."""
    if options["psnr"] is not None and options["size"] is not None:
        raise click.UsageError("Give --psnr or --size, not both.")


def drop_option(command: CommandFunction) -> CommandFunction:
    """Add --drop, which names what may be lost when an original is deleted or replaced.

    The command gets ``drop``, one set of ``LossKind`` for all uses of the flag.
    """
    return click.option(
        "--drop",
        type=ParsedParamType("KIND", parse_loss_kinds, f"one of {', '.join(LossKind)}"),
        multiple=True,
        callback=lambda context, option, kind_sets: set().union(*kind_sets),
        help=f"Call an original safe to delete despite this loss: {', '.join(LossKind)}. May be repeated.",
    )(command)


def follow_links_option(command: CommandFunction) -> CommandFunction:
    """Add --follow-links, for the commands that list originals as safe to delete."""
    return click.option(
        "--follow-links", is_flag=True, help="Also take originals behind links that lead out of their folder."
    )(command)
