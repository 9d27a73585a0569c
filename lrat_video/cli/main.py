"""The ``lrat-video`` program: set the process up, and run the command that the arguments name.

A command is a thin click function. The work is done by a job: a library function that prints nothing,
reports progress through a callback, and returns its result as a dict that can be written as JSON.

Before a command runs, ``main`` mutes C libraries (except with ``--debug``), tunes the process for speed and
makes SIGTERM act as Ctrl-C does. For ``archive --list FILE``, except in a dry run, FILE is emptied first. It
is the *deletion list* (kept.list in the examples) of the originals that are safe to delete, and no script
must act on an old one if this run fails.

To add a command:

1. Write the job outside ``cli/``, such as in ``jobs/`` if it works on one clip. Give it the parameters
   ``progress`` and ``force``. Raise the errors of ``base/errors.py``, and warn through ``logging``.
2. Declare its result as a TypedDict in ``report/results/``. That is what ``--json`` prints.
3. Write the command beside its relatives, in ``codec.py``, ``archive.py``, ``upkeep.py``, ``shrink.py``,
   ``finding.py`` or ``research.py``. ``options.py`` has the shared options and value types. Its docstring is
   its ``--help``::

       @click.command(short_help="Count the frames of a .lrat file.")
       @click.argument("path", type=PATH)
       @job_command(lambda result: [f"{result['frames']} frames"])
       def count(path: Path, **options: Any) -> CountResult:
           from ..jobs.count import count_frames

           return count_frames(path, **options)

   ``terminal.job_command`` adds ``--json``, ``--quiet``, ``--debug`` and ``--force``, puts ``progress`` and
   ``force`` in ``options``, and prints the result or the error. Its argument turns the result into lines
   and tables. Import the job inside the function, so that ``--help`` stays quick: a test checks that it
   loads none of Numba, OpenCV, PyAV and Matplotlib.
4. Add it to the ``cli.add_command`` lines below, and describe it in docs/commands.md.

The exit status is 0 when done, 1 on failure or interruption, and 2 for wrong usage.
"""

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
from . import codec, finding, research, upkeep
from .archive import archive, empty_deletion_list_named_in
from .shrink import shrink

# The numbers of mallopt's parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
# Allocations below this many bytes reuse the heap's pages, where larger ones get fresh pages.
_MMAP_THRESHOLD_BYTES = 1 << 24
# The heap keeps this many free bytes for reuse before it hands any back to the system.
_TRIM_THRESHOLD_BYTES = 1 << 26
# Cores that share one malloc arena. Memory that a thread frees is reused only within its arena, so with an
# arena for each thread the process would take 130 MB more.
_CORES_PER_ARENA = 4
# Net new objects between runs of the garbage collector. At Python's default, searching Numba's objects
# for cycles takes a quarter of start-up and exit.
_GC_THRESHOLD = 50_000
# The exit status for wrong usage.
_USAGE_ERROR_STATUS = 2
# The file descriptor of standard error.
_STDERR_DESCRIPTOR = 2


class _CommandGroup(click.Group):
    """The group of all commands. It empties an old deletion list before it parses anything."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Empty the file that ``archive --list`` names, and then parse as click does."""
        empty_deletion_list_named_in(args)
        return super().parse_args(ctx, args)


@click.group(
    cls=_CommandGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="lrat-video")
def cli() -> None:
    """Compress, search and watch fixed-camera video, by low-rank tensor approximation.

    \b
      lrat-video shrink gate.mp4 -o small.mp4
      lrat-video archive recordings/ archive/ --delete
      lrat-video status archive/
      lrat-video prune archive/ --keep 90d
      lrat-video compress gate.mp4 -o gate.lrat --psnr 38
      lrat-video decompress gate.lrat -o restored.mp4
      lrat-video search gate.lrat --roi 40,20,64,64
      lrat-video synopsis archive/ --camera gate -o day.mp4
      lrat-video view gate.lrat
      lrat-video compare gate.mp4
    """


cli.add_command(archive)
cli.add_command(upkeep.status)
cli.add_command(upkeep.prune)
cli.add_command(upkeep.pin)
cli.add_command(shrink)
cli.add_command(codec.compress)
cli.add_command(codec.decompress)
cli.add_command(codec.info)
cli.add_command(finding.detect)
cli.add_command(finding.search)
cli.add_command(finding.synopsis)
cli.add_command(finding.view)
cli.add_command(research.compare)
cli.add_command(research.reproduce)
cli.add_command(codec.export)


def _mute_native_code() -> None:
    """Discard what C libraries, such as FFmpeg, write to standard error.

    They write to descriptor 2 directly, so that is pointed at the null device. ``sys.stderr`` keeps the
    real stream under another descriptor. Nothing is done if ``sys.stderr`` is missing or was replaced.
    """
    encoding = getattr(sys.stderr, "encoding", None)
    if sys.stderr is None or sys.stderr is not sys.__stderr__:
        return

    real_stderr = os.dup(_STDERR_DESCRIPTOR)
    sys.stderr = os.fdopen(real_stderr, "w", buffering=1, encoding=encoding, errors="backslashreplace")
    with open(os.devnull, "w") as null_device:
        os.dup2(null_device.fileno(), _STDERR_DESCRIPTOR)


def _trim_overheads() -> None:
    """Tune the garbage collector, OpenCV's threads and malloc for speed.

    These settings hold for the whole process, so the library leaves them to its caller.
    """
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)  # The collections at exit then pass over all existing objects.
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")  # Its threads would spin against the codec's.

    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Clearing fresh pages for every temporary array would take an eighth of the time.
        mallopt(_M_MMAP_THRESHOLD, _MMAP_THRESHOLD_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _TRIM_THRESHOLD_BYTES)
        mallopt(_M_ARENA_MAX, max(1, len(os.sched_getaffinity(0)) // _CORES_PER_ARENA))


def main() -> NoReturn:
    """Run the command that ``sys.argv`` names, and exit with its status.

    Wrong usage is reported here and not by click, so that it takes one line and obeys ``--json``.
    """
    if "--debug" not in sys.argv:
        _mute_native_code()
    _trim_overheads()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up as after Ctrl-C.

    try:
        sys.exit(cli.main(prog_name="lrat-video", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(_USAGE_ERROR_STATUS)
    except click.UsageError as error:
        command_path = error.ctx.command_path if error.ctx else "lrat-video"
        message = f"{' '.join(error.format_message().split())} See '{command_path} --help'."
        click.echo(f"Error: {message}", err=True)
        if "--json" in sys.argv:
            click.echo(json.dumps({"error": message}))
        sys.exit(_USAGE_ERROR_STATUS)
    except click.Abort:
        sys.exit(1)
