"""``decompress --split``: give each original back as a file of its own, with its name and time."""

import os
import time
from collections.abc import Iterator
from pathlib import Path, PurePath, PurePosixPath

import cv2

from ..base.clip import RGB, Frame
from ..base.errors import InputError
from ..base.files import numbered_names, staged
from ..base.progress import Progress, silent
from ..base.times import Period
from ..base.workers import Workers
from ..codec.container.origins import Segment
from ..codec.container.reader import Container
from ..codec.decode.cursor import FrameCursor
from ..codec.decode.player import Player
from ..media.images import IMAGE_SUFFIXES, JPEG_SUFFIXES
from ..media.pictures import as_rgb
from ..report.results.files import Decompressed
from .accompaniment import Piece, segments_in
from .restoring import span_of, write_frames
from .sidecar import sidecar_name, write_sidecar

_PICTURE_OPTIONS = {".webp": [cv2.IMWRITE_WEBP_QUALITY, 101], ".jpg": [cv2.IMWRITE_JPEG_QUALITY, 97]}
"""Beyond 100, WebP is lossless."""


class Splitter:
    """Writes under one folder. Where two originals had one name, the later gets a number."""

    def __init__(
        self, folder: Path, ending: str, jobs: int | None, force: bool, progress: Progress = silent
    ) -> None:
        self.folder, self.ending, self.jobs, self.force, self.progress = folder, ending, jobs, force, progress
        self._taken: set[Path] = set()

    def split(self, path: Path, period: Period) -> Iterator[Decompressed]:
        container = Container(path)
        if not container.origins.segments:
            raise InputError(f"{path} does not name its originals; decompress it without --split.")
        span = range(container.length) if period == Period() else span_of(container, period)
        with Workers(self.jobs) as workers:
            cursor = FrameCursor(Player(container, workers), container.header.clip.colour.matrix != RGB)
            for segment in segments_in(container, span):
                self.progress(f"Decompressing {path.name}", segment.first, container.length)
                yield self._write(container, segment, cursor.frames(segment.span))

    def _write(self, container: Container, segment: Segment, frames: Iterator[Frame]) -> Decompressed:
        began, output, clip = time.perf_counter(), self._name(segment), container.header.clip
        sidecar = output.with_name(sidecar_name(output)) if segment.extras else None
        names = [path.name for path in (output, sidecar) if path]
        with staged(output.parent, names, self.force, [container.path]) as stage:
            if output.suffix.lower() in IMAGE_SUFFIXES:
                (stage / output.name).write_bytes(_encoded(next(frames), output.suffix.lower()))
            else:
                recorded = segment.recorded.seconds if segment.recorded else None
                write_frames(stage / output.name, frames, Piece(container, segment.span), recorded=recorded)
            if sidecar:
                write_sidecar(stage / sidecar.name, container, [segment])
            if segment.modified is not None:
                os.utime(stage / output.name, (segment.modified, segment.modified))
        return {
            "file": str(container.path),
            "output": str(output),
            "frames": segment.frames,
            "width": clip.width,
            "height": clip.height,
            "bytes": output.stat().st_size,
            "lost_frames": [],
            "end_lost": False,
            "extras": str(sidecar) if sidecar else None,
            "seconds": time.perf_counter() - began,
        }

    def _name(self, segment: Segment) -> Path:
        """The name comes from a file, so nothing in it may lead out of the folder."""
        parts = PurePosixPath(segment.name.replace("\0", "").replace(os.sep, "/")).parts
        own = Path(*(part for part in parts if part != ".." and not PurePath(part).anchor))
        own = own if own.name else Path("unnamed")
        is_picture = segment.is_picture and segment.frames == 1 and own.suffix.lower() in IMAGE_SUFFIXES
        wanted = self.folder / (own if is_picture else own.with_suffix(self.ending))
        name = next(one for one in numbered_names(wanted) if one not in self._taken)
        self._taken.add(name)
        return name


def _encoded(frame: Frame, suffix: str) -> bytes:
    kind = ".jpg" if suffix in JPEG_SUFFIXES else ".png" if suffix == ".apng" else suffix
    pixels = frame.pixels
    if kind == ".pgm" and pixels.ndim == 3:
        pixels = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
    elif kind == ".ppm" or pixels.ndim == 3:
        pixels = as_rgb(pixels)[..., ::-1]
    return cv2.imencode(kind, pixels, _PICTURE_OPTIONS.get(kind, []))[1].tobytes()
