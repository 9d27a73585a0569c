"""Open a .lrat file from its disk, and answer what ``comparison.py`` asks to check it against originals.

An *original* is a recorder's file, and a *segment* is the run of frames that was made from one. A *span* is
a range of frame numbers in the .lrat file. *Side tracks* are its sound and subtitles. Frames and packets
come from the code that ``decompress`` uses, so they are what a user would really get back. The largest error
and the objects' PSNR are not measured again: they are the figures that the encoder stored.
"""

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

# This many packets at the start of each sound track are played, to see that it can be restored.
_TRIAL_PACKETS = 50
# Seconds by which a stored packet's time may be off, on top of the ticks or frames that are allowed.
_PACKET_SLACK_SECONDS = 0.002
# In formats 1 and 2, a packet may be two frames off. A frame then counts as at least this many seconds.
_MIN_FRAME_SECONDS = 0.1


class ReadBackFile:
    """A .lrat file that is open for comparison with its originals.

    Opening it drops it from the page cache where the system allows, checks every checksum, and raises
    DamagedFileError if one fails.

    Attributes:
        cursor: Decodes its frames.
        tracks: Its side tracks.
        squared_errors: The summed squared error of luma in each span that was wholly compared with its
            original. ``comparison.py`` fills it in, and ``verifier.py`` checks the file's mean PSNR by it.
    """

    def __init__(self, path: Path, workers: Workers) -> None:
        drop_page_cache(path)
        # With ``salvage``, ``is_damaged`` checks every section. It is then turned off, so that any damage
        # that decoding meets raises an error.
        container = Container(path, salvage=True)
        self.container = container
        if container.is_damaged:
            raise container.damage_error(
                container.faults[0] if container.faults else "a chunk fails its checksum"
            )
        container.salvage = False

        self.cursor = FrameCursor(Player(container, workers))
        self.tracks = unpack_tags(container.header.metadata.tags)[1]
        # Formats 1 and 2 do not say which segment a side track's packet belongs to.
        self._has_packets_by_segment = container.header.version > 2
        self.squared_errors: dict[range, float] = {}

    # Frames

    def segment_at(self, first_frame: int) -> Segment:
        """Return the segment that starts at this frame, with the fields that the catalogue does not have."""
        return self._segments_by_first_frame[first_frame]

    @functools.cached_property
    def _segments_by_first_frame(self) -> dict[int, Segment]:
        return {segment.first_frame: segment for segment in stored_segments_of(self.container)}

    def has_camera_packets(self, span: range) -> bool:
        """Whether ``decompress`` gives these frames back as the camera's own packets."""
        return plan_stream_copy(StoredSpan(self.container, span)) is not None

    def max_error(self, span: range) -> int:
        """Return the largest luma error that the encoder measured in the chunks of these frames."""
        entries = (entry for entry in self.container.entries if ranges_overlap(entry.span, span))
        return max(self.container.read_chunk(entry).quality.max_error for entry in entries)

    def object_shortfall_text(self, span: range) -> str | None:
        """Return a sentence if the moving objects of a coarse scene miss their promised PSNR in these frames.

        They are promised ``OBJECT_GAP_DB`` less than the file's PSNR. Their PSNR is the one that the encoder
        measured. It need not be measured again, as hashes show that the decoded frames and the original are
        those that the encoder saw. A full scene gives None.
        """
        metadata = self.container.header.metadata
        if not metadata.is_coarse:
            return None
        for entry in self.container.entries:
            if not ranges_overlap(entry.span, span):
                continue
            quality = self.container.read_chunk(entry).quality
            if not quality.object_samples:
                continue
            object_psnr = psnr(quality.object_squared_error, quality.object_samples)
            if object_psnr and metadata.psnr and object_psnr < metadata.psnr - OBJECT_GAP_DB:
                return f"Its objects are kept at {object_psnr:.1f} dB, not {metadata.psnr - OBJECT_GAP_DB:g}."
        return None

    def must_be_exact(self, time: int) -> bool:
        """Whether ``--exact-events`` promises the camera's own packets for the frame at ``time`` ticks."""
        windows = self._exact_windows
        windows_begun = bisect.bisect_right(windows, (time, math.inf))
        if not windows_begun:
            return False
        _, end = windows[windows_begun - 1]
        return time <= end

    @functools.cached_property
    def _exact_windows(self) -> list[tuple[float, float]]:
        """The start and end, in ticks, of each exact event with the margins around it, in order."""
        header = self.container.header
        data = self.container.read_payload(ACTIVITY_TAG) if header.metadata.has_exact_events else None
        return event_windows(unpack_activity(data, self.container.frame_count), header.clip) if data else []

    # Sound and subtitles

    def has_packet(self, segment: Segment, packet: TrackPacket, seconds: float) -> bool:
        """Whether a segment has a packet with this one's bytes, at about ``seconds`` into the .lrat file."""
        tick = float(self.container.header.clip.tick)
        if self._has_packets_by_segment:
            first_frame = segment.first_frame
            slack = tick + _PACKET_SLACK_SECONDS
        else:
            first_frame = None
            # Format 2 placed the sound of an AVI up to two frames early.
            slack = 2 * max(tick, _MIN_FRAME_SECONDS) + _PACKET_SLACK_SECONDS
        times = self._packet_times.get((first_frame, _packet_hash(packet)), [])
        return bisect.bisect_left(times, seconds - slack) < bisect.bisect_right(times, seconds + slack)

    @functools.cached_property
    def _packet_times(self) -> dict[tuple[int | None, int], list[float]]:
        """The sorted times, in seconds, of the side tracks' packets, as ``decompress --split`` finds them.

        A key is a segment's first frame, or None in formats 1 and 2, and the hash of a packet's bytes.
        """
        times = defaultdict(list)
        first_frames = (segment.first_frame for segment in self.container.origins.segments)
        by_segment = zip(first_frames, side_packets_by_segment(self.container, self.tracks), strict=True)
        packet_groups = by_segment if self._has_packets_by_segment else [(None, self._all_packets())]
        for first_frame, packets in packet_groups:
            for packet in packets or ():
                seconds = float(packet.time * self.tracks[packet.track].tick)
                times[first_frame, _packet_hash(packet)].append(seconds)
        return {key: sorted(packet_times) for key, packet_times in times.items()}

    def _all_packets(self) -> Iterator[TrackPacket]:
        """Return an iterator over the packets of all side tracks, from the start of the file."""
        return read_side_packets(StoredSpan(self.container, range(self.container.frame_count)), self.tracks)

    @functools.cached_property
    def first_packets(self) -> list[list[TrackPacket]]:
        """The first few packets of each side track, with which to test that it plays."""
        packets_by_track = []
        for number in range(len(self.tracks)):
            packets = (packet for packet in self._all_packets() if packet.track == number)
            packets_by_track.append(list(islice(packets, _TRIAL_PACKETS)))
        return packets_by_track

    @functools.cached_property
    def unplayable_codecs(self) -> list[str]:
        """The codecs of the sound tracks whose first packets fail to play from an MP4, or from an MKV."""
        return [
            track.codec
            for track, packets in zip(self.tracks, self.first_packets, strict=True)
            if track.is_sound
            and packets
            and not all(_plays_after_restoring(track, packets, muxer) for muxer in ("mp4", "matroska"))
        ]


