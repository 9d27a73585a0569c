r"""The known layouts: how particular recorders name their folders and files.

``path_parser.parse_path`` tries these patterns in order, after the user's ``--names``, and takes the first
that matches. Any other path has its camera and time inferred. That is right for most recorders, so a
recorder is listed here only if inference would misread its times or misname its cameras.

To add a recorder:

1. Add its tree to tests/recorders/test_layouts.py: to ``KNOWN``, or to ``UNDATED`` if its paths have no
   time of day. Run that file. If it passes, inference copes, and you can skip step 2.
2. Add an entry to ``LAYOUTS`` under the same name as in the test, with one pattern for each form of path
   and an example above each. Every pattern is tried on every user's files, so make it as narrow as you can,
   and put it before any broader pattern that matches the same paths.
3. Add the recorder to the table under "Cameras and times" in docs/archives.md.

For example, a recorder that writes ``2024-07-25/gate_135900_0042.mp4``, in UTC, would get::

    "Acme": ["%Y-%m-%d/{camera}_%H%M%S_{number}{utc}"],

A pattern matches the end of a path without its extension, from the start of a folder's or file's name.
Folders above the match become part of the camera's name, except dates and common ones such as "recordings".
``patterns.py`` implements the language:

    %Y %m %d %H %M %S ...   The date and time, as in strftime. %s is an epoch and %f a fraction of a second.
    {camera}                The camera's name, within one folder's or file's name.
    <camera:REGEX>          The same, where the name has a fixed form: <camera:[FR]>.
    {number}                Digits that count files or events, unless the tree shows that they name cameras.
    <REGEX>                 Text that is neither time nor camera: <\d+>. It cannot contain < or >.
    *  **/                  Anything within one name, and any folders.
    {utc} {end} {onward}    These match nothing. They say that the time is in UTC, that it is the
                            recording's end, or that it is only that of the first of several files.
                            In a layout, {utc} gives way if the tags or the modification time show local time.
"""

import functools

from .patterns import PathPattern

# The folders of a day and a channel: "2024-07-25/001" or "2024-07-25/video_001".
_DAHUA_DAY = r"%Y-%m-%d/<(?:video_|pic_)?><camera:\d+>"
# An event's video: "1234-video" or "1234-video.h264".
_ZONEMINDER_VIDEO = r"<\d+-video(?:\.\w+)?>"
# One frame of an event: "00001-capture".
_ZONEMINDER_FRAME = r"<\d+-capture>"
# 70mai's optional folder for the recording mode: "Normal/".
_MAI_MODE = "<(?:Normal/|Event/|Parking/|Lapse/)?>"
# 70mai's file name, up to the camera's letter: "NO20240725-135900-000042".
_MAI_NAME = "<NO|EV|PA|LA>%Y%m%d-%H%M%S-{number}"

