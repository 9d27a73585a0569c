"""Turn comparisons into a verdict on an original, and say whether that verdict allows deleting it.

An *original* is a recorder's file, and a *segment* is the run of frames in a .lrat file that was made from
one original. ``verify/comparison.py`` compares an original with a segment, and only records facts. This
module judges those facts. It reads no file.

A segment may have been made from another copy of the recording, such as a shorter or a damaged one. That
recorder's file is called the *stored copy*. The *floor* is the lowest PSNR allowed for a *cell* of 16x16
pixels, and a stored frame with a cell under it is *poor*. *Extras* are an original's bytes that are neither
picture nor sound.

A *verdict* says whether the archive has all of the original's frames, and lists its *shortfalls*: whatever
cannot be given back, such as a sound track. The user can accept a kind of shortfall with ``--drop KIND``.
A shortfall with no kind can never be accepted.

An original that is not safe to delete is *withheld* from the list of those that are. A good verdict is
necessary for deletion, but not enough. ``deletion_list.py`` numbers all the conditions, of which
``may_be_deleted`` checks 4 and 5, and says where a new deletion rule goes.
"""

import os
from collections.abc import Collection, Iterable
from enum import Enum, auto
from typing import NamedTuple

from ..base.losses import LossKind, Shortfall
from .quality import QualityRequirements, StoredQuality
from .verify.comparison import SegmentComparison

# Where a file is cut short, a decoder may corrupt this many of its last frames without reporting an error.
_MAX_CORRUPT_FRAMES_AT_CUT = 3


class Coverage(Enum):
    """How many of an original's frames the archive has."""

    # Every frame is in the archive, so none may be stored again. There may still be shortfalls.
    FULL = auto()
    # Some frames are missing, and only those are to be stored.
    PARTIAL = auto()
    # The whole original is to be stored.
    NONE = auto()
    # The comparison raised an error. The original is neither stored again nor safe to delete.
    UNKNOWN = auto()


class Verdict(NamedTuple):
    """How much of an original the archive holds, and what it cannot give back.

    Attributes:
        coverage: Whether all, some or none of its frames are stored.
        shortfalls: What cannot be given back.
        missing_frames: With partial coverage, the numbers of the frames that are still to be stored.
        qualities: With full coverage, the quality of each segment that is not stored as the camera's own
            packets. They are cached with the verdict, as a later run may require more than this one.
    """

    coverage: Coverage
    shortfalls: list[Shortfall]
    missing_frames: tuple[int, ...] = ()
    qualities: tuple[StoredQuality, ...] = ()


def not_stored_verdict(text: str = "It is not in the archive.") -> Verdict:
    """Return the verdict on an original that has to be stored whole. ``text`` says why."""
    return Verdict(Coverage.NONE, [Shortfall(text, None)])


def may_be_deleted(verdict: Verdict, accepted_losses: Collection[LossKind]) -> bool:
    """Whether every frame is stored, and the user has accepted every shortfall with ``--drop``."""
    if verdict.coverage is not Coverage.FULL:
        return False
    return all(shortfall.kind in accepted_losses for shortfall in verdict.shortfalls)


def reason_to_withhold(verdict: Verdict, accepted_losses: Collection[LossKind]) -> str:
    """Return the sentences that tell the user why ``may_be_deleted`` refuses this verdict.

    They end with the ``--drop`` flags that would allow the deletion, if any flags would.
    """
    unaccepted = [shortfall for shortfall in verdict.shortfalls if shortfall.kind not in accepted_losses]
    # dict.fromkeys removes repeats and keeps the order.
    text = " ".join(dict.fromkeys(shortfall.text for shortfall in unaccepted))
    kinds = dict.fromkeys(shortfall.kind for shortfall in unaccepted)
    if None in kinds:
        return text
    flags = " ".join(f"--drop {kind}" for kind in kinds)
    return f"{text} To accept that, add {flags}."


