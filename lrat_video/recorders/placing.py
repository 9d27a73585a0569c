"""The camera and the start of each recording, from all of a tree together."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

from .cases import Case, Rules, case_of, cases_of
from .inference import Timed, clash, serial_slots
from .names import read_name
from .records import Doubt, Earlier, Placing, Sighting
from .timelines import correct_starts
from .words import OF_AN_EVENT


def place(
    sightings: Sequence[Sighting], rules: Rules, earlier: Sequence[Earlier] = (), usual_camera: str = ""
) -> list[Placing]:
    """Return the camera and the start of each recording. ``usual_camera`` names one that no path names."""
    cases = cases_of(sightings, rules)
    stored = [
        Timed(read_name(name), start, is_picture=is_picture, stored_camera=camera)
        for name, start, is_picture, camera in earlier
    ]
    serial = serial_slots([*stored, *(case.timed for case in cases)], rules.in_force)
    for case in cases:
        case.serial = serial[case.name.shape]
        case.camera = case.name.camera(case.serial) or usual_camera
    for of_one_camera in _by_camera(cases):
        correct_starts(of_one_camera, earlier)
        _keep_apart(of_one_camera)
    return [case.placing for case in cases]


def place_alone(seen: Sighting, rules: Rules) -> Placing:
    """A file that was named by itself. Only a recorder's name for it, or a pattern, tells its camera."""
    case = case_of(seen, rules)
    case.camera = case.name.camera(case.name.counters) if case.name.is_ruled or case.name.has_a_time else ""
    return case.placing


def _by_camera(cases: list[Case]) -> Iterable[list[Case]]:
    cameras = defaultdict(list)
    for one in sorted(cases, key=lambda one: (one.found.seconds, one.seen.name)):
        cameras[one.camera].append(one)
    return cameras.values()


def _keep_apart(cases: list[Case]) -> None:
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


def _lanes(cases: list[Case]) -> list[list[Case]]:
    """As few as it takes for none to overlap in one. Each goes on where the last of a lane ends nearest."""
    lanes, lasts = list[list[Case]](), list[Timed]()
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


def _doubt_copied_times(cases: list[Case]) -> None:
    own = [one for one in cases if one.found.source == "modification time"]
    own.sort(key=lambda case: case.found.seconds)
    for one in {one for pair in pairwise(own) if clash(pair[0].timed, pair[1].timed) for one in pair}:
        one.doubts.append(Doubt.COPIED)


def _set_events_apart(cases: list[Case]) -> None:
    """A recorder may keep clips of events beside its unbroken recording."""
    if len({one.name.aside for one in cases}) > 1:
        for one in (one for one in cases if OF_AN_EVENT.search(one.name.aside)):
            one.camera = f"{one.camera} ({one.name.aside})".strip()
