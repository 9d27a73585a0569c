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

from ..base.errors import LratError, SoundOnlyError, errors_naming_file, explain
from ..base.progress import Progress
from ..jobs.compress import build_compress_result
from ..jobs.replacing import AvailableInput, can_be_recreated
from ..jobs.request import CompressRequest
from ..report.results.files import CompressFailure, CompressResult
from .catalogue import Catalogue
from .delegating import TaskRunner
from .duplicates import group_by_content, record_copy_names
from .identity import SegmentFinder, recording_key
from .judging import VerificationQuery, Verifier
from .kept_tails import assign_kept_tails
from .locating import CameraTimeResolver
from .mirror_inputs import MirrorInput, StoredInputFinder
from .planning import (
    OpenedClip,
    OutputPathAllocator,
    PlacedClip,
    group_into_files,
    probe_clip,
    without_smaller_copies,
)
from .rules import Coverage
from .storing import ClipToStore, StoreTask, log_failure, store_all
from .streams import StreamDependencies

_OLD = (
    "The file was made by version 0.1, which keeps no sound and may smear a passer-by; --force makes it anew."
)

log = logging.getLogger(__name__)


class MirrorOptions(NamedTuple):
    request: CompressRequest
    join_seconds: float | None
    report: Path | None
    resume: bool
    force: bool


