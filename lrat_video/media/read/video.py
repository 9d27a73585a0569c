"""Read the frames of a video file, with rising times and notes on any damage.

``inputs.py`` opens a ``VideoReader`` for ``Source``. Packets come from ``bitstream/demux.py``, and are
decoded by ``video_decoder.py``. Each frame then gets its time from a ``FrameClock`` and its planes from a
``PlaneUnpacker``. An H.264 or HEVC frame also gets the camera's packets for it from a ``PacketTracker``, if
they are intact and can be stored in its place. The packets of sound and subtitles go to a
``SideTrackRetimer`` on the way. So does the A-law sound in a Xiongmai ("Sofia") recorder's raw stream, which
is read here because FFmpeg does not see it.

``extent`` measures a file without decoding it. ``decoded_pictures`` gives FFmpeg's frames unconverted, which
``archive/streams/`` looks at to judge whether a lead-in is the right one.

A *note* is a warning for the user. A *tick* is the stream's unit of time. A *lead-in* is the packets of a
recorder's earlier files that this file's first frames refer to.
"""

import datetime as dt
import functools
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import xxhash

from ...base.clip import PROGRESSIVE, Frame
from ...base.errors import InputError, LratError, NoFrameError
from ...base.losses import LossKind
from ..av_frames import HDR_TRANSFERS, PlaneUnpacker, field_order_of, has_transparency, is_gray, is_tilted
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
from ..bitstream.timestamps import FrameClock, PacketTiming, ticks_jumped, ticks_spanned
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
    lower_keys,
    other_videos,
    storable_tracks,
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

# A muxer's rounding can make an edit list hide this many frames. So few are no loss, since ``survey/``
# has their packets stored as they are.
MAX_HIDDEN_BY_ROUNDING = 2
# The most frames by which FFmpeg's guess at the times in an AVI or ASF is taken to be late.
_MAX_GUESS_DELAY_FRAMES = 4
# The first picture to be shown is among this many packets at the start, however they are reordered.
_FIRST_PACKETS = 17
# A step in the timestamps is a jump only if it is longer than these seconds.
_MIN_JUMP_SECONDS = 10.0
# A jump must also be longer than this many frames, at the nominal rate.
_MIN_JUMP_FRAMES = 20
# A file seems cut off if it ends more than this many frames before its header says.
_MAX_MISSING_FRAMES = 2.5
# Codecs that cannot turn from grey to colour.
_FIXED_FORMAT_CODECS = {"ffv1", "rawvideo"}


class _DemuxedPacket(NamedTuple):
    """A video packet, or None for the end. ``is_damaged`` is also set if something before it is missing."""

    packet: av.Packet | None
    is_damaged: bool


