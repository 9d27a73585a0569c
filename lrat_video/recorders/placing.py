"""The camera and the start of each recording, from all of a tree together."""

import datetime as dt
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, Self

from ..base.times import LATEST
from ..base.zones import DAY, Zone, fixed_zone, local_zone, zone_named
from .inference import Timed, clash, continues, serial_slots
from .names import Name, read_name
from .patterns import Pattern
from .records import JITTER, Doubt, Placing, Sighting, is_jitter
from .restarts import is_of_a_later_run
from .weighing import Finding, by_modification, has_false_jump, weigh
from .words import OF_AN_EVENT

_MIN_FILES_TO_SHOW_A_COUNTER = 3


class Rules(NamedTuple):
    """``--names`` and ``--zone``. ``local`` stands for this machine's zone in work done for another."""

    names: Pattern | None = None
    zone: Zone | None = None
    local: Zone | None = None

    @property
    def in_force(self) -> Zone:
        return self.zone or self.local or local_zone()

    @classmethod
    def of(cls, names: object, zone: object) -> Self:
        return cls(
            None if names is None else Pattern.checked(names), None if zone is None else zone_named(zone)
        )


class Earlier(NamedTuple):
    """A recording that is stored already. Its name shows what the numbers in new ones mean."""

    name: str
    start: float
    is_picture: bool
    camera: str = ""


class _Custom(NamedTuple):
    """How the paths of one form are dated, as far as is known: the date's order, and if weak digits count."""

    order: str | None = None
    has_times: bool | None = None


@dataclass(eq=False)
class _Case:
    """``form`` is its shape if all that may be a time is one. If it ``is_open``, others may settle that."""

    seen: Sighting
    name: Name
    found: Finding
    zone: Zone
    form: str
    is_open: bool
    doubts: list[Doubt]
    camera: str = ""
    serial: list[int] = field(default_factory=list)
    boot: int = 0

    @property
    def placing(self) -> Placing:
        found, offset = self.found, self.found.offset
        zone = self.zone if offset in (None, self.zone.offset_at(found.seconds)) else fixed_zone(offset or 0)
        doubts = tuple(dict.fromkeys(filter(None, [found.doubt, *self.doubts])))
        return Placing(
            self.camera,
            found.start,
            zone,
            doubts,
            self.name.is_titled,
            bool(self.serial),
            self.name.aside,
            self.boot,
        )

    @property
    def timed(self) -> Timed:
        seen, is_by_modification = self.seen, self.found.source == "modification time"
        is_sure = self.placing.is_sure
        # At a guessed rate, only recordings that start about together surely overlap.
        duration = seen.duration * is_sure / (4 if seen.is_rate_a_guess else 1)
        # A clock that runs fast gives more seconds than have passed. No file ends after it was written.
        written_after = seen.modified - self.found.seconds
        if duration / 2 < written_after < duration:
            duration = written_after
        likeness = seen.opening and seen.opening + seen.name.rpartition("/")[2]
        return Timed(
            self.name,
            self.found.seconds,
            duration,
            is_by_modification,
            seen.is_picture,
            likeness,
            is_sure,
            seen,
        )


def place(
    sightings: Sequence[Sighting], rules: Rules, earlier: Sequence[Earlier] = (), usual_camera: str = ""
) -> list[Placing]:
    """``usual_camera`` names one that no path names."""
    cases = _cases(sightings, rules)
    known = [Timed(read_name(one.name), one.start, is_picture=one.is_picture) for one in earlier]
    serial = serial_slots([*known, *(one.timed for one in cases)], rules.in_force)
    _keep_stored_cameras(serial, cases, earlier)
    for one in cases:
        one.serial = serial[one.name.shape]
        one.camera = one.name.camera(one.serial) or usual_camera
    for own in _by_camera(cases):
        _settle_the_repeated_hour(own)
        _drop_stray_doubts(own)
        _follow_a_dated_folder(own, earlier)
        _follow_the_timestamps(own)
        _keep_apart(own)
    return [one.placing for one in cases]


def _keep_stored_cameras(
    serial: dict[str, list[int]], cases: list[_Case], earlier: Sequence[Earlier]
) -> None:
    """Add to the serial slots each number that varies among the stored recordings of one camera.

    This is only for names that have too few new files to show by themselves that a number is a counter.
    """
    new_files = Counter(case.name.shape for case in cases)
    values = defaultdict(set)
    for stored in earlier:
        name = read_name(stored.name)
        slots = serial[name.shape]
        if stored.camera and 0 < new_files[name.shape] < _MIN_FILES_TO_SHOW_A_COUNTER:
            for slot in range(len(name.slots)):
                if slot not in slots and name.camera([*slots, slot]) == stored.camera:
                    values[name.shape, stored.camera, slot].add(name.value(slot))
    for (shape, _, slot), seen in values.items():
        if len(seen) > 1 and slot not in serial[shape]:
            serial[shape].append(slot)


