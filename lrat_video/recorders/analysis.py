"""Find when each recording starts, from its path, its tags and its modification time.

``attribution.py`` calls ``analyse_recordings`` first, and later fills in the camera of each
``RecordingAnalysis``. There are two passes:

1. ``analyse_recording`` takes each file by itself. It parses the path (``path_parser.py``), and weighs the
   time in it against the tags and the modification time (``start_time.py``).
2. A file whose path is *ambiguous* is analysed again, by the *convention* that the paths of its *shape* show.
   Paths have the same shape if they differ only in their times, their numbers and common words such as
   "clips", so they are probably one recorder's.

A path is ambiguous in two ways:

* Its date has several readings. "05.07.2024" may be in May or July. Beside "25.07.2024", it is in July.
* Its time is *weak*: the digits may be no time at all. "000042" may be 00:00:42 or a counter. It is a time if
  the tags or the modification times agree with it for most files of the shape.

A ``Doubt`` is a warning for the user, such as ``ORDER`` and ``WEAK`` for those two while they are unsettled.
``NamingRules``, which carries the user's ``--names`` and ``--zone`` here, is also defined in this file.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from ..base.times import MAX_EPOCH_SECONDS, SECONDS_PER_DAY, TimeZone, fixed_zone, local_zone, parse_zone
from .counters import RecordingInterval
from .path_parser import ParsedPath, parse_path
from .patterns import PathPattern
from .records import MAX_JITTER_SECONDS, Attribution, Doubt, FileMetadata, PathTime
from .start_time import StartEstimate, estimate_start, has_false_jump

# At a guessed frame rate, only recordings that start about together surely overlap. So their durations are
# divided by this before they are compared.
_GUESSED_DURATION_DIVISOR = 4
# Weak times that are all within this many seconds after midnight, as 000042 is, may be a counter's values.
_MAX_COUNTER_LIKE_SECONDS = 3 * 3600
# A recording that ends where another starts confirms their weak times only if it is longer than this, in
# seconds.
_MIN_EVIDENCE_DURATION = 5


class NamingRules(NamedTuple):
    """What the user has said about the recordings' names and times.

    Attributes:
        pattern: ``--names``.
        zone: ``--zone``.
        machine_zone: A zone to use instead of this machine's, if there is no ``--zone``. The archive's
            verifier passes the zone that a .lrat file stores, when it reads that file's input again.
    """

    pattern: PathPattern | None = None
    zone: TimeZone | None = None
    machine_zone: TimeZone | None = None

    @property
    def effective_zone(self) -> TimeZone:
        """The zone in which times without one are read."""
        return self.zone or self.machine_zone or local_zone()

    @classmethod
    def from_options(cls, names: object, zone: object) -> Self:
        """Check and parse the values of ``--names`` and ``--zone``. Either may be None."""
        return cls(
            pattern=None if names is None else PathPattern.checked(names),
            zone=None if zone is None else parse_zone(zone),
        )


class _DateConvention(NamedTuple):
    """How the paths of one shape are dated. A field is None if it is not known.

    Attributes:
        date_order: The order of the date's fields, such as "dmy".
        are_weak_times_real: Whether digits such as "000042" are times in them, and not counters.
    """

    date_order: str | None = None
    are_weak_times_real: bool | None = None

    def apply(self, path_time: PathTime) -> PathTime:
        """Return a path's time, made as unambiguous as this convention allows.

        Its ``wall_times`` are its possible readings, keyed by their date orders. If it has one in
        ``date_order``, the others are dropped. If weak times are real and one reading is left, it is no
        longer weak.
        """
        if self.date_order in path_time.wall_times:
            path_time = path_time._replace(
                wall_times={self.date_order: path_time.wall_times[self.date_order]}
            )
        if self.are_weak_times_real and len(path_time.wall_times) == 1:
            path_time = path_time._replace(is_weak=False)
        return path_time


_UNKNOWN_CONVENTION = _DateConvention()


@dataclass(eq=False)
class RecordingAnalysis:
    """One recording, and what has been concluded about it so far. Later steps change it in place.

    Attributes:
        metadata: What its file shows. If its timestamps leap ahead although no real time passed
            (``Doubt.JUMP``), the leap has been subtracted from its duration.
        parsed_path: Its path, taken apart.
        estimate: Its start, and the evidence for that.
        zone: The zone in which times without one were read.
        shape_with_weak_time: Its path's shape as first parsed, by which files are grouped for the second
            pass. ``parsed_path.shape`` differs if an unconfirmed weak time became a plain number.
        is_ambiguous: Its path can be read in several ways, and others of its shape may settle which.
        doubts: Any doubts besides that of the estimate.
        camera: Empty until ``attribution.py`` sets it.
        non_camera_slots: The indices of the numbers in its path that are no part of the camera's name, such
            as counters. ``attribution.py`` sets these too.
        boot: For a camera whose clock starts again at each boot, a number that keeps its boots apart.
    """

    metadata: FileMetadata
    parsed_path: ParsedPath
    estimate: StartEstimate
    zone: TimeZone
    shape_with_weak_time: str
    is_ambiguous: bool
    doubts: list[Doubt]
    camera: str = ""
    non_camera_slots: list[int] = field(default_factory=list)
    boot: int = 0

    @property
    def attribution(self) -> Attribution:
        """The conclusions so far, in the form that the package returns."""
        estimate = self.estimate
        zone = self.zone
        if estimate.utc_offset is not None and estimate.utc_offset != zone.offset_at(estimate.seconds):
            zone = fixed_zone(estimate.utc_offset)

        doubts = tuple(dict.fromkeys(filter(None, [estimate.doubt, *self.doubts])))
        return Attribution(
            camera=self.camera,
            start=estimate.start,
            zone=zone,
            doubts=doubts,
            is_free_title=self.parsed_path.is_free_title,
            is_numbered=bool(self.non_camera_slots),
            ignored_words=self.parsed_path.ignored_words,
            boot=self.boot,
            false_jump_seconds=self.metadata.jumped_seconds if Doubt.JUMP in doubts else 0.0,
        )

    @property
    def interval(self) -> RecordingInterval:
        """The time that the recording surely covers, for finding overlaps. An unsure start covers none."""
        metadata = self.metadata
        is_sure = self.attribution.is_sure
        duration = metadata.duration if is_sure else 0.0
        if metadata.is_rate_a_guess:
            duration /= _GUESSED_DURATION_DIVISOR

        # No recording ends after its file was written. If it seems to, its timestamps run fast, so its
        # duration is cut, unless that would take off half of it or more.
        written_after = metadata.modified - self.estimate.seconds
        if duration / 2 < written_after < duration:
            duration = written_after

        file_name = metadata.name.rpartition("/")[2]
        return RecordingInterval(
            parsed_path=self.parsed_path,
            start=self.estimate.seconds,
            duration=duration,
            is_timed_by_mtime=self.estimate.source == "modification time",
            is_picture=metadata.is_picture,
            fingerprint=metadata.first_frame_hash and metadata.first_frame_hash + file_name,
            is_sure=is_sure,
            metadata=metadata,
        )


def analyse_recordings(files: Sequence[FileMetadata], rules: NamingRules) -> list[RecordingAnalysis]:
    """Return an analysis of each file. An ambiguous path is read as the others of its shape are."""
    analyses = [analyse_recording(metadata, rules) for metadata in files]

    by_shape = defaultdict(list)
    for analysis in analyses:
        by_shape[analysis.shape_with_weak_time].append(analysis)
    conventions = {shape: _infer_convention(alike) for shape, alike in by_shape.items()}

    return [
        analyse_recording(metadata, rules, conventions[analysis.shape_with_weak_time])
        if analysis.is_ambiguous
        else analysis
        for metadata, analysis in zip(files, analyses, strict=True)
    ]


def analyse_recording(
    metadata: FileMetadata, rules: NamingRules, convention: _DateConvention = _UNKNOWN_CONVENTION
) -> RecordingAnalysis:
    """Parse one recording's path, and weigh that against its tags and its modification time.

    ``convention`` is given only in the second pass. The modification date serves a pattern without a date.
    """
    zone = rules.effective_zone
    modified_date = zone.datetime_at(min(max(metadata.modified, 0), MAX_EPOCH_SECONDS)).date()
    accept_weak = convention.are_weak_times_real is not False
    parsed = parse_path(metadata.name, metadata.parent_folders, rules.pattern, modified_date, accept_weak)
    shape_with_weak_time = parsed.shape
    path_time = convention.apply(parsed.path_time) if parsed.path_time else None

    # With {local} in --names, the time in the tags is local, although it claims to be UTC.
    has_local_tags = rules.pattern and rules.pattern.has_local_tags and parsed.matches_user_pattern
    if has_local_tags and metadata.tagged_time:
        metadata = metadata._replace(tagged_time=metadata.tagged_time.replace(tzinfo=None))

    trust_path = parsed.matches_user_pattern or bool(rules.zone)
    estimate = estimate_start(metadata, path_time, zone, trust_path)

    # If nothing confirmed the weak digits, parse the path again without taking them for a time, so that they
    # can be a counter or a camera. The estimate stays as it is.
    is_weak = bool(path_time and path_time.is_weak)
    if is_weak and (estimate.doubt is Doubt.WEAK or not estimate.uses_path_time):
        parsed = parse_path(
            metadata.name, metadata.parent_folders, rules.pattern, modified_date, accept_weak=False
        )

    if rules.zone:
        estimate = _overruled_by_zone(estimate, rules.zone)

    doubts = [Doubt.UNMATCHED] if rules.pattern and not parsed.matches_user_pattern else []
    if has_false_jump(metadata, estimate):
        metadata = metadata._replace(duration=metadata.duration - metadata.jumped_seconds)
        doubts.append(Doubt.JUMP)
    return RecordingAnalysis(
        metadata=metadata,
        parsed_path=parsed,
        estimate=estimate,
        zone=zone,
        shape_with_weak_time=shape_with_weak_time,
        is_ambiguous=is_weak or estimate.doubt is Doubt.ORDER,
        doubts=doubts,
    )


def _overruled_by_zone(estimate: StartEstimate, zone: TimeZone) -> StartEstimate:
    """Return an estimate without its own offset from UTC or a doubt about the zone, as ``--zone`` is given.

    An unset clock in the first hours of 1970 is left as it is. In that zone, it could be a time before 1970.
    """
    if estimate.seconds >= abs(zone.offset_at(0)):
        doubt = None if estimate.doubt is Doubt.ZONE else estimate.doubt
        return estimate._replace(utc_offset=None, doubt=doubt)
    return estimate


def _infer_convention(analyses: list[RecordingAnalysis]) -> _DateConvention:
    """Work out how the paths of one shape are dated, from each one's analysis by itself."""
    return _DateConvention(_agreed_date_order(analyses), _are_weak_times_real(analyses))


