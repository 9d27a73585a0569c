"""Read files back, and compare them with the originals that they are said to hold."""

import os
from collections import ChainMap
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple, Self

from ..base.errors import ChangedInputError, DamagedFileError, LratError, errors_naming_file, explain
from ..base.losses import LossKind, Shortfall
from ..base.progress import Progress
from ..base.trees import stat_entry
from ..base.workers import Workers, core_count
from ..jobs.executors import ChunkExecutor
from ..media.continuity import StreamLink
from ..report.metrics import psnr
from .catalogue import StoredSegment
from .comparing import SegmentComparison, compare_with_segment
from .originals import HashedOriginal
from .replay import ReadBackFile
from .rules import Coverage, Verdict, most_complete, verdict_from_comparisons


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
