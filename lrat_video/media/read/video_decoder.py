"""Decode a video's packets, and mark the pictures that damage may have marred, where that can be detected.

``video.py`` feeds a ``PictureDecoder``: first the *lead-in*, which is the packets of a recorder's earlier
files that this file refers to, and then the file's own packets. A ``DamageReporter`` turns the damage into
notes for the user.

FFmpeg decodes an HEVC file that ends in the middle of a slice without a complaint. The functions at the end
test for that.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import av
from av.codec.context import Flags
from av.video.frame import PictureType

from ...base.h26x.hevc_damage import PictureFiller, append_junk_to_slices, has_blank_blocks
from ...base.h26x.packets import PASSTHROUGH_CODECS, NalUnits, padded_packet, with_start_codes
from ...base.losses import LossKind
from ..bitstream.continuity import StreamTail
from ..bitstream.demux import OpenVideo
from .packet_tracker import PacketTracker
from .reader import NoteCallback

# Damage within this many frames of the last counts as the same place.
_SAME_PLACE_FRAMES = 3
# The size of each of a transport stream's (TS) packets. A video packet is spread over many of them.
_TS_PACKET_BYTES = 188
# The first byte of every TS packet.
_TS_SYNC = 0x47
# The last video data of a transport stream is looked for among this many of its last TS packets.
_TS_PACKETS_SEARCHED = 512


class DamageReporter:
    """Tells the user where the first few damaged places of a video are, and how many there were in all.

    Attributes:
        frames: The frames decoded so far. The reader keeps this up to date.
        seconds: The time at which the last of them ends. The reader keeps this up to date too.
        skipped_seconds: The length of the file's start that could not be decoded.
        place_count: The damaged places so far.
    """

    # This many places get a note each.
    MAX_PLACES_REPORTED = 3

    def __init__(self, path: Path, note: NoteCallback) -> None:
        self.path = path
        self.note = note
        self.frames = 0
        self.seconds = 0.0
        self.skipped_seconds = 0.0
        self.place_count = 0
        # Far enough back that damage at frame 0 is a new place.
        self.last_damaged_frame = -10

    def report_missing_start(
        self, packet_times: list[int | None], first_frame_time: int | None, tick: float
    ) -> None:
        """Tell if the file starts with packets that gave no frame.

        ``packet_times`` are those of the packets that went in before the first frame came out. All times are
        in units of ``tick`` seconds.
        """
        if first_frame_time is None:
            return
        lost_times = [time for time in packet_times if time is not None and time < first_frame_time]
        if lost_times:
            self.skipped_seconds = (first_frame_time - min(lost_times)) * tick
            self.note(
                f"The start of {self.path} is missing: its first {len(lost_times)} frames "
                f"({self.skipped_seconds:.1f} s) need a keyframe that is not in the file, and cannot be "
                "decoded.",
                LossKind.DAMAGE,
            )

    def report_damage(self) -> None:
        """Record damage near the current frame, and tell of it if it is one of the first few places."""
        if self.frames > self.last_damaged_frame + _SAME_PLACE_FRAMES:
            self.place_count += 1
            if self.place_count <= self.MAX_PLACES_REPORTED:
                self.note(
                    f"{self.path} is damaged near frame {self.frames} ({self.seconds:.1f} s); "
                    "frames there may be missing or marred.",
                    LossKind.DAMAGE,
                )
        self.last_damaged_frame = self.frames

    def summarise(self) -> None:
        """At the end, give the number of places if there were more than have been told of."""
        if self.place_count > self.MAX_PLACES_REPORTED:
            self.note(
                f"{self.path} is damaged in {self.place_count} places, the last near frame "
                f"{self.last_damaged_frame}.",
                LossKind.DAMAGE,
            )


class DecodedFrame(NamedTuple):
    """A frame from FFmpeg, with what is known of where it came from.

    Attributes:
        packet_number: That of its packet, in decoding order, from the lead-in's first on. For a codec other
            than H.264 and HEVC, with no lead-in, it is only that of the last packet fed.
        is_lead_in: It belongs to an earlier file, and was decoded only for the frames that need it.
        is_damaged: It is damaged, or follows damage with no intact keyframe between. Another decoder may
            show it differently.
        is_from_key_packet: Its packet is marked as one at which decoding can start. With intra refresh, that
            holds for frames that are no keyframes.
    """

    frame: av.VideoFrame
    packet_number: int
    is_lead_in: bool
    is_damaged: bool
    is_from_key_packet: bool


class PictureDecoder:
    """Feeds one stream's packets to FFmpeg. It reports damage to ``damage``, and each packet to ``tracker``.

    Packets are numbered from 0, with those of the lead-in first. After damage, every frame counts as damaged
    until an intact keyframe. For HEVC, a ``PictureFiller`` finds and fills pixels that were left unwritten.
    """

    def __init__(self, stream: av.VideoStream, damage: DamageReporter, tracker: PacketTracker) -> None:
        self._stream = stream
        self._damage = damage
        self._tracker = tracker
        self._filler = PictureFiller() if stream.codec_context.name == "hevc" else None
        self._lead_in_packets = 0
        self._fed_packets = 0
        self._key_packets: set[int] = set()
        self._has_decoded_intra_picture = False
        self._has_logged_errors = False
        self._is_in_damaged_run = False
        self._last_damaged_packet = -1
        self._has_unreported_damage = False
        tracker.attach(stream.codec_context)
        if stream.codec_context.name == "h264":
            # With a thread for each slice, FFmpeg neither conceals a lost one nor reports it.
            stream.codec_context.thread_count = 1
        if self._filler:
            # Without this flag, after one lost HEVC frame FFmpeg gives no more until the next keyframe.
            stream.codec_context.flags |= Flags.output_corrupt

    def decode_lead_in(self, tail: StreamTail) -> Iterator[DecodedFrame]:
        """Decode the packets of the recorder's earlier files. This comes before any of this file's."""
        self._lead_in_packets = len(tail.packets)
        self._stream.codec_context.copy_opaque = True
        self._tracker.prepend_parameter_sets(tail.sets)
        for number, units in enumerate(tail.packets):
            packet = padded_packet(self._tracker.join_units(units))
            packet.time_base = self._stream.time_base
            packet.is_keyframe = number == 0
            yield from self.decode(packet)

    def mark_next_packet_damaged(self) -> None:
        """Record that the next packet is damaged, or that some before it are missing."""
        self._record_damage(self._fed_packets)

    def decode(self, packet: av.Packet | None) -> Iterator[DecodedFrame]:
        """Feed one packet, or None to drain, and yield what comes out. A failure is recorded as damage."""
        if packet:
            if packet.is_keyframe:
                self._key_packets.add(self._fed_packets)
            # A keyframe that an edit list hides is decoded, but never comes out to be examined.
            self._has_decoded_intra_picture |= packet.is_keyframe and packet.is_discard
            packet, follows_a_gap = self._tracker.feed(packet, self._fed_packets)
            packet.opaque = self._fed_packets
            self._fed_packets += 1
            if follows_a_gap:
                self._record_damage(self._last_fed)

        try:
            with av.logging.Capture() as complaints:
                frames = self._stream.decode(packet)
        except av.FFmpegError:
            if self._last_fed >= self._lead_in_packets:  # A lead-in's own leading pictures may fail.
                self._record_damage(self._last_fed)
            return
        self._has_logged_errors |= bool(complaints)
        self._tracker.check_decoder_log([text for *_, text in complaints], self._last_fed)

        for frame in frames:
            # Corrupt HEVC frames before the first keyframe are dropped, since they show only grey.
            if self._key_packets or not (self._filler and frame.is_corrupt):
                yield self._examine(frame)

    @property
    def _last_fed(self) -> int:
        """The number of the packet that was fed last."""
        return self._fed_packets - 1

    def _examine(self, frame: av.VideoFrame) -> DecodedFrame:
        """Look for damage in a decoded frame, and fill any pixels that the decoder left unwritten."""
        number = frame.opaque if isinstance(frame.opaque, int) else self._last_fed
        is_incomplete = bool(
            self._filler
            and (self._filler.fill(frame) or (self._has_logged_errors and has_blank_blocks(frame)))
        )
        self._has_decoded_intra_picture |= frame.key_frame or frame.pict_type == PictureType.I
        # If no intra picture has come yet, decoders such as MPEG-4's silently predict from grey.
        lacks_reference = (
            frame.pict_type in (PictureType.P, PictureType.S)
            and not self._has_decoded_intra_picture
            and self._stream.codec_context.name not in PASSTHROUGH_CODECS
        )
        if frame.is_corrupt or is_incomplete or lacks_reference:
            self._record_damage(number)
        elif frame.key_frame and number > self._last_damaged_packet:
            self._is_in_damaged_run = False
            self._has_unreported_damage = False

        is_lead_in = number < self._lead_in_packets
        if self._has_unreported_damage and not is_lead_in:
            self._has_unreported_damage = False
            self._damage.report_damage()
        return DecodedFrame(frame, number, is_lead_in, self._is_in_damaged_run, number in self._key_packets)

    def _record_damage(self, packet_number: int) -> None:
        """Record damage in a packet. In the lead-in, it is reported only if no intact keyframe ends it."""
        self._is_in_damaged_run = True
        self._last_damaged_packet = max(self._last_damaged_packet, packet_number)
        self._tracker.mark_damaged(packet_number)
        if packet_number < self._lead_in_packets:
            self._has_unreported_damage = True
        else:
            self._damage.report_damage()


def may_end_in_truncated_slice(video: OpenVideo) -> bool:
    """Whether this is HEVC, raw or in a transport stream, and nothing shows that its last packet is complete.

    In a transport stream, a video packet seldom fills its last TS packet exactly, so that one is padded with
    an adaptation field. If the file's last TS packet of video has such a field, the video packet is taken
    as complete. The exception is a TS packet that starts a video packet, since its field may hold the clock.
    """
    container = video.container.format.name
    if video.stream.codec_context.name != "hevc" or container not in ("hevc", "mpegts"):
        return False
    file = video.file.file
    if container == "hevc" or file.size % _TS_PACKET_BYTES:
        return True

    for offset in range(file.size - _TS_PACKET_BYTES, -1, -_TS_PACKET_BYTES)[:_TS_PACKETS_SEARCHED]:
        sync, pid_high, pid_low, flags = file.read_at(offset, 4)
        pid = (pid_high & 0x1F) << 8 | pid_low
        has_payload = flags & 0x10
        if sync == _TS_SYNC and pid == video.stream.id and has_payload:
            starts_a_packet = pid_high & 0x40
            has_adaptation_field = flags & 0x20
            return bool(starts_a_packet or not has_adaptation_field)
    return True


def ends_in_truncated_slice(tail: StreamTail) -> bool:
    """Whether the last packet of an HEVC stream is cut short.

    The tail is decoded twice, once with junk after the last slices. Only a slice that is cut short reads on
    into the junk, and so gives another picture.
    """
    if not tail.packets:
        return False
    *earlier, last = tail.packets
    checksum = _checksum_of_last(tail.sets, [*earlier, last])
    return checksum != _checksum_of_last(tail.sets, [*earlier, append_junk_to_slices(last, tail.codec)])


def _checksum_of_last(sets: NalUnits, packets: list[NalUnits]) -> int | None:
    """Return a checksum of the luma that the last of these HEVC packets decodes to, if it decodes."""
    decoder: Any = av.CodecContext.create("hevc", "r")
    filler = PictureFiller()
    checksum = None
    for number, units in enumerate([*packets, None]):
        packet = None  # This drains the decoder.
        if units is not None:
            packet = padded_packet(with_start_codes(units if number else sets + units))
            packet.pts = number
        with suppress(av.FFmpegError), av.logging.Capture():
            for frame in decoder.decode(packet):
                filler.fill(frame)
                if frame.pts == len(packets) - 1:
                    checksum = zlib.crc32(frame.to_ndarray(format="gray").tobytes())
    return checksum
