"""ORIG and XTRA: what the inputs were, and their bytes that are neither pictures nor tracks."""

import json
import re
from collections import namedtuple

from .fields import Reader

Segment = namedtuple("Segment", "name start first frames bytes check more", defaults=[{}])
Picture = namedtuple("Picture", "name frames modified taken from_path extras bytes check")
Record = namedtuple("Record", "label offset time data")


def read_originals(payload):
    """The notes and the segments."""
    fields = json.loads(Reader(payload).deflated())
    return fields["notes"], [Segment(*items) for items in fields["segments"]]


def next_name(name):
    return re.sub(r"[0-9]+(?=[^0-9]*$)", lambda last: str(int(last[0]) + 1).zfill(len(last[0])), name)


def pictures(segment):
    """The files of a folder, with their times in milliseconds since 1970."""
    columns = segment.more["pictures"]
    zeros = [0] * len(columns["names"])
    keys = "names", "more_frames", "modified", "earlier", "from_path", "extras", "bytes", "checks"
    name, modified = "", round(1000 * segment.more.get("modified", 0))
    found = []
    for given, more_frames, gap, earlier, *rest in zip(
        *(columns.get(key, zeros) for key in keys), strict=True
    ):
        name = given or next_name(name)
        modified += gap
        found.append(Picture(name, more_frames + 1, modified, modified - earlier, *rest))
    return found


def read_records(payload, units_at):
    """The records of an XTRA section. `units_at(first)` gives the NAL units that a chunk can lend."""
    reader = Reader(payload)
    columns = json.loads(Reader(reader.blob()).deflated())
    contents = Reader(reader.deflated())
    first = index = 0
    records = []
    for k, label in enumerate(columns["labels"]):
        data = contents.take(columns["sizes"][k])
        if "loans" in columns and columns["loans"][k]:
            more_frames, more_units, count = columns["loans"][k]
            first, index = first + more_frames, index + more_units
            units = units_at(first)[index:]
            data = b"".join(len(unit).to_bytes(4) + unit for unit in units[:count]) if count else units[0]
        records.append(Record(label, columns["offsets"][k], columns["times"][k], data))
    contents.end()
    return records
