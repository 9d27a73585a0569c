"""Hashes that identify a file by its bytes, whatever its name.

A .lrat file stores the hash of each *original* that it was made from. The archive compares hashes to
recognise one that it has already stored, even after a move or a copy.
"""

import hashlib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

# Bytes in the shortest prefix that ``prefix_checksums`` covers.
_FIRST_PREFIX_BYTES = 1 << 10
# Bytes that are read at a time. It is a power of two, so that reads end where prefixes do.
_BLOCK_BYTES = 1 << 20


class ContentHash(NamedTuple):
    """The size and the hashes of a file's content.

    Attributes:
        bytes: The size.
        sha256: In hex. It is empty where a .lrat file stores none, as in formats 1 and 2, and for each
            picture of a folder.
    """

    bytes: int
    crc32: int
    sha256: str = ""

    def is_same(self, other: "ContentHash") -> bool:
        """Whether the contents are equal: by SHA-256 if both have one, or else by size and CRC-32."""
        if self.sha256 and other.sha256:
            return self.sha256 == other.sha256
        return (self.bytes, self.crc32) == (other.bytes, other.crc32)


def hash_files(*paths: Path) -> ContentHash:
    """Hash these files as if they were joined into one, in this order."""
    return hash_blocks(block for path in paths for block in _read_blocks(path))


def hash_blocks(blocks: Iterable[bytes]) -> ContentHash:
    """Hash content that arrives in pieces."""
    size = 0
    crc32 = 0
    sha256 = hashlib.sha256()
    for block in blocks:
        size += len(block)
        crc32 = zlib.crc32(block, crc32)
        sha256.update(block)
    return ContentHash(size, crc32, sha256.hexdigest())


def prefix_checksums(path: Path) -> tuple[int, ...]:
    """Return the CRC-32 of a file's first 1 KiB, 2 KiB, 4 KiB and so on, as far as it has that many bytes.

    A copy that is cut short has fewer checksums, but those that it has match the complete file's.
    """
    checksums: list[int] = []
    crc32 = 0
    with path.open("rb") as file:
        # Each read doubles what has been read, until reads reach their largest size.
        read_size = _FIRST_PREFIX_BYTES
        while block := file.read(read_size):
            crc32 = zlib.crc32(block, crc32)
            read_size = min(file.tell(), _BLOCK_BYTES)
            if file.tell() == _FIRST_PREFIX_BYTES << len(checksums):
                checksums.append(crc32)
    return tuple(checksums)


def _read_blocks(path: Path) -> Iterable[bytes]:
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            yield block
