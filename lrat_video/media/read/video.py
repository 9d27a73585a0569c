"""The frames of a video file, with rising times and notes on any damage."""

import datetime as dt
import functools
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import xxhash

from ...base.clip import PROGRESSIVE, Frame
from ...base.errors import InputError, LratError, NoFrameError
from ...base.losses import LossKind
from ..av_frames import HDR_TRANSFERS, PlaneUnpacker, field_order_of, has_transparency, is_gray
from ..bitstream import sofia
from ..bitstream.continuity import StreamLink, StreamTail, open_options_after, read_stream_start
from ..bitstream.demux import (
    OpenVideo,
    ProbeDepth,
    as_fraction,
    complete_open_options,
    count_hidden_frames,
    declared_seconds,
    not_video_error,
    open_video,
)
from ..bitstream.timestamps import FrameClock, ticks_jumped, ticks_spanned
from ..sound import a_law_track
from .packet_tracker import PacketTracker
from .playlists import playlist_time
from .reader import (
    GUESSED_FPS,
    TRANSPARENCY_NOTE,
    FrameReader,
    InputExtent,
    NoteCallback,
    PacketSink,
    ignore_note,
)
from .side_tracks import (
    SOFIA_SOUND_STREAM,
    SideTrackRetimer,
    kept_tracks,
    lower_keys,
    other_videos,
    tagged_time,
    tags_of,
)
from .video_decoder import (
    DamageReporter,
    DecodedFrame,
    PictureDecoder,
    ends_in_truncated_slice,
    may_end_in_truncated_slice,
)

MAX_HIDDEN_BY_ROUNDING = 2
"""A muxer's rounding can hide this many frames. Their packets are kept, as extras."""
_MOST_REORDERED = 4
# The first picture shown is among so many packets.
_FIRST_PACKETS = 17
# A step in the timestamps is a jump if it is longer than both of these.
_MIN_JUMP_SECONDS = 10.0
_MIN_JUMP_FRAMES = 20
_ONE_LAYOUT = {"ffv1", "rawvideo"}
"""Codecs that cannot turn from grey to colour."""


class _DemuxedPacket(NamedTuple):
    """A video packet, or None for the end. It ``is_damaged`` also if something before it is missing."""

    packet: av.Packet | None
    is_damaged: bool


