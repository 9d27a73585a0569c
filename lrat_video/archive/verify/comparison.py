"""Compare an original with one stored segment: frames, times, sound, subtitles and extras. Facts only."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain, count, islice
from pathlib import Path
from typing import NamedTuple

from ...base.clip import HIDDEN_FRAME_LABEL, Frame, Selection, SideTrack, TrackPacket
from ...base.errors import NoFrameError
from ...base.losses import LossKind, Shortfall
from ...base.planes import rgb_to_planes
from ...codec.container.header import Header
from ...codec.container.origins import Segment
from ...media.bitstream.continuity import StreamLink
from ...media.read.prefetch import read_ahead
from ...media.read.source import ReadOptions, SizeChangePolicy, Source
from ...media.sound import SoundDecoder
from ...media.survey.findings import UNREAD_LABEL
from ...recorders.analysis import NamingRules
from ...report.metrics import psnr
from ..catalogue.catalogue import StoredSegment
from ..discover import HashedOriginal
from ..identity import CopyEvidence, gather_copy_evidence, has_grown_in_place
from ..quality import StoredQuality
from .frame_error import measure_frame_errors
from .read_back import ReadBackFile

DEFAULT_FLOOR_DB, DEFAULT_COARSE_FLOOR_DB = 30.0, 27.0
"""A file that was promised no floor, as in format 1, is held to the default one."""
_NO_LONGER_DECODES = (
    "It was stored with the segment before it, which is gone. Nothing of it decodes without that, so it "
    "cannot be compared again."
)


@dataclass
class SegmentComparison:
    """Frames, packets and extras are known by their numbers in the original.

    Attributes:
        is_own: The segment was made of this very content, and not of a copy.
        kinship: If not, what it shares with this one beside its first frame.
        is_comparable: It has whole pictures of the same size.
        good, poor: The frames that it has at its floor, and those that it has under it.
        has_more: It has frames after the original's last.
        quality: None if the segment is the camera's own packets.
        of_original: What reading the original showed cannot be kept.
        of_segment: What this segment lacks in all its frames.
        packets, extras: Those that it lacks, each with what is then to be said.
    """

    stored_segment: StoredSegment
    is_same_content: bool
    copy_evidence: CopyEvidence = field(default_factory=CopyEvidence)
    is_comparable: bool = False
    frame_count: int = 0
    good_frames: set[int] = field(default_factory=set)
    poor_frames: set[int] = field(default_factory=set)
    worst_cell_psnr: float = math.inf
    floor: float = DEFAULT_FLOOR_DB
    has_surplus_frames: bool = False
    quality: StoredQuality | None = None
    original_shortfalls: list[Shortfall] = field(default_factory=list)
    segment_shortfalls: list[Shortfall] = field(default_factory=list)
    missing_packets: dict[int, Shortfall] = field(default_factory=dict)
    missing_extras: dict[int, Shortfall] = field(default_factory=dict)

    @property
    def original_is_damaged(self) -> bool:
        return any(one.kind is LossKind.DAMAGE for one in self.original_shortfalls)


class _Pairing(NamedTuple):
    """How the frames of an original are paired with those of a segment.

    Attributes:
        is_by_order: They are paired one by one, and not by their times.
        skipped_stored: The segment's first frames, which the original no longer gives without its lead-in.
        skipped_original: The original's first frames, which had no lead-in when the segment was made.
    """

    is_by_order: bool
    skipped_stored: int = 0
    skipped_original: int = 0


def compare_with_segment(
    original: HashedOriginal, link: StreamLink, holding: StoredSegment, replay: ReadBackFile
) -> SegmentComparison:
    """Read an original and a stored segment side by side, and note every difference."""
    segment = holding.segment
    header = replay.container.header
    floor = header.metadata.floor or (
        DEFAULT_COARSE_FLOOR_DB if header.metadata.is_coarse else DEFAULT_FLOOR_DB
    )
    match = SegmentComparison(holding, segment.content.is_same(original.content), floor=floor)
    if segment.is_excerpt:
        return match

    # The file says more of a segment than the catalogue keeps.
    in_file = (
        replay.segment_at(segment.first_frame) if header.version > 2 and not segment.is_picture else segment
    )
    is_all_of_it = match.is_same_content and segment.skipped_seconds is None
    has_lost_its_lead_in = match.is_same_content and in_file.had_lead_in and not link.has_pictures
    try:
        source = _open_as_stored(original, link, in_file, header, is_all_of_it)
    except NoFrameError:
        if not has_lost_its_lead_in:
            raise
        match.is_comparable = True
        match.original_shortfalls = [Shortfall(_NO_LONGER_DECODES, None)]
        return match
    if segment.skipped_seconds is None and source.frame_size != (header.clip.width, header.clip.height):
        return match

    match.is_comparable = True
    pairing = _pairing(source, in_file) if is_all_of_it else _Pairing(is_by_order=False)
    _compare_frames_and_sound(match, source, pairing, replay)
    _compare_extras(match, source, replay)
    if not match.is_same_content:
        match.copy_evidence = gather_copy_evidence(
            replay.segment_at(segment.first_frame), original, source.recorded
        )
        if has_grown_in_place(in_file, original, source.packet_digests):
            match.copy_evidence = match.copy_evidence._replace(has_grown=True)
    match.quality = _stored_quality(match, replay)
    match.segment_shortfalls += _shortfalls_of_segment(segment, source, replay)

    for text, kind in source.shortfalls:
        has_all_its_bits = kind is LossKind.DEPTH and match.quality is None
        only_lacks_its_lead_in = kind is LossKind.DAMAGE and has_lost_its_lead_in and not segment.is_damaged
        if not (has_all_its_bits or only_lacks_its_lead_in):
            match.original_shortfalls.append(Shortfall(_without_path(text, source), kind))
    return match


def _open_as_stored(
    original: HashedOriginal, link: StreamLink, segment: Segment, header: Header, is_all_of_it: bool
) -> Source:
    """Open an original so that it gives its frames as it did when this segment was made."""
    reading = ReadOptions(
        include_hidden=segment.has_hidden_frames,
        fallback_fps=1 / header.clip.tick if header.clip.tick >= 0.001 else None,
        is_quiet=True,
        rules=NamingRules(machine_zone=header.metadata.zone),
        link=link,
        on_size_change=SizeChangePolicy.SCALE if is_all_of_it else SizeChangePolicy.KEEP,
    )
    source = Source(original.entry.path, Selection(), value_range=header.clip.value_range, reading=reading)
    if segment.closed_jumps:
        source.close_jumps()
    return source


def _compare_frames_and_sound(
    match: SegmentComparison, source: Source, pairing: _Pairing, replay: ReadBackFile
) -> None:
    """Read the original once. Its frames are compared, and its other packets are looked for."""
    segment = match.stored_segment.segment
    stored = replay.cursor.frames(segment.span[pairing.skipped_stored :])
    first = next(stored).with_copied_planes()
    # The seconds in the file at which the original's first frame is due.
    zero = float(first.time * replay.container.header.clip.tick) - (segment.skipped_seconds or 0)
    if pairing.skipped_original:
        zero -= float(next(islice(source, pairing.skipped_original, None)).time * source.format.tick)
    packet_numbers = count()

    def look_for(packet: TrackPacket) -> None:
        track = source.tracks[packet.track]
        number = next(packet_numbers)
        if not replay.has_packet(segment, packet, zero + float(packet.time * track.tick)):
            kind = LossKind.SOUND if track.is_sound else LossKind.SUBTITLES
            match.missing_packets[number] = Shortfall(f"The archive lacks some or all of its {kind}.", kind)

    with closing(read_ahead(source, look_for)) as frames:
        _compare_frames(match, source, frames, chain([first], stored), zero, pairing, replay)


def _stored_quality(match: SegmentComparison, replay: ReadBackFile) -> StoredQuality | None:
    """Return how well the compared segment keeps its original, or None if it is the camera's own packets."""
    span = match.stored_segment.segment.span
    if replay.has_camera_packets(span):
        return None
    about = replay.container.header.metadata
    return StoredQuality(
        psnr=about.psnr or 0.0,
        worst_cell_psnr=match.worst_cell_psnr,
        max_error=replay.max_error(span),
        is_coarse=about.is_coarse,
        has_exact_events=about.has_exact_events,
    )


