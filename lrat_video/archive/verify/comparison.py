"""Compare an original with one stored segment: its frames, times, sound, subtitles and extras.

An *original* is a recorder's file, and a *segment* is the run of frames in a .lrat file that was made from
it, or from a copy of it. ``verifier.py`` calls ``compare_with_segment``, which decodes both side by side.
It records which frames meet the floor, and what else the segment lacks. It also passes on the losses that
reading and surveying the original report (``media/``). ``rules.py`` makes a verdict of all that.

* The *floor* is the lowest PSNR that any *cell*, a block of 16x16 pixels, may have in any frame. In a file
  with a *coarse* scene, which stores no noise and is the default of ``archive``, the PSNR is that of the
  means of 4x4 pixels.
* A *tick* is the unit, in seconds, of a file's or a track's times.
* *Extras* are the original's bytes that are neither picture nor sound, such as GPS records.
* A *lead-in* is the packets of the recorder's earlier files that must be decoded before the original, if the
  stream was cut between keyframes.
* A *shortfall* is a sentence on something that cannot be given back, with the kind that ``--drop`` names.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain, count, islice
from pathlib import Path
from typing import NamedTuple

from ...base.clip import Frame, Selection, SideTrack, TrackPacket
from ...base.errors import NoFrameError
from ...base.losses import LossKind, Shortfall
from ...base.planes import rgb_to_planes
from ...codec.container.header import Header
from ...codec.container.origins import Segment
from ...media.bitstream.continuity import StreamLink
from ...media.read.prefetch import read_ahead
from ...media.read.source import ReadOptions, SizeChangePolicy, Source
from ...media.sound import SoundDecoder
from ...media.survey.findings import describe_extra, loss_kind_of, missing_extras
from ...recorders.analysis import NamingRules
from ...report.metrics import psnr
from ..catalogue.catalogue import StoredSegment
from ..discover import HashedOriginal
from ..identity import CopyEvidence, gather_copy_evidence, has_grown_in_place
from ..quality import StoredQuality
from .frame_error import measure_frame_errors
from .read_back import ReadBackFile

# The floor, in dB, for a file that was promised none, as in format 1.
DEFAULT_FLOOR_DB = 30.0
# The same for a file with a coarse scene.
DEFAULT_COARSE_FLOOR_DB = 27.0
# Frames that are paired by time may be this many ticks of the .lrat file apart: just over a half.
_MAX_PAIRING_TICKS = 0.51
# A stored frame has its original's time if it is within this many ticks of it: just over one.
_MAX_TIME_ERROR_TICKS = 1.01
# If the original states no frame rate, a frame is taken to last one tick of the .lrat file, provided that a
# tick is at least this many seconds.
_MIN_FRAME_SECONDS = 0.001
# The shortfall of an original of which no frame decodes now, although its frames did when it was stored.
_NO_LONGER_DECODES = (
    "It was stored with the segment before it, which is gone. Nothing of it decodes without that, so it "
    "cannot be compared again."
)


@dataclass
class SegmentComparison:
    """What comparing an original with one segment showed.

    Frames, packets and extras are known by their numbers in the original.

    Attributes:
        is_same_content: The segment was made of this very content, and not of a copy with other bytes.
        copy_evidence: If it was made of such a copy, what that shares with the original.
        is_comparable: False if the segment is an excerpt, or has another frame size than the original.
            Nothing was compared then.
        frame_count: How many frames the original has.
        good_frames: Those that the segment has, with every cell at the floor or above. If it is of the same
            content, frames that are damaged in the original count too, without being measured.
        poor_frames: Those that it has with some cell under the floor. A frame in neither set is missing.
        worst_cell_psnr: The PSNR of the worst cell in any measured frame, in dB.
        floor: The floor that the segment's file promises, or else the default one, in dB.
        has_surplus_frames: The segment has frames after the original's last.
        quality: How close it is to the original, or None if it is the camera's own packets or not compared.
        original_shortfalls: The losses that reading and surveying the original reported, such as damage or
            a second video stream.
        segment_shortfalls: What this segment lacks as a whole, such as colour.
        missing_packets: The packets of sound and subtitles that it lacks, each with its shortfall.
        missing_extras: The same for extras.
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
        """Whether reading the original met frames that are corrupt, missing or cut off."""
        return any(shortfall.kind is LossKind.DAMAGE for shortfall in self.original_shortfalls)


