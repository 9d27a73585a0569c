"""What a file is known by: its bytes, and not its name."""

import hashlib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

_FIRST, _BLOCK = 1 << 10, 1 << 20


class Content(NamedTuple):
    """The size, the CRC-32 and the SHA-256 in hex. Formats 1 and 2 store no ``digest``."""

    bytes: int
    check: int
    digest: str = ""

    def is_same(self, other: "Content") -> bool:
        if self.digest and other.digest:
            return self.digest == other.digest
        return (self.bytes, self.check) == (other.bytes, other.check)


def content_of(*paths: Path) -> Content:
    """Of these files, one after another."""
    return content_in(block for path in paths for block in _blocks(path))


def content_in(blocks: Iterable[bytes]) -> Content:
    size, check, digest = 0, 0, hashlib.sha256()
    for block in blocks:
        size, check = size + len(block), zlib.crc32(block, check)
        digest.update(block)
    return Content(size, check, digest.hexdigest())


def first_checks(path: Path) -> tuple[int, ...]:
    """The CRC-32 of the first 1 KiB, 2 KiB, 4 KiB and so on. A copy that is cut short keeps the first few."""
    checks, check = list[int](), 0
    with path.open("rb") as file:
        while block := file.read(min(file.tell(), _BLOCK) or _FIRST):
            check = zlib.crc32(block, check)
            if file.tell() == _FIRST << len(checks):
                checks.append(check)
    return tuple(checks)


def _blocks(path: Path) -> Iterable[bytes]:
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            yield block
