"""The fields that hold JSON."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...base.errors import DamagedFileError
from ..format import wire

_MOST_JSON = 1 << 28


def packed(value: Any) -> bytes:
    return wire.deflated(json.dumps(value, separators=(",", ":")).encode())


def unpacked(data: bytes | None) -> Any:
    return json.loads(wire.Cursor(data).inflated(_MOST_JSON).data) if data else {}


@contextmanager
def parsing() -> Iterator[None]:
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
