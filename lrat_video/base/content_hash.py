"""What a file is known by: its bytes, and not its name."""

import hashlib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

_FIRST, _BLOCK = 1 << 10, 1 << 20


class ContentHash(NamedTuple):
    """The size, the CRC-32 and the SHA-256 in hex. Formats 1 and 2 store no ``digest``."""

    bytes: int
    crc32: int
    sha256: str = ""

    def is_same(self, other: "ContentHash") -> bool:
        if self.sha256 and other.sha256:
            return self.sha256 == other.sha256
        return (self.bytes, self.crc32) == (other.bytes, other.crc32)


def hash_files(*paths: Path) -> ContentHash:
    """Of these files, one after another."""
    return hash_blocks(block for path in paths for block in _blocks(path))


def hash_blocks(blocks: Iterable[bytes]) -> ContentHash:
    size, check, digest = 0, 0, hashlib.sha256()
    for block in blocks:
        size, check = size + len(block), zlib.crc32(block, check)
        digest.update(block)
    return ContentHash(size, check, digest.hexdigest())


def prefix_checksums(path: Path) -> tuple[int, ...]:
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
