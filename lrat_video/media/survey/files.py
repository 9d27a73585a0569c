"""Survey an original: find all that it holds beside the frames and tracks that its reader gives.

An *original* is a file that is compressed, and may then be deleted. ``Source.extras`` calls ``survey_file``,
for the compressor, the verifier and ``shrink``. The findings are *extras*, bytes that a .lrat file stores as
they are, and *shortfalls*, which say what is lost even so. To *keep* some bytes is to add them to the extras.
In a message to the user, "not kept" means that the .lrat file will not hold the thing in any form.

The *delivered* streams are those that the reader gives as frames or as tracks: the main video, sound of a
known codec, and text subtitles. The packets of every other stream are kept, except those of a second video
that the reader has reported as lost. In an MPEG transport or program stream, even those are kept.

A picture file's extras are its metadata, and a .npy has none. A video is surveyed in two steps:

1. Its packets and tags, as FFmpeg gives them. An MP4 is read again if its edit list leaves packets out.
2. Its container, parsed without FFmpeg, for the bytes outside any packet. Every parser except the one for
   MP4 also adds up the payload that it sees. If FFmpeg's packets come to less, FFmpeg has skipped footage.

Raw H.264 and HEVC have no container, except for the records of a Xiongmai ("Sofia") recorder. In a container
that has no parser here, each packet is searched for during the first step, and the rest is kept.
"""

import json
from collections import Counter
from pathlib import Path
from typing import Any

from ...base.clip import HIDDEN_FRAME_LABEL, ExtraData
from ...base.losses import LossKind
from ..bitstream import sofia
from ..bitstream.demux import OpenVideo, as_fraction, count_hidden_frames, open_video
from ..bitstream.file_bytes import FileBytes
from ..read.images import ImageReader
from ..read.reader import FrameReader
from ..read.side_tracks import codec_of, lower_keys, other_tags
from ..read.video import MAX_HIDDEN_BY_ROUNDING, VideoReader
from . import chunked, mp4, mpeg, payloads
from .findings import TRIMMED_LABEL, DemuxSummary, PacketSpan, SurveyFindings
from .images import picture_extras
from .payloads import SoundSurvey, VideoPayloadSurvey
from .unknown_container import UnknownContainerSurvey

# The parsers of MPEG transport and program streams, by FFmpeg's name for the format. They keep the
# undelivered streams themselves, as FFmpeg finds only some of those.
_MPEG_PARSERS = {"mpegts": mpeg.survey_transport_stream, "mpeg": mpeg.survey_program_stream}
# The parsers of the containers that are a series of chunks, by FFmpeg's name for the format.
_CHUNK_PARSERS = {
    "matroska": chunked.survey_matroska,
    "avi": chunked.survey_avi,
    "dhav": chunked.survey_dahua,
}
# The formats that have no container. They are named after their codecs.
_RAW_FORMATS = {"h264", "hevc"}
# The suffixes of pictures that may be animations.
_ANIMATION_SUFFIXES = ".png", ".apng", ".webp"
# An edit list that hides more seconds of sound than this causes a shortfall.
_MAX_TRIMMED_SECONDS = 1
# In a transport stream, each Opus packet has a header of at most these bytes, plus one for each 255 of data.
_OPUS_HEADER_BYTES = 7
# It is a shortfall if the container's parser counts over this many bytes more than FFmpeg gives.
_MAX_DROPPED_BYTES = 256


def survey_file(reader: FrameReader, path: Path, decoded_count: int | None) -> SurveyFindings:
    """Return the extras and shortfalls of one of a reader's files.

    ``decoded_count`` is the number of frames that decoding the whole file gave, if that is known.
    """
    with path.open("rb") as file:
        findings = SurveyFindings(str(path), FileBytes(file))
        if isinstance(reader, VideoReader):
            _survey_video(reader, findings, decoded_count)
        elif isinstance(reader, ImageReader):
            for extra in picture_extras(path):
                findings.keep(extra)
            if path.suffix.lower() in _ANIMATION_SUFFIXES and reader.frame_count_by_path[path] > 1:
                findings.report_loss(
                    f"{path} is an animation, and the times of its frames are not kept.", LossKind.TIMES
                )
        findings.finish()
    return findings


