"""Give each recording a camera and a start, from all the recordings of a tree together.

``attribute_recordings`` takes the ``FileMetadata`` of a tree's files, as ``archive/plan.py`` passes them, and
gives an ``Attribution`` for each. Each recording is first analysed by its own path, tags and modification
time. Then the numbers that count files are left out of the cameras' names, and each camera's starts are
corrected. Recordings that still overlap are given to different cameras, unless they match ``--names``, or
an unset clock or the modification times of copies explain the overlap.

``attribute_single_file`` serves code that has just one file, such as ``compress`` on one clip. It can only
guess which of the path's numbers count files.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from .analysis import NamingRules, RecordingAnalysis, analyse_recording, analyse_recordings
from .counters import RecordingInterval, infer_non_camera_slots, overlap_too_much
from .path_parser import EVENT_WORD, parse_path
from .records import Attribution, Doubt, EarlierRecording, FileMetadata
from .start_corrections import correct_starts

# A recording continues a lane (see ``_pack_into_lanes``) if it starts within this many seconds of its end.
_MAX_LANE_GAP = 1


def attribute_recordings(
    files: Sequence[FileMetadata],
    rules: NamingRules,
    earlier: Sequence[EarlierRecording] = (),
    default_camera: str = "",
) -> list[Attribution]:
    """Return the camera and the start of each file, in the same order.

    Args:
        files: The new recordings.
        rules: ``--names`` and ``--zone``.
        earlier: Recordings that are stored already. They help to explain the new names.
        default_camera: The camera of a recording whose path names none.
    """
    analyses = analyse_recordings(files, rules)

    stored = [
        RecordingInterval(
            parsed_path=parse_path(recording.name),
            start=recording.start,
            is_picture=recording.is_picture,
            stored_camera=recording.camera,
        )
        for recording in earlier
    ]
    new = [analysis.interval for analysis in analyses]
    non_camera_slots_by_shape = infer_non_camera_slots(stored + new, rules.effective_zone)
    for analysis in analyses:
        analysis.non_camera_slots = non_camera_slots_by_shape[analysis.parsed_path.shape]
        analysis.camera = analysis.parsed_path.camera(analysis.non_camera_slots) or default_camera

    for of_one_camera in _group_by_camera(analyses):
        correct_starts(of_one_camera, earlier)
        _separate_overlaps(of_one_camera)
    return [analysis.attribution for analysis in analyses]


def attribute_single_file(metadata: FileMetadata, rules: NamingRules) -> Attribution:
    """Return the camera and the start of a file, without comparing it with any other.

    It gets a camera only if its path looks like a recorder's: it matches ``--names`` or a known recorder's
    layout, or has a time in it.
    """
    analysis = analyse_recording(metadata, rules)
    parsed = analysis.parsed_path
    if parsed.matches_user_pattern or parsed.has_a_time:
        analysis.camera = parsed.camera(parsed.likely_counter_slots)
    return analysis.attribution


def _group_by_camera(analyses: list[RecordingAnalysis]) -> Iterable[list[RecordingAnalysis]]:
    """Return each camera's recordings, sorted by their starts."""
    by_camera = defaultdict(list)
    for analysis in sorted(
        analyses, key=lambda analysis: (analysis.estimate.seconds, analysis.metadata.name)
    ):
        by_camera[analysis.camera].append(analysis)
    return by_camera.values()


