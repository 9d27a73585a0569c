"""What comparisons prove, and whether an original may then be deleted. No file is read here."""

import os
from collections.abc import Collection, Iterable
from enum import Enum, auto
from typing import NamedTuple

from ..base.losses import LossKind, Shortfall
from .quality import QualityRequirements, StoredQuality
from .verify.comparison import SegmentComparison

_MARRED_END = 3
"""Where a file is cut, a decoder may mar this many frames without a complaint."""


class Coverage(Enum):
    FULL = auto()
    """Every frame is in the archive, so none may be stored again."""
    PARTIAL = auto()
    NONE = auto()
    UNKNOWN = auto()
    """The comparison failed."""


class Verdict(NamedTuple):
    """How much of an original the archive holds, and what it cannot give back.

    Attributes:
        missing: The frames that are still to be stored, of an original that is held in part.
        qualities: Those of the segments that hold it, to which later runs' demands are applied.
    """

    coverage: Coverage
    shortfalls: list[Shortfall]
    missing_frames: tuple[int, ...] = ()
    qualities: tuple[StoredQuality, ...] = ()


def not_stored_verdict(text: str = "It is not in the archive.") -> Verdict:
    return Verdict(Coverage.NONE, [Shortfall(text, None)])


def may_be_deleted(verdict: Verdict, dropped: Collection[LossKind]) -> bool:
    return verdict.coverage is Coverage.FULL and all(one.kind in dropped for one in verdict.shortfalls)


def reason_to_keep(verdict: Verdict, dropped: Collection[LossKind]) -> str:
    standing = [one for one in verdict.shortfalls if one.kind not in dropped]
    text = " ".join(dict.fromkeys(one.text for one in standing))
    kinds = dict.fromkeys(one.kind for one in standing)
    flags = " ".join(f"--drop {kind}" for kind in kinds)
    return text if None in kinds else f"{text} To accept that, add {flags}."


def most_complete(verdicts: Iterable[Verdict]) -> Verdict:
    return max(
        verdicts,
        key=lambda one: (
            one.coverage is Coverage.FULL,
            one.coverage is Coverage.PARTIAL,
            -len(one.shortfalls),
        ),
    )


def verdict_from_comparisons(compared: list[SegmentComparison], name: str) -> Verdict:
    """What these segments together hold of the original that has this name."""
    if not any(one.is_comparable for one in compared):
        return not_stored_verdict("Only a part of it is stored.")
    matches = [one for one in compared if one.is_comparable and _is_the_recording(one, name)]
    if not matches:
        return not_stored_verdict()
    if missing := _missing_frames(matches):
        text = f"The archive lacks {len(missing)} of its {matches[0].frame_count} frames."
        return Verdict(Coverage.PARTIAL, [Shortfall(text, None)], missing)
    shortfalls = [
        *_frames_under_the_floor(matches),
        *(one for match in matches for one in match.segment_shortfalls),
    ]
    shortfalls += _lacked_by_all([one.missing_packets for one in matches])
    shortfalls += _lacked_by_all([one.missing_extras for one in matches])
    if shortfalls and _is_the_fuller_copy(matches):
        return not_stored_verdict()
    shortfalls = [*matches[0].original_shortfalls, *shortfalls]
    qualities = tuple(match.quality for match in matches if match.quality)
    return Verdict(Coverage.FULL, list(dict.fromkeys(shortfalls)), qualities=qualities)


def apply_requirements(verdict: Verdict, demands: QualityRequirements) -> Verdict:
    """Return the verdict, with a shortfall for each of this run's demands that the stored copy misses."""
    unmet = [shortfall for quality in verdict.qualities for shortfall in demands.unmet_by(quality)]
    return verdict._replace(shortfalls=verdict.shortfalls + unmet) if unmet else verdict


def _is_the_recording(match: SegmentComparison, name: str) -> bool:
    """In doubt it is not, and the original is stored whole."""
    if match.is_same_content:
        return not _only_shares_a_checksum(match, name)
    return match.copy_evidence.has_grown or _is_cut_short(match) or _differs_by_damage(match)


def _is_cut_short(match: SegmentComparison) -> bool:
    differs = any(number < match.frame_count - _MARRED_END for number in match.poor_frames)
    return match.copy_evidence.is_truncated and not differs


def _differs_by_damage(match: SegmentComparison) -> bool:
    """One of the two is damaged, something beside a first frame ties them, and most frames agree."""
    kinship, stored_was_damaged = match.copy_evidence, match.stored_segment.segment.is_damaged
    is_tied = kinship.is_truncated or kinship.has_same_start or kinship.growth_bytes == 0
    return (
        (match.original_is_damaged or stored_was_damaged)
        and is_tied
        and len(match.good_frames) > len(match.poor_frames)
    )


def _only_shares_a_checksum(match: SegmentComparison, name: str) -> bool:
    """Formats 1 and 2 know an original by 32 bits, which among many files of one size can be another's."""
    segment = match.stored_segment.segment
    has_another_name = os.path.basename(segment.name) not in ("", os.path.basename(name))
    has_other_frames = match.has_surplus_frames or len(match.good_frames) < match.frame_count
    return not segment.content.sha256 and has_another_name and has_other_frames


def _missing_frames(matches: list[SegmentComparison]) -> tuple[int, ...]:
    """A copy's frame that differs does not count, unless it is the original's that is marred."""
    present = set[int]()
    for one in matches:
        is_the_worse_copy = one.original_is_damaged or one.copy_evidence.is_truncated
        present |= one.good_frames | (one.poor_frames if one.is_same_content or is_the_worse_copy else set())
    return tuple(number for number in range(matches[0].frame_count) if number not in present)


def _is_the_fuller_copy(matches: list[SegmentComparison]) -> bool:
    """Whether it is whole, and has more than the copies of it that are stored."""
    return all(
        not one.is_same_content and not one.original_is_damaged and one.copy_evidence.growth_bytes >= 0
        for one in matches
    )


def _frames_under_the_floor(matches: list[SegmentComparison]) -> list[Shortfall]:
    good = set[int]().union(*(one.good_frames for one in matches))
    if len(good) == matches[0].frame_count:
        return []
    worst = min(matches, key=lambda one: one.worst_cell_psnr)
    text = (
        f"It has a cell that is kept at {worst.worst_cell_psnr:.1f} dB, under the floor of {worst.floor:g}."
    )
    return [Shortfall(text, LossKind.DETAIL)]


def _lacked_by_all(lacked: list[dict[int, Shortfall]]) -> list[Shortfall]:
    return [one for number, one in lacked[0].items() if all(number in other for other in lacked[1:])]
