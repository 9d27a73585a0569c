"""Words in a path that say what kind of file it is, and not whose."""

import re

_EVENTS = "alarm|clip|detection|event|evt|mdalarm|motion"
_STORES = (
    "capture|continuous|image|manual|movie|photo|picture|rec|record|recording|segment|snap|snapshot|video"
)
_IN_NAMES = "animal|img|normal|person|pic|schedule|timer|timing|vehicle|vid"
_SERIES = "chunk|dsc|dscf|file|frame|mov|out|output|part|pict|seg|seq"

COMMON_WORD = re.compile(rf"(?:{_EVENTS}|{_STORES}|{_IN_NAMES}|{_SERIES})s?|at|to", re.IGNORECASE)
COMMON_FOLDER = re.compile(
    rf"(?:{_EVENTS}|{_STORES})s?|dcim|dav|jpg|media|mp4record|teslacam|(?:record|images)[0-9]{{3}}"
    r"|(?:recent|saved|sentry|event_)clips|(?:cont|evt|manual|motion|parking|sos)_rec"
    r"|[1-9][0-9]{2}(?:media|recnx|_btcf|ek113|gopro)",
    re.IGNORECASE,
)
SEGMENT_WORD = re.compile(
    r"(?<![^/])(?:stream|index|playlist|live|main|media|hls)[-_]?(?=[0-9]+$)", re.IGNORECASE
)
"""Before a number, and as all of a segment's name, these name a playlist and not a camera."""
CARD_FOLDER = re.compile(r"(?<=DCIM/)[1-9][0-9]{2}[A-Z0-9_]{5}(?=/)")
"""A camera starts another on its memory card when one is full."""
EVENT_WORD = re.compile(rf"\b(?!recent)\w*(?:{_EVENTS}|person|vehicle|animal)", re.IGNORECASE)
TRIGGER_TAG = re.compile(r"\[[A-Z]\](?:\[[^]/]*\])*")
"""As Dahua writes it."""
LABEL_PREFIX = re.compile(
    r"(?:(?<![a-z])(?:cam|camera|ch|chan|channel|ipc|monitor)[-_ ]|[^\W\d_] ?)$", re.IGNORECASE
)
"""What ends so makes the number after it part of a name, as in "ch_2", "door2" and "Room 2"."""
