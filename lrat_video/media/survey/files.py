"""Survey a video file: its packets as FFmpeg gives them, and then its container.

Survey any original.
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
from . import chunked as matroska
from .findings import DemuxSummary, SurveyFindings
from .images import picture_extras
from .payloads import SoundSurvey, VideoPayloadSurvey
from .unknown_container import UnknownContainerSurvey

_MULTIPLEXES = {"mpegts": mpeg.survey_transport_stream, "mpeg": mpeg.survey_program_stream}
"""These keep their other streams themselves, as FFmpeg finds only some."""
_CHUNKED = {"matroska": matroska.survey_matroska, "avi": chunked.survey_avi, "dhav": chunked.survey_dahua}
_RAW = {"h264", "hevc"}
_TRIMMED_SECONDS = 1
_OPUS_HEADER = 7
"""In a transport stream, at most these bytes and its length precede each Opus packet."""
_SLACK = 256
"""Bytes that a demuxer's parser may drop."""


def survey_video(reader: VideoReader, findings: SurveyFindings, decoded: int | None) -> None:
    """``decoded`` is how many frames came of the whole file, if that is known."""
    with open_video(reader.path, reader.open_options) as video:
        kind = video.container.format.name.split(",")[0]
        packets = _PacketSurvey(reader, video, findings, kind)
        for packet in video.packets(list(video.container.streams), lambda: None):
            packets.add(packet)
        packets.finish(decoded)
        _keep_tags(video, findings)
        is_trimmed = kind == "mov" and any(
            len(one.index_entries) < one.frames for one in video.container.streams
        )
    if is_trimmed:
        packets.add_those_trimmed()
    demuxed, due = DemuxSummary(packets.places, packets.ids), 0
    if kind == "mov":
        mp4.survey_mp4(findings, demuxed)
    elif kind in _MULTIPLEXES:
        due = _MULTIPLEXES[kind](findings, demuxed) - packets.kept_bytes
    elif kind in _CHUNKED:
        due = _CHUNKED[kind](findings) - sum(size for _, size in packets.places)
    _keep_sofia_records(findings, packets.records)
    if due > _SLACK:
        findings.report_loss(
            f"{findings.name} has {due:,} bytes of pictures or sound that cannot be read.", LossKind.UNREAD
        )


