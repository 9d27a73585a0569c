"""Delete the originals that a run of ``archive --delete`` has found safe to delete.

An *original* is a recorder's file. ``deletion_list.py`` has the conditions, and only a file that meets all of
them comes here. As the run may have been long, each is deleted only if, right before,

1. every .lrat file that holds it is as it was when it was verified;
2. it is itself as it was when it was hashed;
3. no original that has just failed 1 or 2 may need it in order to be decoded; and
4. it has been logged (``records/removals.py``).

The newest go first. A file may need earlier ones, so a kill then leaves none without what it needs.
"""

import os
from typing import NamedTuple

from ..base.errors import OutputError
from ..base.progress import Progress
from ..base.walker import stat_entry
from .deletion_list import ORIGINAL_CHANGED, STORED_FILE_CHANGED, DeletionList
from .discover import HashedOriginal
from .recording_state import RecordingState
from .records.removals import delete_original
from .streams.dependencies import StreamDependencies
from .verify.cache import hash_original


class Deletions(NamedTuple):
    """The paths of the originals that were deleted, and for each that could not be, the cause."""

    deleted: list[str]
    errors: dict[str, str]


def delete_listed(
    recordings: list[RecordingState],
    deletion_list: DeletionList,
    streams: StreamDependencies,
    progress: Progress,
) -> Deletions:
    """Delete each listed original that passes the last checks. One that fails them is taken off the list."""
    catalogue = deletion_list.catalogue
    listed = [
        (original, recording)
        for recording in recordings
        for original in recording.copies
        if deletion_list.reasons[original.entry.path] is None
    ]
    # A link goes before the file that it leads to, as it could not be checked afterwards.
    listed.sort(
        key=lambda item: (os.path.islink(item[0].entry.path), item[0].entry.stamp.modified), reverse=True
    )

    result = Deletions(deleted=[], errors={})
    for number, (original, recording) in enumerate(listed):
        progress("Deleting originals", number, len(listed))
        path = original.entry.path
        if deletion_list.reasons[path]:  # Condition 3.
            continue
        if not all(
            deletion_list.is_as_verified(stored.file, stored.stamp) for stored in recording.stored_segments
        ):
            deletion_list.take_off(original.entry, STORED_FILE_CHANGED, streams)
        elif not _is_unchanged(original):
            deletion_list.take_off(original.entry, ORIGINAL_CHANGED, streams)
        else:
            stored_in = sorted(
                {catalogue.name_in_archive(stored.file) for stored in recording.stored_segments}
            )
            try:
                delete_original(catalogue.root, path, original.content, stored_in)
                result.deleted.append(path)
            except OutputError as error:
                result.errors[path] = f"It is not deleted, as that cannot be logged. {error}"
            except OSError as error:
                result.errors[path] = (
                    f"It cannot be deleted: {error.strerror}. Check its folder's permissions."
                )
    return result


def _is_unchanged(original: HashedOriginal) -> bool:
    """Whether an original still has the content that was verified.

    Its size and times tell, except on a disk such as FAT, or after another hard link to it was deleted. It is
    then hashed again.
    """
    entry = stat_entry(original.entry.path, original.entry.name)
    if entry == original.entry and entry.stamp.shows_every_write:
        return True
    if entry.stamp.modified != original.entry.stamp.modified:
        return False
    rehashed = hash_original(entry)
    return isinstance(rehashed, HashedOriginal) and rehashed.content == original.content
