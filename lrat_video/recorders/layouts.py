"""Recorders whose paths would be misread, or whose cameras misnamed, without a description.

The first that matches counts. Folders above a match name the camera too. ``PathPattern`` explains the language,
and tests/recorders/test_layouts.py has a tree of each, and of the recorders that need none.
"""

import functools

from .patterns import PathPattern

_DAHUA_DAY = r"%Y-%m-%d/<(?:video_|pic_)?><camera:\d+>"
_ZONEMINDER_VIDEO, _ZONEMINDER_FRAME = r"<\d+-video(?:\.\w+)?>", r"<\d+-capture>"
_MAI_MODE, _MAI_NAME = "<(?:Normal/|Event/|Parking/|Lapse/)?>", "<NO|EV|PA|LA>%Y%m%d-%H%M%S-{number}"

LAYOUTS = {
    "Frigate": [
        "%Y-%m-%d/%H/{camera}/%M.%S{utc}",
        "%Y-%m/%d/%H/{camera}/%M.%S",  # Before 0.12.
        "<^>%H/{camera}/%M.%S{utc}",  # One day's folder.
        r"{camera}_%Y%m%d_%H%M%S-<\d{8}_\d{6}_[a-z0-9]{6}>",
        r"{camera}-%s.<\d+-[a-z0-9]{6}(?:-clean)?>",
    ],
    "ZoneMinder": [
        f"%y/%m/%d/%H/%M/%S/{_ZONEMINDER_VIDEO}",
        f"%y/%m/%d/%H/%M/%S/{_ZONEMINDER_FRAME}{{onward}}",
        rf"%Y-%m-%d/<\d+>/{_ZONEMINDER_VIDEO}",
        rf"%Y-%m-%d/<\d+>/{_ZONEMINDER_FRAME}",
        r"<(\d+)/\1-video(?:\.\w+)?>",
        _ZONEMINDER_VIDEO,
        rf"<\d+>/{_ZONEMINDER_FRAME}",
    ],
    "Motion": [
        r"<(?=\d\d+-\d-)>{number}<-\d>-%Y%m%d%H%M%S",  # Version 5: the event, and its movie.
        r"<camera:(?:CAM)?\d+>-{number}-%Y%m%d%H%M%S<(?:-\d\d)?>",
        r"{number}-%Y%m%d%H%M%S<(?:-\d\d)?>",
    ],
    "MediaMTX": [r"%Y-%m-%d_%H-%M-%S-<(?=\d{6}$)>%f", r"<[0-9a-f]{12}_(?:video\d*|main)_seg>{number}"],
    "Agent DVR": [r"<camera:\d+>_%Y-%m-%d_%H-%M-%S_<(?=\d{3}$)>%f"],
    "Dahua": [
        rf"{_DAHUA_DAY}/<(?:dav/)?(?:\d\d/)?>%H.%M.%S<-[\d.]+\[[^/]*>",
        rf"{_DAHUA_DAY}/jpg/%H/%M/%S<\[[^/]*>",
    ],
    "Reolink": [r"<camera:Rec[MS]><\w\w_(?:DST)?>%Y%m%d_%H%M%S<_\d{6}_\w+>"],
    "unifi-protect-backup": [r"<\d{4}-\d\d-\d\d>/%Y-%m-%dT%H-%M-%S< (?:motion|ring|smart)[^/]*>{end}"],
    "Synology": [r"{camera}-<\d{8}-\d{6}>-%s-<\d>"],
    "Axis": [r"<\d{8}/\d\d/\d{8}_\d{6}_\w{4}_>{camera}/<\d{8}_\d\d>/%Y%m%d_%H%M%S_<\w{4}>"],
    "Wyze": ["record/%Y%m%d/%H/%M"],
    "Tapo": ["%Y%m%d_%H%M%S_tp{number}"],
    "Yi": [r"%YY%mM%dD%HH/<(?:E\d)?>%MM%SS<\d*>{utc}"],
    "Blink": [r"<\d\d-\d\d>/%y-%m-%d/%H-%M-%S_{camera}_<\d+>{utc}", "{camera}-%Y-%m-%dt%H-%M-%S-00-00{utc}"],
    "Viofo": ["<(?:Parking/|RO/)?>%Y_%m%d_%H%M%S_{number}<[PE]?><camera:[FRIT]>"],
    "BlackVue": ["%Y%m%d_%H%M%S_<[NEPM]><camera:[FRI]>"],
    "Nextbase": ["%y%m%d_%H%M%S_{number}_<camera:[FR][HL]?>"],
    "70mai": [
        f"{_MAI_MODE}<(?:Front/|Back/)?>{_MAI_NAME}<camera:[FBR]>",
        f"{_MAI_MODE}<camera:(?:Front/|Back/)?>{_MAI_NAME}",
    ],
}


@functools.cache
def known_patterns() -> list[PathPattern]:
    return [PathPattern(text, is_a_layout=True) for texts in LAYOUTS.values() for text in texts]
