"""The fields that hold JSON."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...base.errors import DamagedFileError
from ..format import wire

_MOST_JSON = 1 << 28


def pack_json(value: Any) -> bytes:
    return wire.pack_deflated(json.dumps(value, separators=(",", ":")).encode())


def unpack_json(data: bytes | None) -> Any:
    return json.loads(wire.FieldReader(data).read_deflated(_MOST_JSON).data) if data else {}


@contextmanager
def json_errors_as_damage() -> Iterator[None]:
    try:
        yield
    except DamagedFileError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        zlib.error,
    ) as error:
        raise DamagedFileError("its tags are unreadable") from error
