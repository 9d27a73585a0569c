"""``decompress --split``: give each original back as a file of its own, with its name and time."""

import filecmp
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path, PurePath, PurePosixPath

import cv2

from ..base.clip import RGB, Frame, Packet, overlap
from ..base.errors import DamagedFileError, InputError, LratError, explain, naming
from ..base.files import numbered_names, path_under, shortened, staged
from ..base.progress import Progress, silent
from ..base.times import Period
from ..base.workers import Workers
from ..codec.container.origins import Segment
from ..codec.container.reader import Container
from ..codec.container.tracks import unpack_tags
from ..codec.decode.cursor import FrameCursor
from ..codec.decode.player import Player
from ..media.images import IMAGE_SUFFIXES, JPEG_SUFFIXES
from ..media.pictures import as_rgb
from ..report.results.files import Decompressed, NotDecompressed
from .accompaniment import Piece, accompaniment_of, as_it_was, packets_by_segment
from .restoring import copy_for, span_of, times_of, write_frames
from .sidecar import sidecar_name, write_sidecar

log = logging.getLogger(__name__)
_MOST_STEM_BYTES = 230
_PICTURE_OPTIONS = {".webp": [cv2.IMWRITE_WEBP_QUALITY, 101], ".jpg": [cv2.IMWRITE_JPEG_QUALITY, 97]}
"""Beyond 100, WebP is lossless."""


class Splitter:
    """Writes under one folder. Where two originals had one name, the later gets a number."""

    def __init__(
        self, folder: Path, ending: str, jobs: int | None, force: bool, progress: Progress = silent
    ) -> None:
        self.folder, self.ending, self.jobs, self.force, self.progress = folder, ending, jobs, force, progress
        self._taken: set[Path] = set()

    def split(self, path: Path, period: Period) -> Iterator[Decompressed | NotDecompressed]:
        container = Container(path)
        if not container.origins.segments:
            raise InputError(f"{path} does not name its originals; decompress it without --split.")
        span = range(container.length) if period == Period() else span_of(container, period)
        all_packets = packets_by_segment(container, unpack_tags(container.header.about.tags)[1])
        with Workers(self.jobs) as workers:
            cursor = FrameCursor(Player(container, workers), container.header.clip.colour.matrix != RGB)
            for whole in container.origins.segments:
                try:
                    packets = next(all_packets, None)
                except DamagedFileError:  # From here on they are found by their times.
                    packets = None
                for segment in (one for one in whole.files if overlap(one.span, span)):
                    self.progress(f"Decompressing {path.name}", segment.first, container.length)
                    yield self._try(container, segment, cursor.frames(segment.span), packets)

    def _try(
        self, container: Container, segment: Segment, frames: Iterator[Frame], packets: list[Packet] | None
    ) -> Decompressed | NotDecompressed:
        output = self._name(segment)
        if segment.since is not None:
            log.warning(
                "%s has only the frames that an earlier, cut or damaged copy of %s lacks.",
                output,
                segment.name,
            )
        try:
            with naming(container.path):
                return self._write(output, container, segment, frames, packets)
        except LratError as error:
            log.error("%s", explain(error))
            return {"file": str(container.path), "output": str(output), "error": explain(error)}

    def _write(
        self,
        output: Path,
        container: Container,
        segment: Segment,
        frames: Iterator[Frame],
        packets: list[Packet] | None,
    ) -> Decompressed:
        began, clip, piece = time.perf_counter(), container.header.clip, Piece(container, segment.span)
        copy = copy_for(output, piece)
        with staged(
            output.parent, [] if self.force else [output.name], self.force, [container.path]
        ) as stage:
            if output.suffix.lower() in IMAGE_SUFFIXES:
                (stage / output.name).write_bytes(_encoded(next(frames), output.suffix.lower()))
            else:
                start, end, _ = times_of(piece)
                others = as_it_was(accompaniment_of(piece, start, end), segment, packets, start * clip.tick)
                write_frames(stage / output.name, copy or frames, piece, others)
            finished, output = stage / output.name, self._beside_any_other(output, stage / output.name)
            finished.rename(stage / output.name)
            sidecar = output.with_name(sidecar_name(output)) if segment.extras else None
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
            "copied": bool(copy),
            "extras": str(sidecar) if sidecar else None,
            "seconds": time.perf_counter() - began,
        }

    def _name(self, segment: Segment) -> Path:
        """The name comes from a file, so nothing in it may lead out of the folder."""
        parts = PurePosixPath(segment.name.replace("\0", "").replace(os.sep, "/")).parts
        own = Path(*(part for part in parts if part != ".." and not PurePath(part).anchor))
        own = own if own.name else Path("unnamed")
        is_picture = segment.is_picture and segment.frames == 1 and own.suffix.lower() in IMAGE_SUFFIXES
        stem = shortened(own.stem, _MOST_STEM_BYTES) + ("" if segment.since is None else ".rest")
        names = numbered_names(
            path_under(self.folder, own.with_name(stem + (own.suffix if is_picture else self.ending)))
        )
        name = next(one for one in names if one not in self._taken)
        self._taken.add(name)
        return name

    def _beside_any_other(self, wanted: Path, finished: Path) -> Path:
        """``--force`` replaces only the same bytes: a camera may have used this name again."""
        for name in numbered_names(wanted):
            is_same = name.is_file() and filecmp.cmp(name, finished, shallow=False)
            if (name == wanted or name not in self._taken) and (is_same or not os.path.lexists(name)):
                break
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
