"""Collect what the survey of one original finds.

A *survey* accounts for every byte of a file that is being compressed or verified. ``files.py`` makes a
``SurveyFindings``, and it and the parsers beside it add two things to that:

- *Extras* are the bytes that are neither pictures, tracks, padding nor the container's own structure. To
  *keep* bytes is to add them to the extras, which the compressor then stores as they are.
- *Shortfalls* say what the compressed file will still lack, or will hold only as bytes that cannot be played.
  An original with a shortfall is not listed as safe to delete, unless the user accepts that kind of loss
  with ``--drop``.
"""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ...base.clip import HIDDEN_FRAME_LABEL, MAX_EXTRA_BYTES, SEI_LABEL, ExtraData
from ...base.losses import LossKind, Shortfall
from ..bitstream.file_bytes import FileBytes

# The label of extras that nothing explains. Too many bytes with this label are a shortfall.
UNREAD_LABEL = "unread"
# The first word of the label of packets, other than video, that an MP4's edit list hides.
TRIMMED_LABEL = "trimmed"
# What to tell a user that an extra is, by its label's first word. Other labels speak for themselves.
_DESCRIPTIONS = {
    HIDDEN_FRAME_LABEL: "frames that its edit list hides",
    TRIMMED_LABEL: "sound that its edit list hides",
    UNREAD_LABEL: "bytes that cannot be read",
    SEI_LABEL: "the camera's notes inside the video stream",
}
# The kind of loss that a missing extra is, by its label. Any other label is ``LossKind.METADATA``.
_LOSS_KIND_BY_LABEL = {HIDDEN_FRAME_LABEL: LossKind.HIDDEN, UNREAD_LABEL: LossKind.UNREAD}
# Unexplained bytes are taken for possible footage only if there are more than this many.
_MAX_HARMLESS_UNREAD_BYTES = 256
# They must also be more than this share of the file. A maker's header or trailer is far less.
_MAX_HARMLESS_UNREAD_SHARE = 0.01
# Streams of unknown kinds are taken for possible footage, and not telemetry, only above this many bytes.
_MAX_TELEMETRY_BYTES = 1 << 13
# They must also be more than this share of the file.
_MAX_TELEMETRY_SHARE = 0.1
# The labels that ``mpeg.py`` gives to such streams.
_UNKNOWN_STREAM_LABEL = re.compile(r"pid [0-9]+|stream [0-9a-f]{2}")
# The byte values that count as padding.
_PADDING = b"\x00\xff"


def missing_extras(wanted: Iterable[ExtraData], present: Iterable[ExtraData]) -> dict[int, ExtraData]:
    """Return those of the ``wanted`` extras whose bytes are not ``present``, by their numbers.

    An extra that repeats must be present as often.
    """
    unmatched_counts = Counter(extra.data for extra in present)
    missing = {}
    for number, extra in enumerate(wanted):
        unmatched_counts[extra.data] -= 1
        if unmatched_counts[extra.data] < 0:
            missing[number] = extra
    return missing


def describe_extra(extra: ExtraData) -> str:
    """Return a phrase that tells a user what an extra is."""
    return _DESCRIPTIONS.get(extra.label.partition(" ")[0], extra.label)


def loss_kind_of(extra: ExtraData) -> LossKind:
    """Return the kind that ``--drop`` must name to accept the loss of an extra."""
    return _LOSS_KIND_BY_LABEL.get(extra.label, LossKind.METADATA)


class PacketSpan(NamedTuple):
    """Where a packet lies in the file, in bytes."""

    offset: int
    size: int


class DemuxSummary(NamedTuple):
    """What FFmpeg found in a file, for a container's parser to compare with.

    Attributes:
        packet_spans: Where each packet of any stream lies. The offset is 0 if FFmpeg gives none.
        delivered_stream_ids: The container's own ids of the streams that the reader delivers as frames or
            as tracks. Their packets are not made extras.
    """

    packet_spans: list[PacketSpan]
    delivered_stream_ids: set[int]


class SurveyFindings:
    """The extras and shortfalls of one file, so far.

    Attributes:
        name: The file's path, for messages.
        extras: The bytes to store as they are, up to ``MAX_EXTRA_BYTES`` in all.
        shortfalls: The losses that remain even when those are stored.
    """

    def __init__(self, name: str, file: FileBytes) -> None:
        self.name = name
        self.file = file
        self.extras: list[ExtraData] = []
        self.shortfalls: list[Shortfall] = []
        self._extra_bytes = 0
        self._unread_bytes = 0

    def report_loss(self, text: str, kind: LossKind) -> None:
        """Record a shortfall, once."""
        if Shortfall(text, kind) not in self.shortfalls:
            self.shortfalls.append(Shortfall(text, kind))

    def report_sound_loss(self) -> None:
        """Record that the file has audio that cannot become a track. Even as extras, it will not play."""
        self.report_loss(
            f"{self.name} has sound of a kind that cannot be decoded, and will not play.", LossKind.SOUND
        )

    def _check_room(self, size: int) -> bool:
        """Return whether ``size`` more bytes can be kept. If not, record the loss."""
        if self._extra_bytes + size > MAX_EXTRA_BYTES:
            self.report_loss(
                f"{self.name} has over {MAX_EXTRA_BYTES >> 20} MiB of other data; the rest is not kept.",
                LossKind.METADATA,
            )
            return False
        return True

    def keep(self, extra: ExtraData) -> None:
        """Add an extra. If there is no room for it, record a shortfall instead."""
        if extra.label == UNREAD_LABEL:
            self._unread_bytes += len(extra.data)
        if self._check_room(len(extra.data)):
            self.extras.append(extra)
            self._extra_bytes += len(extra.data)

    def keep_range(self, label: str, start: int, stop: int) -> None:
        """Keep a range of the file as one extra. It is not read unless there is room for it."""
        if self._check_room(stop - start):
            self.keep(ExtraData(label, self.file.read_at(start, stop - start), start))

    def is_padding(self, start: int, stop: int) -> bool:
        """Whether a range of the file holds only the bytes 00 and FF."""
        return not any(data.strip(_PADDING) for _, data in self.file.windows(start, stop))

    def keep_unknown(self, start: int, stop: int, label: str = UNREAD_LABEL) -> None:
        """Keep a range that nothing explains, piece by piece, without the padding around each piece."""
        for offset, data in self.file.windows(start, stop):
            if unpadded := data.lstrip(_PADDING):
                self.keep(ExtraData(label, unpadded.rstrip(_PADDING), offset + len(data) - len(unpadded)))

    def finish(self) -> None:
        """At the end, record a shortfall if so many bytes are unexplained that they may be footage.

        The extras labelled ``UNREAD_LABEL`` count as unexplained. So do the unknown streams of an MPEG file,
        if they are too large for telemetry and no other shortfall has been recorded.
        """
        stream_bytes = sum(
            len(extra.data) for extra in self.extras if _UNKNOWN_STREAM_LABEL.fullmatch(extra.label)
        )
        max_telemetry = max(_MAX_TELEMETRY_BYTES, _MAX_TELEMETRY_SHARE * self.file.size)
        # A shortfall that is known already, such as a second video, may explain a large unknown stream.
        if stream_bytes > max_telemetry and not self.shortfalls:
            self._unread_bytes += stream_bytes

        if self._unread_bytes > max(_MAX_HARMLESS_UNREAD_BYTES, _MAX_HARMLESS_UNREAD_SHARE * self.file.size):
            self.report_loss(
                f"{self.name} has {self._unread_bytes:,} bytes that may be pictures or sound, but cannot be "
                "read, and will not play.",
                LossKind.UNREAD,
            )
