"""Read files back, and compare them with the originals that they are said to hold.

Verdicts on originals: from memory where nothing has changed, and else by reading back.
"""

import os
from collections import ChainMap, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple, Self

import xxhash

from ... import __version__
from ...base.errors import ChangedInputError, DamagedFileError, LratError, errors_naming_file, explain
from ...base.losses import LossKind, Shortfall
from ...base.progress import Progress
from ...base.walker import stat_entry
from ...base.workers import Workers, core_count
from ...jobs.executors import ChunkExecutor
from ...media.bitstream.continuity import StreamLink
from ...report.metrics import psnr
from ..catalogue.catalogue import Catalogue, StoredSegment
from ..discover import HashedOriginal
from ..identity import Fingerprint, SegmentFinder, fingerprint_of
from ..rules import Coverage, Verdict, most_complete, not_stored_verdict, verdict_from_comparisons
from ..streams.dependencies import StreamDependencies
from ..task_runner import TaskRunner
from .cache import ChecksumScrubber, VerificationCache
from .comparison import SegmentComparison, compare_with_segment
from .read_back import ReadBackFile


class StorageClaim(NamedTuple):
    """That these segments hold this original, each by itself or all together.

    ``link`` has what is decoded before the original. That is looked for only if the claim is to be proved.
    """

    original: HashedOriginal
    stored_segments: list[StoredSegment]
    link: StreamLink = StreamLink()


class ReadBackResult(NamedTuple):
    """A verdict for each claim, and what is wrong with each file that turned out damaged."""

    verdicts: list[Verdict]
    damage_by_file: dict[str, str]