class VideoReader(FrameReader):
    """Reads the main video stream of a file, and its sound and subtitles.

    With ``scan_all``, it searches the file for sound and colour that start late. ``include_hidden`` also
    gives the frames that an MP4's edit list hides, but only together with ``scan_all``. If ``link`` has a
    lead-in, that is decoded first, and ``read`` does not give its frames.

    ``gray``, ``colour``, ``aspect`` and ``field_order`` are known only once a frame has been read.

    Attributes:
        open_options: How the file is opened for each reading.
        codec: FFmpeg's name for the video's decoder.
        rate: The nominal frames a second.
        header_seconds: The length that the header declares, or 0.
        tracks_by_stream: The same as ``tracks``, by stream index.
        other_videos: The codecs of the video streams that are not read, by stream index.
        is_interlaced: Some frame that has been read is interlaced.
    """

    is_interlaced = False
    _has_shifted_timestamps = False
    # The pixel aspect that the decoder gave for the latest frame.
    _decoded_aspect = Fraction(1)
    # The decoding time of the first video packet, in ticks.
    _first_dts: int | None = None

    def __init__(
        self,
        path: Path,
        scan_all: bool = False,
        include_hidden: bool = False,
        link: StreamLink = StreamLink(),  # noqa: B008
    ) -> None:
        self.files = [path]
        self.path = path
        self._scans_all = scan_all
        self._link = link

        options = open_options_after(self._load_lead_in(), path)
        with open_video(path, options) as video:
            if scan_all:
                options = complete_open_options(path, video, options, include_hidden)
            self.open_options = options
            self._read_header(video)
        # The completed options may reveal more frames or streams, so the header is read again with them.
        if self.open_options.include_hidden or self.open_options.probe is not ProbeDepth.START:
            with open_video(path, self.open_options) as video:
                self._read_header(video)

    def _load_lead_in(self) -> StreamTail | None:
        return self._link.lead_in.load() if self._link.lead_in else None

    def _read_header(self, video: OpenVideo) -> None:
        """Set all the attributes that are known without decoding."""
        container = video.container
        stream = video.stream
        patches = video.file.patches  # How the file's bytes are altered on their way to FFmpeg.
        self._stated_size = stream.codec_context.width, stream.codec_context.height
        self.rate = as_fraction(stream.guessed_rate or stream.average_rate or GUESSED_FPS)
        self._has_times = not av.format.Flags(container.format.flags) & av.format.Flags.no_timestamps
        self._has_times &= not container.format.name.endswith("_pipe")
        self._has_guessed_times = container.format.name in ("avi", "asf")
        self._holes = patches.holes

        # The raw stream of a Xiongmai ("Sofia") recorder states its rate in records that FFmpeg does not see.
        self._sofia_records = patches.sofia_records
        sofia_rate = next((record.frame_rate for record in self._sofia_records if record.frame_rate), 0)
        self.rate = as_fraction(sofia_rate) or self.rate
        self.rate_is_guess = not (self._has_times or sofia_rate)
        self.tick = as_fraction(stream.time_base if self._has_times else None) or 1 / self.rate

        self._stated_aspect = as_fraction(stream.sample_aspect_ratio or 1)
        self.header_seconds = declared_seconds(container, stream)
        self._stated_start = stream.start_time or 0
        self.count_hint = stream.frames or round(self.header_seconds * self.rate) or None
        self._hidden_count = count_hidden_frames(video)
        self.codec = stream.codec_context.name
        self._has_separate_alpha = lower_keys(stream.metadata).get("alpha_mode") == "1"

        self.tracks_by_stream = storable_tracks(container)
        self.other_videos = other_videos(container, stream)
        if any(record.is_a_law for record in self._sofia_records):
            self.tracks_by_stream[SOFIA_SOUND_STREAM] = a_law_track(sofia.SOUND_RATE)
        self.tracks = list(self.tracks_by_stream.values())
        self.title = tags_of(container).get("title", "")
        self._tagged_time = tagged_time(container, stream)

    def read(self, start: int, note: NoteCallback, sink: PacketSink | None = None) -> Iterator[Frame]:
        """Yield the frames from number ``start`` on. The earlier ones are decoded too: it never seeks."""
        self._note_what_is_left_out(note)
        clock = FrameClock(self._usual_ticks)
        # ``damage.frames`` and ``damage.seconds`` count what has been decoded so far.
        damage = DamageReporter(self.path, note)
        retimer = SideTrackRetimer(self.tracks_by_stream if sink else {}, sink or (lambda packet: None))
        tracker = PacketTracker()
        unpacker = None
        is_opaque = not self._has_separate_alpha
        # The ticks by which FFmpeg's guessed times for the pictures are late. The side tracks move as much.
        guess_delay = 0
        # How long after the start that the header states the first picture comes.
        late_seconds = 0.0
        pixel_format = ""
        damaged_frames: set[int] = set()
        self.damaged_frames = damaged_frames

        try:
            for picture in self._decode(damage, retimer, tracker):
                frame = picture.frame
                if picture.is_lead_in:
                    tracker.take_packets_for(frame, keeps_samples=True, is_shown=False)
                    continue
                number = damage.frames
                unpacker = unpacker or self._make_unpacker(frame, note)
                if picture.is_damaged:
                    damaged_frames.add(number)
                if number == start:
                    self._describe_first_frame(frame, unpacker)

                time, duration = clock.next_timing(frame if self._has_times else None)
                if number == 0:
                    first_timestamp = -(clock.offset or 0)
                    late_seconds = float((first_timestamp - self._stated_start) * self.tick)
                    guess_delay = 0 if damage.skipped_seconds else self._guess_delay(clock)
                retimer.flush(((clock.offset or 0) + guess_delay) * self.tick, time * self.tick)
                damage.frames = number + 1
                damage.seconds = float((time + duration) * self.tick)

                if frame.format.name != pixel_format:
                    pixel_format = frame.format.name
                    self._note_depth(frame, note)
                if frame.interlaced_frame:
                    self.is_interlaced = True
                    note("The video is interlaced; both fields are kept together, as they are.", None)
                is_opaque = is_opaque and not has_transparency(frame)
                if not is_opaque:
                    note(TRANSPARENCY_NOTE, LossKind.ALPHA)

                is_shown = number >= start
                coded = tracker.take_packets_for(frame, unpacker.keeps_samples(frame), is_shown)
                if is_shown:
                    planes = unpacker.planes(frame)
                    if self.codec == "hevc":  # PictureFiller will soon overwrite the frame's buffer.
                        planes = [plane.copy() for plane in planes]
                    yield Frame(planes, time, duration, coded)

            if not damage.frames:
                raise self._no_frames_error()
            retimer.flush(((clock.offset or 0) + guess_delay) * self.tick)
            self._note_if_cut_off(damage, late_seconds, note)
        finally:
            damage.summarise()

    def decoded_pictures(self) -> Generator[DecodedFrame, None, None]:
        """Yield the pictures as the decoder gives them, from those of the lead-in on, with no notes."""
        no_side_tracks = SideTrackRetimer({}, lambda packet: None)
        yield from self._decode(DamageReporter(self.path, ignore_note), no_side_tracks, PacketTracker())

    def extent(self) -> InputExtent:
        """Measure the video by its packets, since its header may state no length, or a wrong one."""
        with open_video(self.path, self.open_options) as video:
            packets = video.packets([video.stream], on_damage=lambda: None)
            timings = [
                PacketTiming(packet.pts if packet.pts is not None else packet.dts, packet.duration or 0)
                for packet in packets
                if not packet.is_discard
            ]

        usual_ticks = self._usual_ticks
        ticks = ticks_spanned(timings, usual_ticks) if self._has_times else len(timings) * usual_ticks
        first_times = [timing.time for timing in timings[:_FIRST_PACKETS] if timing.time is not None]
        if not self._has_times or not first_times:
            return InputExtent(len(timings), float(ticks * self.tick))
        return InputExtent(
            frames=len(timings),
            seconds=float(ticks * self.tick),
            first_timestamp=float(min(first_times) * self.tick),
            jumped_seconds=float(ticks_jumped(timings, self._max_step / self.tick) * self.tick),
        )

    def tagged_time(self, number: int) -> dt.datetime | None:
        """Return when the video starts, by its tags or else by an HLS playlist beside it."""
        return self._tagged_time or playlist_time(self.path)

    def close_jumps(self) -> None:
        """In later readings, take out the gaps where the timestamps jump forward by over ``_max_step``."""
        self.open_options = self.open_options._replace(max_step=self._max_step)

    @property
    def _max_step(self) -> float:
        """The seconds between two frames beyond which the timestamps count as jumping."""
        return max(_MIN_JUMP_SECONDS, float(_MIN_JUMP_FRAMES / self.rate))

    @property
    def _usual_ticks(self) -> int:
        """The ticks that a frame lasts at the nominal rate."""
        return max(1, round(1 / (self.rate * self.tick)))

    def _guess_delay(self, clock: FrameClock) -> int:
        """Return the ticks by which FFmpeg's times for the pictures are late, against the side tracks.

        AVI and ASF store no time at which to show a frame, so FFmpeg guesses it.
        """
        if not self._has_guessed_times or clock.offset is None or self._first_dts is None:
            return 0
        # The offset moved the first frame to time 0, so its negative is that frame's guessed time.
        delay = -clock.offset - self._first_dts
        return delay if 0 < delay <= _MAX_GUESS_DELAY_FRAMES * clock.usual_duration else 0

    def _make_unpacker(self, first: av.VideoFrame, note: NoteCallback) -> PlaneUnpacker:
        """Return the unpacker for all frames, and set ``gray``, ``colour`` and ``orientation`` from it."""
        if is_gray(first.format):
            first = self._first_colour_frame or first
        unpacker = PlaneUnpacker(first, str(self.path))
        self.gray = unpacker.gray
        self.colour = unpacker.colour
        self.orientation = unpacker.orientation
        if is_tilted(first):
            note("The video's rotation is kept only to the nearest quarter turn.", LossKind.METADATA)
        if hdr_name := HDR_TRANSFERS.get(self.colour.transfer):
            note(
                f"The video is HDR ({hdr_name}). It is cut to 8 bits with no tone mapping, so smooth areas "
                "may band, and it looks washed out wherever its tags are ignored.",
                LossKind.DEPTH,
            )
        return unpacker

    @functools.cached_property
    def _first_colour_frame(self) -> av.VideoFrame | None:
        """The first frame in colour, or None. Only ``scan_all`` looks for it, and may decode all frames."""
        if not self._scans_all or self.codec in _FIXED_FORMAT_CODECS:
            return None
        frames = (picture.frame for picture in self.decoded_pictures())
        return next((frame for frame in frames if not is_gray(frame.format)), None)

    def _describe_first_frame(self, frame: av.VideoFrame, unpacker: PlaneUnpacker) -> None:
        """Take the pixel aspect and the field order from the first frame that is asked for.

        The container's aspect is used if the frame has the size that the container states, and otherwise the
        decoder's. A frame that has to be turned or mirrored counts as progressive.
        """
        has_stated_size = (frame.width, frame.height) == self._stated_size
        aspect = self._stated_aspect if has_stated_size else self._decoded_aspect
        self.aspect = 1 / aspect if unpacker.orientation.transpose else aspect
        self.field_order = field_order_of(frame) if unpacker.orientation.is_upright else PROGRESSIVE

    def _note_what_is_left_out(self, note: NoteCallback) -> None:
        """Tell of the losses that are known before decoding: other videos, hidden frames, lost fragments."""
        for number, codec in self.other_videos.items():
            note(f"Video stream {number} ({codec}) of {self.path} is not kept.", LossKind.VIDEO)
        if self._hidden_count:
            frames = "1 frame" if self._hidden_count == 1 else f"{self._hidden_count} frames"
            note(
                f"The edit list of {self.path} hides {frames}, which would be left out.",
                LossKind.HIDDEN if self._hidden_count > MAX_HIDDEN_BY_ROUNDING else None,
            )
        if self._holes:
            first = self._holes[0]
            note(
                f"{self.path} is damaged from byte {first.start:,} to {first.stop:,}; frames are missing.",
                LossKind.DAMAGE,
            )

    def _note_depth(self, frame: av.VideoFrame, note: NoteCallback) -> None:
        """Tell of colour that is deeper than 8 bits. Deep grey and HDR have other notes."""
        bits = frame.format.components[0].bits
        if bits > 8 and not self.gray and self.colour.transfer not in HDR_TRANSFERS:
            note(
                f"Colour of {bits} bits is rounded to 8, except where the camera's own packets are stored.",
                LossKind.DEPTH,
            )

    def _note_if_cut_off(self, damage: DamageReporter, late_seconds: float, note: NoteCallback) -> None:
        """Note damage if the frames end before the header says, unless their timestamps were corrected.

        The first frame came ``late_seconds`` after the start that the header states.
        """
        missing_seconds = self.header_seconds - max(damage.skipped_seconds, late_seconds) - damage.seconds
        frame_seconds = float(self._usual_ticks * self.tick)
        if missing_seconds > _MAX_MISSING_FRAMES * frame_seconds and not self._has_shifted_timestamps:
            note(
                f"{self.path} seems cut off: it declares {self.header_seconds:.1f} s, and its "
                f"{damage.frames} readable frames end at {damage.seconds:.1f} s.",
                LossKind.DAMAGE,
            )

    def _no_frames_error(self) -> InputError:
        """Return the error for a file of which no frame decodes."""
        with suppress(LratError):
            if read_stream_start(self.path).needs_lead_in:
                return NoFrameError(
                    f"{self.path} has no frame that decodes without the segment before it; "
                    "if you still have that, put it in the same folder and pass the folder."
                )
        return not_video_error(self.path)

    def _decode(
        self, damage: DamageReporter, retimer: SideTrackRetimer, tracker: PacketTracker
    ) -> Iterator[DecodedFrame]:
        """Yield the pictures of the lead-in and of the file. The packets of side tracks go to ``retimer``."""
        with open_video(self.path, self.open_options) as video:
            decoder = PictureDecoder(video.stream, damage, tracker)
            if lead_in := self._load_lead_in():
                yield from decoder.decode_lead_in(lead_in)

            packets = self._video_packets(video, retimer)
            if may_end_in_truncated_slice(video):
                packets = self._marking_truncated_end(packets)
            times_before_first_frame = []
            for packet, is_damaged in packets:
                if is_damaged:
                    decoder.mark_next_packet_damaged()
                if packet and not damage.frames and not packet.is_discard:
                    times_before_first_frame.append(packet.pts)
                for picture in decoder.decode(packet):
                    if not damage.frames and not picture.is_lead_in:
                        damage.report_missing_start(
                            times_before_first_frame, picture.frame.pts, float(self.tick)
                        )
                    self._decoded_aspect = as_fraction(video.stream.codec_context.sample_aspect_ratio or 1)
                    yield picture
            self._has_shifted_timestamps = video.timestamps.has_shifted

    def _video_packets(self, video: OpenVideo, retimer: SideTrackRetimer) -> Iterator[_DemuxedPacket]:
        """Yield each packet of the video, and last one that is None. Other packets go to ``retimer``."""
        streams = [
            video.stream,
            *(stream for stream in video.container.streams if stream.index in retimer.tracks),
        ]
        wants_a_law = SOFIA_SOUND_STREAM in retimer.tracks
        a_law_records = deque(record for record in self._sofia_records if wants_a_law and record.is_a_law)
        digests: list[int] = []
        self.packet_digests = digests
        running_hash = xxhash.xxh3_64()
        is_damaged = False

        def on_damage() -> None:
            nonlocal is_damaged
            is_damaged = True

        def add_a_law_before(position: float) -> None:
            """Pass on the Sofia sound that lies before this offset in the file."""
            while a_law_records and a_law_records[0].start < position:
                record = a_law_records.popleft()
                data = video.file.file.read_at(record.body_start, record.stop - record.body_start)
                # A raw stream's tick is one frame, so this is the time of the last video packet so far.
                retimer.add_a_law(data, max(len(digests) - 1, 0) * self.tick)

        for packet in video.packets(streams, on_damage):
            add_a_law_before(packet.pos or 0)
            if packet.stream and packet.stream.index in retimer.tracks:
                try:
                    retimer.add(packet)
                except av.FFmpegError:
                    on_damage()
                continue

            if not digests:
                self._first_dts = packet.dts
            running_hash.update(memoryview(packet))
            digests.append(running_hash.intdigest())
            yield _DemuxedPacket(packet, is_damaged)
            is_damaged = False
        add_a_law_before(float("inf"))
        yield _DemuxedPacket(None, is_damaged)

    def _marking_truncated_end(self, packets: Iterator[_DemuxedPacket]) -> Iterator[_DemuxedPacket]:
        """Yield the same packets, with the last one marked as damaged if its slice is cut short."""
        current = next(packets)
        for following in packets:
            if following.packet is None and self._ends_in_truncated_slice:
                current = current._replace(is_damaged=True)
            yield current
            current = following
        yield current

    @functools.cached_property
    def _ends_in_truncated_slice(self) -> bool:
        return ends_in_truncated_slice(self._link.tail_after(str(self.path), self.codec))
