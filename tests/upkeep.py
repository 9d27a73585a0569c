"""Helpers for the tests of unattended archives: recordings by the day, and commands as cron runs them."""

import datetime as dt
import json
from pathlib import Path

from click.testing import CliRunner

from lrat_video.base.times import SECONDS_PER_DAY
from lrat_video.cli.main import cli
from tests.recordings import LONG_AGO, segment, stored_codes

# The frames of each recording of ``record``.
FRAMES = 2


def date_of(day):
    """Return the moment, in UTC, so many days after ``LONG_AGO``."""
    return dt.datetime.fromtimestamp(LONG_AGO + day * SECONDS_PER_DAY, dt.UTC)


def record(day, camera="gate", layout="{camera}/%Y-%m-%d/%H-%M-%S.mp4", number=None):
    """Write a day's recording into ``rec``, and return its path. Its frames show ``number``, or the day."""
    first_code = FRAMES * (day if number is None else number)
    path = Path("rec", date_of(day).strftime(layout.format(camera=camera)))
    return str(segment(path, range(first_code, first_code + FRAMES), modified=date_of(day).timestamp() + 1))


def stored_numbers(folder="arc"):
    """Return the sorted numbers, or days, of the recordings of ``record`` that an archive holds."""
    return [code // FRAMES for code in stored_codes(folder)[::FRAMES]]


def quietly(*arguments):
    """Run a command with --quiet, and return its exit status and the lines that it printed."""
    result = CliRunner().invoke(cli, [*map(str, arguments), "--quiet"], catch_exceptions=False)
    return result.exit_code, result.output.splitlines()


def printed(*arguments):
    """Run a command that succeeds, and return what it printed."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def log_rows(name, archive="arc"):
    """Return the rows of the archive's log of this name: "deleted" or "pruned"."""
    paths = sorted(Path(archive, "lrat-records", name).glob("*.jsonl"))
    return [json.loads(line) for path in paths for line in path.read_text().splitlines()]
