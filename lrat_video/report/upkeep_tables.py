"""Turn the results of ``status``, ``prune`` and ``pin`` into the tables and the lines to print."""

from .results.upkeep import CameraStatus, PinResult, PinRow, PruneResult, StatusResult
from .tables import Table, count_text, duration_text, size_text, timestamp_text

# Of each camera's gaps, only so many of the longest are named.
_MAX_GAPS_NAMED = 3
# Of the damaged files, and of the vanished ones, only so many are named.
_MAX_FILES_NAMED = 20


def status_lines(result: StatusResult) -> list[Table | str]:
    """Return the table of cameras, and then all else that there is to say."""
    header = ["Camera", "First", "Last", "Gaps", "Size", "A day", "Saving"]
    remarks = [line for camera in result["cameras"] for line in _camera_remarks(camera)]
    title = f"{count_text(len(result['cameras']), 'camera')}, {size_text(result['bytes'])}."
    lines: list[Table | str] = [Table(title, header, list(map(_camera_row, result["cameras"])), remarks)]

    days_left = result["days_left"]
    outlook = "" if days_left is None else f", enough for {days_left:,.0f} days if nothing is pruned"
    lines.append(f"Free: {size_text(result['free_bytes'])}{outlook}.")
    if result["last_run"]:
        lines.append(f"archive last ran at {timestamp_text(result['last_run'])}.")
    lines += [f"Pinned: {_pin_text(pin)}" for pin in result["pins"]]
    for group in result["withheld"]:
        count = f"{count_text(group['files'], 'original')}, {size_text(group['bytes'])}"
        lines.append(f"Withheld: {count}, such as {group['example']}: {group['reason']}")
    for label, files in (("Damaged", result["damaged"]), ("Vanished", result["vanished"])):
        for file in files[:_MAX_FILES_NAMED]:
            has_name = file["text"].startswith(file["file"])
            lines.append(
                f"{label}: {file['text']}" if has_name else f"{label}: {file['file']}: {file['text']}"
            )
        if len(files) > _MAX_FILES_NAMED:
            lines.append(f"{label}: {len(files) - _MAX_FILES_NAMED:,} more, which --json names.")
    return lines + [f"Note: {note}" for note in result["notes"]]


def _camera_row(camera: CameraStatus) -> list[str]:
    gaps = camera["gaps"]
    return [
        camera["camera"],
        timestamp_text(camera["first"]),
        timestamp_text(camera["last"]),
        f"{len(gaps):,}, {duration_text(sum(gap['seconds'] for gap in gaps))}" if gaps else "none",
        size_text(camera["bytes"]),
        size_text(camera["bytes_per_day"]),
        f"{camera['saving']:.0%}",
    ]


def _camera_remarks(camera: CameraStatus) -> list[str]:
    """Return lines on a camera's longest gaps, and on any wrong dates."""
    name = camera["camera"]
    longest = sorted(camera["gaps"], key=lambda gap: -gap["seconds"])[:_MAX_GAPS_NAMED]
    remarks = [
        f"{name} has nothing for {duration_text(gap['seconds'])} from {timestamp_text(gap['from'])}."
        for gap in longest
    ]
    if camera["misdated"]:
        remarks.append(
            f"{name} has {count_text(camera['misdated'], 'file')} with a doubtful date; check its clock."
        )
    return remarks


def prune_lines(result: PruneResult) -> list[Table | str]:
    """Return a line for each file that is removed or thinned, and then the totals."""
    is_dry_run = result["dry_run"]
    removed = "Would remove" if is_dry_run else "Removed"
    thinned = "Would thin" if is_dry_run else "Thinned"
    lines: list[Table | str] = [f"{removed} {path}" for path in result["removed"]]
    lines += [f"{thinned} {path}" for path in result["thinned"]]
    if result["thinned"]:
        lines.append(
            "Thinning keeps only what search finds. Whatever search has missed, and its sound, is lost."
        )
    if result["pinned"]:
        lines.append(f"Pins protect {count_text(len(result['pinned']), 'old file')}.")

    counts = f"{removed} {count_text(len(result['removed']), 'file')}"
    if result["thinned"]:
        counts += f" and {thinned.lower().removeprefix('would ')} {len(result['thinned']):,}"
    totals = (
        f"{counts}, which frees {size_text(result['freed_bytes'])} and leaves {size_text(result['bytes'])}."
    )
    return [*lines, f"{totals} Nothing was changed." if is_dry_run else totals]


def pin_lines(result: PinResult) -> list[Table | str]:
    """Return a line for each pin that was removed, and for each that the archive has."""
    lines: list[Table | str] = [f"Removed: {_pin_text(pin)}" for pin in result["removed"]]
    lines += [
        f"{'Added' if pin in result['added'] else 'Pinned'}: {_pin_text(pin)}" for pin in result["pins"]
    ]
    return lines if result["pins"] else [*lines, "Nothing is pinned."]


def _pin_text(pin: PinRow) -> str:
    text = f"{pin['camera']} from {timestamp_text(pin['from'])} to {timestamp_text(pin['to'])}"
    return f"{text}: {pin['note']}" if pin["note"] else text