def _survey_video(reader: VideoReader, findings: SurveyFindings, decoded_count: int | None) -> None:
    """Add to ``findings`` what a video's packets, tags and container hold."""
    with open_video(reader.path, reader.open_options) as video:
        format_name = video.container.format.name.split(",")[0]
        packet_survey = _PacketSurvey(reader, video, findings, format_name)
        for packet in video.packets(list(video.container.streams), on_damage=lambda: None):
            packet_survey.add(packet)
        packet_survey.finish(decoded_count)
        _keep_tags(video, findings)
        is_trimmed = format_name == "mov" and any(
            len(stream.index_entries) < stream.frames for stream in video.container.streams
        )
    if is_trimmed:
        packet_survey.add_trimmed_packets()

    demuxed = DemuxSummary(packet_survey.spans, packet_survey.delivered_ids)
    # An MPEG parser counts the payload of the delivered streams only, and a chunk parser that of all.
    missing_bytes = 0
    if format_name == "mov":
        mp4.survey_mp4(findings, demuxed)
    elif format_name in _MPEG_PARSERS:
        missing_bytes = _MPEG_PARSERS[format_name](findings, demuxed) - packet_survey.delivered_bytes
    elif format_name in _CHUNK_PARSERS:
        missing_bytes = _CHUNK_PARSERS[format_name](findings) - sum(span.size for span in packet_survey.spans)
    _keep_sofia_records(findings, packet_survey.sofia_records)
    if missing_bytes > _MAX_DROPPED_BYTES:
        findings.report_loss(
            f"{findings.name} has {missing_bytes:,} bytes of pictures or sound that cannot be read.",
            LossKind.UNREAD,
        )


class _PacketSurvey:
    """Takes every packet of a video file in turn, and makes extras of what its reader does not give.

    That is undelivered streams, frames that an edit list hides, the styles of subtitles, and metadata inside
    the video's packets.

    Attributes:
        spans: Where each packet of any stream lies in the file.
        delivered_ids: The container's own ids of the delivered streams.
        delivered_bytes: The size of their packets in all, with an allowance for Opus headers. A program
            stream's private streams are left out, as its parser does not count them either.
        sofia_records: The file's records, if it is the raw stream of a Xiongmai ("Sofia") recorder.
    """

    def __init__(
        self, reader: VideoReader, video: OpenVideo, findings: SurveyFindings, format_name: str
    ) -> None:
        self._reader = reader
        self._findings = findings
        self._format_name = format_name
        self._video_index = video.stream.index
        self._delivered_indices = {self._video_index, *reader.tracks_by_stream}
        self.delivered_ids = {
            stream.id for stream in video.container.streams if stream.index in self._delivered_indices
        }
        # FFmpeg's offsets also count what was put before the file for it.
        self._prefix_bytes = len(video.file.patches.prefix)
        self.sofia_records = video.file.patches.sofia_records
        self._payloads = VideoPayloadSurvey(codec_of(video.stream), video.stream.codec_context.extradata)
        self._keeps_hidden_frames = count_hidden_frames(video) <= MAX_HIDDEN_BY_ROUNDING
        is_known = format_name in {"mov", *_MPEG_PARSERS, *_CHUNK_PARSERS, *_RAW_FORMATS}
        self._unknown_container = None if is_known else UnknownContainerSurvey(findings)
        self._sound = SoundSurvey(findings)
        self._undelivered_packet_counts: Counter[int] = Counter()
        self._first_raw_packets: list[bytes] = []
        # A program stream's private streams, whose kind FFmpeg only guesses.
        self._private_indices = {
            stream.index
            for stream in video.container.streams
            if format_name == "mpeg" and stream.id < mpeg.PROGRAM_STREAM_ID_BASE
        }
        self.spans: list[PacketSpan] = []
        self.delivered_bytes = 0
        self._frame_count = 0
        self._first_frame_seconds = float("inf")

    def add(self, packet: Any) -> None:
        """Take in the next PyAV packet, of any stream."""
        stream = packet.stream
        data = bytes(packet)
        codec = codec_of(stream)
        offset = None if packet.pos is None else packet.pos - self._prefix_bytes
        seconds = None if packet.pts is None else float(packet.pts * as_fraction(packet.time_base))
        self.spans.append(PacketSpan(offset or 0, len(data)))
        if stream.index in self._delivered_indices and stream.index not in self._private_indices:
            self.delivered_bytes += len(data)
            if codec == "opus":
                self.delivered_bytes += _OPUS_HEADER_BYTES + len(data) // 255

        if self._unknown_container:
            self._unknown_container.add(stream.index, data, offset)
        if stream.type == "audio":
            self._sound.add(packet)
        is_raw = self._format_name in _RAW_FORMATS
        if is_raw and len(self._first_raw_packets) < payloads.TRAILING_BYTES_PROBE_PACKETS:
            self._first_raw_packets.append(data)
        if codec == "mov_text":  # The text follows its length in two bytes. Any styles come after it.
            text_end = 2 + int.from_bytes(data[:2])
            if data[text_end:].strip(b"\0"):
                self._findings.keep(ExtraData(f"stream {stream.index} mov_text", data, offset, seconds))

        if stream.index not in self._delivered_indices:
            self._add_undelivered(stream, ExtraData(f"stream {stream.index} {codec}", data, offset, seconds))
        elif stream.index == self._video_index and packet.is_discard:
            self._add_hidden_frame(data, offset)
        elif stream.index == self._video_index:
            self._add_frame(data, float(self._frame_count / self._reader.rate) if is_raw else seconds)

    def _add_frame(self, data: bytes, seconds: float | None) -> None:
        """Keep the extras inside a packet of the main video, with that packet's time."""
        self._frame_count += 1
        if seconds is not None:
            self._first_frame_seconds = min(self._first_frame_seconds, seconds)
        for extra in self._payloads.extras(data):
            self._findings.keep(extra._replace(offset=None, time=seconds))

    def _add_undelivered(self, stream: Any, extra: ExtraData) -> None:
        """Keep a packet of an undelivered stream, and report a second video that the reader has not.

        The packet is not kept here if the reader has reported its stream as a lost video, or if the file is
        an MPEG transport or program stream, whose parser keeps such packets itself.
        """
        self._undelivered_packet_counts[stream.index] += 1
        is_reported = stream.index in self._reader.other_videos
        # A second packet shows that the stream is more than cover art.
        if stream.type == "video" and self._undelivered_packet_counts[stream.index] == 2 and not is_reported:
            text = f"Video stream {stream.index} of {self._findings.name} is not kept as pictures."
            self._findings.report_loss(text, LossKind.VIDEO)
        if self._format_name not in _MPEG_PARSERS and not is_reported:
            self._findings.keep(extra)

    def _add_hidden_frame(self, data: bytes, offset: int | None) -> None:
        """Keep a frame that the edit list hides, unless so many are hidden that the reader reports a loss."""
        if self._keeps_hidden_frames:
            self._findings.keep(ExtraData(HIDDEN_FRAME_LABEL, data, offset))

    def add_trimmed_packets(self) -> None:
        """Open an MP4 again, and keep the packets that FFmpeg left out as being far outside its edit list."""
        seen_spans = set(self.spans)
        sound_seconds = 0.0
        with open_video(self._reader.path, self._reader.open_options._replace(include_hidden=True)) as video:
            for packet in video.packets(list(video.container.streams), on_damage=lambda: None):
                offset = (packet.pos or 0) - self._prefix_bytes
                span = PacketSpan(offset, packet.size)
                if span in seen_spans:
                    continue
                self.spans.append(span)
                if packet.stream_index == self._video_index:
                    self._add_hidden_frame(bytes(packet), offset)
                elif any(bytes(packet)):
                    label = f"{TRIMMED_LABEL} {packet.stream_index}"
                    self._findings.keep(ExtraData(label, bytes(packet), offset))
                    if video.container.streams[packet.stream_index].type == "audio":
                        sound_seconds += float((packet.duration or 0) * as_fraction(packet.time_base))

        if sound_seconds > _MAX_TRIMMED_SECONDS:
            self._findings.report_loss(
                f"The edit list of {self._findings.name} hides {sound_seconds:.0f} s of sound.",
                LossKind.HIDDEN,
            )

    def finish(self, decoded_count: int | None) -> None:
        """After the last packet, make the extras' times count from the first frame, and report any losses."""
        findings = self._findings
        origin = self._first_frame_seconds if self._first_frame_seconds < float("inf") else 0
        findings.extras[:] = [
            extra if extra.time is None else extra._replace(time=round(extra.time - origin, 4))
            for extra in findings.extras
        ]

        if self._unknown_container:
            self._unknown_container.finish()
        self._sound.finish(self._delivered_indices, self._private_indices)
        raw_packets = self._first_raw_packets
        if raw_packets and payloads.has_bytes_after_slice(self._format_name, raw_packets):
            text = f"{findings.name} has bytes between its pictures that cannot be told from them, or kept."
            findings.report_loss(text, LossKind.UNREAD)

        # Interlaced video may have a packet for each field.
        picture_count = self._payloads.picture_count
        if decoded_count is not None and decoded_count < picture_count and not self._reader.is_interlaced:
            text = f"Only {decoded_count} of the {picture_count} frames of {findings.name} can be decoded."
            findings.report_loss(text, LossKind.DAMAGE)