class _Pairing(NamedTuple):
    """How the frames of an original are paired with those of a segment.

    Attributes:
        is_by_order: They are paired one by one, and not by their times.
        skipped_stored: How many of the segment's first frames the original no longer gives, without its
            lead-in.
        skipped_original: How many of the original's first frames are not stored, as it had no lead-in then.
    """

    is_by_order: bool
    skipped_stored: int = 0
    skipped_original: int = 0


def compare_with_segment(
    original: HashedOriginal, link: StreamLink, stored: StoredSegment, lrat_file: ReadBackFile
) -> SegmentComparison:
    """Read an original and a stored segment side by side, and note every difference.

    ``link`` has the original's lead-in, if it needs one, and ``lrat_file`` is the open file of the segment.
    """
    segment = stored.segment
    header = lrat_file.container.header
    default_floor = DEFAULT_COARSE_FLOOR_DB if header.metadata.is_coarse else DEFAULT_FLOOR_DB
    comparison = SegmentComparison(
        stored,
        is_same_content=segment.content.is_same(original.content),
        floor=header.metadata.floor or default_floor,
    )
    if segment.is_excerpt:
        return comparison

    # From format 3 on, the file says more of a segment than the catalogue does.
    has_full_record = header.version > 2 and not segment.is_picture
    full_segment = lrat_file.segment_at(segment.first_frame) if has_full_record else segment
    holds_whole_original = comparison.is_same_content and segment.skipped_seconds is None
    has_lost_its_lead_in = comparison.is_same_content and full_segment.had_lead_in and not link.has_pictures
    try:
        source = _open_as_stored(original, link, full_segment, header, holds_whole_original)
    except NoFrameError:
        if not has_lost_its_lead_in:
            raise
        comparison.is_comparable = True
        comparison.original_shortfalls = [Shortfall(_NO_LONGER_DECODES, None)]
        return comparison
    # A segment that holds only some of an original's frames may have another size than its first frame.
    if segment.skipped_seconds is None and source.frame_size != (header.clip.width, header.clip.height):
        return comparison

    comparison.is_comparable = True
    pairing = _choose_pairing(source, full_segment) if holds_whole_original else _Pairing(is_by_order=False)
    _compare_frames_and_sound(comparison, source, pairing, lrat_file)
    _compare_extras(comparison, source, lrat_file)

    if not comparison.is_same_content:
        comparison.copy_evidence = gather_copy_evidence(
            lrat_file.segment_at(segment.first_frame), original, source.recorded
        )
        if has_grown_in_place(full_segment, original, source.packet_digests):
            comparison.copy_evidence = comparison.copy_evidence._replace(has_grown=True)
    comparison.quality = _stored_quality(comparison, lrat_file)
    comparison.segment_shortfalls += _shortfalls_of_segment(segment, source, lrat_file)

    # Pass on the losses that reading the original reported, with two exceptions. More than 8 bits a sample
    # are no loss if the camera's own packets are stored. And a start that does not decode now is no damage,
    # if it was stored whole while its lead-in was still there.
    for text, kind in source.shortfalls:
        has_all_its_bits = kind is LossKind.DEPTH and comparison.quality is None
        only_lacks_its_lead_in = kind is LossKind.DAMAGE and has_lost_its_lead_in and not segment.is_damaged
        if not (has_all_its_bits or only_lacks_its_lead_in):
            comparison.original_shortfalls.append(Shortfall(_without_path(text, source), kind))
    return comparison


def _open_as_stored(
    original: HashedOriginal, link: StreamLink, segment: Segment, header: Header, holds_whole_original: bool
) -> Source:
    """Open an original so that it gives its frames as it did when this segment was made."""
    read_options = ReadOptions(
        include_hidden=segment.has_hidden_frames,
        fallback_fps=1 / header.clip.tick if header.clip.tick >= _MIN_FRAME_SECONDS else None,
        is_quiet=True,
        rules=NamingRules(machine_zone=header.metadata.zone),
        link=link,
        on_size_change=SizeChangePolicy.SCALE if holds_whole_original else SizeChangePolicy.KEEP,
    )
    source = Source(
        original.entry.path, Selection(), value_range=header.clip.value_range, read_options=read_options
    )
    if segment.closed_jumps:
        source.close_jumps()
    return source


