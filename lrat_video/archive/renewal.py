"""Renew remembered proofs, by reading the checksums of the files that they rest on.

Rot on a disk changes neither a file's size nor its times. A proof compared decoded frames with the
original, and it still holds as long as the stored bytes are the same.
"""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ..base.files import drop_page_cache
from ..base.progress import Progress
from ..base.zones import SECONDS_PER_DAY
from ..codec.container.sections import all_checksums_match
from .catalogue import Catalogue

# No original is listed on the strength of a file that has not been read for this many seconds.
MAX_VERIFICATION_AGE = 7 * SECONDS_PER_DAY
# Each run also reads this many bytes of the other files, oldest first. It takes about ten seconds from a
# hard disk, and covers all of them for whoever deletes what is listed.
EARLY_SCRUB_BYTES = 1 << 30


class ChecksumScrubber:
    """Reads each file at most once in a run. ``suspect`` holds those whose proofs are void."""

    def __init__(self, catalogue: Catalogue, progress: Progress) -> None:
        self.suspect_files: set[str] = set()
        self._catalogue = catalogue
        self._progress = progress
        self._considered: set[str] = set()
        self._bytes_read = 0

    def scrub(self, files: Iterable[str]) -> None:
        """Read those of these files that are due."""
        with self._catalogue.database.read_lock():
            checks = {file: self._catalogue.last_check(file) for file in set(files) - self._considered}
        self._considered.update(checks)

        intact = []
        for number, file in enumerate(sorted(checks, key=lambda file: checks[file].time)):
            is_fresh = 0 <= time.time() - checks[file].time < MAX_VERIFICATION_AGE
            if is_fresh and self._bytes_read >= EARLY_SCRUB_BYTES:
                continue
            self._progress("Checking stored files", number, len(checks))
            if self._is_intact(file, checks[file].format_version):
                intact.append(file)
            else:
                self.suspect_files.add(file)
        self._catalogue.mark_checked(intact)

    def note_read_back(self, files: set[str]) -> None:
        """Record that these files were read back whole in this run."""
        self._considered |= files
        self._catalogue.mark_checked(files)

    def _is_intact(self, file: str, version: int) -> bool:
        drop_page_cache(Path(file))
        with suppress(OSError), open(file, "rb") as stream:
            self._bytes_read += os.fstat(stream.fileno()).st_size
            return all_checksums_match(stream, version)
        return False
