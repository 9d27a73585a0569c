"""What a .lrat file holds, and whether it is whole."""

from pathlib import Path

from ..base.clip import Region
from ..base.progress import Progress, no_progress
from ..base.workers import Workers
from ..codec.container.reader import Container
from ..report.results.files import InfoResult
from .facts import file_facts


def file_info(
    path: Path, verify: bool, tree: Path | None = None, progress: Progress = no_progress
) -> InfoResult:
    container = Container(path, salvage=verify)
    result: InfoResult = {"file": str(path), **file_facts(container, tree)}
    if not verify:
        return result
    from ..codec.decode.player import Player

    with Workers() as workers:
        player = Player(container, workers, salvage=True)
        for _ in player.decode_chunks(
            range(container.frame_count), Region(0, 0, result["width"], result["height"])
        ):
            progress(f"Verifying {path.name}", player.played[-1].span.stop, container.frame_count)
    damaged = [[gap.start, gap.stop - 1] for gap in container.missing_frames(player.played)]
    return {
        **result,
        "damaged_frames": damaged,
        "end_lost": container.declared_frames is None,
        "faults": container.faults,
        "failed": bool(damaged or container.faults),
    }
