"""List an archive's .lrat files, with the camera and the times of each, and notice any that has vanished.

The *inventory* is that list as it was last saved. ``Inventory`` compares it with the files on the disk, and
opens only those that are new or have another size. So ``status``, ``prune`` and ``decompress --camera`` are
quick on years of footage. ``archive`` and ``prune`` save it again.

A file in the inventory has *vanished* if it is not on the disk, was not pruned, and no new file has taken its
place, as after a renaming. Times are in seconds since 1970.
"""

import logging
import math
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ...base.activity import MIN_GAP_SECONDS, TimeKeys, merge_intervals
from ...base.errors import (
    DamagedFileError,
    InputError,
    LratError,
    choices_text,
    errors_naming_file,
)
from ...base.progress import Progress, no_progress
from ...base.times import MAX_CLOCK_LEAD, MAX_EPOCH_SECONDS, SECONDS_PER_DAY, fixed_zone, format_iso_time
from ...base.walker import FileEntry, has_lrat_suffix, walk_files
from ...codec.container.activity import unpack_activity
from ...codec.container.reader import Container
from ...codec.container.sections import ACTIVITY_TAG
from ...recorders.path_parser import camera_from_path
from ..catalogue.catalogue import damage_text, recorded_damage
from ..catalogue.summaries import CatalogueSummaries, FileSummary
from .removals import pruned_files
from .storage import BAD_ROW_ERRORS, RECORDS_FOLDER, read_rows, write_table

# A new file is *backdated* if it ends more than this many seconds before its camera's earlier footage does.
_MAX_LATENESS = 7 * SECONDS_PER_DAY
# A file that ``prune`` has thinned has this among its notes.
THINNED_NOTE = "prune has thinned this file to its events, and a short stretch now and then between them."
_TABLE_NAME = "files.jsonl"
# New files take the place of another if they lack at most this share of its footage, and no whole gap.
_MAX_LACKING_SHARE = 0.1

log = logging.getLogger(__name__)


class StoredFile(NamedTuple):
    """A .lrat file, as the inventory has it.

    Attributes:
        name: Its path under the archive.
        bytes, input_bytes: Its size, and that of the originals that it was made of.
        utc_offset: The seconds by which the camera's clock was ahead of UTC at its start.
        intervals: The start and the end of each stretch that was recorded. It is empty if the file has no
            date.
        stored_at: When the file was first seen.
        is_backdated: It came after footage of its camera that is dated over a week later.
        is_thinned: ``prune`` has dropped all that it can of it, which may be nothing.
        damage: A sentence on what is wrong with it, if anything is known to be.
        is_replaced: It is damaged, and other files hold its footage too.
    """

    name: str
    camera: str
    bytes: int
    input_bytes: int
    utc_offset: int
    intervals: Sequence[Sequence[float]]
    stored_at: float
    is_backdated: bool = False
    is_thinned: bool = False
    damage: str | None = None
    is_replaced: bool = False

    @property
    def start(self) -> float:
        """When its footage starts. It must have a date."""
        return self.intervals[0][0]

    @property
    def end(self) -> float:
        """When its footage ends. It must have a date."""
        return self.intervals[-1][1]

    def has_believable_date(self, now: float) -> bool:
        """Whether it has a date that is neither in the future, nor perhaps from a clock that was set back."""
        return bool(self.intervals) and not self.is_backdated and self.end <= now + MAX_CLOCK_LEAD

    def age_from(self, now: float) -> float:
        """Return the time from which its age counts: its end, or if that is in doubt, when it was stored."""
        return self.end if self.has_believable_date(now) else self.stored_at

    def overlaps(self, other: "StoredFile") -> bool:
        """Whether both have dates, and each starts before the other ends."""
        return bool(self.intervals and other.intervals) and other.start < self.end and self.start < other.end

    def time_text(self, seconds: float) -> str:
        """Return a time as ISO 8601, with this file's UTC offset."""
        return format_iso_time(seconds, fixed_zone(self.utc_offset))

    @classmethod
    def from_json(cls, row: Any) -> "StoredFile":
        """Return the file in a row of the table, or raise one of ``BAD_ROW_ERRORS``."""
        intervals = [(float(start), float(end)) for start, end in row["intervals"]]
        stored_at = float(row["stored_at"])
        utc_offset = int(row["utc_offset"])
        are_times_valid = all(0 <= start <= end <= 2 * MAX_EPOCH_SECONDS for start, end in intervals)
        if not (are_times_valid and math.isfinite(stored_at) and abs(utc_offset) < SECONDS_PER_DAY):
            raise ValueError(row)
        return cls(
            name=str(row["name"]),
            camera=str(row["camera"]),
            bytes=int(row["bytes"]),
            input_bytes=int(row["input_bytes"]),
            utc_offset=utc_offset,
            intervals=intervals,
            stored_at=stored_at,
            is_backdated=bool(row.get("is_backdated")),
            is_thinned=bool(row.get("is_thinned")),
            damage=str(row["damage"]) if row.get("damage") else None,
            is_replaced=bool(row.get("is_replaced")),
        )

    def as_json(self) -> dict[str, Any]:
        """Return its row of the table, without the optional fields that are not set."""
        return {
            key: value for key, value in self._asdict().items() if value or key not in self._field_defaults
        }