# Each recorder's patterns. The comment above a pattern is a path that it matches.
LAYOUTS = {
    "Frigate": [
        # 2024-07-25/11/front_door/59.00.mp4
        "%Y-%m-%d/%H/{camera}/%M.%S{utc}",
        # 2024-07/25/13/front_door/59.00.mp4 (before version 0.12)
        "%Y-%m/%d/%H/{camera}/%M.%S",
        # 11/front_door/59.00.mp4 (one day's folder by itself)
        "<^>%H/{camera}/%M.%S{utc}",
        # front_door_20240725_135900-20240725_140000_a1b2c3.mp4 (an export)
        r"{camera}_%Y%m%d_%H%M%S-<\d{8}_\d{6}_[a-z0-9]{6}>",
        # front_door-1721908740.000071-a1b2c3.mp4 (a clip)
        r"{camera}-%s.<\d+-[a-z0-9]{6}(?:-clean)?>",
    ],
    "ZoneMinder": [
        # 24/07/25/13/59/00/1234-video.mp4 (the deep scheme)
        f"%y/%m/%d/%H/%M/%S/{_ZONEMINDER_VIDEO}",
        # 24/07/25/13/59/00/00001-capture.jpg
        f"%y/%m/%d/%H/%M/%S/{_ZONEMINDER_FRAME}{{onward}}",
        # 2024-07-25/1234/1234-video.mp4 (the medium scheme)
        rf"%Y-%m-%d/<\d+>/{_ZONEMINDER_VIDEO}",
        # 2024-07-25/1234/00001-capture.jpg
        rf"%Y-%m-%d/<\d+>/{_ZONEMINDER_FRAME}",
        # 1234/1234-video.mp4 (the shallow scheme)
        r"<(\d+)/\1-video(?:\.\w+)?>",
        # 1234-video.mp4 (straight in a monitor's folder)
        _ZONEMINDER_VIDEO,
        # 1234/00001-capture.jpg
        rf"<\d+>/{_ZONEMINDER_FRAME}",
    ],
    "Motion": [
        # 07-1-20240725135900.mkv (version 5: the numbers of the event and of its movie)
        r"<(?=\d\d+-\d-)>{number}<-\d>-%Y%m%d%H%M%S",
        # CAM1-07-20240725135900.mkv
        r"<camera:(?:CAM)?\d+>-{number}-%Y%m%d%H%M%S<(?:-\d\d)?>",
        # 07-20240725135900.mkv
        r"{number}-%Y%m%d%H%M%S<(?:-\d\d)?>",
    ],
    "MediaMTX": [
        # 2024-07-25_13-59-00-000412.mp4
        r"%Y-%m-%d_%H-%M-%S-<(?=\d{6}$)>%f",
        # 0a1b2c3d4e5f_video1_seg7.mp4 (HLS)
        r"<[0-9a-f]{12}_(?:video\d*|main)_seg>{number}",
    ],
    "Agent DVR": [
        # 1_2024-07-25_13-59-00_042.mkv
        r"<camera:\d+>_%Y-%m-%d_%H-%M-%S_<(?=\d{3}$)>%f",
    ],
    "Dahua": [
        # 2024-07-25/001/dav/13/13.59.00-14.00.00[M][0@0][0].dav
        rf"{_DAHUA_DAY}/<(?:dav/)?(?:\d\d/)?>%H.%M.%S<-[\d.]+\[[^/]*>",
        # 2024-07-25/001/jpg/13/59/00[M][0@0][0].jpg
        rf"{_DAHUA_DAY}/jpg/%H/%M/%S<\[[^/]*>",
    ],
    "Reolink": [
        # RecM02_DST20240725_135900_140000_2B14808_A1B2C3.mp4
        r"<camera:Rec[MS]><\w\w_(?:DST)?>%Y%m%d_%H%M%S<_\d{6}_\w+>",
    ],
    "unifi-protect-backup": [
        # 2024-07-25/2024-07-25T14-00-00 motion.mp4
        r"<\d{4}-\d\d-\d\d>/%Y-%m-%dT%H-%M-%S< (?:motion|ring|smart)[^/]*>{end}",
    ],
    "Synology": [
        # Hall-20240725-135900-1721908740012-1.mp4
        r"{camera}-<\d{8}-\d{6}>-%s-<\d>",
    ],
    "Axis": [
        # 20240725/13/20240725_130000_B4F5_ACCC8EE207AE/20240725_13/20240725_135900_A1B2.mkv
        r"<\d{8}/\d\d/\d{8}_\d{6}_\w{4}_>{camera}/<\d{8}_\d\d>/%Y%m%d_%H%M%S_<\w{4}>",
    ],
    "Wyze": [
        # record/20240725/13/59.mp4
        "record/%Y%m%d/%H/%M",
    ],
    "Tapo": [
        # 20240725_135900_tp00042.mp4
        "%Y%m%d_%H%M%S_tp{number}",
    ],
    "Yi": [
        # 2024Y07M25D11H/E159M00S60.mp4
        r"%YY%mM%dD%HH/<(?:E\d)?>%MM%SS<\d*>{utc}",
    ],
    "Blink": [
        # 24-07/24-07-25/11-59-00_front_door_042.mp4
        r"<\d\d-\d\d>/%y-%m-%d/%H-%M-%S_{camera}_<\d+>{utc}",
        # front-door-2024-07-25t11-59-00-00-00.mp4
        "{camera}-%Y-%m-%dt%H-%M-%S-00-00{utc}",
    ],
    "Viofo": [
        # Parking/2024_0725_135900_000042PF.MP4
        "<(?:Parking/|RO/)?>%Y_%m%d_%H%M%S_{number}<[PE]?><camera:[FRIT]>",
    ],
    "BlackVue": [
        # 20240725_135900_NF.mp4
        "%Y%m%d_%H%M%S_<[NEPM]><camera:[FRI]>",
    ],
    "Nextbase": [
        # 240725_135900_042_FH.MP4
        "%y%m%d_%H%M%S_{number}_<camera:[FR][HL]?>",
    ],
    "70mai": [
        # Normal/NO20240725-135900-000042F.MP4
        f"{_MAI_MODE}<(?:Front/|Back/)?>{_MAI_NAME}<camera:[FBR]>",
        # Normal/Front/NO20240725-135900-000042.MP4
        f"{_MAI_MODE}<camera:(?:Front/|Back/)?>{_MAI_NAME}",
    ],
}


@functools.cache
def known_patterns() -> list[PathPattern]:
    """Return the compiled patterns of all layouts, in the order in which they are tried."""
    return [PathPattern(text, is_a_layout=True) for texts in LAYOUTS.values() for text in texts]
