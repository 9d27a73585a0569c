"""What comparisons prove, and whether an original may then be deleted. No file is read here."""

import os
from collections.abc import Collection, Iterable
from enum import Enum, auto
from typing import NamedTuple

from ..base.losses import Loss, Shortfall
from .comparing import Match
from .demands import Demands, StoredQuality

_MARRED_END = 3
"""Where a file is cut, a decoder may mar this many frames without a complaint."""


class Held(Enum):
    WHOLE = auto()
    """Every frame is in the archive, so none may be stored again."""
    PART = auto()
    NOT = auto()
    UNKNOWN = auto()
    """The comparison failed."""


class Verdict(NamedTuple):
    """How much of an original the archive holds, and what it cannot give back.

    Attributes:
        missing: The frames that are still to be stored, of an original that is held in part.
        qualities: Those of the segments that hold it, to which later runs' demands are applied.
    """

    held: Held
    shortfalls: list[Shortfall]
    missing: tuple[int, ...] = ()
    qualities: tuple[StoredQuality, ...] = ()


def not_held(text: str = "It is not in the archive.") -> Verdict:
    return Verdict(Held.NOT, [Shortfall(text, None)])


def may_be_deleted(verdict: Verdict, dropped: Collection[Loss]) -> bool:
    return verdict.held is Held.WHOLE and all(one.kind in dropped for one in verdict.shortfalls)


def reason_to_keep(verdict: Verdict, dropped: Collection[Loss]) -> str:
    standing = [one for one in verdict.shortfalls if one.kind not in dropped]
    text = " ".join(dict.fromkeys(one.text for one in standing))
    kinds = dict.fromkeys(one.kind for one in standing)
    flags = " ".join(f"--drop {kind}" for kind in kinds)
    return text if None in kinds else f"{text} To accept that, add {flags}."


def best_of(verdicts: Iterable[Verdict]) -> Verdict:
    return max(
        verdicts, key=lambda one: (one.held is Held.WHOLE, one.held is Held.PART, -len(one.shortfalls))
    )


def verdict_on(compared: list[Match], name: str) -> Verdict:
    """What these segments together hold of the original that has this name."""
    if not any(one.is_comparable for one in compared):
        return not_held("Only a part of it is stored.")
    matches = [one for one in compared if one.is_comparable and _is_the_recording(one, name)]
    if not matches:
        return not_held()
    if missing := _missing_frames(matches):
        text = f"The archive lacks {len(missing)} of its {matches[0].frames} frames."
        return Verdict(Held.PART, [Shortfall(text, None)], missing)
    shortfalls = [*_frames_under_the_floor(matches), *(one for match in matches for one in match.of_segment)]
    shortfalls += _lacked_by_all([one.packets for one in matches])
    shortfalls += _lacked_by_all([one.extras for one in matches])
    if shortfalls and _is_the_fuller_copy(matches):
        return not_held()
    shortfalls = [*matches[0].of_original, *shortfalls]
    qualities = tuple(match.quality for match in matches if match.quality)
    return Verdict(Held.WHOLE, list(dict.fromkeys(shortfalls)), qualities=qualities)


def held_to(verdict: Verdict, demands: Demands) -> Verdict:
    """Return the verdict, with a shortfall for each of this run's demands that the stored copy misses."""
    unmet = [shortfall for quality in verdict.qualities for shortfall in demands.unmet(quality)]
    return verdict._replace(shortfalls=verdict.shortfalls + unmet) if unmet else verdict


def _is_the_recording(match: Match, name: str) -> bool:
    """In doubt it is not, and the original is stored whole."""
    if match.is_own:
        return not _only_shares_a_checksum(match, name)
    return match.kinship.has_grown or _is_cut_short(match) or _differs_by_damage(match)


def _is_cut_short(match: Match) -> bool:
    differs = any(number < match.frames - _MARRED_END for number in match.poor)
    return match.kinship.is_cut and not differs


def _differs_by_damage(match: Match) -> bool:
    """One of the two is damaged, something beside a first frame ties them, and most frames agree."""
    kinship, stored_was_damaged = match.kinship, match.holding.segment.is_damaged
    is_tied = kinship.is_cut or kinship.has_its_time or kinship.growth == 0
    return (match.original_is_damaged or stored_was_damaged) and is_tied and len(match.good) > len(match.poor)


def _only_shares_a_checksum(match: Match, name: str) -> bool:
    """Formats 1 and 2 know an original by 32 bits, which among many files of one size can be another's."""
    segment = match.holding.segment
    has_another_name = os.path.basename(segment.name) not in ("", os.path.basename(name))
    has_other_frames = match.has_more or len(match.good) < match.frames
    return not segment.content.digest and has_another_name and has_other_frames


def _missing_frames(matches: list[Match]) -> tuple[int, ...]:
    """A copy's frame that differs does not count, unless it is the original's that is marred."""
    present = set[int]()
    for one in matches:
        is_the_worse_copy = one.original_is_damaged or one.kinship.is_cut
        present |= one.good | (one.poor if one.is_own or is_the_worse_copy else set())
    return tuple(number for number in range(matches[0].frames) if number not in present)


def _is_the_fuller_copy(matches: list[Match]) -> bool:
    """Whether it is whole, and has more than the copies of it that are stored."""
    return all(not one.is_own and not one.original_is_damaged and one.kinship.growth >= 0 for one in matches)


def _frames_under_the_floor(matches: list[Match]) -> list[Shortfall]:
    good = set[int]().union(*(one.good for one in matches))
    if len(good) == matches[0].frames:
        return []
    worst = min(matches, key=lambda one: one.worst)
    text = f"It has a cell that is kept at {worst.worst:.1f} dB, under the floor of {worst.floor:g}."
    return [Shortfall(text, Loss.DETAIL)]


def _lacked_by_all(lacked: list[dict[int, Shortfall]]) -> list[Shortfall]:
    return [one for number, one in lacked[0].items() if all(number in other for other in lacked[1:])]
