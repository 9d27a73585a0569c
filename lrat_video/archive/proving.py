"""Read files back, and compare them with the originals that they are said to hold."""

import os
from collections import ChainMap
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple, Self

from ..base.errors import ChangedInputError, DamagedFileError, LratError, explain, naming
from ..base.losses import Loss, Shortfall
from ..base.progress import Progress
from ..base.trees import entry_at
from ..base.workers import Workers, core_count
from ..jobs.executors import Executor
from ..media.continuity import Link
from ..report.metrics import psnr
from .catalogue import Holding
from .comparing import Match, compare
from .originals import Original
from .replay import Replay
from .rules import Held, Verdict, best_of, verdict_on


class Claim(NamedTuple):
    """That these segments hold this original, each by itself or all together.

    ``link`` has what is decoded before the original. That is looked for only if the claim is to be proved.
    """

    original: Original
    holdings: list[Holding]
    link: Link = Link()


class Proofs(NamedTuple):
    """A verdict for each claim, and what is wrong with each file that turned out damaged."""

    verdicts: list[Verdict]
    damage: dict[str, str]


class Proving(NamedTuple):
    """A task for one worker: claims on the same file, in the order of their frames."""

    claims: list[Claim]

    @property
    def first_input(self) -> str:
        return self.claims[0].original.entry.path

    def absolute(self) -> Self:
        def moved(claim: Claim) -> Claim:
            entry = claim.original.entry._replace(path=os.path.abspath(claim.original.entry.path))
            holdings = [one._replace(file=os.path.abspath(one.file)) for one in claim.holdings]
            return claim._replace(original=claim.original._replace(entry=entry), holdings=holdings)

        return self._replace(claims=list(map(moved, self.claims)))

    def run(self, executor: Executor, progress: Progress) -> Proofs:
        """An original is decoded on one thread, so the two halves of the claims are proved side by side."""
        jobs, file = executor.jobs or core_count(), self.claims[0].holdings[0].file
        halves = _halves(self.claims) if jobs > 1 else [self.claims]
        begun = count()

        def prove(prover: _Prover, claims: list[Claim]) -> list[Verdict]:
            verdicts = []
            for claim in claims:
                prover.workers.check()
                progress(f"Reading back {os.path.basename(file)}", next(begun), len(self.claims))
                verdicts.append(prover.verdict(claim))
            return verdicts

        with ThreadPoolExecutor(len(halves)) as pool, ExitStack() as stack:
            provers = [_Prover(stack.enter_context(Workers(jobs // len(halves)))) for _ in halves]
            verdicts = list(chain.from_iterable(pool.map(prove, provers, halves)))
        mean = _shortfall_of_the_mean([one.replays[file] for one in provers if file in one.replays])
        damage = dict(ChainMap(*(one.damage for one in provers)))
        return Proofs([one._replace(shortfalls=one.shortfalls + mean) for one in verdicts], damage)

    def failed(self, error: str) -> Proofs:
        return Proofs([_unknown(error)] * len(self.claims), {})


def _halves(claims: list[Claim]) -> list[list[Claim]]:
    middle = len(claims) // 2
    return [claims[:middle], claims[middle:]] if middle else [claims]


def _unknown(error: str) -> Verdict:
    return Verdict(Held.UNKNOWN, [Shortfall(f"It cannot be checked: {error}", None)])


class _Prover:
    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self.replays: dict[str, Replay] = {}
        self.damage: dict[str, str] = {}

    def verdict(self, claim: Claim) -> Verdict:
        """The first segment that holds all of it settles the matter."""
        entry, matches, verdicts = claim.original.entry, list[Match](), list[Verdict]()
        try:
            for holding in claim.holdings:
                matches.append(self._match(claim, holding))
                if matches[-1].is_own:
                    verdicts.append(verdict_on(matches[-1:], entry.name))
                if verdicts and not verdicts[-1].shortfalls:
                    break
            now = entry_at(entry.path, entry.name).stamp
            if (now.size, now.modified) != (entry.stamp.size, entry.stamp.modified):
                raise ChangedInputError(f"{entry.path} changed while it was read; try again.")
        except LratError as error:
            return _unknown(explain(error))
        return best_of([*verdicts, verdict_on(matches, entry.name)])

    def _match(self, claim: Claim, holding: Holding) -> Match:
        if holding.file in self.damage:
            raise DamagedFileError(self.damage[holding.file])
        try:
            with naming(holding.file):
                if holding.file not in self.replays:
                    self.replays[holding.file] = Replay(Path(holding.file), self.workers)
                return compare(claim.original, claim.link, holding, self.replays[holding.file])
        except DamagedFileError as error:
            text = explain(error)
            self.damage[holding.file] = (
                text if holding.file in text else f"{holding.file} is damaged: {text}."
            )
            raise


def _shortfall_of_the_mean(replays: list[Replay]) -> list[Shortfall]:
    """The mean is promised for a whole file, so it can be checked only if all its originals are here.

    A coarse scene promises none.
    """
    if not replays:
        return []
    errors, container = ChainMap(*(one.squared_errors for one in replays)), replays[0].container
    header, frames = container.header, sum(map(len, errors))
    if not header.about.psnr or header.about.is_coarse or frames != container.length:
        return []
    mean = psnr(sum(errors.values()), frames * header.clip.width * header.clip.height)
    text = f"Its file has a mean of {mean:.2f} dB, not {header.about.psnr:g}."
    return [Shortfall(text, Loss.DETAIL)] if mean < header.about.psnr else []