def _shortfalls_of_segment(segment: Segment, source: Source, replay: ReadBackFile) -> Iterator[Shortfall]:
    """Yield what the segment lacks that pairing the frames does not show."""
    if poor := replay.object_shortfall_text(segment.span):
        yield Shortfall(poor, LossKind.DETAIL)
    if replay.container.header.clip.gray and not source.format.gray:
        yield Shortfall("It has colour, and is stored in grey.", LossKind.COLOUR)
    if segment.is_picture and not segment.name:
        yield Shortfall("It is stored as a frame, without its name and time.", LossKind.NAMES)
    for codec in _unplayable(source, replay):
        yield Shortfall(f"Its {codec} sound cannot be played back.", LossKind.SOUND)


def _pairing(source: Source, segment: Segment) -> _Pairing:
    """Work out how to pair an original with a segment that was made of all of it.

    It may decode to other frames than it did then: its lead-in may have come or gone, or it is damaged and
    was read by another release or another FFmpeg. Only then are its frames counted first.
    """
    has_other_lead_in = segment.had_lead_in != source.read_options.link.has_pictures
    if not has_other_lead_in and not segment.is_damaged:
        return _Pairing(is_by_order=True)
    surplus = sum(1 for _ in source) - segment.frames
    if has_other_lead_in:
        return _Pairing(True, skipped_stored=max(-surplus, 0), skipped_original=max(surplus, 0))
    return _Pairing(is_by_order=not surplus)