class MirrorRun:
    def __init__(
        self,
        wishes: MirrorOptions,
        catalogue: Catalogue,
        locator: CameraTimeResolver,
        crew: TaskRunner,
        progress: Progress,
    ) -> None:
        self.resolver = locator
        self.options, self.catalogue, self.task_runner, self.progress = wishes, catalogue, crew, progress
        self.output_paths = OutputPathAllocator(catalogue.root, is_portable=False)
        self.rows: list[CompressResult | CompressFailure] = []
        self._reported: set[str] = set()
        self._streams = StreamDependencies([], catalogue)

    def run(self, clips: list[ClipToStore]) -> list[CompressResult | CompressFailure]:
        self.catalogue.refresh(self.progress)
        inputs = list(self._read(clips))
        recordings = group_by_content([source.originals[0] for source in inputs if not source.is_folder])
        self.resolver.check_names_pattern(
            [one.clip.parent_folders + one.originals[0].entry.name for one in inputs]
        )
        self._streams = StreamDependencies((source.originals[0].entry for source in inputs), self.catalogue)
        identity = SegmentFinder(self.catalogue, (original for one in inputs for original in one.originals))
        whereabouts = StoredInputFinder(
            self.catalogue, identity, self._streams, self.options.request, self.options.force
        )
        held, fresh = defaultdict[str, dict[int, MirrorInput]](dict), list[MirrorInput]()
        for holding, part in (found for one in inputs for found in whereabouts.locate_parts(one)):
            if holding:
                held[holding.file].setdefault(holding.segment.first_frame, part)
            else:
                fresh.append(part)
        self._store([task for file, own in held.items() for task in self._remake_or_skip(file, own)])
        if self.options.join_seconds:
            copies = {copy for files in recordings for copy in files[1:]}
            fresh = [source for source in fresh if source.originals[0] not in copies]
            self._store_joined(
                fresh, Verifier(self.catalogue, identity, self._streams, self.task_runner, self.progress)
            )
            for error in record_copy_names(
                (files, identity.segments_made_of(files[0])) for files in recordings
            ).values():
                log.warning("%s", error)
        else:
            self._store([self._task([found.clip], self._name_for(one)) for one, found in self._open(fresh)])
        order = {clip.path: number for number, clip in enumerate(clips)}
        return sorted(self.rows, key=lambda row: order.get(row["input"], len(order)))

    def _read(self, clips: list[ClipToStore]) -> Iterator[MirrorInput]:
        for number, clip in enumerate(clips):
            self.progress("Reading the inputs", number, len(clips))
            if (target := self.catalogue.root / clip.target).is_file() and not self.catalogue.is_undamaged(
                str(target)
            ):
                self.catalogue.add(target)  # A hidden name is not found by looking.
            try:
                with errors_naming_file(clip.path):
                    given = MirrorInput.read(clip)
            except LratError as error:
                self._fail(clip, explain(error))
            else:
                yield from given.split_for_joining(self.catalogue) if self.options.join_seconds else [given]

    def _remake_or_skip(self, file: str, by_first_frame: dict[int, MirrorInput]) -> list[StoreTask]:
        """A file is written again only from all that it was made of, and in the same order."""
        inputs, holdings = (
            [by_first_frame[first] for first in sorted(by_first_frame)],
            self.catalogue.segments_in_file(file),
        )
        has_other_settings = (
            not self.options.join_seconds and holdings[0].settings_checksum != self.options.request.checksum
        )
        is_all_here = (
            (self.options.force or has_other_settings)
            and all(one.segment.skipped_seconds is None for one in holdings)
            and can_be_recreated(Path(file), map(self._at_hand, inputs))
        )
        if is_all_here and self.options.force:
            return self._remake(file, inputs)
        if is_all_here:
            self._fail(
                inputs[0].clip, f"{file} exists, made with other settings; add --force to write it again."
            )
        else:
            self._skip(inputs[0].clip, file)
        return []

    def _at_hand(self, source: MirrorInput) -> AvailableInput:
        return AvailableInput(source.content, self._streams.link_for(source.originals[0].entry).has_pictures)

    def _remake(self, file: str, inputs: list[MirrorInput]) -> list[StoreTask]:
        """What an older version joined may not belong together. Such a file is left as it is."""
        groups = group_into_files((found for _, found in self._open(inputs)), math.inf, takes_series=True)
        if [len(group) for group in groups] == [len(inputs)]:
            return [self._task(assign_kept_tails(groups, self._streams.series)[0], Path(file))]
        if len(groups) > 1:
            log.warning("%s is left as it is, as its inputs would not be joined now; use a new folder.", file)
            self._skip(inputs[0].clip, file)
        return []

    def _open(self, inputs: list[MirrorInput]) -> list[tuple[MirrorInput, PlacedClip]]:
        """Open the inputs, and place them in time. Those that fail are reported and left out."""
        readable: list[MirrorInput] = []
        opened_clips: list[OpenedClip] = []
        for source in inputs:
            link = self._streams.link_for(source.originals[0].entry)
            try:
                opened_clips.append(probe_clip(source.clip._replace(link=link), self.options.request))
                readable.append(source)
            except LratError as error:
                if self.options.join_seconds and isinstance(error, SoundOnlyError):
                    log.warning("%s has sound but no video, so it is left alone.", source.clip.path)
                else:
                    self._fail(source.clip, explain(error))
        return list(zip(readable, self.resolver.place_clips(opened_clips), strict=True))

    def _store_joined(self, inputs: list[MirrorInput], judge: Verifier) -> None:
        once = {tuple(map(recording_key, one.originals)): one for one in reversed(inputs)}
        waiting = self._open(list(reversed(once.values())))
        while waiting:
            candidates = [found for pair in waiting for found in self._missing(*pair, judge)]
            chosen, tasks = without_smaller_copies(candidates), []
            groups = group_into_files(chosen, self.options.join_seconds, takes_series=True)
            for clips in assign_kept_tails(groups, self._streams.series):
                tasks.append(self._task(clips, self.output_paths.reserve(clips[0].target)))
            self._store(tasks)
            later = {one.clip.path for one in candidates} - {one.clip.path for one in chosen}
            waiting = [(one, found) for one, found in waiting if one.clip.path in later]

    def _missing(self, given: MirrorInput, candidate: PlacedClip, judge: Verifier) -> list[PlacedClip]:
        """None if it is a cut or damaged copy of what is stored."""
        original = given.originals[0]
        if self.options.request.is_excerpt or given.is_folder:
            return [candidate]
        (answer,) = judge.verify([VerificationQuery(original, candidate.fingerprint)])
        if answer.verdict.coverage is Coverage.FULL:
            self._skip(given.clip, answer.stored_segments[0].file)
            return []
        return [candidate.missing_part(answer.verdict)]

    def _name_for(self, given: MirrorInput) -> Path:
        """``--force`` may write over what is no archive, or is a damaged one of this very input."""
        wanted = self.output_paths.preferred_path(given.clip.target)
        is_spare = (
            self.options.force and wanted.is_file() and can_be_recreated(wanted, [self._at_hand(given)])
        )
        return wanted if is_spare else self.output_paths.reserve(given.clip.target)

    def _task(self, clips: list[ClipToStore], output: Path) -> StoreTask:
        report = self.options.report
        pages = report and report / output.relative_to(self.catalogue.root).with_suffix("")
        return StoreTask(clips, output, self.options.request, self.options.resume, pages, self.options.force)

    def _store(self, tasks: list[StoreTask]) -> None:
        for task, stored in zip(
            tasks, store_all(tasks, self.task_runner, self.catalogue, self.progress), strict=True
        ):
            if stored.file:
                self.rows.append({**stored.file, "status": "done"})
                self._reported.add(str(task.output))
            for number, error in stored.errors.items():
                self.rows.append(_failure(task.clips[number], task.output, error))

    def _skip(self, clip: ClipToStore, file: str) -> None:
        """A file has one row, however many inputs it holds."""
        if file not in self._reported:
            self._reported.add(file)
            row = build_compress_result(clip.path, Path(file), self.options.request)
            notes = row["notes"] if row["format_version"] != 1 else [_OLD]
            self.rows.append({**row, "status": "skipped", "notes": notes})

    def _fail(self, clip: ClipToStore, error: str) -> None:
        log_failure(clip.path, error)
        self.rows.append(_failure(clip, self.catalogue.root / clip.target, error))


def _failure(clip: ClipToStore, output: Path, error: str) -> CompressFailure:
    return {"input": clip.path, "output": str(output), "status": "failed", "error": error}