def _packet_hash(packet: TrackPacket) -> int:
    return xxhash.xxh3_64_intdigest(packet.data)


def _plays_after_restoring(track: SideTrack, packets: list[TrackPacket], muxer: str) -> bool:
    """Whether sound packets decode, both as they are and after ``decompress`` writes them with this muxer.

    The trial file is in memory. It is enough that over half of the sound plays, as an encoder may trim its
    ends.
    """
    file = io.BytesIO()
    from_zero = [packet._replace(track=0, time=packet.time - packets[0].time) for packet in packets]
    try:
        decoder = SoundDecoder(track)
        stored_seconds = _total_seconds(frame for packet in packets for frame in decoder.decode(packet))
        with av.logging.Capture():
            with av.open(file, "w", format=muxer) as container:
                SideTrackWriter(container, SideTracks([track], from_zero), muxer == "mp4").finish()
            with av.open(io.BytesIO(file.getvalue()), "r") as restored:
                restored_seconds = sum(map(_decoded_seconds, restored.demux()))
    except (av.FFmpegError, ValueError, LratError):
        return False
    expected_seconds = sum(packet.duration for packet in packets[1:]) * track.tick
    return min(restored_seconds, stored_seconds) > expected_seconds / 2


def _decoded_seconds(packet: Any) -> Fraction:
    """Return the seconds of sound that a PyAV packet decodes to, which is 0 if it does not decode."""
    try:
        return _total_seconds(packet.decode())
    except av.FFmpegError:
        return Fraction(0)


def _total_seconds(frames: Iterable[av.AudioFrame]) -> Fraction:
    return sum((Fraction(frame.samples, frame.sample_rate) for frame in frames), Fraction(0))
