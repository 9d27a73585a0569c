"""The ``lrat-video`` command. Jobs are imported only once a command runs, to keep --help quick."""

import atexit
import ctypes
import gc
import json
import os
import signal
import sys
from typing import NoReturn

import click

from .. import __version__
from . import codec, finding, research
from .archive import archive, empty_deletion_list_named_in
from .codec import export
from .finding import view

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


class _Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        empty_deletion_list_named_in(args)
        return super().parse_args(ctx, args)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="lrat-video")
def cli() -> None:
    """Compress, search and watch fixed-camera video, by low-rank tensor approximation.

    \b
      lrat-video archive recordings/ archive/ --list kept.list
      lrat-video compress gate.mp4 -o gate.lrat --psnr 38
      lrat-video decompress gate.lrat -o restored.mp4
      lrat-video search gate.lrat --roi 40,20,64,64
      lrat-video synopsis archive/ --camera gate -o day.mp4
      lrat-video view gate.lrat
      lrat-video compare gate.mp4
    """


for command in (
    archive,
    codec.compress,
    codec.decompress,
    codec.info,
    finding.detect,
    finding.search,
    finding.synopsis,
    view,
    research.compare,
    research.reproduce,
    export,
):
    cli.add_command(command)


def _mute_native_code() -> None:
    """C libraries write to descriptor 2 directly. Python keeps the real stream under another."""
    encoding = getattr(sys.stderr, "encoding", None)
    if sys.stderr is None or sys.stderr is not sys.__stderr__:
        return
    sys.stderr = os.fdopen(os.dup(2), "w", 1, encoding=encoding, errors="backslashreplace")
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)


def _trim_overheads() -> None:
    """Settings for the whole process, which the library leaves to its caller."""
    gc.set_threshold(50_000)  # Searching Numba's objects for cycles took a quarter of start-up and exit.
    atexit.register(gc.freeze)
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")  # Its threads would spin against the codec's.
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Clearing fresh pages for every temporary would take an eighth of the time.
        tune(_M_MMAP_THRESHOLD, 1 << 24)
        tune(_M_TRIM_THRESHOLD, 1 << 26)
        # What a thread frees serves only its own arena, and one for each holds 130 MB more.
        tune(_M_ARENA_MAX, max(1, len(os.sched_getaffinity(0)) // 4))


def main() -> NoReturn:
    if "--debug" not in sys.argv:
        _mute_native_code()
    _trim_overheads()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up as after Ctrl-C.
    try:
        sys.exit(cli.main(prog_name="lrat-video", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        name = error.ctx.command_path if error.ctx else "lrat-video"
        text = f"{' '.join(error.format_message().split())} See '{name} --help'."
        click.echo(f"Error: {text}", err=True)
        if "--json" in sys.argv:
            click.echo(json.dumps({"error": text}))
        sys.exit(2)
    except click.Abort:
        sys.exit(1)
