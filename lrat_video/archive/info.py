"""The command ``info``: describe a .lrat file or a tree of them, verify it, and check it against originals.

``cli/codec.py`` calls it. ``jobs/info.py`` describes each file, and ``verify/against.py`` compares the files
with the recorder's originals. Damage that opening or verifying a file shows is recorded in the archive's
catalogue, if it has one, so that ``archive`` lists nothing for deletion on the strength of that file. A file
that is verified whole again is cleared there.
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
    dropped: Collection[LossKind] = (),
    follow_links: bool = False,
    progress: Progress = no_progress,
) -> InfoResult | InfoTreeResult:
    """Describe a .lrat file, or a tree of them. Returns what ``lrat-video info --json`` prints.

    A file that cannot be read raises an error if it was named by itself. In a tree, it gets a row that fails.

    Args:
        verify: Also check every checksum, and decode every chunk.
        against: An original, or a folder of them. It implies ``verify``. Each row's ``kept`` then has those
            that are safe to delete, and a row fails if one of its originals is there but must stay.
        dropped: The kinds of loss that do not keep an original from being safe to delete (``--drop``).
        follow_links: Also take the originals behind links that lead out of ``against``.
    """
    if against and not against.exists():
        raise InputError(
            f"{against} does not exist; pass --against the originals, or the folder that holds them."
        )

    verify = verify or against is not None
    files = require_lrat_files(path)
    rows: list[InfoResult | InfoFailure] = []
    # What is wrong with each damaged file. None marks a file that was verified and is whole.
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
        _add_originals_checks(path, readable, against, dropped, follow_links, progress)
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
    """Add to each file's row which of its originals are safe to delete, differ, or are absent."""
    # This loads Numba, which a plain ``info`` does without.
    from .verify.against import OriginalsCheck, check_against

    undamaged = [Path(row["file"]) for row in rows if not row["failed"]]
    checks = check_against(path, undamaged, against, accepted_losses, follow_links, progress)
    for row in rows:
        if row["failed"]:
            check = OriginalsCheck(differences=["The file is damaged."])
        else:
            check = checks[Path(row["file"])]
        row.update(
            {
                "kept": check.safe_to_delete,
                "differences": check.differences,
                "absent": check.absent,
                "failed": bool(check.differences),
            }
        )
