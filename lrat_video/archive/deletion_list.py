"""Decide which of a recorder's files, the *originals*, a run lists as safe to delete.

This is the last step of ``ArchiveRun`` (``run.py``), after the new recordings are stored and read back, and
of ``info --against`` (``verify/against.py``). **An original is listed exactly if there is no reason to
withhold it.** ``archive --delete`` then deletes those that are listed (``delete.py``). ``shrink --in-place``
replaces originals by conditions of its own (``shrink/in_place.py``). A *recording* is the content that one or
more originals share, and its *verdict* says how much of it the archive can give back (``rules.py``).

An original is listed only if all of these conditions hold. The first that fails gives the reason.

Checked by the caller, which reports a failure through ``add_unprocessed``:

1. The file was compared with the archive. ``ArchiveRun`` compares a file only if it could be read, is not
   empty, and is older than ``--older-than`` or dated in the future (see 8). A file of zeros counts as empty,
   unless it is stored already. Nor does it compare one whose footage was pruned. ``info --against`` does not
   look at a file's age.

Checked by ``_reason_for_recording``, once for all files that have the same content:

2. Opening and storing it raised no error. Nor were its first frames left out because it is not certain which
   of the recorder's files comes before it, as after a restart, a missing file or a clock that was set back.
   No ``--drop`` accepts that loss, as those frames may decode once the right file is known.
3. This is not a dry run.
4. Reading the archive back showed that it has every frame.
5. Whatever cannot be given back is of a kind that the user accepted with ``--drop``. For ``ArchiveRun``,
   that includes a lower quality than its flags ask for.
6. The .lrat files that hold it have not changed since they were verified, and are not known to be damaged.

Checked by ``_reason_for_file``, for each file:

7. The original has not changed since this run found it.
8. ``ArchiveRun`` has not called ``withhold`` for it. It does so for a file that is dated in the future and
   may still be written to, and for a copy whose name could not be recorded.

Checked last by ``_withhold_what_others_need``, because it depends on all the other files:

9. No file that is withheld above, or is still being written, may need it in order to be decoded.

**Where a new deletion rule goes.** A rule about what the archive cannot give back yields a *shortfall*: a
sentence, and the ``LossKind`` (``base/losses.py``) that ``--drop`` must name to accept it. Condition 5 then
enforces it, and this file does not change. There are three routes:

* The original alone shows the loss, as with a second video stream or bytes that cannot be read. Call
  ``SurveyFindings.report_loss`` with a ``LossKind`` in ``media/survey/``, or pass one to ``Source.note`` in
  ``media/read/`` if decoding shows it. ``verify/comparison.py`` passes both on to the verdict.
* Only comparing the original with the archive shows it. Record the fact in ``verify/comparison.py``, and
  make a shortfall of it there or in ``rules.verdict_from_comparisons``.
* It depends on a run's flags. Put it in ``quality.py``, because the shortfalls of the other two routes are
  cached, across runs with any flags, until the version of lrat-video changes.

Any other rule returns its reason from ``_reason_for_recording`` or ``_reason_for_file``, and gets a number
above. Add every new rule to docs/archives.md and to the tests. Those of the verdicts and of this file are
the tables in tests/archive/test_rules.py and test_deletion_list.py.
"""

from collections.abc import Collection

from ..base.losses import LossKind
from ..base.walker import FileEntry, stat_entry
from .catalogue.catalogue import Catalogue
from .recording_state import RecordingState
from .rules import Coverage, may_be_deleted, reason_to_withhold
from .streams.dependencies import StreamDependencies, dependency_reason

_LEAD_IN_DOUBT_REASON = (
    "Its first frames are not stored, because it is not certain which segment comes before it: there may be "
    "another run of the recorder, a missing segment, or a clock that was set back. Keep this file and "
    "its neighbours. Later runs try again, but may never be able to tell."
)

# Two reasons to withhold an original that ``delete.py`` checks again, just before it deletes.
STORED_FILE_CHANGED = "Its file in the archive changed during this run."
ORIGINAL_CHANGED = "It changed during this run."


