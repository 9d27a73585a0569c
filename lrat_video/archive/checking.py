"""``info --verify --against``: whether a file holds all of its originals, so that they can be deleted."""

import glob
from collections import defaultdict, deque
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from ..base.clip import Colour, Frame, Packet, Selection, Track
from ..base.errors import LratError, explain
from ..base.planes import Planes, luma, separated
from ..codec.container.reader import Container
from ..codec.container.sections import ORIGINS
from ..codec.container.tracks import Origins, Segment, unpack_tags
from ..codec.format.grids import cell_areas, cell_side
from ..jobs.restoring import Piece, packets_of
from ..media.reader import Remark
from ..media.source import Source
from ..report.metrics import psnr

_USUAL_FLOOR = 30.0
"""A file that was promised no floor, as in format 1, is held to the default one."""
_GONE = "is not there"


class Check(NamedTuple):
    """The originals that are wholly kept, why others are not, and whether that is a failure."""

    kept: list[str]
    differences: list[str]
    failed: bool


def check_against(container: Container, decoded: Iterator[Frame], originals: Path, place: Path) -> Check:
    """``decoded`` gives the file's planes. ``place`` is its path within the tree that is being checked."""
    origin, frames = container.header.origin, container.length
    try:
        segments = Origins.unpack(container.extra(ORIGINS)).segments
        tracks = unpack_tags(container.header.about.tags)[1]
    except LratError as error:
        return Check([], [explain(error)], True)
    if container.gaps(container.entries) or container.faults:
        return Check([], ["The file is damaged."], True)
    segments = segments or [Segment("", None, 0, frames, origin.input_bytes, origin.input_check)]
    stored = packets_of(Piece(container, range(frames)), tracks, Fraction(0), None)
    queues, mean, kept, differences, failed = _Queues(stored), _Mean(), list[str](), [], False
    for segment in segments:
        own = (frame for _, frame in zip(range(segment.frames), decoded, strict=False))
        path, found = _find(segment, originals, place), [_GONE]
        try:
            if path:
                source = Source(path, Selection(), value_range=container.header.clip.value_range)
                found = _differences(container, segment, source, own, tracks, queues, mean)
                kept += [] if found else map(str, source.files)
        except LratError as error:
            found = [f"cannot be compared: {explain(error)}"]
        for _ in own:
            pass
        differences += [f"{path or segment.name or place} {text}." for text in found]
        failed |= bool(path and found)
    promised = container.header.about.psnr
    if (
        promised
        and mean.samples == frames * container.header.clip.width * container.header.clip.height
        and (reached := psnr(mean.error, mean.samples)) < promised
    ):
        return Check([], [*differences, f"The mean is {reached:.2f} dB, not {promised:g}."], True)
    return Check(kept, differences, failed)


def _find(segment: Segment, originals: Path, place: Path) -> Path | None:
    """By its stored name, by ever less of that, or by the name of the .lrat file. The right size wins."""
    parts = [part for part in Path(segment.name).parts if part not in ("..", "/")]
    names = [Path(*parts[k:]) for k in range(len(parts))] + [place.with_name(name) for name in parts[-1:]]
    candidates = [originals / name for name in names] + [originals / place.with_suffix("")]
    candidates += sorted((originals / place.parent).glob(f"{glob.escape(place.stem)}.*"))
    is_one_clip = originals.is_file() or originals.name == Path(segment.name).name
    candidates = [originals] * is_one_clip + [
        path for path in candidates if path.exists() and path.suffix != ".lrat"
    ]
    return next(
        (path for path in candidates if path.is_dir() or path.stat().st_size == segment.bytes), None
    ) or next(iter(candidates), None)


class _Mean:
    def __init__(self) -> None:
        self.error, self.samples = 0.0, 0


