"""``compress --report``: decode the file just written, and show it beside its input."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2

from ..base.clip import Frame, Region
from ..base.files import staged
from ..base.planes import luma
from ..base.progress import Progress
from ..codec.container.reader import Container
from ..codec.decode.maps import tile_maps
from ..codec.decode.player import play
from ..codec.format.colour import to_pixels
from ..codec.format.limits import CELL
from ..media import pictures
from ..media.joined import Joined
from ..report import metrics
from ..report.results.files import (
    Compressed,
)
from ..report.worst_object import WorstObject

FILES = ["comparison.mp4", "report.json", "report.html"]
_VIDEO_FRAMES, _PANEL = 250, 480


@contextmanager
def reporting(
    folder: Path | None, force: bool, inputs: list[Path]
) -> Iterator[Callable[[Compressed, Joined, Path, Progress], None]]:
    """Claim the folder before the long work, and yield the function that fills it."""
    if folder is None:
        yield lambda *arguments: None
        return
    with staged(folder, FILES, force, inputs) as stage:

        def write(result: Compressed, source: Joined, path: Path, progress: Progress) -> None:
            result["report"] = str(folder / FILES[-1])
            _write(stage, result, source, Container(path), progress)

        yield write


def _write(
    folder: Path, result: Compressed, source: Joined, container: Container, progress: Progress
) -> None:
    from ..media.writer import write_video
    from ..report.compression import Closeup, write_compression

    clip, count, cell = source.format, result["frames"], result["worst_cell"]
    assert cell  # Only format 1 has none.
    whole = Region(0, 0, clip.width, clip.height)
    decoded = play(container, range(count), whole, as_planes=True)
    shown = range(count)[max(0, min(cell["frame"] - _VIDEO_FRAMES // 2, count - _VIDEO_FRAMES)) :][
        :_VIDEO_FRAMES
    ]
    qualities, closeups, worst = [], {}, WorstObject()

    def closeup(caption: str, pair: tuple[Frame, Frame], box: Region) -> Closeup:
        original, result = (to_pixels(frame.planes, clip.colour) for frame in pair)
        return Closeup(caption, pictures.closeup(original, result, box))

    def panels() -> Iterator[Frame]:
        origin = 0
        for number, pair in enumerate(zip(source, decoded, strict=True)):
            lumas = [luma(frame.planes, clip.colour) for frame in pair]
            qualities.append(metrics.psnr(cv2.norm(lumas[0], lumas[1], cv2.NORM_L2SQR), lumas[0].size))
            progress("Writing the report", number, count)
            if found := worst.look(*lumas):
                closeups[0] = closeup(
                    f"The worst moving thing: frame {number}, {found.psnr:.1f} dB.", pair, found.box
                )
            if number == cell["frame"]:
                text = f"The worst cell: frame {number}, {result['worst_cell_psnr']:.1f} dB."
                closeups[1] = closeup(text, pair, Region(cell["x"], cell["y"], CELL, CELL))
            if number == result["worst_frame"]:
                closeups[2] = closeup(f"The worst frame, number {number}.", pair, whole)
            if number in shown:
                origin = pair[1].time if number == shown.start else origin
                left, right = (
                    pictures.fitted(to_pixels(frame.planes, clip.colour), _PANEL) for frame in pair
                )
                yield Frame([pictures.against(left, right)], pair[1].time - origin, pair[1].duration)

    write_video(folder / FILES[0], panels(), clip, crf=20)
    stills = [closeups[key] for key in sorted(closeups)]
    write_compression(folder, result, shown, qualities, stills, *tile_maps(container))
