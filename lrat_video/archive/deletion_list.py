"""What a night says of each original, and so what is listed as safe to delete."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from ..base.losses import LossKind
from ..base.times import fixed_zone, format_iso_time
from ..base.walker import FileEntry, stat_entry
from ..recorders.records import Attribution
from ..report.results.files import RecordingRow, RecordingRowStatus
from .catalogue.catalogue import StoredSegment
from .discover import HashedOriginal
from .identity import fingerprint_of
from .plan import CameraTimeResolver, PlacedClip
from .rules import Coverage, Verdict, may_be_deleted, not_stored_verdict, reason_to_keep
from .store import log_failure
from .streams.dependencies import StreamDependencies, dependency_reason


@dataclass(eq=False)
class RecordingState:
    """The files of one content, and what tonight has made of it. ``output`` is set once it is tried."""

    copies: list[HashedOriginal]
    stored_segments: list[StoredSegment] = field(default_factory=list)
    verdict: Verdict = field(default_factory=not_stored_verdict)
    placed_clip: PlacedClip | None = None
    output: Path | None = None
    error: str | None = None
    is_sound_only: bool = False
    _missing_at_last_try: float = math.inf

    def mark_planned(self, output: Path) -> None:
        """Note that its missing frames are to be stored in this file."""
        self.output = self.output or output
        self._missing_at_last_try = len(self.verdict.missing_frames) or math.inf

    @property
    def needs_storing(self) -> bool:
        """Whether it is to be stored. A file takes frames of one size, so that may take several tries."""
        if self.error or self.verdict.coverage not in (Coverage.NONE, Coverage.PARTIAL):
            return False
        return not self.output or 0 < len(self.verdict.missing_frames) < self._missing_at_last_try


class DeletionList:
    """An original is listed if its row has no ``reason``."""

    def __init__(self, locator: CameraTimeResolver, dropped: Collection[LossKind], is_dry: bool) -> None:
        self.resolver, self.accepted_losses, self.is_dry_run = locator, dropped, is_dry
        self.rows: dict[str, RecordingRow] = {}
        self._entries: list[FileEntry] = []
        self._unplaced: list[FileEntry] = []
        self._withheld: dict[str, str] = {}
        self.has_listed_coarse_scene = False
        """An original that is listed is held in a file with a coarse scene."""

    def add_unprocessed(self, entry: FileEntry, status: RecordingRowStatus, reason: str) -> None:
        """For a file that is not even read."""
        self._add_row(entry, status, reason, RecordingState([]))

    def withhold(self, path: str, reason: str) -> None:
        """Keep a file off the list, even if it is wholly stored. This is called before ``settle``."""
        self._withheld.setdefault(path, reason)

    def decide(self, recordings: list[RecordingState], streams: StreamDependencies) -> None:
        """Give each file of these recordings its row, and so decide what is listed.

        The night may have been long, so every file that a verdict rests on is looked at once more.
        """
        files = {
            holding.file: holding.stamp for recording in recordings for holding in recording.stored_segments
        }
        changed = {file for file, stamp in files.items() if not self._is_as_proved(file, stamp)}
        for recording in recordings:
            status, reason = self._status(recording), self._reason(recording, changed)
            self.has_listed_coarse_scene |= not reason and any(
                holding.is_coarse for holding in recording.stored_segments
            )
            if status == "failed" and not recording.error:
                log_failure(recording.copies[0].entry.path, reason or "")
            for entry, _ in recording.copies:
                self._add_row(entry, status, reason or self._reason_for_file(entry), recording)
                status = "skipped" if status in ("done", "planned") else status
        self._withhold_what_others_need(recordings, streams)
        for entry, placing in zip(self._unplaced, self.resolver.place_unopened(self._unplaced), strict=True):
            self._show(entry, placing._replace(start=None) if entry.error else placing)

    def _withhold_what_others_need(
        self, recordings: list[RecordingState], streams: StreamDependencies
    ) -> None:
        """Take each original off the list that a file which is not on it may need in order to be decoded."""
        if self.is_dry_run:
            return
        unlisted = [entry for entry in self._entries if self.rows[entry.path]["reason"]]
        recent = {entry.path for entry in unlisted if self.rows[entry.path]["status"] == "too_recent"}
        needers = streams.dependents_by_path(unlisted, recent)
        if not needers:
            return
        for recording in recordings:
            paths = [copy.entry.path for copy in recording.copies]
            needer = next((needers[path] for path in paths if path in needers), None)
            if needer:
                for path in paths:
                    self.rows[path]["reason"] = self.rows[path]["reason"] or dependency_reason(needer)

    def _is_as_proved(self, file: str, stamp: str) -> bool:
        """Whether a .lrat file is unchanged, and ``info --verify`` has not found it damaged meanwhile."""
        return str(stat_entry(file, "").stamp) == stamp and self.resolver.catalogue.is_undamaged(file)

    def _reason_for_file(self, entry: FileEntry) -> str | None:
        """Return why one file of a recording that is wholly stored may still not be deleted."""
        if stat_entry(entry.path, entry.name) != entry:
            return "It changed during this run."
        return self._withheld.get(entry.path)

    def _status(self, recording: RecordingState) -> RecordingRowStatus:
        if recording.error or (recording.verdict.coverage is not Coverage.FULL and not self.is_dry_run):
            return "failed"
        if recording.output:
            return "planned" if self.is_dry_run else "done"
        return "skipped"

    def _reason(self, recording: RecordingState, changed_files: set[str]) -> str | None:
        if recording.error:
            return recording.error
        if self.is_dry_run:
            return "A dry run lists nothing."
        if recording.verdict.coverage in (Coverage.NONE, Coverage.PARTIAL):
            return f"It did not read back from {recording.output}; check the archive's disk."
        if not may_be_deleted(recording.verdict, self.accepted_losses):
            return reason_to_keep(recording.verdict, self.accepted_losses)
        if any(holding.file in changed_files for holding in recording.stored_segments):
            return "Its file in the archive changed during this run."
        return None

    def _add_row(
        self, entry: FileEntry, status: RecordingRowStatus, reason: str | None, recording: RecordingState
    ) -> None:
        holding = next(iter(recording.stored_segments), None)
        written = None if recording.error else recording.output
        self._entries.append(entry)
        self.rows[entry.path] = {
            "input": entry.path,
            "input_bytes": entry.stamp.size,
            "camera": "",
            "start": None,
            "start_from": None,
            "status": status,
            "output": str(written) if written else holding.file if holding else None,
            "reason": reason,
        }
        if recording.placed_clip:
            self._show(entry, recording.placed_clip.placing)
        elif holding and holding.segment.recorded:
            self._show(entry, self._as_stored(holding))
        else:
            self._unplaced.append(entry)

    def _show(self, entry: FileEntry, placing: Attribution) -> None:
        row = self.rows[entry.path]
        row["camera"] = placing.camera
        if placing.start:
            row["start"], row["start_from"] = (
                format_iso_time(placing.start.seconds, placing.zone),
                placing.start.source,
            )

    def _as_stored(self, holding: StoredSegment) -> Attribution:
        zone = (
            self.resolver.rules.effective_zone
            if holding.utc_offset is None
            else fixed_zone(holding.utc_offset)
        )
        return Attribution(
            holding.camera or self.resolver.default_camera, fingerprint_of(holding.segment).start, zone
        )