def read_saved_files(archive: Path) -> list[StoredFile]:
    """Return the files of the saved inventory.

    An archive from release 0.3 has none. Then the result is the files that its catalogue has and its disk
    lacks, so call this before the catalogue is brought up to date.
    """
    path = archive / RECORDS_FOLDER / _TABLE_NAME
    if not path.exists():
        summaries = CatalogueSummaries(archive).of_missing_files() if archive.is_dir() else {}
        return [
            _from_summary(archive, name, summary)._replace(stored_at=0) for name, summary in summaries.items()
        ]

    files = []
    for row in read_rows(path):
        try:
            files.append(StoredFile.from_json(row))
        except BAD_ROW_ERRORS:
            log.warning("%s is damaged, so a file that has vanished may go unnoticed; check the disk.", path)
    return files


class Inventory:
    """The .lrat files of an archive as they are now. Making one only reads.

    Args:
        saved_files: What ``read_saved_files`` gave. By default it is called here.
        damage: A sentence for each file that failed a check, by its name. By default it is the catalogue's.

    Attributes:
        files: Those on the disk, by name.
        vanished: Those that should be there too.
        newly_backdated: The backdated files that were not in the saved inventory.
    """

    def __init__(
        self,
        archive: Path,
        saved_files: list[StoredFile] | None = None,
        damage: Mapping[str, str] | None = None,
        progress: Progress = no_progress,
    ) -> None:
        self.archive = archive
        self.files: dict[str, StoredFile] = {}
        self.newly_backdated: list[StoredFile] = []
        saved_files = read_saved_files(archive) if saved_files is None else saved_files
        self._saved_files = saved_files
        entries = list(walk_files(archive, has_lrat_suffix)) if archive.is_dir() else []
        damage = recorded_damage(archive, entries) if damage is None else damage

        new_files, missing = self._take_in(entries, damage, progress)
        new_files = self._follow_moves(new_files, missing)
        damaged = [file for file in self.files.values() if file.damage]
        self._note_backdated(new_files, lost=missing + damaged)

        substitutes = _by_camera(file for file in new_files if not file.damage)
        for file in damaged:
            if is_covered(file, substitutes[file.camera]):
                self.files[file.name] = self.files[file.name]._replace(is_replaced=True)
        self.vanished = self._not_pruned(
            [file for file in missing if not (file.is_replaced or is_covered(file, substitutes[file.camera]))]
        )

    def by_camera(self) -> dict[str, list[StoredFile]]:
        """Return each camera's files, in the order of the cameras' names."""
        return dict(sorted(_by_camera(self.files.values()).items()))

    def require_camera(self, camera: str) -> list[StoredFile]:
        """Return a camera's files, or raise InputError if the archive has none."""
        cameras = self.by_camera()
        if camera not in cameras:
            advice = f"choose from {choices_text(list(cameras))}" if cameras else "it has no footage at all"
            raise InputError(f"{self.archive} has no camera {camera!r}; {advice}.")
        return cameras[camera]

    def save(self) -> None:
        """Write the inventory, if it has changed. The caller holds the archive's lock."""
        files = [*self.files.values(), *self.vanished]
        path = self.archive / RECORDS_FOLDER / _TABLE_NAME
        if files != self._saved_files or not path.exists():
            write_table(path, (file.as_json() for file in files))
            self._saved_files = files

    def _take_in(
        self, entries: list[FileEntry], damage: Mapping[str, str], progress: Progress
    ) -> tuple[list[StoredFile], list[StoredFile]]:
        """Fill in ``files``. Return those that have no saved row, and the saved rows that have no file."""
        # A name may have been used again since its first file vanished.
        unseen: dict[str, list[StoredFile]] = defaultdict(list)
        for file in self._saved_files:
            unseen[file.name].append(file)
        new_files = []
        for number, entry in enumerate(entries):
            namesakes = unseen[entry.name]
            saved = next((file for file in namesakes if file.bytes == entry.stamp.size), None)
            if saved and not saved.damage:
                file = saved
            else:
                progress("Reading the archive", number, len(entries))
                file, saved = self._read_again(entry, namesakes)
            if entry.name in damage:
                file = file._replace(damage=damage[entry.name])
            if saved:
                namesakes.remove(saved)
            else:
                new_files.append(file)
            self.files[entry.name] = file
        return new_files, [file for files in unseen.values() for file in files]

    def _read_again(
        self, entry: FileEntry, namesakes: list[StoredFile]
    ) -> tuple[StoredFile, StoredFile | None]:
        """Open a file, and return what it holds now, and its saved row if it has one."""
        try:
            file = describe_file(self.archive, entry.name)
        except LratError as error:
            saved = next(iter(namesakes), None)
            file = saved or _describe_damaged_file(self.archive, entry.name)
            return file._replace(bytes=entry.stamp.size, damage=damage_text(entry.path, error)), saved

        saved = next((saved for saved in namesakes if is_same_footage(saved, file)), None)
        if saved:
            # What thinning has dropped was recorded all the same, and is no gap.
            file = file._replace(
                intervals=saved.intervals if file.is_thinned else file.intervals,
                stored_at=saved.stored_at,
                is_backdated=saved.is_backdated,
                is_replaced=saved.is_replaced,
            )
        return file, saved

    def _follow_moves(self, new_files: list[StoredFile], missing: list[StoredFile]) -> list[StoredFile]:
        """Give each file that was only moved its old row, taken out of ``missing``. Return the others."""

        def identity(file: StoredFile) -> tuple[float | None, int, int]:
            return file.start if file.intervals else None, file.bytes, file.input_bytes

        missing_by_identity = {identity(file): file for file in missing}
        unmoved = []
        for file in new_files:
            if old := missing_by_identity.pop(identity(file), None):
                self.files[file.name] = old._replace(name=file.name, camera=file.camera, damage=file.damage)
                missing.remove(old)
            else:
                unmoved.append(file)
        return unmoved

    def _note_backdated(self, new_files: list[StoredFile], lost: list[StoredFile]) -> None:
        """Mark the new files that are dated well before their cameras' footage so far.

        One that stores the footage of a ``lost`` file again is late for a good reason.
        """
        now = time.time()
        newest: dict[str, float] = defaultdict(float)
        for file in self._saved_files if new_files else ():
            if file.has_believable_date(now):
                newest[file.camera] = max(newest[file.camera], file.end)
        for file in new_files:
            is_late = file.intervals and file.end < newest[file.camera] - _MAX_LATENESS
            if is_late and not any(other.camera == file.camera and other.overlaps(file) for other in lost):
                self.files[file.name] = file._replace(is_backdated=True)
                self.newly_backdated.append(file)

    def _not_pruned(self, missing: list[StoredFile]) -> list[StoredFile]:
        """Return the files that ``prune`` did not remove. It logs them first, and may then be killed.

        A file that was pruned before it was stored, and so has been restored since, counts as not pruned.
        """
        removals = (file for file in pruned_files(self.archive) if not file.is_thinned) if missing else ()
        removal_times = {(file.name, file.start): file.time for file in removals}
        return [
            file
            for file in missing
            if not file.intervals or removal_times.get((file.name, file.start), -1) < file.stored_at
        ]


