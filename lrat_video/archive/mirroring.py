"""What ``compress`` does with each of many clips: skip it, write its file again, or store it.

A plain mirror gives every input a file under its own name. With ``--join`` it is a nightly job, and as with
``archive``, a recording is stored once, whatever its name.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..base.errors import LratError, SoundOnlyError, explain, naming
from ..base.progress import Progress
from ..jobs.compress import summary
from ..jobs.replacing import AtHand, can_be_made_again
from ..jobs.request import Request
from ..report.results.files import Compressed, NotCompressed
from .catalogue import Catalogue
from .delegating import Crew
from .duplicates import grouped_by_content, keep_names
from .identity import Identity, key_of
from .judging import Judge, Question
from .kept_tails import with_tails
from .locating import Locator
from .mirror_inputs import Input, Whereabouts
from .planning import Candidate, Names, Opened, groups_of, opened, without_lesser_copies
from .rules import Held
from .storing import Clip, Storing, log_failure, store_all
from .streams import Streams

_OLD = (
    "The file was made by version 0.1, which keeps no sound and may smear a passer-by; --force makes it anew."
)

log = logging.getLogger(__name__)


class Wishes(NamedTuple):
    request: Request
    join: float | None
    report: Path | None
    resume: bool
    force: bool


class Mirroring:
    def __init__(
        self, wishes: Wishes, catalogue: Catalogue, locator: Locator, crew: Crew, progress: Progress
    ) -> None:
        self.locator = locator
        self.wishes, self.catalogue, self.crew, self.progress = wishes, catalogue, crew, progress
        self.names = Names(catalogue.root, is_portable=False)
        self.rows: list[Compressed | NotCompressed] = []
        self._reported: set[str] = set()
        self._streams = Streams([], catalogue)

    def run(self, clips: list[Clip]) -> list[Compressed | NotCompressed]:
        self.catalogue.refresh(self.progress)
        inputs = list(self._read(clips))
        recordings = grouped_by_content([source.originals[0] for source in inputs if not source.is_folder])
        self.locator.check_pattern([one.clip.above + one.originals[0].entry.name for one in inputs])
        self._streams = Streams((source.originals[0].entry for source in inputs), self.catalogue)
        identity = Identity(self.catalogue, (original for one in inputs for original in one.originals))
        whereabouts = Whereabouts(
            self.catalogue, identity, self._streams, self.wishes.request, self.wishes.force
        )
        held, fresh = defaultdict[str, dict[int, Input]](dict), list[Input]()
        for holding, part in (found for one in inputs for found in whereabouts.of(one)):
            if holding:
                held[holding.file].setdefault(holding.segment.first, part)
            else:
                fresh.append(part)
        self._store([task for file, own in held.items() for task in self._remake_or_skip(file, own)])
        if self.wishes.join:
            copies = {copy for files in recordings for copy in files[1:]}
            fresh = [source for source in fresh if source.originals[0] not in copies]
            self._store_joined(
                fresh, Judge(self.catalogue, identity, self._streams, self.crew, self.progress)
            )
            for error in keep_names((files, identity.own(files[0])) for files in recordings).values():
                log.warning("%s", error)
        else:
            self._store([self._task([found.clip], self._name_for(one)) for one, found in self._open(fresh)])
        order = {clip.path: number for number, clip in enumerate(clips)}
        return sorted(self.rows, key=lambda row: order.get(row["input"], len(order)))

    def _read(self, clips: list[Clip]) -> Iterator[Input]:
        for number, clip in enumerate(clips):
            self.progress("Reading the inputs", number, len(clips))
            if (target := self.catalogue.root / clip.target).is_file() and not self.catalogue.is_whole(
                str(target)
            ):
                self.catalogue.add(target)  # A hidden name is not found by looking.
            try:
                with naming(clip.path):
                    given = Input.read(clip)
            except LratError as error:
                self._fail(clip, explain(error))
            else:
                yield from given.to_be_joined(self.catalogue) if self.wishes.join else [given]

    def _remake_or_skip(self, file: str, by_first_frame: dict[int, Input]) -> list[Storing]:
        """A file is written again only from all that it was made of, and in the same order."""
        inputs, holdings = (
            [by_first_frame[first] for first in sorted(by_first_frame)],
            self.catalogue.in_file(file),
        )
        has_other_settings = not self.wishes.join and holdings[0].settings != self.wishes.request.checksum
        is_all_here = (
            (self.wishes.force or has_other_settings)
            and all(one.segment.since is None for one in holdings)
            and can_be_made_again(Path(file), map(self._at_hand, inputs))
        )
        if is_all_here and self.wishes.force:
            return self._remake(file, inputs)
        if is_all_here:
            self._fail(
                inputs[0].clip, f"{file} exists, made with other settings; add --force to write it again."
            )
        else:
            self._skip(inputs[0].clip, file)
        return []

    def _at_hand(self, source: Input) -> AtHand:
        return AtHand(source.content, self._streams.link(source.originals[0].entry).has_pictures)

    def _remake(self, file: str, inputs: list[Input]) -> list[Storing]:
        """What an older version joined may not belong together. Such a file is left as it is."""
        groups = groups_of((found for _, found in self._open(inputs)), math.inf, takes_series=True)
        if [len(group) for group in groups] == [len(inputs)]:
            return [self._task(with_tails(groups, self._streams.series)[0], Path(file))]
        if len(groups) > 1:
            log.warning("%s is left as it is, as its inputs would not be joined now; use a new folder.", file)
            self._skip(inputs[0].clip, file)
        return []

    def _open(self, inputs: list[Input]) -> list[tuple[Input, Candidate]]:
        """Open the inputs, and place them in time. Those that fail are reported and left out."""
        readable: list[Input] = []
        opened_clips: list[Opened] = []
        for source in inputs:
            link = self._streams.link(source.originals[0].entry)
            try:
                opened_clips.append(opened(source.clip._replace(link=link), self.wishes.request))
                readable.append(source)
            except LratError as error:
                if self.wishes.join and isinstance(error, SoundOnlyError):
                    log.warning("%s has sound but no video, so it is left alone.", source.clip.path)
                else:
                    self._fail(source.clip, explain(error))
        return list(zip(readable, self.locator.candidates(opened_clips), strict=True))

    def _store_joined(self, inputs: list[Input], judge: Judge) -> None:
        once = {tuple(map(key_of, one.originals)): one for one in reversed(inputs)}
        waiting = self._open(list(reversed(once.values())))
        while waiting:
            candidates = [found for pair in waiting for found in self._missing(*pair, judge)]
            chosen, tasks = without_lesser_copies(candidates), []
            groups = groups_of(chosen, self.wishes.join, takes_series=True)
            for clips in with_tails(groups, self._streams.series):
                tasks.append(self._task(clips, self.names.take(clips[0].target)))
            self._store(tasks)
            later = {one.clip.path for one in candidates} - {one.clip.path for one in chosen}
            waiting = [(one, found) for one, found in waiting if one.clip.path in later]

    def _missing(self, given: Input, candidate: Candidate, judge: Judge) -> list[Candidate]:
        """None if it is a cut or damaged copy of what is stored."""
        original = given.originals[0]
        if self.wishes.request.is_excerpt or given.is_folder:
            return [candidate]
        (answer,) = judge.answer([Question(original, candidate.likeness)])
        if answer.verdict.held is Held.WHOLE:
            self._skip(given.clip, answer.holdings[0].file)
            return []
        return [candidate.as_far_as_it_is_missing(answer.verdict)]

    def _name_for(self, given: Input) -> Path:
        """``--force`` may write over what is no archive, or is a damaged one of this very input."""
        wanted = self.names.wanted(given.clip.target)
        is_spare = (
            self.wishes.force and wanted.is_file() and can_be_made_again(wanted, [self._at_hand(given)])
        )
        return wanted if is_spare else self.names.take(given.clip.target)

    def _task(self, clips: list[Clip], output: Path) -> Storing:
        report = self.wishes.report
        pages = report and report / output.relative_to(self.catalogue.root).with_suffix("")
        return Storing(clips, output, self.wishes.request, self.wishes.resume, pages, self.wishes.force)

    def _store(self, tasks: list[Storing]) -> None:
        for task, stored in zip(
            tasks, store_all(tasks, self.crew, self.catalogue, self.progress), strict=True
        ):
            if stored.file:
                self.rows.append({**stored.file, "status": "done"})
                self._reported.add(str(task.output))
            for number, error in stored.errors.items():
                self.rows.append(_failure(task.clips[number], task.output, error))

    def _skip(self, clip: Clip, file: str) -> None:
        """A file has one row, however many inputs it holds."""
        if file not in self._reported:
            self._reported.add(file)
            row = summary(clip.path, Path(file), self.wishes.request)
            notes = row["notes"] if row["format_version"] != 1 else [_OLD]
            self.rows.append({**row, "status": "skipped", "notes": notes})

    def _fail(self, clip: Clip, error: str) -> None:
        log_failure(clip.path, error)
        self.rows.append(_failure(clip, self.catalogue.root / clip.target, error))


def _failure(clip: Clip, output: Path, error: str) -> NotCompressed:
    return {"input": clip.path, "output": str(output), "status": "failed", "error": error}