def _agreed_date_order(analyses: list[RecordingAnalysis]) -> str | None:
    """Return the order of day and month that some of the files prove, or None if none do or they differ."""
    orders = set(filter(None, map(_date_order_shown_by, analyses)))
    return orders.pop() if len(orders) == 1 else None


def _are_weak_times_real(analyses: list[RecordingAnalysis]) -> bool | None:
    """Whether the weak times in paths of one shape are times and not counters, or None if nothing shows it.

    A file votes yes if its path's time gave or matched its start, and no if not. One whose weak time was
    neither confirmed nor rejected (``Doubt.WEAK``) has no vote. A tie means no. If no file has a vote, the
    times are real if by them the files follow one another.
    """
    voters = [analysis.estimate for analysis in analyses if analysis.estimate.doubt is not Doubt.WEAK]
    if voters:
        return 2 * sum(bool(estimate.uses_path_time) for estimate in voters) > len(voters)
    return True if _weak_times_line_up(analyses) else None


def _date_order_shown_by(analysis: RecordingAnalysis) -> str:
    """Return the order of day and month that this file proves, or "" if it proves none.

    It proves one if its day is above 12, or if its tags or its modification time confirm one reading or rule
    out the others. Any doubt about its start, except about the zone, makes it count for nothing.
    """
    path_time = analysis.parsed_path.path_time
    if analysis.estimate.doubt is Doubt.ZONE and path_time and len(path_time.wall_times) == 1:
        return next(iter(path_time.wall_times))  # A doubt about the zone is none about the date.
    return analysis.estimate.date_order


def _weak_times_line_up(analyses: list[RecordingAnalysis]) -> bool:
    """Whether, by their weak times, at least half of the files end just as another starts.

    Such digits are real times, unless they are all so low that they may yet be a counter.
    """

    def time_of_day(analysis: RecordingAnalysis) -> float:
        start = analysis.estimate.seconds
        return (start + analysis.zone.offset_at(start)) % SECONDS_PER_DAY

    if all(time_of_day(analysis) < _MAX_COUNTER_LIKE_SECONDS for analysis in analyses):
        return False

    # Times are rounded to steps of the jitter, and meet if they are at most one step apart.
    starts = {round(analysis.estimate.seconds / MAX_JITTER_SECONDS) for analysis in analyses}
    ends = [
        round((analysis.estimate.seconds + analysis.metadata.duration) / MAX_JITTER_SECONDS)
        for analysis in analyses
        if analysis.metadata.duration > _MIN_EVIDENCE_DURATION
    ]
    meeting_count = sum(bool(starts & {end - 1, end, end + 1}) for end in ends)
    return len(analyses) > 1 and 2 * meeting_count >= len(analyses)
