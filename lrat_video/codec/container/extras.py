"""The XTRA section: one original's bytes that are neither pictures nor tracks."""

import math
from collections.abc import Sequence

from ...base.clip import MOST_EXTRA_BYTES, Extra
from ...base.errors import DamagedFileError
from ..format import wire
from .deflated_json import packed, parsing, unpacked


def pack_extras(extras: Sequence[Extra]) -> bytes:
    columns = {
        "labels": [one.label for one in extras],
        "sizes": [len(one.data) for one in extras],
        "offsets": [one.offset for one in extras],
        "times": [one.time for one in extras],
    }
    return wire.blob(packed(columns)) + wire.deflated(b"".join(one.data for one in extras))


def unpack_extras(payload: bytes) -> list[Extra]:
    cursor, extras = wire.Cursor(payload), []
    with parsing():
        columns, data = unpacked(cursor.blob()), cursor.inflated(MOST_EXTRA_BYTES)
        rows = zip(columns["labels"], columns["sizes"], columns["offsets"], columns["times"], strict=True)
        for label, size, offset, time in rows:
            if size < 0 or not math.isfinite(time or 0):
                raise DamagedFileError("its extras do not add up")
            place = None if offset is None else int(offset)
            extras.append(
                Extra(str(label), data.take(int(size)), place, None if time is None else float(time))
            )
    return extras
