"""The table of text in which results are shown, the wording of sizes and times, and a CSV writer.

The other modules of this package build tables. ``cli/terminal.py`` prints them, and ``page.py`` puts them
on HTML pages.
"""

import csv
import datetime as dt
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


class Table(NamedTuple):
    """A table of text, with a title above it.

    Attributes:
        header: The columns' names. It is empty for a table of names and values.
        remarks: Sentences that go below the table.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    remarks: list[str]


def size_text(byte_count: float) -> str:
    """Return a size such as "1.5 MB", in powers of 1000."""
    for unit, unit_bytes in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if byte_count >= unit_bytes:
            return f"{byte_count / unit_bytes:.1f} {unit}"
    return f"{byte_count:.0f} B"


def duration_text(seconds: float) -> str:
    """Return a duration such as "2.5 hours", in the largest unit of which there are at least two."""
    for unit, unit_seconds in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit_seconds:
            return f"{seconds / unit_seconds:.1f} {unit}"
    return f"{seconds:.1f} s"


def count_text(number: int, noun: str) -> str:
    """Return a count such as "1 file" or "1,200 files"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def frames_text(count: int) -> str:
    """Return a count such as "1 frame" or "1200 frames", with no comma in the number."""
    return "1 frame" if count == 1 else f"{count} frames"


def ratio_text(size: int, reference: int) -> str:
    """Return how a size compares with a positive reference, such as "4.2x smaller" or "1.05x LARGER"."""
    if size > reference:
        return f"{size / reference:.2f}x LARGER"
    return f"{reference / max(size, 1):.1f}x smaller"


def timestamp_text(iso: str | None) -> str:
    """Return an ISO 8601 time as "2024-03-05 14:07:30+01:00", or "" for none.

    The offset stays, since without it the hour that clocks repeat would be unclear.
    """
    return dt.datetime.fromisoformat(iso).isoformat(" ", "seconds") if iso else ""


def write_csv(path: Path, columns: list[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Write these keys of each row as a CSV file that is safe to open in a spreadsheet.

    A key that a row lacks gives an empty cell. The file is UTF-8, with a byte order mark.
    """
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(columns)
        for row in rows:
            writer.writerow([_escape_formula(row.get(column, "")) for column in columns])


def _escape_formula(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet might run as a formula, which keeps it text."""
    if isinstance(value, str) and (value.startswith(_FORMULA_STARTS) or value[:1].isspace()):
        return f"'{value}"
    return value
