"""``info`` on a file or a tree, and against the originals."""

import logging
from collections.abc import Collection
from pathlib import Path

from ..base.errors import InputError, LratError, explain, naming
from ..base.losses import Loss
from ..base.progress import Progress, silent
from ..base.trees import some_lrat_files
from ..jobs.info import file_info
from ..report.results.files import Info, NoInfo, TreeInfo

log = logging.getLogger(__name__)


def info(
    path: Path,
    *,
    verify: bool = False,
    against: Path | None = None,
    dropped: Collection[Loss] = (),
    follow_links: bool = False,
    progress: Progress = silent,
) -> Info | TreeInfo:
    """``verify`` checks every checksum and decodes every chunk. ``against`` is where the originals are."""
    if against and not against.exists():
        raise InputError(
            f"{against} does not exist; pass --against the originals, or the folder that holds them."
        )
    paths = some_lrat_files(path)
    rows: list[Info | NoInfo] = []
    for one in paths:
        try:
            with naming(one):
                rows.append(file_info(one, verify, path, progress))
        except LratError as error:
            if not path.is_dir():
                raise
            log.error("%s", explain(error))
            rows.append({"file": str(one), "error": explain(error), "failed": True})
    read = [row for row in rows if "error" not in row]
    if against:
        _add_checks(path, read, against, dropped, follow_links, progress)
    if not path.is_dir():
        return read[0]
    result: TreeInfo = {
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


def _add_checks(
    path: Path,
    rows: list[Info],
    against: Path,
    dropped: Collection[Loss],
    follow_links: bool,
    progress: Progress,
) -> None:
    from .against import Check, check_against

    whole = [Path(row["file"]) for row in rows if not row["failed"]]
    checks = check_against(path, whole, against, dropped, follow_links, progress)
    for row in rows:
        check = Check([], ["The file is damaged."]) if row["failed"] else checks[Path(row["file"])]
        row.update(
            {
                "kept": check.kept,
                "differences": check.differences,
                "absent": check.absent,
                "failed": bool(check.differences),
            }
        )