def place_alone(seen: Sighting, rules: Rules) -> Placing:
    """A file that was named by itself. Only a recorder's name for it, or a pattern, tells its camera."""
    case = _case(seen, rules)
    case.camera = case.name.camera(case.name.counters) if case.name.is_ruled or case.name.has_a_time else ""
    return case.placing


def _case(seen: Sighting, rules: Rules, custom: _Custom = _Custom()) -> _Case:  # noqa: B008
    zone = rules.in_force
    written = zone.moment_at(min(max(seen.modified, 0), LATEST)).date()
    name = read_name(seen.name, seen.above, rules.names, written, custom.has_times is not False)
    stamp, form = name.stamp, name.shape
    if seen.tagged and rules.names and rules.names.has_local_tags and name.is_ruled:
        seen = seen._replace(tagged=seen.tagged.replace(tzinfo=None))
    if stamp and custom.order in stamp.walls:
        stamp = stamp._replace(walls={custom.order: stamp.walls[custom.order]})
    if stamp and custom.has_times and len(stamp.walls) == 1:
        stamp = stamp._replace(is_weak=False)
    found = weigh(seen, stamp, zone, name.is_ruled or bool(rules.zone))
    is_open = bool(stamp and stamp.is_weak)
    if is_open and (found.doubt is Doubt.WEAK or not found.uses_the_stamp):
        name = read_name(seen.name, seen.above, rules.names, written, takes_weak=False)
    if rules.zone and found.seconds >= abs(zone.offset_at(0)):
        found = found._replace(offset=None, doubt=None if found.doubt is Doubt.ZONE else found.doubt)
    doubts = [Doubt.UNMATCHED] if rules.names and not name.is_ruled else []
    if has_false_jump(seen, found):
        seen = seen._replace(duration=seen.duration - seen.jumped)
        doubts.append(Doubt.JUMP)
    return _Case(seen, name, found, zone, form, is_open or found.doubt is Doubt.ORDER, doubts)


def _custom_of(cases: list[_Case]) -> _Custom:
    """One file of the 13th, or one whose modification time fits, tells how all its like are dated."""
    orders = {one.found.order for one in cases if one.found.order}
    votes = [1 if one.found.uses_the_stamp else -1 for one in cases if one.found.doubt is not Doubt.WEAK]
    return _Custom(
        orders.pop() if len(orders) == 1 else None, sum(votes) > 0 if votes else _run_on(cases) or None
    )


def _run_on(cases: list[_Case]) -> bool:
    """Digits by which most files start just as another ends are their times. Low ones may yet count."""
    if all((one.found.seconds + one.zone.offset_at(one.found.seconds)) % DAY < 3 * 3600 for one in cases):
        return False
    starts = {round(one.found.seconds / JITTER) for one in cases}
    ends = [round((one.found.seconds + one.seen.duration) / JITTER) for one in cases if one.seen.duration > 5]
    return 2 * sum(bool(starts & {end - 1, end, end + 1}) for end in ends) >= len(cases) > 1


def _cases(sightings: Sequence[Sighting], rules: Rules) -> list[_Case]:
    """A path that can be read in several ways is read again, as most of its form are."""
    cases, forms = [_case(seen, rules) for seen in sightings], defaultdict(list)
    for one in cases:
        forms[one.form].append(one)
    customs = {form: _custom_of(own) for form, own in forms.items()}
    return [
        _case(seen, rules, customs[case.form]) if case.is_open else case
        for seen, case in zip(sightings, cases, strict=True)
    ]


def _by_camera(cases: list[_Case]) -> Iterable[list[_Case]]:
    cameras = defaultdict(list)
    for one in sorted(cases, key=lambda one: (one.found.seconds, one.seen.name)):
        cameras[one.camera].append(one)
    return cameras.values()