def _separate_overlaps(analyses: list[RecordingAnalysis]) -> None:
    """Explain the overlaps among what seem to be one camera's recordings, or split the camera.

    One camera cannot record two things at once. The explanations are tried in turn, and the analyses are
    changed in place: they get a boot number, a doubt, or another camera.
    """
    # A clock that is unset starts again at each boot. Overlapping recordings from such a clock get different
    # boot numbers, and only those of boot 0 are looked at further.
    unset = [analysis for analysis in analyses if analysis.estimate.doubt is Doubt.UNSET]
    for boot, lane in enumerate(_pack_into_lanes(unset)):
        for analysis in lane:
            analysis.boot = boot
    analyses = [analysis for analysis in analyses if not analysis.boot]

    # The modification times may be those of copies. A start with that doubt no longer overlaps any other.
    _doubt_copied_times([analysis for analysis in analyses if not analysis.parsed_path.is_free_title])
    if len(_pack_into_lanes(analyses)) == 1:
        return

    # Free titles, which have no time and no number, may name cameras: "site/gate.mp4" and "site/yard.mp4".
    for analysis in analyses:
        if analysis.parsed_path.is_free_title:
            analysis.camera = analysis.parsed_path.camera(analysis.non_camera_slots, with_title=True)

    # Some may be clips of events.
    for of_one_camera in _group_by_camera(analyses):
        is_named_by_user = any(analysis.parsed_path.matches_user_pattern for analysis in of_one_camera)
        if len(_pack_into_lanes(of_one_camera)) > 1 and not is_named_by_user:
            _separate_event_clips(of_one_camera)

    # What still overlaps is taken for another camera's, as in "gate (2)".
    for of_one_camera in _group_by_camera(analyses):
        for number, lane in enumerate(_pack_into_lanes(of_one_camera)[1:], start=2):
            for analysis in lane:
                if not analysis.parsed_path.matches_user_pattern:
                    analysis.camera = f"{analysis.camera} ({number})".strip()
                    analysis.doubts.append(Doubt.OVERLAP)


def _pack_into_lanes(analyses: list[RecordingAnalysis]) -> list[list[RecordingAnalysis]]:
    """Split recordings into *lanes*: lists that could each be one camera's, as nothing in them overlaps much.

    Each goes into a lane that ends just where it starts, or failing that, into the first that is free.
    A new lane is begun only if none is free.
    """
    intervals = {analysis: analysis.interval for analysis in analyses}
    lanes: list[list[RecordingAnalysis]] = []
    last_in_lane: list[RecordingInterval] = []
    for analysis in sorted(analyses, key=lambda analysis: intervals[analysis].start):
        interval = intervals[analysis]
        free = [i for i, last in enumerate(last_in_lane) if not overlap_too_much(last, interval)]
        if not free:
            lanes.append([analysis])
            last_in_lane.append(interval)
            continue

        continued = [
            i for i in free if interval.duration and abs(last_in_lane[i].end - interval.start) < _MAX_LANE_GAP
        ]
        chosen = (continued or free)[0]
        lanes[chosen].append(analysis)
        if interval.end > last_in_lane[chosen].end:
            last_in_lane[chosen] = interval
    return lanes


def _doubt_copied_times(analyses: list[RecordingAnalysis]) -> None:
    """Add ``Doubt.COPIED`` to the recordings that are timed by their modification times, and overlap."""
    timed_by_mtime = [analysis for analysis in analyses if analysis.estimate.source == "modification time"]
    timed_by_mtime.sort(key=lambda analysis: analysis.estimate.seconds)

    # Find them all first, as a recording that has this doubt no longer overlaps anything.
    overlapping: set[RecordingAnalysis] = set()
    for earlier, later in pairwise(timed_by_mtime):
        if overlap_too_much(earlier.interval, later.interval):
            overlapping.update((earlier, later))
    for analysis in overlapping:
        analysis.doubts.append(Doubt.COPIED)


def _separate_event_clips(analyses: list[RecordingAnalysis]) -> None:
    """Give the clips of events a camera of their own, such as "gate (motion)".

    A recorder may write such clips beside its continuous recording. They are known by a word such as "motion"
    or "alarm" in their paths. If all the paths have the same ``ignored_words``, no camera is split off.
    """
    if len({analysis.parsed_path.ignored_words for analysis in analyses}) > 1:
        for analysis in analyses:
            words = analysis.parsed_path.ignored_words
            if EVENT_WORD.search(words):
                analysis.camera = f"{analysis.camera} ({words})".strip()
