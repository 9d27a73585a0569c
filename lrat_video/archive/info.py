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
from ..report.tables import Result

log = logging.getLogger(__name__)


def info(
    path: Path, *, verify: bool = False, against: Path | None = None, progress: Progress = silent
) -> Result:
    """``verify`` checks every checksum and decodes every chunk. ``against`` is where the originals are."""
    if against and not against.exists():
        raise InputError(
            f"{against} does not exist; pass --against the originals, or the folder that holds them."
        )
    if not path.is_dir():
        return _one(path, path.parent, verify, against, progress)
    if not (paths := lrat_files(path)):
        raise InputError(f"{path} holds no .lrat files; check the path.")
    rows = []
    for one in paths:
        try:
            rows.append(_one(one, path, verify, against, progress))
        except LratError as error:
            log.error("%s", explain(error))
            rows.append({"file": str(one), "error": explain(error), "failed": True})
    totals = {
        key: sum(row.get(key, 0) for row in rows)
        for key in ("bytes", "input_bytes", "frames", "duration", "failed")
    }
    return (
        {"files": rows}
        | totals
        | ({"kept": [name for row in rows for name in row.get("kept", [])]} if against else {})
    )


def _one(path: Path, root: Path, verify: bool, against: Path | None, progress: Progress) -> Result:
    container = Container(path, salvage=verify)
    result: Result = {"file": str(path)} | file_facts(container)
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
