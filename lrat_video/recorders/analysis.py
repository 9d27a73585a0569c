"""What each recording's own path, tags and modification time say of it, before it is set beside others."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from ..base.times import MAX_EPOCH_SECONDS, SECONDS_PER_DAY, TimeZone, fixed_zone, local_zone, parse_zone
from .counters import RecordingInterval
from .path_parser import ParsedPath, parse_path
from .patterns import PathPattern
from .records import MAX_JITTER_SECONDS, Attribution, Doubt, FileMetadata
from .start_time import StartEstimate, estimate_start, has_false_jump


class NamingRules(NamedTuple):
    """``--names`` and ``--zone``. ``local`` stands for this machine's zone in work done for another."""

    pattern: PathPattern | None = None
    zone: TimeZone | None = None
    machine_zone: TimeZone | None = None

    @property
    def effective_zone(self) -> TimeZone:
        return self.zone or self.machine_zone or local_zone()

    @classmethod
    def from_options(cls, names: object, zone: object) -> Self:
        return cls(
            None if names is None else PathPattern.checked(names), None if zone is None else parse_zone(zone)
        )


class _DateConvention(NamedTuple):
    """How the paths of one form are dated, as far as is known: the date's order, and if weak digits count."""

    order: str | None = None
    has_times: bool | None = None


@dataclass(eq=False)
class RecordingAnalysis:
    """One recording, and what has been concluded of it so far.

    Attributes:
        found: Its start, and the evidence for that.
        form: The shape of its name, if all that may be a time in it is one.
        is_open: Its path can be read in several ways, and others of its form may settle which.
        serial: The slots of its name that count files, and are no part of the camera.
        boot: As in ``Attribution``.
    """

    metadata: FileMetadata
    parsed_path: ParsedPath
    estimate: StartEstimate
    zone: TimeZone
    path_shape: str
    is_ambiguous: bool
    doubts: list[Doubt]
    camera: str = ""
    counter_slots: list[int] = field(default_factory=list)
    boot: int = 0

    @property
    def attribution(self) -> Attribution:
        found, offset = self.estimate, self.estimate.utc_offset
        zone = self.zone if offset in (None, self.zone.offset_at(found.seconds)) else fixed_zone(offset or 0)
        doubts = tuple(dict.fromkeys(filter(None, [found.doubt, *self.doubts])))
        return Attribution(
            camera=self.camera,
            start=found.start,
            zone=zone,
            doubts=doubts,
            is_free_title=self.parsed_path.is_free_title,
            is_numbered=bool(self.counter_slots),
            ignored_words=self.parsed_path.ignored_words,
            boot=self.boot,
            false_jump_seconds=self.metadata.jumped_seconds if Doubt.JUMP in doubts else 0.0,
        )

    @property
    def interval(self) -> RecordingInterval:
        seen, is_by_modification = self.metadata, self.estimate.source == "modification time"
        is_sure = self.attribution.is_sure
        # At a guessed rate, only recordings that start about together surely overlap.
        duration = seen.duration * is_sure / (4 if seen.is_rate_a_guess else 1)
        # A clock that runs fast gives more seconds than have passed. No file ends after it was written.
        written_after = seen.modified - self.estimate.seconds
        if duration / 2 < written_after < duration:
            duration = written_after
        likeness = seen.first_frame_hash and seen.first_frame_hash + seen.name.rpartition("/")[2]
        return RecordingInterval(
            parsed_path=self.parsed_path,
            start=self.estimate.seconds,
            duration=duration,
            is_timed_by_mtime=is_by_modification,
            is_picture=seen.is_picture,
            fingerprint=likeness,
            is_sure=is_sure,
            metadata=seen,
        )


def analyse_recording(
    seen: FileMetadata,
    rules: NamingRules,
    custom: _DateConvention = _DateConvention(),  # noqa: B008
) -> RecordingAnalysis:
    """Read one recording's path, and weigh that against its tags and its modification time."""
    zone = rules.effective_zone
    written = zone.datetime_at(min(max(seen.modified, 0), MAX_EPOCH_SECONDS)).date()
    name = parse_path(seen.name, seen.parent_folders, rules.pattern, written, custom.has_times is not False)
    stamp, form = name.path_time, name.shape
    if seen.tagged_time and rules.pattern and rules.pattern.has_local_tags and name.matches_user_pattern:
        seen = seen._replace(tagged_time=seen.tagged_time.replace(tzinfo=None))
    if stamp and custom.order in stamp.wall_times:
        stamp = stamp._replace(wall_times={custom.order: stamp.wall_times[custom.order]})
    if stamp and custom.has_times and len(stamp.wall_times) == 1:
        stamp = stamp._replace(is_weak=False)
    found = estimate_start(seen, stamp, zone, name.matches_user_pattern or bool(rules.zone))
    is_open = bool(stamp and stamp.is_weak)
    if is_open and (found.doubt is Doubt.WEAK or not found.uses_path_time):
        name = parse_path(seen.name, seen.parent_folders, rules.pattern, written, takes_weak=False)
    if rules.zone and found.seconds >= abs(zone.offset_at(0)):
        found = found._replace(utc_offset=None, doubt=None if found.doubt is Doubt.ZONE else found.doubt)
    doubts = [Doubt.UNMATCHED] if rules.pattern and not name.matches_user_pattern else []
    if has_false_jump(seen, found):
        seen = seen._replace(duration=seen.duration - seen.jumped_seconds)
        doubts.append(Doubt.JUMP)
    return RecordingAnalysis(seen, name, found, zone, form, is_open or found.doubt is Doubt.ORDER, doubts)


def _custom_of(cases: list[RecordingAnalysis]) -> _DateConvention:
    """One file of the 13th, or one whose modification time fits, tells how all its like are dated."""
    orders = {one.estimate.date_order for one in cases if one.estimate.date_order}
    votes = [
        1 if one.estimate.uses_path_time else -1 for one in cases if one.estimate.doubt is not Doubt.WEAK
    ]
    return _DateConvention(
        orders.pop() if len(orders) == 1 else None, sum(votes) > 0 if votes else _run_on(cases) or None
    )


def _run_on(cases: list[RecordingAnalysis]) -> bool:
    """Digits by which most files start just as another ends are their times. Low ones may yet count."""
    if all(
        (one.estimate.seconds + one.zone.offset_at(one.estimate.seconds)) % SECONDS_PER_DAY < 3 * 3600
        for one in cases
    ):
        return False
    starts = {round(one.estimate.seconds / MAX_JITTER_SECONDS) for one in cases}
    ends = [
        round((one.estimate.seconds + one.metadata.duration) / MAX_JITTER_SECONDS)
        for one in cases
        if one.metadata.duration > 5
    ]
    return 2 * sum(bool(starts & {end - 1, end, end + 1}) for end in ends) >= len(cases) > 1


def analyse_recordings(sightings: Sequence[FileMetadata], rules: NamingRules) -> list[RecordingAnalysis]:
    """Return a case for each recording. A path that can be read in several ways is read as its like are."""
    cases, forms = [analyse_recording(seen, rules) for seen in sightings], defaultdict(list)
    for one in cases:
        forms[one.path_shape].append(one)
    customs = {form: _custom_of(own) for form, own in forms.items()}
    return [
        analyse_recording(seen, rules, customs[case.path_shape]) if case.is_ambiguous else case
        for seen, case in zip(sightings, cases, strict=True)
    ]