def _keep_tags(video: OpenVideo, findings: SurveyFindings) -> None:
    """Keep the chapters and tags as one line of JSON, without the muxer's tags and those stored elsewhere."""
    tags: dict[str, object] = {
        f"stream {stream.index}": other_tags(stream.metadata) for stream in video.container.streams
    }
    tags["title of the video"] = lower_keys(video.stream.metadata).get("title")
    tags["file"] = other_tags(video.container.metadata)
    tags["chapters"] = [
        {"start": float(chapter["start"] * as_fraction(chapter["time_base"])), **chapter["metadata"]}
        for chapter in video.container.chapters()
    ]
    if nonempty_tags := {name: value for name, value in tags.items() if value}:
        findings.keep(ExtraData("tags", json.dumps(nonempty_tags).encode() + b"\n"))


def _keep_sofia_records(findings: SurveyFindings, records: list[sofia.SofiaRecord]) -> None:
    """Keep the headers of keyframes, and the records that are neither pictures nor A-law sound.

    Sound of any other codec is also reported as a loss.
    """
    for record in records:
        if record.kind == sofia.KEYFRAME:  # Its header has the camera's clock.
            findings.keep_range("record fc", record.start, record.body_start)
        elif record.kind != sofia.FRAME and not record.is_a_law:
            findings.keep_range(f"record {record.kind:x}", record.start, record.stop)
        if record.kind == sofia.SOUND and not record.is_a_law:
            findings.report_sound_loss()