def _choose_pairing(source: Source, segment: Segment) -> _Pairing:
    """Work out how to pair an original with a segment that was made of all of it.

    Usually the frames are paired in order. But the original may now decode to other frames than when it was
    stored, and then its frames are counted first. If its lead-in has come or gone, the difference is skipped
    at the start. If it is damaged, another FFmpeg may give another count, and frames are then paired by time.
    """
    has_other_lead_in = segment.had_lead_in != source.read_options.link.has_pictures
    if not has_other_lead_in and not segment.is_damaged:
        return _Pairing(is_by_order=True)

    surplus = sum(1 for _ in source) - segment.frames
    if has_other_lead_in:
        return _Pairing(is_by_order=True, skipped_stored=max(-surplus, 0), skipped_original=max(surplus, 0))
    return _Pairing(is_by_order=not surplus)


def _compare_frames_and_sound(
    comparison: SegmentComparison, source: Source, pairing: _Pairing, lrat_file: ReadBackFile
) -> None:
    """Read the original once: compare its frames, and look up its packets of sound and subtitles."""
    segment = comparison.stored_segment.segment
    stored_frames = lrat_file.cursor.frames(segment.span[pairing.skipped_stored :])
    first_stored = next(stored_frames).with_copied_planes()

    # The time, in seconds of the .lrat file, that corresponds to the original's first frame.
    tick = lrat_file.container.header.clip.tick
    time_offset = float(first_stored.time * tick) - (segment.skipped_seconds or 0)
    if pairing.skipped_original:
        time_offset -= float(next(islice(source, pairing.skipped_original, None)).time * source.format.tick)

    packet_numbers = count()

    def check_packet(packet: TrackPacket) -> None:
        track = source.tracks[packet.track]
        number = next(packet_numbers)
        if not lrat_file.has_packet(segment, packet, time_offset + float(packet.time * track.tick)):
            kind = LossKind.SOUND if track.is_sound else LossKind.SUBTITLES
            text = f"The archive lacks some or all of its {kind}, or has that at other times."
            comparison.missing_packets[number] = Shortfall(text, kind)

    with closing(read_ahead(source, check_packet)) as original_frames:
        _compare_frames(
            comparison,
            source,
            original_frames,
            chain([first_stored], stored_frames),
            time_offset,
            pairing,
            lrat_file,
        )


def _compare_frames(
    comparison: SegmentComparison,
    source: Source,
    original_frames: Iterator[Frame],
    stored_frames: Iterator[Frame],
    time_offset: float,
    pairing: _Pairing,
    lrat_file: ReadBackFile,
) -> None:
    """Pair the frames, and put each of the original's that is paired in ``good_frames`` or ``poor_frames``.

    ``time_offset`` is the seconds to add to a time in the original to get that in the .lrat file. This also
    notes wrong times and inexact events as shortfalls, and gives ``lrat_file`` the segment's squared error.
    """
    header = lrat_file.container.header
    segment = comparison.stored_segment.segment
    tick = float(header.clip.tick)
    pairing_slack = _MAX_PAIRING_TICKS * tick
    total_squared_error = 0.0
    times_agree = True
    are_events_exact = True
    stored_frame = next(stored_frames, None)
    for number, frame in enumerate(original_frames):
        comparison.frame_count = number + 1
        expected_seconds = time_offset + float(frame.time * source.format.tick)
        has_stored_size = frame.planes[0].shape[:2] == (header.clip.height, header.clip.width)
        if number < pairing.skipped_original or not has_stored_size:
            continue

        # Find the stored frame to compare it with: the next one, or the one that has its time.
        if not pairing.is_by_order:
            while stored_frame and stored_frame.time * tick < expected_seconds - pairing_slack:
                stored_frame = next(stored_frames, None)
        if not stored_frame:
            continue
        if not (pairing.is_by_order or stored_frame.time * tick <= expected_seconds + pairing_slack):
            continue

        time_error = abs(stored_frame.time * tick - expected_seconds)
        times_agree &= source.rate_is_guess or time_error <= _MAX_TIME_ERROR_TICKS * tick
        if comparison.is_same_content and number in source.damaged_frames:
            # Its pixels are the decoder's guess, and the original is reported as damaged in any case.
            comparison.good_frames.add(number)
        else:
            squared_error, worst_cell_error = measure_frame_errors(
                rgb_to_planes(frame.planes),
                stored_frame.planes,
                source.format.colour,
                header.clip.colour,
                header.metadata.is_coarse,
            )
            if squared_error and lrat_file.must_be_exact(stored_frame.time):
                are_events_exact = False
            worst_cell_psnr = psnr(worst_cell_error, 1)  # The error is a mean already, so one sample.
            if worst_cell_psnr >= comparison.floor:
                comparison.good_frames.add(number)
            else:
                comparison.poor_frames.add(number)
            comparison.worst_cell_psnr = min(comparison.worst_cell_psnr, worst_cell_psnr)
            total_squared_error += squared_error
        stored_frame = next(stored_frames, None)

    comparison.has_surplus_frames = stored_frame is not None
    # The error counts towards the file's mean only if every frame of the segment was paired, in order.
    # Damaged frames that were not measured add no error.
    if pairing == _Pairing(is_by_order=True) and not comparison.has_surplus_frames:
        lrat_file.squared_errors[segment.span] = total_squared_error
    if not are_events_exact:
        comparison.segment_shortfalls.append(
            Shortfall("Its events are not the camera's own packets, as --exact-events asks.", LossKind.DETAIL)
        )
    if not times_agree:
        comparison.segment_shortfalls.append(
            Shortfall("Its frames are stored with other times.", LossKind.TIMES)
        )


