"""``info --against``: find which originals some .lrat files wholly hold, so that they are safe to delete.

An *original* is a recorder's file, and a *segment* is the run of frames in a .lrat file that was made from
one. ``info.py`` calls ``check_against`` with the files that it has verified. They are decoded and
compared afresh, with a temporary catalogue, so nothing is taken from the archive's own or written to it.

Originals are recognised by their content. In a folder of originals, a video that ``compress`` stored without
``--join`` must have its old file name too, or that of its .lrat file.

``deletion_list.py`` decides which are safe to delete, as it does for ``lrat-video archive``. But here a
file's age does not count, the names of copies are neither recorded nor required, and no quality is required
beyond what each .lrat file promises. The result also names the originals that are *withheld* as not safe to
delete, that are absent, or in whose place there is now another file.
"""

import logging
import os
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from ...base.losses import LossKind
from ...base.progress import Progress
from ...base.walker import FileEntry, has_lrat_suffix, stat_entry, walk_tree
from ...jobs.executors import LocalExecutor
from ..catalogue.catalogue import Catalogue, StoredSegment
from ..catalogue.database import Database
from ..deletion_list import DeletionList
from ..discover import HashedOriginal, is_picture, outside_links_note, stem_of
from ..identity import SegmentFinder
from ..recording_state import RecordingState
from ..streams.dependencies import StreamDependencies
from ..task_runner import TaskRunner
from .cache import hash_original
from .verifier import VerificationQuery, VerificationResult, Verifier

log = logging.getLogger(__name__)


@dataclass
class OriginalsCheck:
    """What became of the originals of one .lrat file.

    Attributes:
        safe_to_delete: The paths of those that are safe to delete.
        differences: A sentence for each that is withheld, and for each that another file has replaced.
        absent: The stored names of those that were not found.
    """

    safe_to_delete: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)


def check_against(
    archive: Path,
    files: list[Path],
    against: Path,
    accepted_losses: Collection[LossKind],
    follow_links: bool,
    progress: Progress,
) -> dict[Path, OriginalsCheck]:
    """Compare .lrat files with their originals, and return what that showed for each file.

    Args:
        archive: The .lrat file, or the folder of them, that the user named.
        files: The .lrat files there that are to be checked.
        against: One original, or a folder of them.
        accepted_losses: The kinds of loss that ``--drop`` names.
        follow_links: Also take the originals behind links that lead out of ``against``.
    """
    root = archive if archive.is_dir() else archive.parent
    checks: dict[Path, OriginalsCheck] = defaultdict(OriginalsCheck)
    with closing(Database(None)) as database:
        catalogue = Catalogue(root, database)
        for file in files:
            catalogue.add(file)

        # Find the originals that these files claim to hold.
        entries = _possible_originals(against, archive, follow_links)
        hashed = [hash_original(entry) for entry in entries if _may_be_stored(entry, catalogue)]
        originals = [original for original in hashed if isinstance(original, HashedOriginal)]
        segment_finder = SegmentFinder(catalogue, originals)
        originals = [
            original
            for original in originals
            if not against.is_dir() or _is_claimed_by(original, segment_finder.segments_made_of(original))
        ]

        # Read them back, and decide which are safe to delete.
        streams = StreamDependencies(entries, catalogue, other_files=entries)
        task_runner = TaskRunner(LocalExecutor(None), root)
        verifier = Verifier(catalogue, segment_finder, streams, task_runner, progress)
        queries = [VerificationQuery(original) for original in originals]
        results = dict(zip(originals, verifier.verify(queries), strict=True))
        reasons = _reasons_to_withhold(results, entries, streams, DeletionList(catalogue, accepted_losses))
        for original, result in results.items():
            _report_original(checks, original, result, reasons[original.entry.path])

        # Report the segments for which no original was found.
        matched_entries = {original.entry for original, result in results.items() if result.stored_segments}
        unmatched_by_name = _by_base_name(entry for entry in entries if entry not in matched_entries)
        matched_segments = {
            (stored.file, stored.segment.first_frame)
            for result in results.values()
            for stored in result.stored_segments
        }
        are_two_files = not archive.is_dir() and not against.is_dir()
        for file in files:
            for stored in catalogue.segments_in_file(str(file)):
                if (stored.file, stored.segment.first_frame) not in matched_segments:
                    other_file = _file_in_place_of(stored, unmatched_by_name, are_two_files)
                    _report_missing_original(checks[Path(stored.file)], stored, other_file)
    return checks