class _Queues:
    """The stored packets, track by track, read no further ahead than is needed."""

    def __init__(self, packets: Iterator[Packet]) -> None:
        self.packets = packets
        self.waiting: dict[int, deque[Packet]] = defaultdict(deque)

    def has(self, track: int, time: int, slack: int, data: bytes) -> bool:
        """Whether the track has this packet within ``slack`` ticks of this time. Earlier ones are passed."""
        queue = self.waiting[track]
        while not queue or queue[-1].time <= time + slack:
            if (packet := next(self.packets, None)) is None:
                break
            self.waiting[packet.track].append(packet)
        while queue and queue[0].time < time - 500 * slack:
            queue.popleft()
        found = next((one for one in queue if abs(one.time - time) <= slack and one.data == data), None)
        if found:
            queue.remove(found)
        return found is not None


def _differences(
    container: Container,
    segment: Segment,
    source: Source,
    decoded: Iterator[Frame],
    tracks: list[Track],
    queues: _Queues,
    mean: _Mean,
) -> list[str]:
    clip, about, packets = container.header.clip, container.header.about, list[Packet]()
    if (source.input_bytes, source.checksum()) != (segment.bytes, segment.check):
        return ["is not the file that was compressed, or has changed since"]
    if (source.format.width, source.format.height) != (
        clip.width,
        clip.height,
    ) or container.header.origin.start:
        return ["is kept only in part"]
    found = ["has colour that is not kept"] if clip.gray and not source.format.gray else []
    if source.tracks != tracks:
        found.append("has sound or subtitles that are not kept")
    count, worst, start, is_in_step, has_packets = 0, 0.0, None, True, True

    def check_packets() -> bool:
        own, packets[:] = packets[:], []
        ticks = [(one, tracks[one.track].tick) for one in own]
        found = [
            queues.has(
                one.track, one.time + round((start or 0) / tick), max(round(0.002 / tick), 2), one.data
            )
            for one, tick in ticks
        ]
        return all(found)

    for original in source.read(packets.append if not found else None):
        if found or (frame := next(decoded, None)) is None:
            return found or [f"has more than the {count} frames that are kept"]
        start = frame.time * clip.tick if start is None else start
        is_in_step &= (
            source.rate_is_guess
            or abs(frame.time * clip.tick - start - original.time * source.format.tick) <= clip.tick
        )
        error, own = _errors(separated(original.planes), frame.planes, source.format.colour, clip.colour)
        mean.error, mean.samples, worst, count = (
            mean.error + error,
            mean.samples + clip.width * clip.height,
            max(worst, own),
            count + 1,
        )
        has_packets &= check_packets()
    floor = about.floor or _USUAL_FLOOR
    checks = {
        f"has {count} frames, not {segment.frames}": count == segment.frames,
        "has other frame times": is_in_step,
        "has sound or subtitles that differ": has_packets and check_packets(),
        f"has a cell that is kept at {psnr(worst, 1):.1f} dB, under the floor of {floor:g}": psnr(worst, 1)
        >= floor,
    }
    losses = [f"is not wholly kept: {note[:-1]}" for note in source.notes if not isinstance(note, Remark)]
    return [text for text, holds in checks.items() if not holds] + losses


def _errors(original: Planes, result: Planes, theirs: Colour, ours: Colour) -> tuple[float, float]:
    """The squared error of luma, and the mean square of the worst cell in any plane."""
    pairs, total, worst = (
        [(luma(original, theirs), luma(result, ours)), *zip(original[1:], result[1:], strict=True)],
        0.0,
        0.0,
    )
    for number, (a, b) in enumerate(pairs):
        side, sums = cell_side(number), cv2.integral2(cv2.absdiff(a, b), sqdepth=cv2.CV_64F)[1]
        corners = sums[np.ix_(*(np.append(np.arange(0, length, side), length) for length in a.shape))]
        cells = np.diff(np.diff(corners, axis=0), axis=1)
        total, worst = total + (0 if number else cells.sum()), max(worst, (cells / cell_areas(a, side)).max())
    return total, worst