def _compare_extras(comparison: SegmentComparison, source: Source, lrat_file: ReadBackFile) -> None:
    """Note each of the original's extras that the segment lacks. One that repeats must be there as often."""
    segment = comparison.stored_segment.segment
    stored_extras = lrat_file.container.read_extras(segment)
    for number, extra in missing_extras(source.extras(), stored_extras).items():
        text = f"It has data ({describe_extra(extra)}) that the archive lacks."
        comparison.missing_extras[number] = Shortfall(text, loss_kind_of(extra))


def _stored_quality(comparison: SegmentComparison, lrat_file: ReadBackFile) -> StoredQuality | None:
    """Return how close the segment is to its original, or None if it is the camera's own packets."""
    span = comparison.stored_segment.segment.span
    if lrat_file.has_camera_packets(span):
        return None
    metadata = lrat_file.container.header.metadata
    return StoredQuality(
        psnr=metadata.psnr or 0.0,
        worst_cell_psnr=comparison.worst_cell_psnr,
        max_error=lrat_file.max_error(span),
        is_coarse=metadata.is_coarse,
        has_exact_events=metadata.has_exact_events,
    )


def _shortfalls_of_segment(segment: Segment, source: Source, lrat_file: ReadBackFile) -> Iterator[Shortfall]:
    """Yield what the segment lacks that pairing the frames does not show."""
    object_text = lrat_file.object_shortfall_text(segment.span)
    if object_text:
        yield Shortfall(object_text, LossKind.DETAIL)
    if lrat_file.container.header.clip.gray and not source.format.gray:
        yield Shortfall("It has colour, and is stored in grey.", LossKind.COLOUR)
    if segment.is_picture and not segment.name:
        yield Shortfall("It is stored as a frame, without its name and time.", LossKind.NAMES)
    for codec in _unplayable_codecs(source, lrat_file):
        yield Shortfall(f"Its {codec} sound cannot be played back.", LossKind.SOUND)


def _unplayable_codecs(source: Source, lrat_file: ReadBackFile) -> list[str]:
    """Return the codecs of the stored sound tracks that do not play, or not as the original's do.

    Format 2 does not store all the decoder's parameters for some codecs. So if a stored track has other
    parameters than the original's, its first packets must decode to the same samples with both.
    """
    codecs = list(lrat_file.unplayable_codecs)
    for stored_track, packets in zip(lrat_file.tracks, lrat_file.first_packets, strict=True):
        original_tracks = [
            track
            for track in source.tracks
            if track.is_sound and (track.codec, track.tick) == (stored_track.codec, stored_track.tick)
        ]
        if not original_tracks or stored_track in original_tracks:
            continue
        stored_samples = _decode_samples(stored_track, packets)
        if stored_samples not in [_decode_samples(track, packets) for track in original_tracks]:
            codecs.append(stored_track.codec)
    return codecs


def _decode_samples(track: SideTrack, packets: list[TrackPacket]) -> bytes:
    """Return the raw sound that these packets give, when they are decoded as ``track`` describes them."""
    decoder = SoundDecoder(track)
    return b"".join(frame.to_ndarray().tobytes() for packet in packets for frame in decoder.decode(packet))


def _without_path(text: str, source: Source) -> str:
    """Return a reader's message with "the file" in place of the path, so that it suits any copy of it."""
    text = text.replace(source.name, "the file").replace(str(Path(source.name)), "the file")
    return text[0].upper() + text[1:]
