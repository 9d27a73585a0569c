"""What a .lrat file, or a tree of them, holds, and whether it is whole."""

import logging
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from ..base.clip import Frame, Region
from ..base.errors import InputError, LratError, explain
from ..base.progress import Progress, silent
from ..base.trees import lrat_files
from ..base.workers import Workers
from ..codec.container.reader import Container
from ..jobs.facts import file_facts
from ..report.results.files import (
    Info,
    NoInfo,
    TreeInfo,
)

log = logging.getLogger(__name__)


def info(
    path: Path, *, verify: bool = False, against: Path | None = None, progress: Progress = silent
) -> Info | TreeInfo:
    """``verify`` checks every checksum and decodes every chunk. ``against`` is where the originals are."""
    if against and not against.exists():
        raise InputError(
            f"{against} does not exist; pass --against the originals, or the folder that holds them."
        )
    if not path.is_dir():
        return _one(path, path.parent, verify, against, progress)
    if not (paths := lrat_files(path)):
        raise InputError(f"{path} holds no .lrat files; check the path.")
    rows: list[Info | NoInfo] = []
    for one in paths:
        try:
            rows.append(_one(one, path, verify, against, progress))
        except LratError as error:
            log.error("%s", explain(error))
            rows.append({"file": str(one), "error": explain(error), "failed": True})
    read = [row for row in rows if "error" not in row]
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


def _one(path: Path, root: Path, verify: bool, against: Path | None, progress: Progress) -> Info:
    container = Container(path, salvage=verify)
    result: Info = {"file": str(path), **file_facts(container)}
    if not verify:
        return result
    from ..codec.decode.player import Player
    from .checking import Check, check_against

    with Workers() as workers:
        player, check = Player(container, workers, salvage=True), Check([], [], False)

        def decoded() -> Iterator[Frame]:
            for frame in player.frames(
                range(container.length), Region(0, 0, result["width"], result["height"]), True
            ):
                progress(f"Verifying {path.name}", player.played[-1].span.stop, container.length)
                yield frame

        frames = decoded()
        if against:
            check = check_against(container, frames, against, path.relative_to(root))
        deque(frames, 0)
    damaged = [[gap.start, gap.stop - 1] for gap in container.gaps(player.played)]
    is_damaged = bool(damaged or container.faults)
    result |= {"damaged_frames": damaged, "end_lost": container.total is None, "faults": container.faults}
    if against:
        result |= {"kept": [] if is_damaged else check.kept, "differences": check.differences}
    return result | {"failed": is_damaged or check.failed}