class VideoReader(FrameReader):
    """``gray``, ``colour`` and ``aspect`` are known once a frame has been read.

    With ``whole``, it looks through the file for sound and colour that start late. With ``hidden`` too,
    it gives the frames that an edit list hides. The lead-in of ``link`` is decoded first, and not given.
    """

    is_interlaced = False
    _has_mended_timestamps = False
    _decoded_aspect = Fraction(1)
    _first_dts: int | None = None

    def __init__(
        self,
        path: Path,
        whole: bool = False,
        hidden: bool = False,
        link: StreamLink = StreamLink(),  # noqa: B008
    ) -> None:
        self.files = [path]
        self.path = path
        self._whole = whole
        self._link = link
        plain = open_options_after(self._lead_in(), path)
        with open_video(path, plain) as video:
            self.open_options = complete_open_options(path, video, plain, hidden) if whole else plain
            self._describe(video)
        if self.open_options.include_hidden or self.open_options.probe is not ProbeDepth.START:
            with open_video(path, self.open_options) as video:
                self._describe(video)

    def _lead_in(self) -> StreamTail | None:
        return self._link.lead_in.load() if self._link.lead_in else None

    def _describe(self, video: OpenVideo) -> None:
        container, stream, view, _ = video
        self._stated_size = stream.codec_context.width, stream.codec_context.height
        self.rate = as_fraction(stream.guessed_rate or stream.average_rate or GUESSED_FPS)
        self._has_times = not av.format.Flags(container.format.flags) & av.format.Flags.no_timestamps
        self._has_times &= not container.format.name.endswith("_pipe")
        self._guesses_times = container.format.name in ("avi", "asf")
        self._holes, self._records = view.patches.holes, view.patches.sofia_records
        stated = next((record.frame_rate for record in self._records if record.frame_rate), 0)
        self.rate, self.rate_is_guess = as_fraction(stated) or self.rate, not (self._has_times or stated)
        self.tick = as_fraction(stream.time_base if self._has_times else None) or 1 / self.rate
        self._stored_aspect = as_fraction(stream.sample_aspect_ratio or 1)
        self.header_seconds, self._stated_start = declared_seconds(container, stream), stream.start_time or 0
        self.count_hint = stream.frames or round(self.header_seconds * self.rate) or None
        self._hidden, self.codec = count_hidden_frames(video), stream.codec_context.name
        self._has_alpha_apart = lower_keys(stream.metadata).get("alpha_mode") == "1"
        self.tracks_by_stream, self.other_videos = kept_tracks(container), other_videos(container, stream)
        if any(record.is_a_law for record in self._records):
            self.tracks_by_stream[SOFIA_SOUND_STREAM] = a_law_track(sofia.SOUND_RATE)
        self.tracks = list(self.tracks_by_stream.values())
        self.title, self._tagged = tags_of(container).get("title", ""), tagged_time(container, stream)

    def read(self, start: int, note: NoteCallback, sink: PacketSink | None = None) -> Iterator[Frame]:
        self._note_what_is_left_out(note)
        clock = FrameClock(self._usual_ticks)
        damage = DamageReporter(self.path, note)
        others = SideTrackRetimer(self.tracks_by_stream if sink else {}, sink or (lambda packet: None))
        tap = PacketTracker()
        unpacker = None
        is_opaque, lead, late, layout = not self._has_alpha_apart, 0, 0.0, ""
        marred_frames = self.damaged_frames = set()
        try:
            for frame, is_lead_in, is_marred in self._decoded(damage, others, tap):
                if is_lead_in:
                    tap.take_packets_for(frame, is_kept=True, is_shown=False)
                    continue
                unpacker = unpacker or self._unpacker(frame, note)
                if is_marred:
                    marred_frames.add(damage.frames)
                if damage.frames == start:
                    self._describe_first_frame(frame, unpacker)
                time, duration = clock.next_timing(frame if self._has_times else None)
                if not damage.frames:  # The header may not know how late the pictures start.
                    late = float((-(clock.offset or 0) - self._stated_start) * self.tick)
                    lead = 0 if damage.skipped_seconds else self._lead(clock)
                others.flush(((clock.offset or 0) + lead) * self.tick, time * self.tick)
                damage.frames, damage.seconds = damage.frames + 1, float((time + duration) * self.tick)
                if layout != (layout := frame.format.name):
                    self._note_depth(frame, note)
                if frame.interlaced_frame:
                    self.is_interlaced = True
                    note("The video is interlaced; both fields are kept together, as they are.", None)
                if not (is_opaque := is_opaque and not has_transparency(frame)):
                    note(TRANSPARENCY_NOTE, LossKind.ALPHA)
                coded = tap.take_packets_for(frame, unpacker.keeps_samples(frame), damage.frames > start)
                if damage.frames > start:
                    planes = unpacker.planes(frame)
                    if self.codec == "hevc":  # Its buffer is about to be striped; see PictureFiller.
                        planes = [plane.copy() for plane in planes]
                    yield Frame(planes, time, duration, coded)
            if not damage.frames:
                raise self._nothing_decodes()
            others.flush(((clock.offset or 0) + lead) * self.tick)
            missing = self.header_seconds - max(damage.skipped_seconds, late) - damage.seconds
            if missing > 2.5 * float(clock.usual_duration * self.tick) and not self._has_mended_timestamps:
                note(
                    f"{self.path} seems cut off: it declares {self.header_seconds:.1f} s, and its {damage.frames} "
                    f"readable frames end at {damage.seconds:.1f} s.",
                    LossKind.DAMAGE,
                )
        finally:
            damage.summarise()

    def _nothing_decodes(self) -> InputError:
        with suppress(LratError):
            if read_stream_start(self.path).needs_lead_in:
                return NoFrameError(
                    f"{self.path} has no frame that decodes without the segment before it; "
                    "if you still have that, put it in the same folder and pass the folder."
                )
        return not_video_error(self.path)

    def _describe_first_frame(self, frame: av.VideoFrame, unpacker: PlaneUnpacker) -> None:
        """Take the pixel aspect and the field order from the first frame that is asked for.

        The container's aspect holds for the size that it states. For any other, the decoder's does.
        """
        has_stated_size = (frame.width, frame.height) == self._stated_size
        aspect = self._stored_aspect if has_stated_size else self._decoded_aspect
        self.aspect = 1 / aspect if unpacker.orientation[0] else aspect
        is_upright = not any(unpacker.orientation)
        self.field_order = field_order_of(frame) if is_upright else PROGRESSIVE

    def close_jumps(self) -> None:
        self.open_options = self.open_options._replace(max_step=self._max_step)

    @property
    def _max_step(self) -> float:
        """The seconds between two frames beyond which the timestamps count as jumping."""
        return max(_MIN_JUMP_SECONDS, float(_MIN_JUMP_FRAMES / self.rate))

    @property
    def _usual_ticks(self) -> int:
        return max(1, round(1 / (self.rate * self.tick)))

    def extent(self) -> InputExtent:
        """Measure the video by its packets, as a header may be missing or speak of more than is left."""
        with open_video(self.path, self.open_options) as video:
            packets = video.packets([video.stream], lambda: None)
            times = [
                (packet.pts if packet.pts is not None else packet.dts, packet.duration or 0)
                for packet in packets
                if not packet.is_discard
            ]
        usual = self._usual_ticks
        ticks = ticks_spanned(times, usual) if self._has_times else len(times) * usual
        stated = [time for time, _ in times[:_FIRST_PACKETS] if time is not None]
        if not self._has_times or not stated:
            return InputExtent(len(times), float(ticks * self.tick))
        return InputExtent(
            frames=len(times),
            seconds=float(ticks * self.tick),
            first_timestamp=float(min(stated) * self.tick),
            jumped_seconds=float(ticks_jumped(times, self._max_step / self.tick) * self.tick),
        )

    def tagged_time(self, number: int) -> dt.datetime | None:
        return self._tagged or playlist_time(self.path)

    def _lead(self, clock: FrameClock) -> int:
        """AVI and ASF store no time at which to show a frame. FFmpeg's guess is late by these ticks."""
        if not self._guesses_times or clock.offset is None or self._first_dts is None:
            return 0
        late = -clock.offset - self._first_dts
        return late if 0 < late <= _MOST_REORDERED * clock.usual_duration else 0

    def _note_what_is_left_out(self, note: NoteCallback) -> None:
        for number, codec in self.other_videos.items():
            note(f"Video stream {number} ({codec}) of {self.path} is not kept.", LossKind.VIDEO)
        if self._hidden:
            frames = "1 frame" if self._hidden == 1 else f"{self._hidden} frames"
            note(
                f"The edit list of {self.path} hides {frames}, which are left out of the compressed file.",
                LossKind.HIDDEN if self._hidden > MAX_HIDDEN_BY_ROUNDING else None,
            )
        if self._holes:
            first = self._holes[0]
            note(
                f"{self.path} is damaged from byte {first.start:,} to {first.stop:,}; frames are missing.",
                LossKind.DAMAGE,
            )

    @functools.cached_property
    def _late_colour(self) -> av.VideoFrame | None:
        """The first frame in colour of a video that starts grey."""
        if not self._whole or self.codec in _ONE_LAYOUT:
            return None
        pictures = self._decoded(
            DamageReporter(self.path, ignore_note), SideTrackRetimer({}, lambda packet: None), PacketTracker()
        )
        return next((picture.frame for picture in pictures if not is_gray(picture.frame.format)), None)

    def _unpacker(self, first: av.VideoFrame, note: NoteCallback) -> PlaneUnpacker:
        if is_gray(first.format):
            first = self._late_colour or first
        unpacker = PlaneUnpacker(first, str(self.path))
        self.gray, self.colour = unpacker.gray, unpacker.colour
        if kind := HDR_TRANSFERS.get(self.colour.transfer):
            note(
                f"The video is HDR ({kind}). It is cut to 8 bits with no tone mapping, so smooth areas may "
                "band, and it looks washed out wherever its tags are ignored.",
                LossKind.DEPTH,
            )
        return unpacker

    def _note_depth(self, frame: av.VideoFrame, note: NoteCallback) -> None:
        bits = frame.format.components[0].bits
        if bits > 8 and not self.gray and self.colour.transfer not in HDR_TRANSFERS:
            note(
                f"Colour of {bits} bits is rounded to 8, except where the camera's own packets are stored.",
                LossKind.DEPTH,
            )

    def _decoded(
        self, damage: DamageReporter, others: SideTrackRetimer, tap: PacketTracker
    ) -> Iterator[DecodedFrame]:
        """Yield the pictures of the lead-in and of the file. The packets of other tracks go to ``others``."""
        with open_video(self.path, self.open_options) as video:
            decoder = PictureDecoder(video.stream, damage, tap)
            if lead_in := self._lead_in():
                yield from decoder.decode_lead_in(lead_in)

            packets = self._video_packets(video, others)
            if may_end_in_truncated_slice(video):
                packets = self._with_the_last_tried(packets)
            opening_times = []
            for packet, is_damaged in packets:
                if is_damaged:
                    decoder.mark_next_packet_damaged()
                if packet and not damage.frames and not packet.is_discard:
                    opening_times.append(packet.pts)
                for picture in decoder.decode(packet):
                    if not damage.frames and not picture.is_lead_in:
                        damage.report_missing_start(opening_times, picture.frame.pts, float(self.tick))
                    self._decoded_aspect = as_fraction(video.stream.codec_context.sample_aspect_ratio or 1)
                    yield picture
            self._has_mended_timestamps = video.timestamps.has_shifted

    def _video_packets(self, video: OpenVideo, others: SideTrackRetimer) -> Iterator[_DemuxedPacket]:
        """Yield each packet of the video, and last one that is None. Other packets go to ``others``."""
        streams = [
            video.stream,
            *(stream for stream in video.container.streams if stream.index in others.tracks),
        ]
        wants_a_law = SOFIA_SOUND_STREAM in others.tracks
        a_law = deque(record for record in self._records if wants_a_law and record.is_a_law)
        digests = self.packet_digests = []
        digest = xxhash.xxh3_64()
        is_damaged = False

        def found_damage() -> None:
            nonlocal is_damaged
            is_damaged = True

        def add_a_law_before(position: float) -> None:
            while a_law and a_law[0].start < position:
                record = a_law.popleft()
                data = video.file.file.read_at(record.body_start, record.stop - record.body_start)
                others.add_a_law(data, max(len(digests) - 1, 0) * self.tick)

        for packet in video.packets(streams, found_damage):
            add_a_law_before(packet.pos or 0)
            if packet.stream and packet.stream.index in others.tracks:
                try:
                    others.add(packet)
                except av.FFmpegError:
                    found_damage()
                continue
            if not digests:
                self._first_dts = packet.dts
            digest.update(memoryview(packet))
            digests.append(digest.intdigest())
            yield _DemuxedPacket(packet, is_damaged)
            is_damaged = False
        add_a_law_before(float("inf"))
        yield _DemuxedPacket(None, is_damaged)

    def _with_the_last_tried(self, packets: Iterator[_DemuxedPacket]) -> Iterator[_DemuxedPacket]:
        """Yield the same packets, with the last one marked as damaged if its slice is cut."""
        current = next(packets)
        for following in packets:
            if following.packet is None and self._ends_in_a_cut_slice:
                current = current._replace(is_damaged=True)
            yield current
            current = following
        yield current

    @functools.cached_property
    def _ends_in_a_cut_slice(self) -> bool:
        return ends_in_truncated_slice(self._link.tail_after(str(self.path), self.codec))
