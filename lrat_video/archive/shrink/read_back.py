"""Check a shrunk video against its original, and read it back from the disk, before it is given its name.

``task.py`` makes one ``ResultChecker`` for each *result*, the shrunk copy of an *original*. A *frame* is the
original's, and a *picture* is the result's. There may be fewer pictures, since a frame in which nothing
changes is left out. The check has two halves, so that the original need not be decoded again:

1. While the video is encoded, each frame is compared with the decoded picture that a player will show at its
   time. The worst 16x16 cell counts, by the means of its 4x4 patches, and the caller compares that with the
   *floor*, the lowest quality allowed. The measure is the archive's (``verify/frame_error.py``), whose
   arithmetic is apart from the encoder's. The pictures' times and their hash are noted.
2. The finished file is flushed, and decoded from the disk. It must give those very pictures at those times.

Any other picture or time is an error. Whatever else the result lacks of the original, such as a second video
stream or a tag, is a *shortfall*. Most of those are found while the original is read, and are passed on here.
The caller decides whether to accept them. Each track of sound or subtitles is compared by when it starts and
ends, but not by the times of the packets in between. It is also compared by the hash of its bytes, except for
sound that may have been converted.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import av
import numpy as np
import xxhash

from ...base.clip import MEDIAMTX_LABEL, Selection, TrackPacket
from ...base.errors import LratError
from ...base.files import drop_page_cache, sync_to_disk
from ...base.losses import LossKind, Shortfall
from ...base.planes import Planes, to_yuv420_planes
from ...base.progress import Progress
from ...codec.encode.replenish.encoder import EncodedFrame
from ...jobs.shrinking.video import stored_format
from ...media.bitstream.demux import as_fraction, open_video
from ...media.read.side_tracks import SideTrackRetimer, storable_tracks
from ...media.read.source import ReadOptions, Source
from ...media.survey.findings import describe_extra, loss_kind_of, missing_extras
from ...report.metrics import psnr
from ..verify.frame_error import measure_frame_errors

# A picture's time may be off by this many seconds, since a container may round times to milliseconds.
_TIME_TOLERANCE = 0.0011
# A copied track may start or end this many seconds from the original's, as containers round times.
_COPIED_TRACK_TOLERANCE = 0.05
# The same for sound that may have been converted, which pads it.
_CONVERTED_TRACK_TOLERANCE = 0.3


class _TrackSummary:
    """The hash of one track of sound or subtitles, and the seconds at which it starts and ends."""

    def __init__(self) -> None:
        self.hash = xxhash.xxh3_64()
        self.start: float | None = None
        self.end = 0.0
        # The seconds that the last packet lasts, if it is of sound.
        self.last_sound_seconds = 0.0

    def has_same_span_as(self, other: "_TrackSummary", tolerance: float) -> bool:
        """Whether two tracks start and end within ``tolerance`` seconds of each other.

        Sound may end a packet apart besides, as not every container tells how much of the last is padding.
        """
        start_error = abs((self.start or 0) - (other.start or 0))
        end_tolerance = tolerance + max(self.last_sound_seconds, other.last_sound_seconds)
        return start_error <= tolerance and abs(self.end - other.end) <= end_tolerance


class _VideoSummary:
    """What a video should give, or did give: its pictures' times in seconds, their hash, and its tracks."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.times = array("d")
        self.pictures_hash = xxhash.xxh3_64()
        self.tracks = [_TrackSummary() for _ in source.tracks]

    def add_picture(self, planes: Planes, seconds: float) -> None:
        """Note the next picture, and its time from the first."""
        self.times.append(seconds)
        for plane in planes:
            self.pictures_hash.update(np.ascontiguousarray(plane))

    def add_side_packet(self, packet: TrackPacket) -> None:
        """Note the next packet of sound or subtitles."""
        tick = float(self._source.tracks[packet.track].tick)
        track = self.tracks[packet.track]
        track.hash.update(packet.data)
        track.start = packet.time * tick if track.start is None else track.start
        track.end = max(track.end, (packet.time + packet.duration) * tick)
        if self._source.tracks[packet.track].is_sound:
            track.last_sound_seconds = packet.duration * tick


