"""``compress --report``: decode the file just written, and show it beside its input.

This reads both clips once. It measures each frame's PSNR, takes close-ups (``report_subjects.py``), and
writes a side-by-side video of the frames around the largest passer. The worst cell, a 16x16 square, is the
one that the encoder recorded. ``report/compression_page.py`` then makes the page. ``jobs/compress.py`` calls
``open_report_writer``.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import cv2

from ...base.clip import CELL, ClipFormat, Frame, Region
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
from ...report.results.files import CompressResult
from .report_subjects import ClockFinder, Passers, psnr_in_box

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
_CLOSEUP_ORDER = ("largest passer", "worst passer", "clock", "worst cell")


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


class _Subject(NamedTuple):
    """A box in one frame, of which a close-up is to be made."""

    caption: str
    original: Frame
    decoded: Frame
    box: Region


class _FrameMeter:
    """Measures a clip frame by frame, and keeps the frames that the close-ups need.

    Attributes:
        frame_psnrs: The luma PSNR of each frame so far.
        subjects: What has been found so far, by its name in ``_CLOSEUP_ORDER``.
    """

    def __init__(self, result: CompressResult, clip: ClipFormat, passers: Passers) -> None:
        self.frame_psnrs: list[float] = []
        self.subjects: dict[str, _Subject] = {}
        self._result = result
        self._clip = clip
        self._passers = passers
        self._clock_finder = ClockFinder()
        self._worst_passer_psnr = math.inf
        self._start_time = 0

    def add_frame(self, original: Frame, decoded: Frame) -> None:
        """Measure the next frame."""
        number = len(self.frame_psnrs)
        if not number:
            self._start_time = decoded.time
        original_luma = luma(original.planes, self._clip.colour)
        decoded_luma = luma(decoded.planes, self._clip.colour)
        squared_error = cv2.norm(original_luma, decoded_luma, cv2.NORM_L2SQR)
        self.frame_psnrs.append(metrics.psnr(squared_error, original_luma.size))

        def keep(name: str, caption: str, box: Region) -> None:
            frames = original.with_copied_planes(), decoded.with_copied_planes()
            self.subjects[name] = _Subject(caption, *frames, box)

        for box in self._passers.boxes_in(number):
            psnr = psnr_in_box(original_luma, decoded_luma, box)
            details = f"frame {number}, {psnr:.1f} dB in its box, with the scene around it."
            if (number, box) == self._passers.largest:
                keep("largest passer", f"The largest passer: {details}", box)
            if psnr < self._worst_passer_psnr:
                self._worst_passer_psnr = psnr
                keep("worst passer", f"The worst passer, at its worst: {details}", box)

        if "clock" not in self.subjects:
            seconds = float((decoded.time - self._start_time) * self._clip.tick)
            if clock_box := self._clock_finder.add_frame(original_luma, seconds):
                keep("clock", f"The clock, just after a tick: frame {number}.", clock_box)

        cell = self._result["worst_cell"]
        if cell and number == cell["frame"]:
            measure = " in its 4x4 means" if self._result["scene"] == "coarse" else ""
            quality = f"{self._result['worst_cell_psnr']:.1f} dB{measure}"
            caption = f"The worst piece of scene, of 16x16 pixels: frame {number}, {quality}."
            keep("worst cell", caption, Region(cell["x"], cell["y"], CELL, CELL))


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
    decoded_frames = play(
        container, range(frame_count), Region(0, 0, clip.width, clip.height), as_planes=True
    )
    passers = Passers(container)
    meter = _FrameMeter(result, clip, passers)

    video_middle = passers.largest.frame if passers.largest else worst_cell["frame"]
    video_start = max(0, min(video_middle - _VIDEO_FRAMES // 2, frame_count - _VIDEO_FRAMES))
    video_span = range(video_start, min(video_start + _VIDEO_FRAMES, frame_count))

    def video_frames() -> Iterator[Frame]:
        """Yield the side-by-side video. As it is written, every frame of the clip is measured."""
        start_time = 0
        for number, (original, decoded) in enumerate(zip(source, decoded_frames, strict=True)):
            meter.add_frame(original, decoded)
            progress("Writing the report", number, frame_count)
            if number == video_span.start:
                start_time = decoded.time
            if number in video_span:
                left = drawing.resize_to_fit(to_pixels(original.planes, clip.colour), _PANEL_PIXELS)
                right = drawing.resize_to_fit(to_pixels(decoded.planes, clip.colour), _PANEL_PIXELS)
                yield Frame(
                    [drawing.comparison_panels(left, right)], decoded.time - start_time, decoded.duration
                )

    def closeup_of(subject: _Subject) -> Closeup:
        original = to_pixels(subject.original.planes, clip.colour)
        decoded = to_pixels(subject.decoded.planes, clip.colour)
        return Closeup(subject.caption, drawing.closeup_png(original, decoded, subject.box))

    write_video(folder / _VIDEO_NAME, video_frames(), clip, crf=_VIDEO_CRF)
    closeups = [closeup_of(meter.subjects[name]) for name in _CLOSEUP_ORDER if name in meter.subjects]
    maps = tile_maps(container)
    write_compression_page(
        folder,
        result,
        video_span,
        meter.frame_psnrs,
        _bytes_by_frame_count(container),
        closeups,
        maps.ranks,
        maps.bytes_per_cell,
        maps.object_share,
    )


def _bytes_by_frame_count(container: Container) -> dict[int, int]:
    """Return the bytes that a file has used before each chunk, and at its end, by the frames so far."""
    sizes = {entry.first_frame: entry.offset for entry in container.entries}
    return sizes | {container.frame_count: container.size}