def most_complete(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the best of these verdicts: full, else partial, else any. Ties go to the fewest shortfalls."""
    return max(
        verdicts,
        key=lambda verdict: (
            verdict.coverage is Coverage.FULL,
            verdict.coverage is Coverage.PARTIAL,
            -len(verdict.shortfalls),
        ),
    )


def apply_requirements(verdict: Verdict, requirements: QualityRequirements) -> Verdict:
    """Return the verdict, with a shortfall added for each segment that is worse than this run asks for."""
    unmet = [shortfall for quality in verdict.qualities for shortfall in requirements.unmet_by(quality)]
    return verdict._replace(shortfalls=verdict.shortfalls + unmet) if unmet else verdict


def verdict_from_comparisons(comparisons: list[SegmentComparison], name: str) -> Verdict:
    """Return what the compared segments together hold of one original.

    Args:
        comparisons: The original's comparison with each segment that may hold some of it.
        name: The original's path under the recorder's tree.
    """
    # Only the segments that were made of this recording count. An excerpt or a crop is not comparable.
    comparable = [comparison for comparison in comparisons if comparison.is_comparable]
    if not comparable:
        return not_stored_verdict("Only a part of it is stored.")
    matches = [comparison for comparison in comparable if _is_same_recording(comparison, name)]
    if not matches:
        return not_stored_verdict()

    # Together, they must have every frame.
    missing_frames = _missing_frames(matches)
    if missing_frames:
        text = f"The archive lacks {len(missing_frames)} of its {matches[0].frame_count} frames."
        return Verdict(Coverage.PARTIAL, [Shortfall(text, None)], missing_frames)

    # Whatever else they lack is a shortfall.
    shortfalls = _shortfalls_under_floor(matches)
    for match in matches:
        shortfalls += match.segment_shortfalls
    shortfalls += _lacked_by_all([match.missing_packets for match in matches])
    shortfalls += _lacked_by_all([match.missing_extras for match in matches])

    # If only other copies are stored, and none is larger, storing this one can make up for what they lack.
    if shortfalls and _is_fuller_than_stored_copies(matches):
        return not_stored_verdict()

    # What reading the original reported, such as damage, is taken from the first match alone.
    shortfalls = [*matches[0].original_shortfalls, *shortfalls]
    qualities = tuple(match.quality for match in matches if match.quality)
    return Verdict(Coverage.FULL, list(dict.fromkeys(shortfalls)), qualities=qualities)


def _is_same_recording(comparison: SegmentComparison, name: str) -> bool:
    """Whether the segment was made of this original, or of a shorter, longer or damaged copy of it.

    In doubt the answer is no, and the original is then stored whole.
    """
    if comparison.is_same_content:
        return not _only_shares_a_checksum(comparison, name)
    return comparison.copy_evidence.has_grown or _is_cut_short(comparison) or _differs_by_damage(comparison)


def _only_shares_a_checksum(comparison: SegmentComparison, name: str) -> bool:
    """Whether the segment was made of another file, which has the same size and CRC-32 by chance.

    Formats 1 and 2 store no SHA-256, and among many files of one size, 32 bits can collide.
    """
    segment = comparison.stored_segment.segment
    has_another_name = os.path.basename(segment.name) not in ("", os.path.basename(name))
    has_other_frames = comparison.has_surplus_frames or len(comparison.good_frames) < comparison.frame_count
    return not segment.content.sha256 and has_another_name and has_other_frames


def _is_cut_short(comparison: SegmentComparison) -> bool:
    """Whether the original is the start of the stored copy, and no frame is poor except at the cut."""
    first_frame_at_cut = comparison.frame_count - _MAX_CORRUPT_FRAMES_AT_CUT
    differs_before_cut = any(number < first_frame_at_cut for number in comparison.poor_frames)
    return comparison.copy_evidence.is_truncated and not differs_before_cut


def _differs_by_damage(comparison: SegmentComparison) -> bool:
    """Whether the original and the stored copy are one recording, and at least one of the two is damaged.

    Sharing a first frame is not enough. They must also share their first bytes, their stated start or their
    size, and most of the compared frames must agree.
    """
    evidence = comparison.copy_evidence
    either_is_damaged = comparison.original_is_damaged or comparison.stored_segment.segment.is_damaged
    are_related = evidence.is_truncated or evidence.has_same_start or evidence.growth_bytes == 0
    most_frames_agree = len(comparison.good_frames) > len(comparison.poor_frames)
    return either_is_damaged and are_related and most_frames_agree


def _missing_frames(matches: list[SegmentComparison]) -> tuple[int, ...]:
    """Return the numbers of the original's frames that none of the segments has.

    A poor frame counts as stored in two cases, as storing it again would not improve it:

    * The segment was made of this very content, which decoded without damage then.
    * The original is damaged or cut short, so that the difference is its own fault.

    Any other poor frame is missing. That includes one whose original was stored damaged and now decodes
    whole, because the recorder's file before it has turned up.
    """
    stored_frames: set[int] = set()
    for match in matches:
        stored_frames |= match.good_frames
        original_is_worse_copy = match.original_is_damaged or match.copy_evidence.is_truncated
        is_same_decoding = match.is_same_content and not match.stored_segment.segment.is_damaged
        if is_same_decoding or original_is_worse_copy:
            stored_frames |= match.poor_frames
    return tuple(number for number in range(matches[0].frame_count) if number not in stored_frames)


def _shortfalls_under_floor(matches: list[SegmentComparison]) -> list[Shortfall]:
    """Return a shortfall that names the worst cell, unless every frame meets the floor in some segment."""
    good_frames: set[int] = set()
    for match in matches:
        good_frames |= match.good_frames
    if len(good_frames) == matches[0].frame_count:
        return []

    worst = min(matches, key=lambda match: match.worst_cell_psnr)
    text = (
        f"It has a cell that is kept at {worst.worst_cell_psnr:.1f} dB, under the floor of {worst.floor:g}."
    )
    return [Shortfall(text, LossKind.DETAIL)]


def _lacked_by_all(missing_by_segment: list[dict[int, Shortfall]]) -> list[Shortfall]:
    """Return the shortfalls for those packets, or extras, that every segment lacks.

    Each dict has what one segment lacks, keyed by the number of the packet or extra in the original.
    """
    first, *others = missing_by_segment
    return [shortfall for number, shortfall in first.items() if all(number in other for other in others)]


def _is_fuller_than_stored_copies(matches: list[SegmentComparison]) -> bool:
    """Whether the original is undamaged, and every segment was made of another file that was no larger."""
    return all(
        not match.is_same_content and not match.original_is_damaged and match.copy_evidence.growth_bytes >= 0
        for match in matches
    )
