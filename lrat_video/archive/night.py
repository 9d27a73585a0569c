"""A night's work: find the recordings, store those that are new, read them back, and list the safe ones."""

import logging
import os
import time
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from ..base.errors import LratError, explain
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
from .identity import Identity, is_thumbnail_of_a_stored_video, recordings_among
from .judging import Judge, Question
from .locating import Locator
from .memory import Memory
from .originals import Original, outside_links_note, recordings_under
from .planning import Names, Opened, groups_of, opened, target_for, without_lesser_copies
from .storing import Clip, Storing, log_failure, store_all

log = logging.getLogger(__name__)


class Orders(NamedTuple):
    """Times are in seconds."""

    recordings: Path
    request: Request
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
        entries = self._find()
        self.locator.check_pattern([entry.name for entry in entries if not entry.error])
        recordings = self._identify(entries)
        identity = Identity(self.catalogue, (one for recording in recordings for one in recording.copies))
        judge = Judge(self.catalogue, identity, self.crew, self.progress, reads_back=not self.orders.is_dry)
        _ask(judge, recordings)
        while wanting := [one for one in recordings if one.is_wanting]:
            self._open(wanting)
            _ask(judge, [one for one in wanting if one.candidate])
            _ask(judge, self._store([one for one in wanting if one.is_wanting]))
            _ask_again_after_damage(judge, recordings)
        self.account.settle(recordings)
        return self._result([self.account.rows[entry.path] for entry in entries], time.perf_counter() - began)

    def _find(self) -> list[Entry]:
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
        return entries

    def _identify(self, entries: list[Entry]) -> list[Recording]:
        """Those that can be stored. The others get their rows here."""
        now, ripe = time.time(), []
        for entry in entries:
            if not entry.error and self.orders.older_than and now - entry.seconds < self.orders.older_than:
                self.account.leave_out(entry, "too_recent", "It is too recent for --older-than.")
            elif not entry.error and not entry.stamp.size:
                log.warning("%s is empty (0 bytes).", entry.path)
                self.account.leave_out(entry, "empty", "It is empty (0 bytes).")
            else:
                ripe.append(entry)
        originals = []
        for found in Memory(self.catalogue.database).identify(self.orders.recordings, ripe, self.progress):
            if isinstance(found, Original):
                originals.append(found)
            else:
                log_failure(found.path, found.error or "")
                self.account.leave_out(found, "failed", found.error or "It cannot be read.")
        return [Recording(copies) for copies in recordings_among(originals)]

    def _open(self, recordings: list[Recording]) -> None:
        found: dict[Recording, Opened] = {}
        for number, recording in enumerate(one for one in recordings if not one.candidate):
            self.progress("Opening new recordings", number, len(recordings))
            entry = recording.copies[0].entry
            try:
                found[recording] = opened(
                    Clip(entry.path, entry.name, target_for(entry.name)), self.orders.request
                )
            except LratError as error:
                recording.error = explain(error)
                log_failure(entry.path, recording.error)
        for recording, candidate in zip(found, self.locator.candidates(list(found.values())), strict=True):
            recording.candidate = candidate

    def _store(self, recordings: list[Recording]) -> list[Recording]:
        """Returns those that were written."""
        by_path = {one.copies[0].entry.path: one for one in recordings}
        candidates = [
            one.candidate.as_far_as_it_is_missing(one.verdict) for one in recordings if one.candidate
        ]
        groups = groups_of(without_lesser_copies(candidates), self.orders.join)
        tasks = [
            Storing(clips, self.names.take(clips[0].target), self.orders.request, True) for clips in groups
        ]
        for task in tasks:
            for clip in task.clips:
                by_path[clip.path].output = task.output
        if self.orders.is_dry:
            self.planned += [task.output for task in tasks]
            return []
        for task, stored in zip(
            tasks, store_all(tasks, self.crew, self.catalogue, self.progress), strict=True
        ):
            self.written += [stored.file] if stored.file else []
            for number, error in stored.errors.items():
                by_path[task.clips[number].path].error = error
        return [one for one in recordings if one.output and not one.error]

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