class DeletionList:
    """The originals that are safe to delete, and the reason to withhold each of the others.

    Call ``add_unprocessed`` and ``withhold`` during the run, and ``decide`` once at its end.

    Attributes:
        accepted_losses: The kinds that ``--drop`` names.
        reasons: By each original's path, why it is withheld, or None if it is listed as safe to delete.
        waiting_paths: Those that are withheld only until a later run, or for as long as another one is.
    """

    def __init__(
        self, catalogue: Catalogue, accepted_losses: Collection[LossKind], is_dry_run: bool = False
    ) -> None:
        self.catalogue = catalogue
        self.accepted_losses = accepted_losses
        self.is_dry_run = is_dry_run
        self.reasons: dict[str, str | None] = {}
        self.waiting_paths: set[str] = set()
        # Every file in ``reasons``.
        self._entries: list[FileEntry] = []
        # The paths of those that the recorder may still be writing.
        self._recent_paths: set[str] = set()
        # The paths of those that are withheld for a doubt about the recorder's file before them.
        self._paths_in_doubt: set[str] = set()
        # The reasons passed to ``withhold``, by path.
        self._withheld: dict[str, str] = {}

    def add_unprocessed(self, entry: FileEntry, reason: str, is_recent: bool = False) -> None:
        """Add a file that was not compared with the archive, and so fails condition 1."""
        self._add(entry, reason)
        if is_recent:
            self._recent_paths.add(entry.path)

    def withhold(self, path: str, reason: str, is_waiting: bool = False) -> None:
        """Withhold a file even if it is wholly stored (condition 8). Call this before ``decide``."""
        self._withheld.setdefault(path, reason)
        if is_waiting:
            self.waiting_paths.add(path)

    def decide(self, recordings: list[RecordingState], streams: StreamDependencies) -> None:
        """Give each file of these recordings its reason, or none, and so decide what is listed.

        The run may have been long, so every file that a verdict rests on is looked at once more.
        """
        changed_files = self._changed_archive_files(recordings)
        for recording in recordings:
            reason = self._reason_for_recording(recording, changed_files, streams)
            for copy in recording.copies:
                self._add(copy.entry, reason or self._reason_for_file(copy.entry))
        self._withhold_what_others_need(recordings, streams)

    def take_off(self, entry: FileEntry, reason: str, streams: StreamDependencies) -> None:
        """Withhold a listed file that has changed since ``decide``, with all that it may need."""
        needed = streams.dependents_by_path([entry], recent=[entry.path])
        for path, text in [(entry.path, reason), *((path, dependency_reason(entry.path)) for path in needed)]:
            if path in self.reasons:
                self._wait(path, text)

    def _wait(self, path: str, reason: str) -> None:
        """Withhold a file until a later run, unless it is withheld already."""
        if not self.reasons[path]:
            self.reasons[path] = reason
            self.waiting_paths.add(path)

    def _add(self, entry: FileEntry, reason: str | None) -> None:
        self._entries.append(entry)
        self.reasons[entry.path] = reason

    def _reason_for_recording(
        self, recording: RecordingState, changed_files: set[str], streams: StreamDependencies
    ) -> str | None:
        """Return why no file of this recording may be deleted, or None if conditions 2 to 6 hold."""
        # Condition 2.
        lacks_frames = recording.error or any(
            stored.segment.is_damaged for stored in recording.stored_segments
        )
        if lacks_frames and streams.is_in_doubt(recording.copies[0].entry):
            self._paths_in_doubt.update(copy.entry.path for copy in recording.copies)
            return _LEAD_IN_DOUBT_REASON
        if recording.error:
            return recording.error
        # Condition 3.
        if self.is_dry_run:
            return "A dry run lists nothing."
        # Condition 4, for a recording that this run has just stored. Missing frames then mean a failure.
        if recording.output and recording.verdict.coverage in (Coverage.NONE, Coverage.PARTIAL):
            return f"It did not read back from {recording.output}; check the archive's disk."
        # Condition 5, and condition 4 in every other case.
        if not may_be_deleted(recording.verdict, self.accepted_losses):
            return reason_to_withhold(recording.verdict, self.accepted_losses)
        # Condition 6.
        if any(stored.file in changed_files for stored in recording.stored_segments):
            return STORED_FILE_CHANGED
        return None

    def _changed_archive_files(self, recordings: list[RecordingState]) -> set[str]:
        """Return the .lrat files of these recordings that fail condition 6."""
        stamps = {
            stored.file: stored.stamp for recording in recordings for stored in recording.stored_segments
        }
        return {file for file, stamp in stamps.items() if not self.is_as_verified(file, stamp)}

    def is_as_verified(self, file: str, stamp: str) -> bool:
        """Whether a .lrat file has its old size and times, and ``info --verify`` found no damage since."""
        return str(stat_entry(file, "").stamp) == stamp and self.catalogue.is_undamaged(file)

    def _reason_for_file(self, entry: FileEntry) -> str | None:
        """Return why a file of a wholly stored recording is withheld, or None if conditions 7 and 8 hold."""
        # Condition 7.
        if stat_entry(entry.path, entry.name) != entry:
            self.waiting_paths.add(entry.path)
            return ORIGINAL_CHANGED
        # Condition 8.
        return self._withheld.get(entry.path)

    def _withhold_what_others_need(
        self, recordings: list[RecordingState], streams: StreamDependencies
    ) -> None:
        """Withhold each original that may be needed to decode a withheld or unfinished file (condition 9).

        A recorder that cuts its stream between keyframes makes each file need the one before it. If one
        copy of a recording is needed, all its copies are withheld.
        """
        if self.is_dry_run:
            return
        unlisted = [entry for entry in self._entries if self.reasons[entry.path]]
        dependents = streams.dependents_by_path(unlisted, self._recent_paths, self._paths_in_doubt)
        if not dependents:
            return

        for recording in recordings:
            paths = [copy.entry.path for copy in recording.copies]
            dependent = next((dependents[path] for path in paths if path in dependents), None)
            if dependent:
                for path in paths:
                    self._wait(path, dependency_reason(dependent))
