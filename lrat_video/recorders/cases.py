"""What each recording's own path, tags and modification time say of it, before it is set beside others."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from ..base.times import LATEST
from ..base.zones import DAY, Zone, fixed_zone, local_zone, zone_named
from .inference import Timed
from .names import Name, read_name
from .patterns import Pattern
from .records import JITTER, Doubt, Placing, Sighting
from .weighing import Finding, has_false_jump, weigh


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


class _Custom(NamedTuple):
    """How the paths of one form are dated, as far as is known: the date's order, and if weak digits count."""

    order: str | None = None
    has_times: bool | None = None


@dataclass(eq=False)
class Case:
    """One recording, and what has been concluded of it so far.

    Attributes:
        found: Its start, and the evidence for that.
        form: The shape of its name, if all that may be a time in it is one.
        is_open: Its path can be read in several ways, and others of its form may settle which.
        serial: The slots of its name that count files, and are no part of the camera.
        boot: As in ``Placing``.
    """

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
            camera=self.camera,
            start=found.start,
            zone=zone,
            doubts=doubts,
            is_titled=self.name.is_titled,
            is_numbered=bool(self.serial),
            aside=self.name.aside,
            boot=self.boot,
            closed_seconds=self.seen.jumped if Doubt.JUMP in doubts else 0.0,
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
            name=self.name,
            start=self.found.seconds,
            duration=duration,
            is_by_modification=is_by_modification,
            is_picture=seen.is_picture,
            likeness=likeness,
            is_sure=is_sure,
            seen=seen,
        )


def case_of(seen: Sighting, rules: Rules, custom: _Custom = _Custom()) -> Case:  # noqa: B008
    """Read one recording's path, and weigh that against its tags and its modification time."""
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
    return Case(seen, name, found, zone, form, is_open or found.doubt is Doubt.ORDER, doubts)


def _custom_of(cases: list[Case]) -> _Custom:
    """One file of the 13th, or one whose modification time fits, tells how all its like are dated."""
    orders = {one.found.order for one in cases if one.found.order}
    votes = [1 if one.found.uses_the_stamp else -1 for one in cases if one.found.doubt is not Doubt.WEAK]
    return _Custom(
        orders.pop() if len(orders) == 1 else None, sum(votes) > 0 if votes else _run_on(cases) or None
    )


def _run_on(cases: list[Case]) -> bool:
    """Digits by which most files start just as another ends are their times. Low ones may yet count."""
    if all((one.found.seconds + one.zone.offset_at(one.found.seconds)) % DAY < 3 * 3600 for one in cases):
        return False
    starts = {round(one.found.seconds / JITTER) for one in cases}
    ends = [round((one.found.seconds + one.seen.duration) / JITTER) for one in cases if one.seen.duration > 5]
    return 2 * sum(bool(starts & {end - 1, end, end + 1}) for end in ends) >= len(cases) > 1


def cases_of(sightings: Sequence[Sighting], rules: Rules) -> list[Case]:
    """Return a case for each recording. A path that can be read in several ways is read as its like are."""
    cases, forms = [case_of(seen, rules) for seen in sightings], defaultdict(list)
    for one in cases:
        forms[one.form].append(one)
    customs = {form: _custom_of(own) for form, own in forms.items()}
    return [
        case_of(seen, rules, customs[case.form]) if case.is_open else case
        for seen, case in zip(sightings, cases, strict=True)
    ]
