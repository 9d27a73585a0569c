"""What a file is known by: its bytes, and not its name."""

import hashlib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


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


def _blocks(path: Path) -> Iterable[bytes]:
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            yield block
