"""A night's work: find the recordings, store those that are new, read them back, and list the safe ones."""

import logging
import os
import time
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from ..base.errors import LratError, SoundOnlyError, explain, first_and_more
from ..base.losses import Loss
from ..base.progress import Progress
from ..base.trees import Entry
from ..jobs.request import Request
from ..report.results.files import Compressed
from ..report.results.night import Archived, RecordingRow
from ..report.savings import has_grown
from .account import Account, Recording
from .catalogue import Catalogue
from .delegating import Crew
from .demands import Demands
from .duplicates import grouped_by_content, keep_names
from .identity import Identity, is_thumbnail_of_a_stored_video
from .judging import Judge, Question
from .kept_tails import with_tails
from .locating import Locator
from .memory import Memory
from .originals import Original, is_all_zeros, outside_links_note, recordings_under
from .planning import Names, Opened, groups_of, opened, target_for, without_lesser_copies
from .rules import held_to
from .storing import Clip, Storing, log_failure, store_all
from .streams import Streams

_MAY_BE_WRITTEN = (
    "Its modification time is in the future, so it may still be written to. A later run lists it, "
    "or one with --older-than 0."
)

log = logging.getLogger(__name__)


class Orders(NamedTuple):
    """Times are in seconds."""

    recordings: Path
    request: Request
    demands: Demands
    older_than: float
    join: float
    dropped: Collection[Loss]
    is_dry: bool
    follow_links: bool


