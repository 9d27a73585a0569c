"""Correct the starts of one camera's recordings by what they show together."""

import datetime as dt
import os
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import PurePosixPath

from ..base.trees import natural_order
from .cases import Case
from .inference import continues
from .records import JITTER, Doubt, Earlier, is_jitter
from .restarts import is_of_a_later_run
from .weighing import by_modification


def correct_starts(cases: list[Case], earlier: Sequence[Earlier]) -> None:
    """Change the findings and doubts of one camera's recordings, which are sorted by their starts."""
    _settle_the_repeated_hour(cases)
    _drop_stray_doubts(cases)
    _follow_a_dated_folder(cases, earlier)
    _follow_the_timestamps(cases)


def _settle_the_repeated_hour(cases: list[Case]) -> None:
    """Where a counter goes on while the time goes back, the clocks changed."""
    nights = defaultdict[dt.date, list[Case]](list)
    for one in (one for one in cases if one.found.doubt is Doubt.REPEATED_HOUR and one.serial):
        nights[one.zone.moment_at(one.found.seconds).date()].append(one)
    for own in nights.values():
        own.sort(key=lambda one: [one.name.value(slot).zfill(20) for slot in one.serial])
        falls = [k for k, (a, b) in enumerate(pairwise(own), 1) if b.found.seconds <= a.found.seconds]
        for number, one in enumerate(own if len(falls) == 1 else []):
            readings = one.zone.readings(one.zone.moment_at(one.found.seconds).replace(tzinfo=None))
            one.found = one.found._replace(seconds=readings[-1 if number >= falls[0] else 0], doubt=None)


def _drop_stray_doubts(cases: list[Case]) -> None:
    """A few files that were copied just an hour after they were written say nothing of a zone."""
    doubted = [one for one in cases if one.found.doubt is Doubt.ZONE]
    for one in doubted if 4 * len(doubted) < len(cases) else ():
        one.found = one.found._replace(doubt=None)


def _follow_a_dated_folder(cases: list[Case], earlier: Sequence[Earlier]) -> None:
    """Believe later modification times in a folder that is named for the day of its first file.

    That takes a file which fits the day, and times that rise with the counter without overlapping.
    """
    folders = defaultdict(list)
    for case in cases:
        if case.serial and case.name.stamp and not case.name.stamp.has_time_of_day:
            folders[os.path.dirname(case.seen.name)].append(case)
    for folder, series in folders.items():
        series.sort(key=lambda case: natural_order(PurePosixPath(case.seen.name)))
        late = [case for case in series if case.found.doubt in (Doubt.NO_TIME, Doubt.ZONE)]
        if not late or late != series[-len(late) :]:
            continue
        starts = [by_modification(case.seen) for case in late]
        first_day = min(
            case.zone.readings(wall)[0]
            for case in late
            if case.name.stamp
            for wall in case.name.stamp.walls.values()
        )
        is_confirmed = len(late) < len(series) or any(
            os.path.dirname(stored.name) == folder and first_day < stored.start < starts[0].seconds
            for stored in earlier
        )
        ends = [first_day, *(case.seen.modified for case in late)]
        if is_confirmed and all(
            start.seconds > end - JITTER for start, end in zip(starts, ends, strict=False)
        ):
            for case, start in zip(late, starts, strict=True):
                case.found = start


def _follow_the_timestamps(cases: list[Case]) -> None:
    """Time the segments of one stream by their timestamps, where copying has made their times overlap.

    No segment ends after its file was written, so each is moved back to end where the next starts.
    """
    series = sorted(
        (case for case in cases if case.serial and case.found.source == "modification time"),
        key=lambda case: natural_order(PurePosixPath(case.seen.name)),
    )
    modification_times = sorted(case.seen.modified for case in series)
    for index in reversed(range(len(series) - 1)):
        earlier, later = series[index : index + 2]
        if is_of_a_later_run(
            earlier.seen.modified,
            earlier.seen.duration,
            series[index - 1].seen.modified if index else None,
            later.seen.modified,
            modification_times,
        ):
            continue
        overlap = earlier.found.seconds + earlier.seen.duration - later.found.seconds
        shorter = min(earlier.seen.duration, later.seen.duration)
        was_moved = Doubt.BY_TIMESTAMPS in later.doubts
        if (
            continues(earlier.seen, later.seen)
            and overlap > 0
            and (was_moved or not is_jitter(overlap, shorter))
        ):
            earlier.found = earlier.found._replace(seconds=max(earlier.found.seconds - overlap, 0.0))
            earlier.doubts.append(Doubt.BY_TIMESTAMPS)
            later.doubts.append(Doubt.BY_TIMESTAMPS)
