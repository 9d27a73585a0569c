"""``compress --report``: decode the file just written, and show it beside its input."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2

from ...base.clip import Frame, Region
from ...base.files import staged_outputs
from ...base.planes import luma
from ...base.progress import Progress
from ...codec.container.reader import Container
from ...codec.decode.player import play
from ...codec.decode.tile_maps import tile_maps
from ...codec.format.colour import to_pixels
from ...codec.format.limits import CELL
from ...media.read.joined import JoinedSource
from ...media.write import drawing
from ...report import metrics
from ...report.metrics import WorstObjectFinder
from ...report.results.files import CompressResult

REPORT_FILES = ["comparison.mp4", "report.json", "report.html"]
_VIDEO_FRAMES, _PANEL = 250, 480


@contextmanager
def open_report_writer(
    folder: Path | None, force: bool, inputs: list[Path]
) -> Iterator[Callable[[CompressResult, JoinedSource, Path, Progress], None]]:
    """Claim the folder before the long work, and yield the function that fills it."""
    if folder is None:
        yield lambda *arguments: None
        return
    with staged_outputs(folder, REPORT_FILES, force, inputs) as stage:

        def write(result: CompressResult, source: JoinedSource, path: Path, progress: Progress) -> None:
            result["report"] = str(folder / REPORT_FILES[-1])
            _write(stage, result, source, Container(path), progress)

        yield write


def _write(
    folder: Path, result: CompressResult, source: JoinedSource, container: Container, progress: Progress
) -> None:
    from ...media.write.video import write_video
    from ...report.compression_page import Closeup, write_compression_page

    clip, count, cell = source.format, result["frames"], result["worst_cell"]
    assert cell  # Only format 1 has none.
    whole = Region(0, 0, clip.width, clip.height)
    decoded = play(container, range(count), whole, as_planes=True)
    shown = range(count)[max(0, min(cell["frame"] - _VIDEO_FRAMES // 2, count - _VIDEO_FRAMES)) :][
        :_VIDEO_FRAMES
    ]
    qualities, closeups, worst = [], {}, WorstObjectFinder()

    def closeup(caption: str, pair: tuple[Frame, Frame], box: Region) -> Closeup:
        original, result = (to_pixels(frame.planes, clip.colour) for frame in pair)
        return Closeup(caption, drawing.closeup_png(original, result, box))

    def panels() -> Iterator[Frame]:
        origin = 0
        for number, pair in enumerate(zip(source, decoded, strict=True)):
            lumas = [luma(frame.planes, clip.colour) for frame in pair]
            qualities.append(metrics.psnr(cv2.norm(lumas[0], lumas[1], cv2.NORM_L2SQR), lumas[0].size))
            progress("Writing the report", number, count)
            if found := worst.add_frame(*lumas):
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
                    drawing.resize_to_fit(to_pixels(frame.planes, clip.colour), _PANEL) for frame in pair
                )
                yield Frame([drawing.comparison_panels(left, right)], pair[1].time - origin, pair[1].duration)

    write_video(folder / REPORT_FILES[0], panels(), clip, crf=20)
    stills = [closeups[key] for key in sorted(closeups)]
    write_compression_page(folder, result, shown, qualities, stills, *tile_maps(container))
