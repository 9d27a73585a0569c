"""The commands that find and show what happened in footage: detect, search, synopsis and view.

The first three call a *job*, the function in ``finding/`` that does the work, and ``job_command`` prints its
result. ``view`` has no result: it runs the web server of ``viewer/`` until it is interrupted. A command's
docstring is its ``--help``. Jobs are imported inside the commands, to keep ``--help`` quick.
"""

import functools
import json
import threading
import webbrowser
from pathlib import Path
from typing import Any

import click

from ..base.errors import errors_naming_file
from ..report.event_tables import events_table, synopsis_text
from ..report.results.events import DetectResult, SearchResult, SynopsisResult
from ..report.tables import Table
from .options import DURATION, FOLDER, PATH, REGION, CommandFunction, frame_selection_options, period_options
from .terminal import common_options, job_command, show_messages_and_errors

# Rows of events that are printed on the terminal. --json gives all.
_MAX_PRINTED_ROWS = 200


def _describe_events(result: SearchResult | DetectResult) -> list[Table | str]:
    """Return the table of events, cut short if it is long, and the paths of any masks and report."""
    table = events_table(result)
    if len(table.rows) > _MAX_PRINTED_ROWS:
        table.remarks.insert(0, f"The first {_MAX_PRINTED_ROWS} are shown; --json gives all.")
        del table.rows[_MAX_PRINTED_ROWS:]

    outputs = {"Masks": result.get("masks"), "Report": result.get("report")}
    output_lines = [f"{label}: {path}" for label, path in outputs.items() if path]
    return [table, *output_lines]


@click.command(short_help="Find what moves: masks, an overlay video and events.")
@click.argument("input_name", metavar="INPUT")
@click.option("-o", "--output", type=FOLDER, metavar="DIR", help="Write the overlay video and a page here.")
@click.option(
    "--masks", type=PATH, metavar="OUT.npy|DIR", help="Write each frame's mask, as one array or as PNG files."
)
@frame_selection_options
@job_command(_describe_events)
def detect(input_name: str, output: Path | None, **options: Any) -> DetectResult:
    """Find the moving objects in each frame of one clip.

    \b
      lrat-video detect gate.mp4 -o gate-objects
      lrat-video detect gate.lrat --masks masks.npy

    INPUT is a video, a .lrat, a folder or glob of images, or a .npy.
    """
    from ..finding.detect import run_detect

    with errors_naming_file(input_name):
        return run_detect(input_name, output, **options)


def _filter_options(command: CommandFunction) -> CommandFunction:
    """Add the options that say what to look for. The command gets them as one dict, ``filters``."""

    @click.option("--roi", type=REGION, help="Only when an object is in this region.")
    @click.option("--ignore", type=REGION, multiple=True, help="Not in this region. May be repeated.")
    @click.option("--camera", metavar="NAME", help="Only this camera.")
    @period_options
    @click.option(
        "--min-size",
        type=click.FloatRange(0),
        default=0,
        metavar="PIXELS",
        help="Only objects this wide or high.",
    )
    @click.option("--min-duration", type=DURATION, default="0", help="Only what lasts this long.")
    @functools.wraps(command)
    def wrapper(**options: Any) -> Any:
        names = "roi", "ignore", "camera", "period", "min_size", "min_duration"
        filters = {name: options.pop(name) for name in names}
        return command(filters=filters, **options)

    return wrapper


@click.command(short_help="Find events or objects in an archive, without decoding it.")
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@_filter_options
@click.option("--objects", is_flag=True, help="Give a row for each thing that passed, with its path.")
@click.option("--csv", type=PATH, metavar="FILE", help="Write the rows as a table.")
@click.option("--report", type=FOLDER, metavar="DIR", help="Write a page with a picture of each.")
@click.option("--clips", type=FOLDER, metavar="DIR", help="Write an MP4 of each.")
@job_command(_describe_events)
def search(paths: tuple[Path, ...], filters: dict[str, Any], **options: Any) -> SearchResult:
    """Find when something was there, in .lrat files or trees of them.

    \b
      lrat-video search archive/ --roi 40,20,64,64 --from 22:00 --to 06:00
      lrat-video search archive/ --from 2024-03-05 --min-duration 2s --clips found/
      lrat-video search archive/ --objects --camera gate --ignore 0,0,1280,200 --report found/

    Files from version 0.1, and ordinary videos, are searched by decoding them.
    """
    from ..finding.query import Query
    from ..finding.search import run_search

    return run_search(list(paths), Query.from_arguments(**filters), **options)


@click.command(short_help="Make one short video of all that passed in a long time.")
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, required=True, metavar="OUT.mp4", help="The video to write.")
@_filter_options
@click.option("--length", type=DURATION, help="Last no longer than this, even if objects then overlap.")
@job_command(synopsis_text)
def synopsis(paths: tuple[Path, ...], filters: dict[str, Any], **options: Any) -> SynopsisResult:
    """Show the objects of different times moving through the scene together, each with its time of day.

    \b
      lrat-video synopsis archive/ --camera gate --from 2024-03-05 --to 2024-03-05 -o day.mp4
      lrat-video synopsis archive/ --from 22:00 --to 06:00 --length 1m -o nights.mp4

    It shows what search --objects finds. The video is a composite, and no evidence of who met whom.
    """
    from ..finding.query import Query
    from ..finding.synopsis.api import run_synopsis

    return run_synopsis(list(paths), Query.from_arguments(**filters), **options)


@click.command(short_help="Watch and search an archive in the browser.")
@click.argument("path", type=PATH)
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="[default: any that is free]")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@common_options
def view(path: Path, port: int, host: str, force: bool, as_json: bool, quiet: bool, debug: bool) -> None:
    """Serve a .lrat file or a tree of them, and open the browser. Ctrl-C ends it.

    \b
      lrat-video view archive/

    Nothing is changed. With --json no browser is opened.
    """

    def announce(url: str) -> None:
        if as_json:
            click.echo(json.dumps({"url": url}))
            return
        click.echo(url if quiet else f"Open {url} (Ctrl-C ends it)")
        threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()

    with show_messages_and_errors(as_json, quiet, debug):
        from ..viewer.app import serve

        serve(path, host or "127.0.0.1", port, announce)