class _PacketSurvey:
    def __init__(self, reader: VideoReader, video: OpenVideo, findings: SurveyFindings, kind: str) -> None:
        self.reader, self.findings, self.kind, self.main = reader, findings, kind, video.stream.index
        self.kept = {self.main, *reader.tracks_by_stream}
        self.ids = {stream.id for stream in video.container.streams if stream.index in self.kept}
        self.shift, self.records = len(video.file.patches.prefix), video.file.patches.sofia_records
        self.units = VideoPayloadSurvey(codec_of(video.stream), video.stream.codec_context.extradata)
        self.keeps_hidden = count_hidden_frames(video) <= MAX_HIDDEN_BY_ROUNDING
        is_known = kind in {"mov", *_MULTIPLEXES, *_CHUNKED, *_RAW}
        self.remainder = None if is_known else UnknownContainerSurvey(findings)
        self.sounds, self.others, self.opening = SoundSurvey(findings), Counter[int](), list[bytes]()
        self.private = {one.index for one in video.container.streams if kind == "mpeg" and one.id < 0x100}
        self.places: list[tuple[int, int]] = []
        self.kept_bytes, self.count, self.origin = 0, 0, float("inf")

    def add(self, packet: Any) -> None:
        stream, data = packet.stream, bytes(packet)
        position = None if packet.pos is None else packet.pos - self.shift
        seconds = None if packet.pts is None else float(packet.pts * as_fraction(packet.time_base))
        self.places.append((position or 0, len(data)))
        if stream.index in self.kept:
            self.kept_bytes += len(data) + (_OPUS_HEADER + len(data) // 255) * (codec_of(stream) == "opus")
        if self.remainder:
            self.remainder.add(stream.index, data, position)
        if stream.type == "audio":
            self.sounds.add(packet)
        if self.kind in _RAW and len(self.opening) < payloads.TRAILING_BYTES_PROBE_PACKETS:
            self.opening.append(data)
        if codec_of(stream) == "mov_text" and data[2 + int.from_bytes(data[:2]) :].strip(
            b"\0"
        ):  # After its text.
            self.findings.keep(ExtraData(f"stream {stream.index} mov_text", data, position, seconds))
        if stream.index not in self.kept:
            self._add_other(
                stream, ExtraData(f"stream {stream.index} {codec_of(stream)}", data, position, seconds)
            )
        elif stream.index == self.main and packet.is_discard:
            self._add_hidden(data, position)
        elif stream.index == self.main:
            seconds = float(self.count / self.reader.rate) if self.kind in _RAW else seconds
            self.count, self.origin = (
                self.count + 1,
                min(self.origin, self.origin if seconds is None else seconds),
            )
            for extra in self.units.extras(data):
                self.findings.keep(extra._replace(offset=None, time=seconds))

    def _add_other(self, stream: Any, extra: ExtraData) -> None:
        self.others[stream.index] += 1
        if (
            stream.type == "video"
            and self.others[stream.index] == 2
            and stream.index not in self.reader.other_videos
        ):
            text = f"Video stream {stream.index} of {self.findings.name} is not kept as pictures."
            self.findings.report_loss(text, LossKind.VIDEO)
        if self.kind not in _MULTIPLEXES and stream.index not in self.reader.other_videos:
            self.findings.keep(extra)

    def _add_hidden(self, data: bytes, position: int | None) -> None:
        if self.keeps_hidden:
            self.findings.keep(ExtraData(HIDDEN_FRAME_LABEL, data, position))

    def add_those_trimmed(self) -> None:
        """An MP4's demuxer leaves out packets that lie well outside the edit list."""
        seen, seconds = set(self.places), 0.0
        with open_video(self.reader.path, self.reader.open_options._replace(include_hidden=True)) as video:
            for packet in video.packets(list(video.container.streams), lambda: None):
                if (place := ((packet.pos or 0) - self.shift, packet.size)) in seen:
                    continue
                self.places.append(place)
                if packet.stream_index == self.main:
                    self._add_hidden(bytes(packet), place[0])
                elif any(bytes(packet)):
                    self.findings.keep(ExtraData(f"trimmed {packet.stream_index}", bytes(packet), place[0]))
                    is_sound = video.container.streams[packet.stream_index].type == "audio"
                    seconds += float((packet.duration or 0) * as_fraction(packet.time_base)) * is_sound
        if seconds > _TRIMMED_SECONDS:
            self.findings.report_loss(
                f"The edit list of {self.findings.name} hides {seconds:.0f} s of sound.", LossKind.HIDDEN
            )

    def finish(self, decoded: int | None) -> None:
        extras, origin = self.findings.extras, self.origin if self.origin < float("inf") else 0
        extras[:] = [
            one if one.time is None else one._replace(time=round(one.time - origin, 4)) for one in extras
        ]
        if self.remainder:
            self.remainder.finish()
        self.sounds.finish(self.kept, self.private)
        if self.opening and payloads.has_bytes_after_slice(self.kind, self.opening):
            text = (
                f"{self.findings.name} has bytes between its pictures that cannot be told from them, or kept."
            )
            self.findings.report_loss(text, LossKind.UNREAD)
        if decoded is not None and decoded < self.units.picture_count and not self.reader.is_interlaced:
            text = f"Only {decoded} of the {self.units.picture_count} frames of {self.findings.name} can be decoded."
            self.findings.report_loss(text, LossKind.DAMAGE)


def _keep_tags(video: OpenVideo, findings: SurveyFindings) -> None:
    tags: dict[str, object] = {
        f"stream {one.index}": other_tags(one.metadata) for one in video.container.streams
    }
    tags["title of the video"] = lower_keys(video.stream.metadata).get("title")
    tags["file"] = other_tags(video.container.metadata)
    tags["chapters"] = [
        {"start": float(one["start"] * as_fraction(one["time_base"])), **one["metadata"]}
        for one in video.container.chapters()
    ]
    if found := {name: value for name, value in tags.items() if value}:
        findings.keep(ExtraData("tags", json.dumps(found).encode() + b"\n"))


def _keep_sofia_records(findings: SurveyFindings, records: list[sofia.SofiaRecord]) -> None:
    for record in records:
        if record.kind == sofia.KEYFRAME:  # It has the camera's clock.
            findings.keep_range("record fc", record.start, record.body_start)
        elif record.kind != sofia.FRAME and not record.is_a_law:
            findings.keep_range(f"record {record.kind:x}", record.start, record.stop)
        if record.kind == sofia.SOUND and not record.is_a_law:
            findings.report_sound_loss()


_ANIMATED = ".png", ".apng", ".webp"


def survey_file(reader: FrameReader, path: Path, decoded: int | None) -> SurveyFindings:
    """``path`` is one of the reader's files, and ``decoded`` the frames that came of all of it, if known."""
    with path.open("rb") as file:
        findings = SurveyFindings(str(path), FileBytes(file))
        if isinstance(reader, VideoReader):
            survey_video(reader, findings, decoded)
        elif isinstance(reader, ImageReader):
            for extra in picture_extras(path):
                findings.keep(extra)
            if path.suffix.lower() in _ANIMATED and reader.frame_count_by_path[path] > 1:
                findings.report_loss(
                    f"{path} is an animation, and the times of its frames are not kept.", LossKind.TIMES
                )
        findings.finish()
    return findings
