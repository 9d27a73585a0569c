"""Verdicts on originals: from memory where nothing has changed, and else by reading back."""

import os
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import xxhash

from .. import __version__
from ..base.losses import Shortfall
from ..base.progress import Progress
from .catalogue import Catalogue, Holding
from .copies import Likeness, likeness_of
from .delegating import Crew
from .identity import Identity
from .memory import Memory
from .originals import Original
from .proving import Claim, Proofs, Proving
from .renewal import ProofRenewal
from .rules import Held, Verdict, not_held
from .streams import Streams


class Question(NamedTuple):
    """Copies are looked for only if the ``likeness`` is known, which takes opening the original."""

    original: Original
    likeness: Likeness | None = None


class Answer(NamedTuple):
    holdings: list[Holding]
    verdict: Verdict


class Judge:
    """Without ``reads_back``, a segment that was made of an original is taken to hold it, unproved."""

    def __init__(
        self,
        catalogue: Catalogue,
        identity: Identity,
        streams: Streams,
        crew: Crew,
        progress: Progress,
        reads_back: bool = True,
    ) -> None:
        self.catalogue, self.identity, self.crew, self.progress = catalogue, identity, crew, progress
        self.reads_back, self.memory = reads_back, Memory(catalogue.database)
        self.streams = streams
        self._renewal = ProofRenewal(catalogue, progress)
        self.damaged: set[str] = set()
        """The files that turned out so. Earlier answers that rest on them are void."""
        self._tonight: dict[tuple[str, str], Verdict] = {}

    def answer(self, questions: list[Question]) -> list[Answer]:
        """A file that turns out damaged holds nothing, so the questions are then asked again."""
        while True:
            with self.catalogue.database.reading():
                claims = [Claim(one.original, self._holdings(one)) for one in questions]
                verdicts = list(map(self._known, claims))
            if self.reads_back:
                verdicts = self._renewed(claims, verdicts)
            if self._prove([claim for claim, known in zip(claims, verdicts, strict=True) if not known]):
                return [
                    Answer(claim.holdings, known or self._tonight[self._key(claim)])
                    for claim, known in zip(claims, verdicts, strict=True)
                ]

    def _holdings(self, question: Question) -> list[Holding]:
        own = [one for one in self.identity.own(question.original) if one.file not in self.damaged]
        if any(one.segment.is_entire for one in own):
            return own
        rests = (likeness_of(one.segment) for one in own if one.segment.since is not None)
        likeness = next(rests, question.likeness)
        copies = self.identity.copies(question.original, likeness) if likeness else []
        return own + [one for one in copies if one.file not in self.damaged]

    def _known(self, claim: Claim) -> Verdict | None:
        if not claim.holdings:
            return not_held()
        digest, basis = key = self._key(claim)
        if remembered := self.memory.proof(digest, basis):
            return remembered
        if not self.reads_back and any(_is_all_of(one, claim.original) for one in claim.holdings):
            return Verdict(Held.WHOLE, [Shortfall("It has not been read back.", None)])
        return self._tonight.get(key)

    def _renewed(self, claims: list[Claim], verdicts: list[Verdict | None]) -> list[Verdict | None]:
        """Return the verdicts, with None for each remembered one whose files no longer read the same."""
        remembered = [claim for claim, verdict in zip(claims, verdicts, strict=True) if verdict]
        self._renewal.renew(holding.file for claim in remembered for holding in claim.holdings)
        return [
            self._tonight.get(self._key(claim))
            if any(holding.file in self._renewal.suspect for holding in claim.holdings)
            else verdict
            for claim, verdict in zip(claims, verdicts, strict=True)
        ]

    def _prove(self, claims: list[Claim]) -> bool:
        """Returns whether all the files were whole."""
        by_file: dict[str, list[Claim]] = defaultdict(list)
        for claim in sorted(claims, key=lambda one: one.holdings[0].segment.first):
            link = self.streams.link(claim.original.entry)
            by_file[claim.holdings[0].file].append(claim._replace(link=link))
        tasks, are_whole = [Proving(by_file[file]) for file in sorted(by_file)], True
        results: Iterator[Proofs] = self.crew.run(tasks, self.progress)
        for task, proofs in zip(tasks, results, strict=True):
            files = {one.file for claim in task.claims for one in claim.holdings}
            for file in files:
                if damage := proofs.damage.get(file) or proofs.damage.get(os.path.abspath(file)):
                    self.catalogue.mark_damaged(file, damage)
                    self.damaged.add(file)
                    are_whole = False
            verdicts = dict(zip(map(self._key, task.claims), proofs.verdicts, strict=True))
            self._tonight |= verdicts
            if all(verdict.held is not Held.UNKNOWN for verdict in proofs.verdicts):
                self._renewal.note_read_back({task.claims[0].holdings[0].file})
            self.memory.keep_proofs(verdicts)
        return are_whole

    def _key(self, claim: Claim) -> tuple[str, str]:
        """Return the original's digest, and a hash of all else that a verdict rests on."""
        files = sorted(
            f"{os.path.basename(holding.file)} {holding.stamp} {holding.segment.first}"
            for holding in claim.holdings
        )
        # A start that was missing can be decoded once the segment before it turns up.
        may_lack_its_start = any(holding.segment.is_damaged for holding in claim.holdings)
        has_lead_in = may_lack_its_start and self.streams.link(claim.original.entry).has_pictures
        basis = "/".join([__version__, str(has_lead_in), *files])
        return claim.original.content.digest, xxhash.xxh3_128_hexdigest(os.fsencode(basis))


def _is_all_of(holding: Holding, original: Original) -> bool:
    segment = holding.segment
    return segment.content.is_same(original.content) and segment.is_entire
