"""Word the result of ``shrink``, which encodes videos again to make them smaller, for the terminal.

A run of one video that did not fail gets a line or two, and any other run a table. To *leave* a video is to
skip it, so that it stays as it is. ``results/files.py`` explains the keys.
"""

import os
from collections import defaultdict

from ..base.errors import first_and_more
from .results.files import ShrinkResult, ShrinkRow
from .tables import Table, count_text, size_text

# A tree's table has a row for each folder, or if there are more folders than this, for folders higher up.
_MAX_FOLDER_ROWS = 20
# At most this many different reasons to leave a file are printed.
_MAX_REASONS = 10


def describe_shrink(result: ShrinkResult) -> list[Table | str]:
    """Return what is printed for a run."""
    rows = result["files"]
    if len(rows) == 1 and rows[0]["status"] != "failed":
        return [*_describe_file(rows[0])]

    title = "Estimated from samples; nothing was written" if result["dry_run"] else "Savings"
    lines = [_table_row(folder or ".", members) for folder, members in _by_folder(rows).items()]
    if len(lines) > 1:
        lines.append(_table_row("All", rows))
    remarks = _reason_lines(rows)
    without_result = sum(row["output"] is None for row in rows)
    if without_result and not result["in_place"] and not result["dry_run"]:
        remarks.append(
            f"The output folder has no copy of {count_text(without_result, 'file')}. Keep those originals."
        )
    return [Table(title, ["Folder", "Files", "Shrunk", "Before", "After", "Saved"], lines, remarks)]


def _describe_file(row: ShrinkRow) -> list[str]:
    """Return the lines for a run of one video."""
    if row["status"] == "skipped":
        return [f"{row['input']} is left as it is. {row['reason']}"]
    share = row["bytes"] / row["input_bytes"]
    sizes = f"{size_text(row['bytes'])}, {share:.1%} of {size_text(row['input_bytes'])}"
    if row["status"] == "estimated":
        return [f"{row['input']} would take about {sizes}. Nothing was written."]
    objects = (
        "nothing was taken for moving"
        if row["object_psnr"] is None
        else f"what was taken for moving is at {row['object_psnr']:.1f} dB"
    )
    return [
        f"{row['output']}: {sizes}.",
        f"Read back: {objects}, and the worst cell at {row['worst_cell_psnr']:.1f} dB.",
    ]


def _by_folder(rows: list[ShrinkRow]) -> dict[str, list[ShrinkRow]]:
    """Group the rows by their folders, cut to the greatest depth at which there are few enough."""
    folders = [os.path.dirname(row["input"]).split(os.sep) for row in rows]
    groups: dict[str, list[ShrinkRow]] = defaultdict(list)
    for depth in range(max(map(len, folders)), -1, -1):
        groups.clear()
        for row, parts in zip(rows, folders, strict=True):
            groups[os.sep.join(parts[:depth])].append(row)
        if len(groups) <= _MAX_FOLDER_ROWS:
            break
    return groups


def _table_row(name: str, rows: list[ShrinkRow]) -> list[str]:
    before = sum(row["input_bytes"] for row in rows)
    after = sum(row["bytes"] for row in rows)
    shrunk = sum(row["status"] in ("shrunk", "estimated") for row in rows)
    saved = f"{1 - after / before:.0%}" if before else ""
    return [name, f"{len(rows):,}", f"{shrunk:,}", size_text(before), size_text(after), saved]


def _reason_lines(rows: list[ShrinkRow]) -> list[str]:
    """Return a line for each of the commonest reasons to leave a file, and one that counts the failures."""
    paths_by_reason = defaultdict(list)
    for row in rows:
        if row["status"] == "skipped":
            paths_by_reason[row["reason"]].append(row["input"])
    reasons = sorted(paths_by_reason, key=lambda reason: -len(paths_by_reason[reason]))
    lines = [f"Left {first_and_more(paths_by_reason[reason])}: {reason}" for reason in reasons[:_MAX_REASONS]]
    if others := sum(len(paths_by_reason[reason]) for reason in reasons[_MAX_REASONS:]):
        lines.append(f"Left {count_text(others, 'file')} for other reasons, which --json gives.")
    if failures := sum(row["status"] == "failed" for row in rows):
        lines.append(f"{count_text(failures, 'file')} failed, and stayed as before.")
    return lines