def _settle_the_repeated_hour(cases: list[_Case]) -> None:
    """Where a counter goes on while the time goes back, the clocks changed."""
    nights = defaultdict[dt.date, list[_Case]](list)
    for one in (one for one in cases if one.found.doubt is Doubt.REPEATED_HOUR and one.serial):
        nights[one.zone.moment_at(one.found.seconds).date()].append(one)
    for own in nights.values():
        own.sort(key=lambda one: [one.name.value(slot).zfill(20) for slot in one.serial])
        falls = [k for k, (a, b) in enumerate(pairwise(own), 1) if b.found.seconds <= a.found.seconds]
        for number, one in enumerate(own if len(falls) == 1 else []):
            readings = one.zone.readings(one.zone.moment_at(one.found.seconds).replace(tzinfo=None))
            one.found = one.found._replace(seconds=readings[-1 if number >= falls[0] else 0], doubt=None)


def _drop_stray_doubts(cases: list[_Case]) -> None:
    """A few files that were copied just an hour after they were written say nothing of a zone."""
    doubted = [one for one in cases if one.found.doubt is Doubt.ZONE]
    for one in doubted if 4 * len(doubted) < len(cases) else ():
        one.found = one.found._replace(doubt=None)


def _follow_a_dated_folder(cases: list[_Case], earlier: Sequence[Earlier]) -> None:
    """Believe later modification times in a folder that is named for the day of its first file.

    That takes a file which fits the day, and times that rise with the counter without overlapping.
    """
    folders = defaultdict(list)
    for case in cases:
        if case.serial and case.name.stamp and not case.name.stamp.has_time_of_day:
            folders[os.path.dirname(case.seen.name)].append(case)
    for folder, series in folders.items():
        series.sort(key=_counter_order)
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


def _follow_the_timestamps(cases: list[_Case]) -> None:
    """Time the segments of one stream by their timestamps, where copying has made their times overlap.

    No segment ends after its file was written, so each is moved back to end where the next starts.
    """
    series = sorted(
        (case for case in cases if case.serial and case.found.source == "modification time"),
        key=_counter_order,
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


def _counter_order(case: _Case) -> str:
    """Return a key that sorts a series of names by their numbers, so that 9 comes before 10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), case.seen.name)


def _keep_apart(cases: list[_Case]) -> None:
    """Of those that seem one camera's, none may overlap, unless its clock is unset and so starts again."""
    unset = [case for case in cases if case.found.doubt is Doubt.UNSET]
    for boot, lane in enumerate(_lanes(unset)):
        for case in lane:
            case.boot = boot
    cases = [case for case in cases if not case.boot]
    _doubt_copied_times([one for one in cases if not one.name.is_titled])
    if len(_lanes(cases)) == 1:
        return
    for one in (one for one in cases if one.name.is_titled):
        one.camera = one.name.camera(one.serial, with_title=True)
    for own in _by_camera(cases):
        if len(_lanes(own)) > 1 and not any(one.name.is_ruled for one in own):
            _set_events_apart(own)
    for own in _by_camera(cases):
        for number, lane in enumerate(_lanes(own)[1:], 2):
            for one in (one for one in lane if not one.name.is_ruled):
                one.camera = f"{one.camera} ({number})".strip()
                one.doubts.append(Doubt.OVERLAP)


def _lanes(cases: list[_Case]) -> list[list[_Case]]:
    """As few as it takes for none to overlap in one. Each goes on where the last of a lane ends nearest."""
    lanes, lasts = list[list[_Case]](), list[Timed]()
    for one, timed in sorted(((one, one.timed) for one in cases), key=lambda pair: pair[1].start):
        free = [k for k, last in enumerate(lasts) if not clash(last, timed)]
        if not free:
            lanes.append([one])
            lasts.append(timed)
            continue
        follows = [k for k in free if timed.duration and abs(lasts[k].end - timed.start) < 1]
        number = (follows or free)[0]
        lanes[number].append(one)
        lasts[number] = max(lasts[number], timed, key=lambda own: own.end)
    return lanes


def _doubt_copied_times(cases: list[_Case]) -> None:
    own = [one for one in cases if one.found.source == "modification time"]
    own.sort(key=lambda case: case.found.seconds)
    for one in {one for pair in pairwise(own) if clash(pair[0].timed, pair[1].timed) for one in pair}:
        one.doubts.append(Doubt.COPIED)


def _set_events_apart(cases: list[_Case]) -> None:
    """A recorder may keep clips of events beside its unbroken recording."""
    if len({one.name.aside for one in cases}) > 1:
        for one in (one for one in cases if OF_AN_EVENT.search(one.name.aside)):
            one.camera = f"{one.camera} ({one.name.aside})".strip()
