"""What a .lrat file holds, and whether it is whole."""

from pathlib import Path

from ..clip import Region
from ..codec.container.reader import Container
from ..progress import Progress, silent
from ..report.tables import Result
from ..workers import Workers
from .facts import file_facts


def info(path: Path, *, verify: bool = False, progress: Progress = silent) -> Result:
    """``verify`` checks every checksum and decodes every chunk."""
    container = Container(path, salvage=verify)
    result: Result = {"file": str(path)} | file_facts(container)
    if not verify:
        return result
    from ..codec.decode.player import Player

    with Workers() as workers:
        player = Player(container, workers, salvage=True)
        for _ in player.decoded(range(container.length), Region(0, 0, result["width"], result["height"])):
            progress("Verifying", player.played[-1].span.stop, container.length)
    damaged = [[gap.start, gap.stop - 1] for gap in container.gaps(player.played)]
    return result | {
        "damaged_frames": damaged,
        "end_lost": container.total is None,
        "faults": container.faults,
        "failed": bool(damaged or container.faults),
    }
