"""What comparisons prove, and whether an original may then be deleted. No file is read here."""

import os
from collections.abc import Collection, Iterable
from enum import Enum, auto
from typing import NamedTuple

from ..base.losses import Loss, Shortfall
from .comparing import Match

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
    """``missing`` are the frames that are still to be stored, of one that is held in part."""

    held: Held
    shortfalls: list[Shortfall]
    missing: tuple[int, ...] = ()


def not_held(text: str = "It is not in the archive.") -> Verdict:
    return Verdict(Held.NOT, [Shortfall(text, None)])


def may_be_deleted(verdict: Verdict, dropped: Collection[Loss]) -> bool:
    return verdict.held is Held.WHOLE and all(one.kind in dropped for one in verdict.shortfalls)


def reason_to_keep(verdict: Verdict, dropped: Collection[Loss]) -> str:
    standing = [one for one in verdict.shortfalls if one.kind not in dropped]
    text = " ".join(dict.fromkeys(one.text for one in standing))
    kinds = dict.fromkeys(one.kind for one in standing)
    return (
        text
        if None in kinds
        else f"{text} To accept that, add {' '.join(f'--drop {kind}' for kind in kinds)}."
    )


def best_of(verdicts: Iterable[Verdict]) -> Verdict:
    return min(verdicts, key=lambda one: (one.held.value, len(one.shortfalls)))


def verdict_on(matches: list[Match], name: str) -> Verdict:
    """What these segments together hold of the original that has this name."""
    matches = [one for one in matches if one.is_comparable]
    if not matches:
        return not_held("Only a part of it is stored.")
    if _only_shares_a_checksum(matches, name) or _only_starts_alike(matches):
        return not_held()
    if missing := _missing_frames(matches):
        text = f"The archive lacks {len(missing)} of its {matches[0].frames} frames."
        return Verdict(Held.PART, [Shortfall(text, None)], missing)
    shortfalls = [*_being_a_lesser_copy(matches), *matches[0].of_original, *_frames_under_the_floor(matches)]
    shortfalls += [one for match in matches for one in match.of_segment]
    shortfalls += _lacked_by_all([one.packets for one in matches])
    shortfalls += _lacked_by_all([one.extras for one in matches])
    return Verdict(Held.WHOLE, list(dict.fromkeys(shortfalls)))


def _is_damaged(match: Match) -> bool:
    """Whether the original is."""
    return any(one.kind is Loss.DAMAGE for one in match.of_original)


def _only_shares_a_checksum(matches: list[Match], name: str) -> bool:
    """Formats 1 and 2 know an original by 32 bits, which among many files of one size can be another's."""
    return all(
        one.is_own
        and not one.holding.segment.content.digest
        and os.path.basename(one.holding.segment.name) not in ("", os.path.basename(name))
        and bool(one.poor or one.has_more or len(one.good) < one.frames)
        for one in matches
    )


def _only_starts_alike(matches: list[Match]) -> bool:
    """With no damage on either side, a copy has the same frames, and either more of them or fewer."""
    if any(one.is_own or one.is_from_damage or _is_damaged(one) for one in matches):
        return False
    is_shorter = any(one.has_more for one in matches)
    differs = any(number < one.frames - _MARRED_END * is_shorter for one in matches for number in one.poor)
    return differs or not (is_shorter or _missing_frames(matches))


def _missing_frames(matches: list[Match]) -> tuple[int, ...]:
    """A copy's frame that differs does not count, unless it is the original's that is marred."""
    present = set[int]()
    for one in matches:
        is_the_worse_copy = _is_damaged(one) or (one.has_more and not one.is_from_damage)
        present |= one.good | (one.poor if one.is_own or is_the_worse_copy else set())
    return tuple(number for number in range(matches[0].frames) if number not in present)


def _being_a_lesser_copy(matches: list[Match]) -> list[Shortfall]:
    if any(one.is_own for one in matches):
        return []
    text = f"It is a cut or damaged copy of {matches[0].holding.segment.name}, which is stored."
    return [Shortfall(text, Loss.DAMAGE)]


def _frames_under_the_floor(matches: list[Match]) -> list[Shortfall]:
    good = set[int]().union(*(one.good for one in matches))
    if len(good) == matches[0].frames:
        return []
    worst = min(matches, key=lambda one: one.worst)
    text = f"It has a cell that is kept at {worst.worst:.1f} dB, under the floor of {worst.floor:g}."
    return [Shortfall(text, Loss.DETAIL)]


def _lacked_by_all(lacked: list[dict[int, Shortfall]]) -> list[Shortfall]:
    return [one for number, one in lacked[0].items() if all(number in other for other in lacked[1:])]
