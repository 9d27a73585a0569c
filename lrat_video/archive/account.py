"""What a night says of each original, and so what is listed as safe to delete."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from ..base.losses import Loss
from ..base.times import iso
from ..base.trees import Entry, entry_at
from ..base.zones import fixed_zone
from ..recorders.records import Placing
from ..report.results.night import RecordingRow, Status
from .catalogue import Holding
from .copies import likeness_of
from .locating import Locator
from .originals import Original
from .planning import Candidate
from .rules import Held, Verdict, may_be_deleted, not_held, reason_to_keep
from .storing import log_failure
from .streams import Streams, why_needed


@dataclass(eq=False)
class Recording:
    """The files of one content, and what tonight has made of it. ``output`` is set once it is tried."""

    copies: list[Original]
    holdings: list[Holding] = field(default_factory=list)
    verdict: Verdict = field(default_factory=not_held)
    candidate: Candidate | None = None
    output: Path | None = None
    error: str | None = None
    is_sound_only: bool = False
    _missing_at_last_try: float = math.inf

    def plan(self, output: Path) -> None:
        """Note that its missing frames are to be stored in this file."""
        self.output = self.output or output
        self._missing_at_last_try = len(self.verdict.missing) or math.inf

    @property
    def is_wanting(self) -> bool:
        """Whether it is to be stored. A file takes frames of one size, so that may take several tries."""
        if self.error or self.verdict.held not in (Held.NOT, Held.PART):
            return False
        return not self.output or 0 < len(self.verdict.missing) < self._missing_at_last_try


class Account:
    """An original is listed if its row has no ``reason``."""

    def __init__(self, locator: Locator, dropped: Collection[Loss], is_dry: bool) -> None:
        self.locator, self.dropped, self.is_dry = locator, dropped, is_dry
        self.rows: dict[str, RecordingRow] = {}
        self._entries: list[Entry] = []
        self._unplaced: list[Entry] = []
        self._withheld: dict[str, str] = {}
        self.lists_coarse = False
        """An original that is listed is held in a file with a coarse scene."""

    def leave_out(self, entry: Entry, status: Status, reason: str) -> None:
        """For a file that is not even read."""
        self._add_row(entry, status, reason, Recording([]))

    def withhold(self, path: str, reason: str) -> None:
        """Keep a file off the list, even if it is wholly stored. This is called before ``settle``."""
        self._withheld.setdefault(path, reason)

    def settle(self, recordings: list[Recording], streams: Streams) -> None:
        """Give each file of these recordings its row, and so decide what is listed.

        The night may have been long, so every file that a verdict rests on is looked at once more.
        """
        files = {holding.file: holding.stamp for recording in recordings for holding in recording.holdings}
        changed = {file for file, stamp in files.items() if not self._is_as_proved(file, stamp)}
        for recording in recordings:
            status, reason = self._status(recording), self._reason(recording, changed)
            self.lists_coarse |= not reason and any(holding.is_coarse for holding in recording.holdings)
            if status == "failed" and not recording.error:
                log_failure(recording.copies[0].entry.path, reason or "")
            for entry, _ in recording.copies:
                self._add_row(entry, status, reason or self._reason_for_file(entry), recording)
                status = "skipped" if status in ("done", "planned") else status
        self._withhold_what_others_need(recordings, streams)
        for entry, placing in zip(self._unplaced, self.locator.unopened(self._unplaced), strict=True):
            self._show(entry, placing._replace(start=None) if entry.error else placing)

    def _withhold_what_others_need(self, recordings: list[Recording], streams: Streams) -> None:
        """Take each original off the list that a file which is not on it may need in order to be decoded."""
        if self.is_dry:
            return
        unlisted = [entry for entry in self._entries if self.rows[entry.path]["reason"]]
        recent = {entry.path for entry in unlisted if self.rows[entry.path]["status"] == "too_recent"}
        needers = streams.needers(unlisted, recent)
        if not needers:
            return
        for recording in recordings:
            paths = [copy.entry.path for copy in recording.copies]
            needer = next((needers[path] for path in paths if path in needers), None)
            if needer:
                for path in paths:
                    self.rows[path]["reason"] = self.rows[path]["reason"] or why_needed(needer)

    def _is_as_proved(self, file: str, stamp: str) -> bool:
        """Whether a .lrat file is unchanged, and ``info --verify`` has not found it damaged meanwhile."""
        return str(entry_at(file, "").stamp) == stamp and self.locator.catalogue.is_whole(file)

    def _reason_for_file(self, entry: Entry) -> str | None:
        """Return why one file of a recording that is wholly stored may still not be deleted."""
        if entry_at(entry.path, entry.name) != entry:
            return "It changed during this run."
        return self._withheld.get(entry.path)

    def _status(self, recording: Recording) -> Status:
        if recording.error or (recording.verdict.held is not Held.WHOLE and not self.is_dry):
            return "failed"
        if recording.output:
            return "planned" if self.is_dry else "done"
        return "skipped"

    def _reason(self, recording: Recording, changed_files: set[str]) -> str | None:
        if recording.error:
            return recording.error
        if self.is_dry:
            return "A dry run lists nothing."
        if recording.verdict.held in (Held.NOT, Held.PART):
            return f"It did not read back from {recording.output}; check the archive's disk."
        if not may_be_deleted(recording.verdict, self.dropped):
            return reason_to_keep(recording.verdict, self.dropped)
        if any(holding.file in changed_files for holding in recording.holdings):
            return "Its file in the archive changed during this run."
        return None

    def _add_row(self, entry: Entry, status: Status, reason: str | None, recording: Recording) -> None:
        holding = next(iter(recording.holdings), None)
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
        if recording.candidate:
            self._show(entry, recording.candidate.placing)
        elif holding and holding.segment.recorded:
            self._show(entry, self._as_stored(holding))
        else:
            self._unplaced.append(entry)

    def _show(self, entry: Entry, placing: Placing) -> None:
        row = self.rows[entry.path]
        row["camera"] = placing.camera
        if placing.start:
            row["start"], row["start_from"] = iso(placing.start.seconds, placing.zone), placing.start.source

    def _as_stored(self, holding: Holding) -> Placing:
        zone = self.locator.rules.in_force if holding.offset is None else fixed_zone(holding.offset)
        return Placing(holding.camera or self.locator.usual_camera, likeness_of(holding.segment).start, zone)
