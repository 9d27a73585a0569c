"""Verdicts on originals: from memory where nothing has changed, and else by reading back."""

import os
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import xxhash

from .. import __version__
from ..base.losses import Shortfall
from ..base.progress import Progress
from .catalogue import Catalogue, StoredSegment
from .copies import Fingerprint, fingerprint_of
from .delegating import TaskRunner
from .identity import SegmentFinder
from .memory import VerificationCache
from .originals import HashedOriginal
from .proving import ReadBackResult, ReadBackTask, StorageClaim
from .renewal import ChecksumScrubber
from .rules import Coverage, Verdict, not_stored_verdict
from .streams import StreamDependencies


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
