"""A .lrat file, read back from its disk to be compared with originals."""

import bisect
import functools
import io
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import av
import xxhash

from ...base.clip import SideTrack, TrackPacket, ranges_overlap
from ...base.errors import LratError
from ...base.files import drop_page_cache
from ...base.workers import Workers
from ...codec.container.activity import unpack_activity
from ...codec.container.origins import Segment
from ...codec.container.reader import Container
from ...codec.container.sections import ACTIVITY_TAG
from ...codec.container.tracks import unpack_tags
from ...codec.decode.player import FrameCursor, Player
from ...codec.encode.targets import OBJECT_GAP_DB
from ...jobs.compression.exact_events import event_windows
from ...jobs.compression.overwrite import stored_segments_of
from ...jobs.decompression.side_tracks import StoredSpan, read_side_packets, side_packets_by_segment
from ...jobs.decompression.video_output import plan_stream_copy
from ...media.sound import SoundDecoder
from ...media.write.side_tracks import SideTracks, SideTrackWriter
from ...report.metrics import psnr

_TRIAL_PACKETS, _FRAME = 50, 0.1


class ReadBackFile:
    """Opening checks every checksum of the file, and raises DamagedFileError if one fails."""

    def __init__(self, path: Path, workers: Workers) -> None:
        drop_page_cache(path)
        self.container = container = Container(path, salvage=True)
        if container.is_damaged:
            raise container.damage_error(
                container.faults[0] if container.faults else "a chunk fails its checksum"
            )
        container.salvage = False
        self.cursor = FrameCursor(Player(container, workers))
        self.tracks = unpack_tags(container.header.metadata.tags)[1]
        self._knows_whose = container.header.version > 2
        self.squared_errors: dict[range, float] = {}
        """Of the luma of each run of frames that was compared with its original."""

    def segment_at(self, first: int) -> Segment:
        """With all that the file says of it, which is more than the catalogue keeps."""
        return self._segments[first]

    @functools.cached_property
    def _segments(self) -> dict[int, Segment]:
        return {segment.first_frame: segment for segment in stored_segments_of(self.container)}

    def has_camera_packets(self, span: range) -> bool:
        """Whether ``decompress`` gives these frames back as the camera's own packets."""
        return plan_stream_copy(StoredSpan(self.container, span)) is not None

    def max_error(self, span: range) -> int:
        """Return the largest luma error that the encoder measured in the chunks of these frames."""
        entries = (entry for entry in self.container.entries if ranges_overlap(entry.span, span))
        return max(self.container.read_chunk(entry).quality.max_error for entry in entries)

    def object_shortfall_text(self, span: range) -> str | None:
        """What is to be said if a coarse scene's objects fall short in these frames.

        The encoder's measure stands, as its frames and the original are both known by their hashes.
        """
        about = self.container.header.metadata
        for entry in (
            one for one in self.container.entries if about.is_coarse and ranges_overlap(one.span, span)
        ):
            quality = self.container.read_chunk(entry).quality
            reached = (
                psnr(quality.object_squared_error, quality.object_samples) if quality.object_samples else None
            )
            if reached and about.psnr and reached < about.psnr - OBJECT_GAP_DB:
                return f"Its objects are kept at {reached:.1f} dB, not {about.psnr - OBJECT_GAP_DB:g}."
        return None

    @functools.cached_property
    def _exact_windows(self) -> list[tuple[float, float]]:
        header = self.container.header
        data = self.container.read_payload(ACTIVITY_TAG) if header.metadata.has_exact_events else None
        return event_windows(unpack_activity(data, self.container.frame_count), header.clip) if data else []

    def must_be_exact(self, time: int) -> bool:
        """Whether the file promises the camera's own packets for the frame at these ticks."""
        windows = self._exact_windows
        return any(time <= end for _, end in windows[: bisect.bisect_right(windows, (time, math.inf))][-1:])

    def _packets(self) -> Iterator[TrackPacket]:
        return read_side_packets(StoredSpan(self.container, range(self.container.frame_count)), self.tracks)

    @functools.cached_property
    def _times(self) -> dict[tuple[int | None, int], list[float]]:
        """When each packet is due, by its segment's first frame, as ``decompress --split`` finds them."""
        times, firsts = defaultdict(list), (one.first_frame for one in self.container.origins.segments)
        own = zip(firsts, side_packets_by_segment(self.container, self.tracks), strict=True)
        for first, packets in own if self._knows_whose else [(None, self._packets())]:
            for packet in packets or ():
                times[first, _mark_of(packet)].append(float(packet.time * self.tracks[packet.track].tick))
        return {key: sorted(found) for key, found in times.items()}

    def has_packet(self, segment: Segment, packet: TrackPacket, seconds: float) -> bool:
        """Format 2 placed the sound of an AVI up to two frames early."""
        times = self._times.get((segment.first_frame if self._knows_whose else None, _mark_of(packet)), [])
        tick = float(self.container.header.clip.tick)
        slack = tick + 0.002 if self._knows_whose else 2 * max(tick, _FRAME) + 0.002
        return bisect.bisect_left(times, seconds - slack) < bisect.bisect_right(times, seconds + slack)

    @functools.cached_property
    def first_packets(self) -> list[list[TrackPacket]]:
        """Of each track."""
        numbers = range(len(self.tracks))
        return [
            list(islice((one for one in self._packets() if one.track == k), _TRIAL_PACKETS)) for k in numbers
        ]

    @functools.cached_property
    def unplayable_codecs(self) -> list[str]:
        """The codecs of the sound tracks whose first packets do not come back from an MP4 and an MKV."""
        return [
            track.codec
            for track, packets in zip(self.tracks, self.first_packets, strict=True)
            if track.is_sound
            and packets
            and not all(_restores(track, packets, kind) for kind in ("mp4", "matroska"))
        ]


def _mark_of(packet: TrackPacket) -> int:
    return xxhash.xxh3_64_intdigest(packet.data)


def _restores(track: SideTrack, packets: list[TrackPacket], kind: str) -> bool:
    """It is written as ``decompress`` writes it. At least half must play, as an encoder may trim its ends."""
    file, moved = io.BytesIO(), [one._replace(track=0, time=one.time - packets[0].time) for one in packets]
    try:
        decoder = SoundDecoder(track)
        decoded = _seconds_of(frame for packet in packets for frame in decoder.decode(packet))
        with av.logging.Capture():
            with av.open(file, "w", format=kind) as container:
                SideTrackWriter(container, SideTracks([track], moved), kind == "mp4").finish()
            with av.open(io.BytesIO(file.getvalue()), "r") as restored:
                seconds = sum(map(_seconds_in, restored.demux()))
    except (av.FFmpegError, ValueError, LratError):
        return False
    return min(seconds, decoded) > sum(one.duration for one in packets[1:]) * track.tick / 2


def _seconds_in(packet: Any) -> Fraction:
    try:
        return _seconds_of(packet.decode())
    except av.FFmpegError:
        return Fraction(0)


def _seconds_of(frames: Iterable[av.AudioFrame]) -> Fraction:
    return sum((Fraction(frame.samples, frame.sample_rate) for frame in frames), Fraction(0))