def parent_camera(camera: str) -> str:
    """Return "gate" for "gate (2)", the camera of recordings that overlap gate's, and else the name."""
    return re.sub(r" \([0-9]+\)$", "", camera)


def is_same_footage(first: StoredFile, second: StoredFile) -> bool:
    """Whether two rows are of one camera, and start together or both have no date."""
    starts = [[start for start, _ in file.intervals[:1]] for file in (first, second)]
    return first.camera == second.camera and starts[0] == starts[1]


def describe_file(archive: Path, name: str, salvage: bool = False) -> StoredFile:
    """Open a .lrat file of an archive, and return its row. Raises LratError if it cannot be opened."""
    with errors_naming_file(archive / name):
        container = Container(archive / name, salvage)
        time_keys = None
        notes = []
        with suppress(DamagedFileError):  # Checking the file's checksums will name this damage.
            notes = container.origins.notes
            if payload := container.read_payload(ACTIVITY_TAG):
                time_keys = unpack_activity(payload, container.frame_count).time_keys
        file = _from_summary(archive, name, FileSummary.from_container(container), time_keys)
    return file._replace(
        bytes=container.size,
        input_bytes=container.header.input_info.input_bytes,
        is_thinned=THINNED_NOTE in notes,
    )


def _describe_damaged_file(archive: Path, name: str) -> StoredFile:
    """Return the row of a file that does not open, from what is left of it."""
    with suppress(LratError):
        return describe_file(archive, name, salvage=True)
    camera = camera_from_path(archive / name, archive)
    return StoredFile(name, camera, bytes=0, input_bytes=0, utc_offset=0, intervals=[], stored_at=time.time())