def _possible_originals(against: Path, archive: Path, follow_links: bool) -> list[FileEntry]:
    """Return the file ``against``, or that tree's files without .lrat files and the folder ``archive``."""
    if not against.is_dir():
        return [stat_entry(str(against), against.name)]
    folders = list(walk_tree(against, follow_links=follow_links, avoid=[archive]))
    outside_links = [link for folder in folders for link in folder.outside_links]
    if outside_links:
        log.warning("%s", outside_links_note(outside_links))
    return [
        entry._replace(path=entry.path.removeprefix("./"))
        for folder in folders
        for entry in folder.files
        if not has_lrat_suffix(entry.name)
    ]


def _may_be_stored(entry: FileEntry, catalogue: Catalogue) -> bool:
    """Whether a file is worth hashing: some stored original has its size, or it is a picture.

    A folder of pictures may be stored as one clip, and then only their total size may be in the catalogue.
    """
    return is_picture(entry.name) or bool(catalogue.segments_with_size(entry.stamp.size))


def _is_claimed_by(original: HashedOriginal, stored_segments: list[StoredSegment]) -> bool:
    """Whether one of these segments, which have its content, stands for this very file.

    ``compress`` without ``--join`` gives every input a .lrat file of its own, even a copy. So the segments
    that it makes stand only for videos of the same name.
    """
    return any(
        stored.segment.covers_copies or original.is_picture or _has_name_of(stored, original)
        for stored in stored_segments
    )


def _has_name_of(stored: StoredSegment, original: HashedOriginal) -> bool:
    """Whether a segment, or its .lrat file, is named after this original. Folders do not count."""
    name = os.path.basename(original.entry.name)
    return os.path.basename(stored.segment.name) == name or Path(stored.file).stem in (name, stem_of(name))


def _reasons_to_withhold(
    results: dict[HashedOriginal, VerificationResult],
    entries: list[FileEntry],
    streams: StreamDependencies,
    deletion_list: DeletionList,
) -> dict[str, str | None]:
    """Return for each file's path why it is withheld, or None if it is safe to delete."""
    compared = {original.entry for original in results}
    for entry in entries:
        if entry not in compared:
            deletion_list.add_unprocessed(entry, "It is not in the archive.")
    recordings = [
        RecordingState([original], result.stored_segments, result.verdict)
        for original, result in results.items()
    ]
    deletion_list.decide(recordings, streams)
    return deletion_list.reasons


def _report_original(
    checks: dict[Path, OriginalsCheck],
    original: HashedOriginal,
    result: VerificationResult,
    reason_to_withhold: str | None,
) -> None:
    """Enter an original as safe to delete or as withheld, under one of the .lrat files that hold it.

    A file that has the original's name is preferred.
    """
    if not result.stored_segments:
        return
    named = [stored for stored in result.stored_segments if _has_name_of(stored, original)]
    stored = (named or result.stored_segments)[0]
    check = checks[Path(stored.file)]

    path = original.entry.path
    if reason_to_withhold is None:
        check.safe_to_delete.append(path)
    else:
        check.differences.append(f"{path} is not safe to delete. {reason_to_withhold}")


def _by_base_name(entries: Iterable[FileEntry]) -> dict[str, list[FileEntry]]:
    """Group files by their names without the folders."""
    entries_by_name = defaultdict(list)
    for entry in entries:
        entries_by_name[os.path.basename(entry.name)].append(entry)
    return entries_by_name


def _file_in_place_of(
    stored: StoredSegment, unmatched_by_name: dict[str, list[FileEntry]], are_two_files: bool
) -> FileEntry | None:
    """Return a file of other content that stands where this segment's original should be, if there is one.

    With ``are_two_files``, the user named one .lrat file and one original, so its name does not matter.
    """
    if are_two_files:
        return next((entry for entries in unmatched_by_name.values() for entry in entries), None)
    # The folder that the user named may lie deeper than the top of the tree that was stored.
    name = stored.segment.name
    for entry in unmatched_by_name.get(os.path.basename(name), []):
        if f"/{name}".endswith(f"/{entry.name}"):
            return entry
    return None


def _report_missing_original(
    check: OriginalsCheck, stored: StoredSegment, other_file: FileEntry | None
) -> None:
    """Enter a segment's original as absent, or as a difference if another file has replaced it."""
    if other_file is None:
        check.absent.append(stored.segment.name)
        return
    text = f"{other_file.path} is not the file that was compressed, or has changed since."
    if text not in check.differences:
        check.differences.append(text)
