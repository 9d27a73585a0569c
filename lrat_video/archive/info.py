"""The command ``info``: describe a .lrat file or a tree of them, verify it, and check it against originals.

``cli/codec.py`` calls it. This module loops over the files and adds up their rows. ``jobs/info.py`` makes
each file's row, and with ``--against``, ``verify/against.py`` compares the files with their *originals*, the
recorder's files. The JSON key ``kept`` then lists the originals that are safe to *delete*, because the .lrat
files keep their footage.

``info`` is not quite read-only. If the path that the user named is an archive with a catalogue, or lies in
one, damage that opening or verifying a file shows is recorded in that catalogue, so that ``archive`` no
longer trusts the file. Verifying a file and finding it whole clears such a record.
"""

import logging
from collections.abc import Collection
from pathlib import Path

from ..base.errors import DamagedFileError, InputError, LratError, errors_naming_file, explain
from ..base.losses import LossKind
from ..base.progress import Progress, no_progress
from ..base.walker import require_lrat_files
from ..jobs.info import file_info
from ..report.file_tables import ranges_text
from ..report.results.files import InfoFailure, InfoResult, InfoTreeResult
from .catalogue.catalogue import record_verification

log = logging.getLogger(__name__)


def info(
    path: Path,
    *,
    verify: bool = False,
    against: Path | None = None,
    accepted_losses: Collection[LossKind] = (),
    follow_links: bool = False,
    progress: Progress = no_progress,
) -> InfoResult | InfoTreeResult:
    """Describe a .lrat file, or a tree of them. Returns what ``lrat-video info --json`` prints.

    A file that cannot be read raises an error if it was named by itself. In a tree, it gets a row that fails.

    Args:
        verify: Also check every checksum, and decode every chunk.
        against: An original, or a folder of them. It implies ``verify``. Each row's ``kept`` then lists the
            originals that are safe to delete. A row is ``failed`` if its file is damaged, and also if
            one of its originals is there but is not safe to delete, or has been replaced by another file.
        accepted_losses: The kinds of loss despite which an original is safe to delete (``--drop``).
        follow_links: Also take the originals behind links that lead out of ``against``.
    """
    if against and not against.exists():
        raise InputError(
            f"{against} does not exist; pass --against the originals, or the folder that holds them."
        )

    verify = verify or against is not None
    files = require_lrat_files(path)
    rows: list[InfoResult | InfoFailure] = []
    # What to tell the catalogue: a sentence for each damaged file, and None for each that was verified whole.
    # A file that was only described, and showed no damage, has no entry.
    damage: dict[Path, str | None] = {}
    for file in files:
        try:
            with errors_naming_file(file):
                rows.append(file_info(file, verify, path, progress))
        except LratError as error:
            if isinstance(error, DamagedFileError):
                damage[file] = explain(error)
            if not path.is_dir():
                record_verification(path.parent, damage)
                raise
            log.error("%s", explain(error))
            rows.append({"file": str(file), "error": explain(error), "failed": True})

    readable = [row for row in rows if "error" not in row]
    if verify:
        causes = {Path(row["file"]): _damage_of(row) for row in readable}
        for cause in filter(None, causes.values()):
            log.error("%s", cause)
        damage |= causes
    record_verification(path if path.is_dir() else path.parent, damage)

    if against:
        _add_originals_checks(path, readable, against, accepted_losses, follow_links, progress)
    if not path.is_dir():
        return readable[0]

    result: InfoTreeResult = {
        "files": rows,
        "bytes": sum(row["bytes"] for row in readable),
        "input_bytes": sum(row["input_bytes"] for row in readable),
        "frames": sum(row["frames"] for row in readable),
        "duration": sum(row["duration"] for row in readable),
        "failed": sum(row.get("failed", False) for row in rows),
    }
    if against:
        # "kept" is the public name for the originals that are safe to delete.
        result["kept"] = [name for row in readable for name in row["kept"]]
    return result


def _damage_of(row: InfoResult) -> str | None:
    """Return a sentence that names a verified file and its damage, or None if it is whole."""
    if not row["failed"]:
        return None
    causes = list(row["faults"])
    if row["damaged_frames"]:
        causes.insert(0, f"frames {ranges_text(row['damaged_frames'])} are lost")
    return f"{row['file']} is damaged: {'; '.join(causes)}. decompress --salvage recovers what is intact."


def _add_originals_checks(
    path: Path,
    rows: list[InfoResult],
    against: Path,
    accepted_losses: Collection[LossKind],
    follow_links: bool,
    progress: Progress,
) -> None:
    """Add to each file's row which of its originals are safe to delete (``kept``), differ, or are absent.

    So far a row is ``failed`` only if its file is damaged. It stays so, and any other row becomes ``failed``
    if its originals differ. An absent original is no failure.
    """
    # This loads Numba, which a plain ``info`` does without.
    from .verify.against import OriginalsCheck, check_against

    undamaged = [Path(row["file"]) for row in rows if not row["failed"]]
    checks = check_against(path, undamaged, against, accepted_losses, follow_links, progress)
    for row in rows:
        is_damaged = row["failed"]
        if is_damaged:
            check = OriginalsCheck(differences=["The file is damaged."])
        else:
            check = checks[Path(row["file"])]
        row.update(
            {
                "kept": check.safe_to_delete,
                "differences": check.differences,
                "absent": check.absent,
                "failed": is_damaged or bool(check.differences),
            }
        )