class ResultChecker:
    """Checks one result. Pass it to ``write_shrunk`` as its observer, and then call ``read_back``."""

    def __init__(self, original: Source) -> None:
        self._original = original
        self._tick = float(original.format.tick)
        self._colour = stored_format(original).colour
        self._expected = _VideoSummary(original)
        self._worst_error = 0.0
        # If the last frame were left out, the result would end too soon.
        self._is_last_frame_written = False

    def add_frame(self, encoded: EncodedFrame) -> None:
        """Measure a frame against the picture that is shown at its time, and note that picture if new."""
        colour = self._colour
        _, cell_error = measure_frame_errors(
            encoded.frame.planes, encoded.shown, colour, colour, is_coarse=True
        )
        self._worst_error = max(self._worst_error, cell_error)
        self._is_last_frame_written = encoded.packet is not None
        if encoded.packet:
            self._expected.add_picture(encoded.shown, encoded.frame.time * self._tick)

    def add_side_packet(self, packet: TrackPacket) -> None:
        """Note a packet of the original's sound or subtitles."""
        self._expected.add_side_packet(packet)

    @property
    def worst_cell_psnr(self) -> float:
        """The quality of the worst cell in any frame so far, in dB."""
        return psnr(self._worst_error, samples=1)

    def read_back(self, path: Path, is_replacement: bool, progress: Progress) -> list[Shortfall]:
        """Return what the finished result lacks, or raise LratError unless it gives the measured pictures.

        The list includes the losses that were found in reading the original, such as damage. With
        ``is_replacement``, the result is to take the original's place. Sound then counts as kept only if its
        bytes are the same. Otherwise it may have been converted, and only its start and end are compared.
        """
        with path.open("r+b") as file:
            sync_to_disk(file.fileno())
        drop_page_cache(path)
        result = Source(path, Selection(), read_options=ReadOptions(is_quiet=True))
        actual = self._play(result, progress)
        self._check_pictures(result, actual)

        shortfalls = [
            *self._track_shortfalls(actual, is_replacement),
            *self._extras_shortfalls(result, is_replacement),
        ]
        return [*self._original.shortfalls, *shortfalls]

    def _play(self, result: Source, progress: Progress) -> _VideoSummary:
        """Decode a result as a player does, on all cores, and return what it gives.

        Times count from the first picture. A decoding error ends the summary early, for the caller to find.
        """
        summary = _VideoSummary(result)
        label = f"Reading back {Path(self._original.name).name}"
        with open_video(Path(result.name)) as video, suppress(av.FFmpegError):
            video.stream.codec_context.thread_type = "AUTO"
            tick = as_fraction(video.stream.time_base)
            retimer = SideTrackRetimer(storable_tracks(video.container), summary.add_side_packet)
            origin = None  # The first picture's time on the file's clock, in seconds.
            for packet in video.container.demux():
                # The empty packets at the end have the right ``stream``, but not the right ``stream_index``.
                index = packet.stream.index if packet.stream else None
                if index in retimer.tracks:
                    retimer.add(packet)
                elif index == video.stream.index:
                    for frame in packet.decode():
                        assert isinstance(frame, av.VideoFrame)
                        seconds = (frame.pts or 0) * tick
                        origin = seconds if origin is None else origin
                        summary.add_picture(
                            to_yuv420_planes(frame, is_limited=False), float(seconds - origin)
                        )
                        progress(label, len(summary.times), len(self._expected.times))
                if origin is not None:
                    retimer.flush(-origin)
        return summary

    def _failure(self, fault: str) -> LratError:
        """Return the error for a bad result. ``fault`` continues the sentence "The shrunk copy ..."."""
        return LratError(
            f"The shrunk copy of {self._original.name} {fault}, so it was thrown away; check the disk, and "
            "report this if it happens again."
        )

    def _check_pictures(self, result: Source, actual: _VideoSummary) -> None:
        """Raise LratError unless a file shows the pictures that were measured.

        They must come at the same times, and with the original's colour range and rotation.
        """
        expected = self._expected
        if actual.pictures_hash.digest() != expected.pictures_hash.digest():
            raise self._failure("does not decode to the pictures that were encoded")
        time_error = np.abs(np.subtract(actual.times, expected.times)).max()
        if time_error > _TIME_TOLERANCE or not self._is_last_frame_written:
            raise self._failure("does not show its pictures at the original's times")
        has_same_range = stored_format(result).colour.limited == self._colour.limited
        if not has_same_range or result.orientation != self._original.orientation:
            raise self._failure("has another colour range or rotation")

    def _track_shortfalls(self, actual: _VideoSummary, needs_same_sound: bool) -> Iterator[Shortfall]:
        """Yield a shortfall for each track of sound or subtitles that the result does not have in full."""
        for number, track in enumerate(self._original.tracks):
            wanted = self._expected.tracks[number]
            copy = actual.tracks[number] if number < len(actual.tracks) else _TrackSummary()
            has_same_bytes = copy.hash.digest() == wanted.hash.digest()
            may_differ = track.is_sound and not needs_same_sound
            tolerance = _CONVERTED_TRACK_TOLERANCE if may_differ else _COPIED_TRACK_TOLERANCE
            if not (copy.has_same_span_as(wanted, tolerance) and (has_same_bytes or may_differ)):
                kind = LossKind.SOUND if track.is_sound else LossKind.SUBTITLES
                yield Shortfall(f"The {kind} of {self._original.name} cannot be copied exactly.", kind)

    def _extras_shortfalls(self, result: Source, is_replacement: bool) -> Iterator[Shortfall]:
        """Yield a shortfall for each kind of the original's extras that the result lacks.

        *Extras* are a file's bytes that are neither pictures nor tracks, such as a maker's own MP4 boxes.
        """
        descriptions_by_kind: dict[LossKind, list[str]] = defaultdict(list)
        for extra in missing_extras(self._original.extras(), result.extras()).values():
            # The recorder MediaMTX notes a segment's place in its stream. Only a replacement needs that.
            if is_replacement or extra.label != MEDIAMTX_LABEL:
                descriptions_by_kind[loss_kind_of(extra)].append(describe_extra(extra))
        for kind, descriptions in descriptions_by_kind.items():
            listed = ", ".join(dict.fromkeys(descriptions))
            yield Shortfall(f"{self._original.name} has other data that is not kept: {listed}.", kind)
