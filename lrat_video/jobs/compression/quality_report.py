"""``compress --report``: decode the file just written, and show it beside its input.

This reads both clips once. It measures each frame's PSNR, takes close-ups of the worst places, and writes a
side-by-side video of the frames around the worst cell (the 16x16 square with the largest error). The worst
moving object is found here, but the worst cell and the worst frame are those that the encoder recorded.
``report/compression_page.py`` then makes the page. ``jobs/compress.py`` calls ``open_report_writer``.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2

from ...base.clip import CELL, Frame, Region
from ...base.files import staged_outputs
from ...base.planes import luma
from ...base.progress import Progress
from ...codec.container.reader import Container
from ...codec.decode.player import play
from ...codec.decode.tile_maps import tile_maps
from ...codec.format.colour import to_pixels
from ...media.read.joined import JoinedSource
from ...media.write import drawing
from ...report import metrics
from ...report.metrics import WorstObjectFinder
from ...report.results.files import CompressResult

_VIDEO_NAME = "comparison.mp4"
_PAGE_NAME = "report.html"
# All that a report writes in its folder.
REPORT_FILES = [_VIDEO_NAME, "report.json", _PAGE_NAME]

# The most frames in the side-by-side video.
_VIDEO_FRAMES = 250
# Each of its panels is resized so that its longer side has at most this many pixels.
_PANEL_PIXELS = 480
# Its x264 constant rate factor. A lower one makes a larger and truer video.
_VIDEO_CRF = 20
# The order of the close-ups on the page.
_CLOSEUP_ORDER = ("object", "cell", "frame")


@contextmanager
def open_report_writer(
    folder: Path | None, force: bool, inputs: list[Path]
) -> Iterator[Callable[[CompressResult, JoinedSource, Path, Progress], None]]:
    """Check that the report's files may be written, and yield the function that writes them after encoding.

    That function also adds the page's path to the result. With no folder, it does nothing. The files appear
    in the folder when the block ends.
    """
    if folder is None:
        yield lambda *arguments: None
        return

    with staged_outputs(folder, REPORT_FILES, force, inputs) as stage:

        def write(result: CompressResult, source: JoinedSource, path: Path, progress: Progress) -> None:
            result["report"] = str(folder / _PAGE_NAME)
            _write_report(stage, result, source, Container(path), progress)

        yield write


def _write_report(
    folder: Path, result: CompressResult, source: JoinedSource, container: Container, progress: Progress
) -> None:
    """Compare each decoded frame with the input's, and write the video and the page."""
    from ...media.write.video import write_video
    from ...report.compression_page import Closeup, write_compression_page

    clip = source.format
    frame_count = result["frames"]
    worst_cell = result["worst_cell"]
    assert worst_cell  # Only format 1 has none.
    full_frame = Region(0, 0, clip.width, clip.height)
    decoded_frames = play(container, range(frame_count), full_frame, as_planes=True)

    video_start = max(0, min(worst_cell["frame"] - _VIDEO_FRAMES // 2, frame_count - _VIDEO_FRAMES))
    video_span = range(video_start, min(video_start + _VIDEO_FRAMES, frame_count))
    frame_psnrs: list[float] = []
    closeups: dict[str, Closeup] = {}
    object_finder = WorstObjectFinder()

    def closeup(caption: str, original: Frame, decoded: Frame, box: Region) -> Closeup:
        original_pixels = to_pixels(original.planes, clip.colour)
        decoded_pixels = to_pixels(decoded.planes, clip.colour)
        return Closeup(caption, drawing.closeup_png(original_pixels, decoded_pixels, box))

    def measure(number: int, original: Frame, decoded: Frame) -> None:
        """Record a frame's PSNR, and a close-up if it is the worst frame or has the worst cell or object."""
        original_luma = luma(original.planes, clip.colour)
        decoded_luma = luma(decoded.planes, clip.colour)
        squared_error = cv2.norm(original_luma, decoded_luma, cv2.NORM_L2SQR)
        frame_psnrs.append(metrics.psnr(squared_error, original_luma.size))
        progress("Writing the report", number, frame_count)

        worst_object = object_finder.add_frame(original_luma, decoded_luma)
        if worst_object:
            caption = f"The worst moving thing: frame {number}, {worst_object.psnr:.1f} dB."
            closeups["object"] = closeup(caption, original, decoded, worst_object.box)
        if number == worst_cell["frame"]:
            caption = f"The worst cell: frame {number}, {result['worst_cell_psnr']:.1f} dB."
            box = Region(worst_cell["x"], worst_cell["y"], CELL, CELL)
            closeups["cell"] = closeup(caption, original, decoded, box)
        if number == result["worst_frame"]:
            closeups["frame"] = closeup(f"The worst frame, number {number}.", original, decoded, full_frame)

    def video_frames() -> Iterator[Frame]:
        """Yield the side-by-side video. As it is written, every frame of the clip is measured."""
        start_time = 0
        for number, (original, decoded) in enumerate(zip(source, decoded_frames, strict=True)):
            measure(number, original, decoded)
            if number == video_span.start:
                start_time = decoded.time
            if number in video_span:
                left = drawing.resize_to_fit(to_pixels(original.planes, clip.colour), _PANEL_PIXELS)
                right = drawing.resize_to_fit(to_pixels(decoded.planes, clip.colour), _PANEL_PIXELS)
                yield Frame(
                    [drawing.comparison_panels(left, right)], decoded.time - start_time, decoded.duration
                )

    write_video(folder / _VIDEO_NAME, video_frames(), clip, crf=_VIDEO_CRF)
    ordered_closeups = [closeups[subject] for subject in _CLOSEUP_ORDER if subject in closeups]
    maps = tile_maps(container)
    write_compression_page(
        folder,
        result,
        video_span,
        frame_psnrs,
        ordered_closeups,
        maps.ranks,
        maps.bytes_per_cell,
        maps.object_share,
    )
