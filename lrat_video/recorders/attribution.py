"""The camera and the start of each recording, from all of a tree together."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from .analysis import NamingRules, RecordingAnalysis, analyse_recording, analyse_recordings
from .counters import RecordingInterval, infer_counter_slots, overlap_too_much
from .path_parser import EVENT_WORD, parse_path
from .records import Attribution, Doubt, EarlierRecording, FileMetadata
from .start_corrections import correct_starts


def attribute_recordings(
    sightings: Sequence[FileMetadata],
    rules: NamingRules,
    earlier: Sequence[EarlierRecording] = (),
    usual_camera: str = "",
) -> list[Attribution]:
    """Return the camera and the start of each recording. ``usual_camera`` names one that no path names."""
    cases = analyse_recordings(sightings, rules)
    stored = [
        RecordingInterval(parse_path(name), start, is_picture=is_picture, stored_camera=camera)
        for name, start, is_picture, camera in earlier
    ]
    serial = infer_counter_slots([*stored, *(case.interval for case in cases)], rules.effective_zone)
    for case in cases:
        case.counter_slots = serial[case.parsed_path.shape]
        case.camera = case.parsed_path.camera(case.counter_slots) or usual_camera
    for of_one_camera in _by_camera(cases):
        correct_starts(of_one_camera, earlier)
        _keep_apart(of_one_camera)
    return [case.attribution for case in cases]


def attribute_single_file(seen: FileMetadata, rules: NamingRules) -> Attribution:
    """A file that was named by itself. Only a recorder's name for it, or a pattern, tells its camera."""
    case = analyse_recording(seen, rules)
    case.camera = (
        case.parsed_path.camera(case.parsed_path.likely_counter_slots)
        if case.parsed_path.matches_user_pattern or case.parsed_path.has_a_time
        else ""
    )
    return case.attribution


def _by_camera(cases: list[RecordingAnalysis]) -> Iterable[list[RecordingAnalysis]]:
    cameras = defaultdict(list)
    for one in sorted(cases, key=lambda one: (one.estimate.seconds, one.metadata.name)):
        cameras[one.camera].append(one)
    return cameras.values()


def _keep_apart(cases: list[RecordingAnalysis]) -> None:
    """Of those that seem one camera's, none may overlap, unless its clock is unset and so starts again."""
    unset = [case for case in cases if case.estimate.doubt is Doubt.UNSET]
    for boot, lane in enumerate(_lanes(unset)):
        for case in lane:
            case.boot = boot
    cases = [case for case in cases if not case.boot]
    _doubt_copied_times([one for one in cases if not one.parsed_path.is_free_title])
    if len(_lanes(cases)) == 1:
        return
    for one in (one for one in cases if one.parsed_path.is_free_title):
        one.camera = one.parsed_path.camera(one.counter_slots, with_title=True)
    for own in _by_camera(cases):
        if len(_lanes(own)) > 1 and not any(one.parsed_path.matches_user_pattern for one in own):
            _set_events_apart(own)
    for own in _by_camera(cases):
        for number, lane in enumerate(_lanes(own)[1:], 2):
            for one in (one for one in lane if not one.parsed_path.matches_user_pattern):
                one.camera = f"{one.camera} ({number})".strip()
                one.doubts.append(Doubt.OVERLAP)


def _lanes(cases: list[RecordingAnalysis]) -> list[list[RecordingAnalysis]]:
    """As few as it takes for none to overlap in one. Each goes on where the last of a lane ends nearest."""
    lanes, lasts = list[list[RecordingAnalysis]](), list[RecordingInterval]()
    for one, timed in sorted(((one, one.interval) for one in cases), key=lambda pair: pair[1].start):
        free = [k for k, last in enumerate(lasts) if not overlap_too_much(last, timed)]
        if not free:
            lanes.append([one])
            lasts.append(timed)
            continue
        follows = [k for k in free if timed.duration and abs(lasts[k].end - timed.start) < 1]
        number = (follows or free)[0]
        lanes[number].append(one)
        lasts[number] = max(lasts[number], timed, key=lambda own: own.end)
    return lanes


def _doubt_copied_times(cases: list[RecordingAnalysis]) -> None:
    own = [one for one in cases if one.estimate.source == "modification time"]
    own.sort(key=lambda case: case.estimate.seconds)
    for one in {
        one for pair in pairwise(own) if overlap_too_much(pair[0].interval, pair[1].interval) for one in pair
    }:
        one.doubts.append(Doubt.COPIED)


def _set_events_apart(cases: list[RecordingAnalysis]) -> None:
    """A recorder may keep clips of events beside its unbroken recording."""
    if len({one.parsed_path.ignored_words for one in cases}) > 1:
        for one in (one for one in cases if EVENT_WORD.search(one.parsed_path.ignored_words)):
            one.camera = f"{one.camera} ({one.parsed_path.ignored_words})".strip()