def _without_path(text: str, source: Source) -> str:
    """It holds for every copy of the original."""
    text = text.replace(source.name, "the file").replace(str(Path(source.name)), "the file")
    return text[0].upper() + text[1:]


def _compare_frames(
    match: SegmentComparison,
    source: Source,
    frames: Iterator[Frame],
    stored: Iterator[Frame],
    zero: float,
    pairing: _Pairing,
    replay: ReadBackFile,
) -> None:
    """Pair the frames, and sort those of the original into ``good`` and ``poor``."""
    header = replay.container.header
    segment = match.stored_segment.segment
    tick = float(header.clip.tick)
    squared_error = 0.0
    is_in_step = True
    are_events_exact = True
    waiting = next(stored, None)
    for number, frame in enumerate(frames):
        match.frame_count = number + 1
        due = zero + float(frame.time * source.format.tick)
        has_its_size = frame.planes[0].shape[:2] == (header.clip.height, header.clip.width)
        if number < pairing.skipped_original or not has_its_size:
            continue
        while waiting and not pairing.is_by_order and waiting.time * tick < due - 0.51 * tick:
            waiting = next(stored, None)
        if not waiting or not (pairing.is_by_order or waiting.time * tick <= due + 0.51 * tick):
            continue

        is_in_step &= source.rate_is_guess or abs(waiting.time * tick - due) <= 1.01 * tick
        if match.is_same_content and number in source.damaged_frames:
            # Its pixels are the decoder's guess, and the original is reported as damaged in any case.
            match.good_frames.add(number)
        else:
            error, worst = measure_frame_errors(
                rgb_to_planes(frame.planes), waiting.planes, source.format.colour, header
            )
            are_events_exact &= not error or not replay.must_be_exact(waiting.time)
            (match.good_frames if psnr(worst, 1) >= match.floor else match.poor_frames).add(number)
            match.worst_cell_psnr = min(match.worst_cell_psnr, psnr(worst, 1))
            squared_error += error
        waiting = next(stored, None)

    match.has_surplus_frames = waiting is not None
    if pairing == _Pairing(is_by_order=True) and not match.has_surplus_frames:
        replay.squared_errors[segment.span] = squared_error
    if not are_events_exact:
        match.segment_shortfalls.append(
            Shortfall("Its events are not the camera's own packets, as --exact-events asks.", LossKind.DETAIL)
        )
    if not is_in_step:
        match.segment_shortfalls.append(Shortfall("Its frames are stored with other times.", LossKind.TIMES))


def _compare_extras(match: SegmentComparison, source: Source, replay: ReadBackFile) -> None:
    stored = Counter(extra.data for extra in replay.container.read_extras(match.stored_segment.segment))
    for number, extra in enumerate(source.extras()):
        stored[extra.data] -= 1
        if stored[extra.data] < 0:
            kind = {HIDDEN_FRAME_LABEL: LossKind.HIDDEN, UNREAD_LABEL: LossKind.UNREAD}.get(
                extra.label, LossKind.METADATA
            )
            match.missing_extras[number] = Shortfall(
                f"It has data ({extra.label}) that the archive lacks.", kind
            )


def _unplayable(source: Source, replay: ReadBackFile) -> list[str]:
    """Format 2 describes some codecs too scantly, so those must also decode as the original's do."""
    found = list(replay.unplayable_codecs)
    for stored, packets in zip(replay.tracks, replay.first_packets, strict=True):
        alike = [
            one
            for one in source.tracks
            if one.is_sound and (one.codec, one.tick) == (stored.codec, stored.tick)
        ]
        if (
            alike
            and stored not in alike
            and _samples(stored, packets) not in [_samples(one, packets) for one in alike]
        ):
            found.append(stored.codec)
    return found


def _samples(track: SideTrack, packets: list[TrackPacket]) -> bytes:
    decoder = SoundDecoder(track)
    return b"".join(frame.to_ndarray().tobytes() for packet in packets for frame in decoder.decode(packet))