class ReadBackTask(NamedTuple):
    """A task for one worker: claims on the same file, in the order of their frames."""

    claims: list[StorageClaim]

    @property
    def first_input(self) -> str:
        return self.claims[0].original.entry.path

    def with_absolute_paths(self) -> Self:
        def moved(claim: StorageClaim) -> StorageClaim:
            entry = claim.original.entry._replace(path=os.path.abspath(claim.original.entry.path))
            holdings = [one._replace(file=os.path.abspath(one.file)) for one in claim.stored_segments]
            return claim._replace(original=claim.original._replace(entry=entry), stored_segments=holdings)

        return self._replace(claims=list(map(moved, self.claims)))

    def run(self, executor: ChunkExecutor, progress: Progress) -> ReadBackResult:
        """An original is decoded on one thread, so the two halves of the claims are proved side by side."""
        jobs, file = executor.jobs or core_count(), self.claims[0].stored_segments[0].file
        halves = _halves(self.claims) if jobs > 1 else [self.claims]
        begun = count()

        def prove(prover: _Prover, claims: list[StorageClaim]) -> list[Verdict]:
            verdicts = []
            for claim in claims:
                prover.workers.raise_if_cancelled()
                progress(f"Reading back {os.path.basename(file)}", next(begun), len(self.claims))
                verdicts.append(prover.verdict(claim))
            return verdicts

        with ThreadPoolExecutor(len(halves)) as pool, ExitStack() as stack:
            provers = [_Prover(stack.enter_context(Workers(jobs // len(halves)))) for _ in halves]
            verdicts = list(chain.from_iterable(pool.map(prove, provers, halves)))
        mean = _shortfall_of_the_mean([one.replays[file] for one in provers if file in one.replays])
        damage = dict(ChainMap(*(one.damage for one in provers)))
        return ReadBackResult([one._replace(shortfalls=one.shortfalls + mean) for one in verdicts], damage)

    def failure_result(self, error: str) -> ReadBackResult:
        return ReadBackResult([_unknown(error)] * len(self.claims), {})


def _halves(claims: list[StorageClaim]) -> list[list[StorageClaim]]:
    middle = len(claims) // 2
    return [claims[:middle], claims[middle:]] if middle else [claims]


def _unknown(error: str) -> Verdict:
    return Verdict(Coverage.UNKNOWN, [Shortfall(f"It cannot be checked: {error}", None)])


class _Prover:
    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self.replays: dict[str, ReadBackFile] = {}
        self.damage: dict[str, str] = {}

    def verdict(self, claim: StorageClaim) -> Verdict:
        """The first segment that holds all of it settles the matter."""
        entry, matches, verdicts = claim.original.entry, list[SegmentComparison](), list[Verdict]()
        try:
            for holding in claim.stored_segments:
                matches.append(self._match(claim, holding))
                if matches[-1].is_same_content:
                    verdicts.append(verdict_from_comparisons(matches[-1:], entry.name))
                if verdicts and not verdicts[-1].shortfalls:
                    break
            now = stat_entry(entry.path, entry.name).stamp
            if (now.size, now.modified) != (entry.stamp.size, entry.stamp.modified):
                raise ChangedInputError(f"{entry.path} changed while it was read; try again.")
        except LratError as error:
            return _unknown(explain(error))
        return most_complete([*verdicts, verdict_from_comparisons(matches, entry.name)])

    def _match(self, claim: StorageClaim, holding: StoredSegment) -> SegmentComparison:
        if holding.file in self.damage:
            raise DamagedFileError(self.damage[holding.file])
        try:
            with errors_naming_file(holding.file):
                if holding.file not in self.replays:
                    self.replays[holding.file] = ReadBackFile(Path(holding.file), self.workers)
                return compare_with_segment(claim.original, claim.link, holding, self.replays[holding.file])
        except DamagedFileError as error:
            text = explain(error)
            self.damage[holding.file] = (
                text if holding.file in text else f"{holding.file} is damaged: {text}."
            )
            raise


def _shortfall_of_the_mean(replays: list[ReadBackFile]) -> list[Shortfall]:
    """The mean is promised for a whole file, so it can be checked only if all its originals are here.

    A coarse scene promises none.
    """
    if not replays:
        return []
    errors, container = ChainMap(*(one.squared_errors for one in replays)), replays[0].container
    header, frames = container.header, sum(map(len, errors))
    if not header.metadata.psnr or header.metadata.is_coarse or frames != container.frame_count:
        return []
    mean = psnr(sum(errors.values()), frames * header.clip.width * header.clip.height)
    text = f"Its file has a mean of {mean:.2f} dB, not {header.metadata.psnr:g}."
    return [Shortfall(text, LossKind.DETAIL)] if mean < header.metadata.psnr else []


class VerificationQuery(NamedTuple):
    """Copies are looked for only if the ``likeness`` is known, which takes opening the original."""

    original: HashedOriginal
    fingerprint: Fingerprint | None = None


class VerificationResult(NamedTuple):
    stored_segments: list[StoredSegment]
    verdict: Verdict


class Verifier:
    """Without ``reads_back``, a segment that was made of an original is taken to hold it, unproved."""

    def __init__(
        self,
        catalogue: Catalogue,
        identity: SegmentFinder,
        streams: StreamDependencies,
        crew: TaskRunner,
        progress: Progress,
        reads_back: bool = True,
    ) -> None:
        self.catalogue, self.segment_finder, self.task_runner, self.progress = (
            catalogue,
            identity,
            crew,
            progress,
        )
        self.reads_back, self.cache = reads_back, VerificationCache(catalogue.database)
        self.streams = streams
        self._renewal = ChecksumScrubber(catalogue, progress)
        self.damaged_files: set[str] = set()
        """The files that turned out so. Earlier answers that rest on them are void."""
        self._tonight: dict[tuple[str, str], Verdict] = {}

    def verify(self, questions: list[VerificationQuery]) -> list[VerificationResult]:
        """A file that turns out damaged holds nothing, so the questions are then asked again."""
        while True:
            with self.catalogue.database.read_lock():
                claims = [StorageClaim(one.original, self._holdings(one)) for one in questions]
                verdicts = list(map(self._known, claims))
            if self.reads_back:
                verdicts = self._renewed(claims, verdicts)
            if self._prove([claim for claim, known in zip(claims, verdicts, strict=True) if not known]):
                return [
                    VerificationResult(claim.stored_segments, known or self._tonight[self._key(claim)])
                    for claim, known in zip(claims, verdicts, strict=True)
                ]

    def _holdings(self, question: VerificationQuery) -> list[StoredSegment]:
        own = [
            one
            for one in self.segment_finder.segments_made_of(question.original)
            if one.file not in self.damaged_files
        ]
        if any(one.segment.is_entire for one in own):
            return own
        rests = (fingerprint_of(one.segment) for one in own if one.segment.skipped_seconds is not None)
        likeness = next(rests, question.fingerprint)
        copies = (
            self.segment_finder.segments_of_possible_copies(question.original, likeness) if likeness else []
        )
        return own + [one for one in copies if one.file not in self.damaged_files]

    def _known(self, claim: StorageClaim) -> Verdict | None:
        if not claim.stored_segments:
            return not_stored_verdict()
        digest, basis = key = self._key(claim)
        if remembered := self.cache.cached_verdict(digest, basis):
            return remembered
        if not self.reads_back and any(_is_all_of(one, claim.original) for one in claim.stored_segments):
            return Verdict(Coverage.FULL, [Shortfall("It has not been read back.", None)])
        return self._tonight.get(key)

    def _renewed(self, claims: list[StorageClaim], verdicts: list[Verdict | None]) -> list[Verdict | None]:
        """Return the verdicts, with None for each remembered one whose files no longer read the same."""
        remembered = [claim for claim, verdict in zip(claims, verdicts, strict=True) if verdict]
        self._renewal.scrub(holding.file for claim in remembered for holding in claim.stored_segments)
        return [
            self._tonight.get(self._key(claim))
            if any(holding.file in self._renewal.suspect_files for holding in claim.stored_segments)
            else verdict
            for claim, verdict in zip(claims, verdicts, strict=True)
        ]

    def _prove(self, claims: list[StorageClaim]) -> bool:
        """Returns whether all the files were whole."""
        by_file: dict[str, list[StorageClaim]] = defaultdict(list)
        for claim in sorted(claims, key=lambda one: one.stored_segments[0].segment.first_frame):
            link = self.streams.link_for(claim.original.entry)
            by_file[claim.stored_segments[0].file].append(claim._replace(link=link))
        tasks, are_whole = [ReadBackTask(by_file[file]) for file in sorted(by_file)], True
        results: Iterator[ReadBackResult] = self.task_runner.run(tasks, self.progress)
        for task, proofs in zip(tasks, results, strict=True):
            files = {one.file for claim in task.claims for one in claim.stored_segments}
            for file in files:
                if damage := proofs.damage_by_file.get(file) or proofs.damage_by_file.get(
                    os.path.abspath(file)
                ):
                    self.catalogue.mark_damaged(file, damage)
                    self.damaged_files.add(file)
                    are_whole = False
            verdicts = dict(zip(map(self._key, task.claims), proofs.verdicts, strict=True))
            self._tonight |= verdicts
            if all(verdict.coverage is not Coverage.UNKNOWN for verdict in proofs.verdicts):
                self._renewal.note_read_back({task.claims[0].stored_segments[0].file})
            self.cache.store_verdicts(verdicts)
        return are_whole

    def _key(self, claim: StorageClaim) -> tuple[str, str]:
        """Return the original's digest, and a hash of all else that a verdict rests on."""
        files = sorted(
            f"{os.path.basename(holding.file)} {holding.stamp} {holding.segment.first_frame}"
            for holding in claim.stored_segments
        )
        # A start that was missing can be decoded once the segment before it turns up.
        may_lack_its_start = any(holding.segment.is_damaged for holding in claim.stored_segments)
        has_lead_in = may_lack_its_start and self.streams.link_for(claim.original.entry).has_pictures
        basis = "/".join([__version__, str(has_lead_in), *files])
        return claim.original.content.sha256, xxhash.xxh3_128_hexdigest(os.fsencode(basis))


def _is_all_of(holding: StoredSegment, original: HashedOriginal) -> bool:
    segment = holding.segment
    return segment.content.is_same(original.content) and segment.is_entire