class Night:
    def __init__(self, orders: Orders, catalogue: Catalogue, crew: Crew, progress: Progress) -> None:
        self.orders, self.catalogue, self.crew, self.progress = orders, catalogue, crew, progress
        self.names = Names(catalogue.root, is_portable=True)
        self.written: list[Compressed] = []
        self.planned: list[Path] = []
        self.passed_over: list[str] = []
        top = os.path.basename(os.path.abspath(orders.recordings))
        self.locator = Locator(orders.request.rules, catalogue, top)
        self.account = Account(self.locator, orders.dropped, orders.is_dry)

    def run(self) -> Archived:
        began = time.perf_counter()
        self.catalogue.refresh(self.progress)
        entries, other_files = self._find()
        self.locator.check_pattern([entry.name for entry in entries if not entry.error])
        recordings = self._identify(entries)
        identity = Identity(self.catalogue, (copy for recording in recordings for copy in recording.copies))
        streams = Streams(entries, self.catalogue, other_files)
        judge = Judge(
            self.catalogue, identity, streams, self.crew, self.progress, reads_back=not self.orders.is_dry
        )
        _ask(judge, recordings)
        recordings = self._without_unused_files(recordings)
        while wanting := [recording for recording in recordings if recording.is_wanting]:
            self._open(wanting, streams)
            _ask(judge, [recording for recording in wanting if recording.candidate])
            _ask(judge, self._store([recording for recording in wanting if recording.is_wanting], streams))
            _ask_again_after_damage(judge, recordings)
        recordings = self._without_sound_files(recordings)
        self._keep_names(recordings)
        for recording in recordings:
            recording.verdict = held_to(recording.verdict, self.orders.demands)
        self.account.settle(recordings, streams)
        rows = [self.account.rows[entry.path] for entry in entries if entry.path in self.account.rows]
        return self._result(rows, time.perf_counter() - began)

    def _find(self) -> tuple[list[Entry], list[Entry]]:
        """Return the tree's recordings, and its files that are none by their names."""
        self.progress("Finding the recordings", 0, None)
        tree = recordings_under(self.orders.recordings, self.catalogue.root, self.orders.follow_links)
        self.passed_over = [*(entry.path for entry in tree.passed_over), *tree.outside_links]
        if tree.outside_links:
            self.locator.note(outside_links_note(tree.outside_links))
        entries: list[Entry] = []
        with self.catalogue.database.reading():
            for entry in tree.recordings:
                if is_thumbnail_of_a_stored_video(entry, self.catalogue):
                    self.passed_over.append(entry.path)
                else:
                    entries.append(entry)
        return entries, tree.passed_over

    def _identify(self, entries: list[Entry]) -> list[Recording]:
        """Hash the files, and return the recordings that can be stored. The others get their rows here."""
        originals = []
        ripe = self._old_enough(entries)
        for result in Memory(self.catalogue.database).identify(self.orders.recordings, ripe, self.progress):
            if not isinstance(result, Original):
                log_failure(result.path, result.error or "")
                self.account.leave_out(result, "failed", result.error or "It cannot be read.")
            elif not result.content.bytes:
                log.warning("%s is empty (0 bytes).", result.entry.path)
                self.account.leave_out(result.entry, "empty", "It is empty (0 bytes).")
            else:
                originals.append(result)
        return [Recording(copies) for copies in grouped_by_content(originals)]

    def _old_enough(self, entries: list[Entry]) -> list[Entry]:
        """Return the files that the recorder has finished, as far as --older-than tells."""
        now = time.time()
        older_than = self.orders.older_than
        ripe = []
        misdated = []
        for entry in entries:
            may_be_written = older_than and not entry.error and entry.stamp.age(now) < older_than
            if entry.stamp.is_misdated(now):
                # It is stored in any case, as on FAT its age is never known.
                misdated.append(entry.path)
                ripe.append(entry)
                if may_be_written:
                    self.account.withhold(entry.path, _MAY_BE_WRITTEN)
            elif may_be_written:
                self.account.leave_out(entry, "too_recent", "It is too recent for --older-than.")
            else:
                ripe.append(entry)
        if misdated:
            self.locator.note(
                f"{first_and_more(misdated)}: The modification time is in the future; check the clock."
            )
        return ripe

    def _without_unused_files(self, recordings: list[Recording]) -> list[Recording]:
        """Leave out the files that a recorder has preallocated, and not yet written to."""
        used = []
        for recording in recordings:
            if recording.holdings or not is_all_zeros(recording.copies[0]):
                used.append(recording)
                continue
            for copy in recording.copies:
                self.account.leave_out(copy.entry, "empty", "It is empty: all its bytes are zero.")
        return used

    def _open(self, recordings: list[Recording], streams: Streams) -> None:
        """Open the recordings that are not yet open, and find their cameras and times."""
        opened_clips: dict[Recording, Opened] = {}
        unopened = [recording for recording in recordings if not recording.candidate]
        for number, recording in enumerate(unopened):
            self.progress("Opening new recordings", number, len(recordings))
            entry = recording.copies[0].entry
            clip = Clip(entry.path, entry.name, target_for(entry.name), link=streams.link(entry))
            try:
                opened_clips[recording] = opened(clip, self.orders.request)
            except SoundOnlyError as error:
                recording.error = explain(error)
                recording.is_sound_only = True
            except LratError as error:
                recording.error = explain(error)
                log_failure(entry.path, recording.error)
        candidates = self.locator.candidates(list(opened_clips.values()))
        for recording, candidate in zip(opened_clips, candidates, strict=True):
            recording.candidate = candidate

    def _store(self, recordings: list[Recording], streams: Streams) -> list[Recording]:
        """Store what the archive lacks of these recordings, and return those that were written."""
        by_path = {recording.copies[0].entry.path: recording for recording in recordings}
        candidates = [
            recording.candidate.as_far_as_it_is_missing(recording.verdict)
            for recording in recordings
            if recording.candidate
        ]
        groups = with_tails(groups_of(without_lesser_copies(candidates), self.orders.join), streams.series)
        tasks = [
            Storing(clips, self.names.take(clips[0].target), self.orders.request, True) for clips in groups
        ]
        for task in tasks:
            for clip in task.clips:
                by_path[clip.path].plan(task.output)
        if self.orders.is_dry:
            self.planned += [task.output for task in tasks]
            return []
        for task, stored in zip(
            tasks, store_all(tasks, self.crew, self.catalogue, self.progress), strict=True
        ):
            self.written += [stored.file] if stored.file else []
            for number, error in stored.errors.items():
                by_path[task.clips[number].path].error = error
        return [recording for recording in recordings if recording.output and not recording.error]

    def _without_sound_files(self, recordings: list[Recording]) -> list[Recording]:
        """Pass over the files that have only sound, as some HLS recorders write beside the pictures."""
        paths = [
            copy.entry.path
            for recording in recordings
            if recording.is_sound_only
            for copy in recording.copies
        ]
        if paths:
            self.passed_over += paths
            self.locator.note(f"{first_and_more(paths)}: It has sound but no video, so it is left alone.")
        return [recording for recording in recordings if not recording.is_sound_only]

    def _keep_names(self, recordings: list[Recording]) -> None:
        """Record the names of copies. A copy whose name cannot be kept is not listed."""
        if self.orders.is_dry:
            return
        errors = keep_names((recording.copies, recording.holdings) for recording in recordings)
        if Loss.NAMES in self.orders.dropped:
            return
        for path, error in errors.items():
            self.account.withhold(path, f"Its name is not kept: {error} To accept that, add --drop names.")

    def _result(self, rows: list[RecordingRow], seconds: float) -> Archived:
        kept = [row for row in rows if row["reason"] is None]
        statuses = Counter(row["status"] for row in rows)
        for text in (damage := self.catalogue.damage()):
            log.warning("%s", text)
        return {
            "recordings": rows,
            "kept": [row["input"] for row in kept],
            "kept_bytes": sum(row["input_bytes"] for row in kept),
            "done": statuses["done"],
            "skipped": statuses["skipped"],
            "failed": statuses["failed"],
            "files": [*(file["output"] for file in self.written), *map(str, self.planned)],
            "input_bytes": sum(row["input_bytes"] for row in rows if row["status"] in ("done", "planned")),
            "bytes": sum(file["bytes"] for file in self.written),
            "larger": [file["output"] for file in self.written if has_grown(file)],
            "scene": "coarse" if self.account.lists_coarse else self.orders.request.scene,
            "passed_over": self.passed_over,
            "damaged": damage,
            "notes": self.locator.notes,
            "list": None,
            "dry_run": self.orders.is_dry,
            "seconds": seconds,
        }


def _ask(judge: Judge, recordings: list[Recording]) -> None:
    questions = [Question(one.copies[0], one.candidate and one.candidate.likeness) for one in recordings]
    for recording, answer in zip(recordings, judge.answer(questions), strict=True):
        recording.holdings, recording.verdict = answer.holdings, answer.verdict


def _ask_again_after_damage(judge: Judge, recordings: list[Recording]) -> None:
    while void := [one for one in recordings if any(own.file in judge.damaged for own in one.holdings)]:
        _ask(judge, void)
