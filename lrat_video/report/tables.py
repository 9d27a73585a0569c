"""Results as tables of text, shared by the terminal and the pages."""

import csv
import datetime as dt
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple


class Table(NamedTuple):
    """``header`` is empty for a table of names and values."""

    title: str
    header: list[str]
    rows: list[list[str]]
    remarks: list[str]


def size_text(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count:.0f} B"


def duration_text(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def count_text(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def frames_text(count: int) -> str:
    return "1 frame" if count == 1 else f"{count} frames"


def ratio_text(size: int, reference: int) -> str:
    if size > reference:
        return f"{size / reference:.2f}x LARGER"
    return f"{reference / max(size, 1):.1f}x smaller"


def _as_text(value: object) -> object:
    """A spreadsheet runs a cell that starts like a formula; a leading apostrophe keeps it text."""
    risky = isinstance(value, str) and (value.lstrip().startswith(tuple("=+-@")) or value[:1].isspace())
    return f"'{value}" if risky else value


def write_csv(path: Path, columns: list[str], rows: Iterable[Mapping[str, object]]) -> None:
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(columns)
        writer.writerows([_as_text(row.get(column, "")) for column in columns] for row in rows)


def timestamp_text(iso: str | None) -> str:
    """With its offset, without which the hour that clocks repeat would be unclear."""
    return dt.datetime.fromisoformat(iso).isoformat(" ", "seconds") if iso else ""
