"""``info`` on a file or a tree, and against the originals."""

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
    """``verify`` checks every checksum and decodes every chunk. ``against`` is where the originals are."""
    if against and not against.exists():
        raise InputError(
            f"{against} does not exist; pass --against the originals, or the folder that holds them."
        )
    paths = require_lrat_files(path)
    rows: list[InfoResult | InfoFailure] = []
    damage: dict[Path, str | None] = {}
    for one in paths:
        try:
            with errors_naming_file(one):
                rows.append(file_info(one, verify, path, progress))
        except LratError as error:
            if isinstance(error, DamagedFileError):
                damage[one] = explain(error)
            if not path.is_dir():
                record_verification(path.parent, damage)
                raise
            log.error("%s", explain(error))
            rows.append({"file": str(one), "error": explain(error), "failed": True})
    read = [row for row in rows if "error" not in row]
    if verify:
        causes = {Path(row["file"]): _damage_of(row) for row in read}
        for cause in filter(None, causes.values()):
            log.error("%s", cause)
        damage |= causes
    record_verification(path if path.is_dir() else path.parent, damage)
    if against:
        _add_checks(path, read, against, dropped, follow_links, progress)
    if not path.is_dir():
        return read[0]
    result: InfoTreeResult = {
        "files": rows,
        "bytes": sum(row["bytes"] for row in read),
        "input_bytes": sum(row["input_bytes"] for row in read),
        "frames": sum(row["frames"] for row in read),
        "duration": sum(row["duration"] for row in read),
        "failed": sum(row.get("failed", False) for row in rows),
    }
    if against:
        result["kept"] = [name for row in read for name in row["kept"]]
    return result


def _damage_of(row: InfoResult) -> str | None:
    """Return a sentence that names a verified file and its damage, or None if it is whole."""
    if not row["failed"]:
        return None
    causes = list(row["faults"])
    if row["damaged_frames"]:
        causes.insert(0, f"frames {ranges_text(row['damaged_frames'])} are lost")
    return f"{row['file']} is damaged: {'; '.join(causes)}. decompress --salvage recovers what is intact."


def _add_checks(
    path: Path,
    rows: list[InfoResult],
    against: Path,
    dropped: Collection[LossKind],
    follow_links: bool,
    progress: Progress,
) -> None:
    from .verify.against import OriginalsCheck, check_against

    whole = [Path(row["file"]) for row in rows if not row["failed"]]
    checks = check_against(path, whole, against, dropped, follow_links, progress)
    for row in rows:
        check = OriginalsCheck([], ["The file is damaged."]) if row["failed"] else checks[Path(row["file"])]
        row.update(
            {
                "kept": check.deletable,
                "differences": check.differences,
                "absent": check.absent,
                "failed": bool(check.differences),
            }
        )