def _from_summary(
    archive: Path, name: str, summary: FileSummary, time_keys: TimeKeys | None = None
) -> StoredFile:
    """Return a file's row, with no sizes. Without ``time_keys``, it is taken to have no gap."""
    metadata = summary.header.metadata
    intervals = []
    if summary.start is not None:
        tick = float(summary.header.clip.tick)
        offsets = (
            time_keys.recorded_intervals(tick, summary.duration) if time_keys else [(0, summary.duration)]
        )
        intervals = [
            (round(summary.start + start, 3), round(summary.start + end, 3)) for start, end in offsets
        ]
    return StoredFile(
        name=name,
        camera=metadata.camera or camera_from_path(archive / name, archive),
        bytes=0,
        input_bytes=0,
        utc_offset=metadata.display_zone.offset_at(summary.start or 0),
        intervals=intervals,
        stored_at=round(time.time()),
    )


def _by_camera(files: Iterable[StoredFile]) -> dict[str, list[StoredFile]]:
    by_camera = defaultdict(list)
    for file in files:
        by_camera[file.camera].append(file)
    return by_camera


def is_covered(file: StoredFile, others: list[StoredFile]) -> bool:
    """Whether other files of a camera have this one's footage."""
    overlapping = filter(file.overlaps, others)
    covered = merge_intervals(((start, end) for other in overlapping for start, end in other.intervals), 0)
    seconds = sum(end - start for start, end in file.intervals)
    covered_seconds = sum(
        max(min(end, covered_end) - max(start, covered_start), 0)
        for start, end in file.intervals
        for covered_start, covered_end in covered
    )
    return bool(covered) and seconds - covered_seconds <= min(_MAX_LACKING_SHARE * seconds, MIN_GAP_SECONDS)
