"""Give each original its verdict: from the cache if nothing has changed, and otherwise by reading back.

An *original* is a recorder's file, and a *segment* is the run of frames in a .lrat file that was made from
one. A *verdict* says how much of an original the archive can give back (``rules.py``). To *read back* is to
decode a .lrat file from the disk, and compare it with the original. A *lead-in* is the packets of earlier
files that must be decoded first, if the recorder cut its stream between keyframes.

``store_loop.py`` and ``info --against`` ask ``Verifier.verify``. For each original, it

1. looks up the segments that may hold it (``identity.py``), which makes a ``StorageClaim``;
2. takes the cached verdict on that claim, if there is one, unless a .lrat file that it rests on fails its
   *scrubbing*. That is a check of the file's checksums, which is repeated at least weekly (``cache.py``);
3. and otherwise tests the claim. There is one ``ReadBackTask`` for each .lrat file, which may run on a Dask
   worker. It gathers the facts with ``comparison.py``, and ``rules.py`` judges them. The task itself checks
   the file's mean PSNR, if one is promised. A file that turns out damaged is marked so in the catalogue.

A dry run does no scrubbing, and does not test a claim if a segment was made of that whole original.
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
from .cache import ChecksumScrubber, VerdictKey, VerificationCache
from .comparison import SegmentComparison, compare_with_segment
from .read_back import ReadBackFile

# A verdict's key names the original's lead-in only if the original was stored damaged, as a lead-in may then
# yield more frames. This is the name in all other cases, and if there is no lead-in.
_NO_LEAD_IN = "none"
# The name for any lead-in with which such an original decoded without damage.
_SUFFICIENT_LEAD_IN = "sufficient"


class VerificationQuery(NamedTuple):
    """An original to give a verdict on.

    With a ``fingerprint``, segments that were made of a cut, grown or damaged copy of it are looked for too,
    unless one was made of all of this very content. The fingerprint is optional, because the original must be
    opened to get it. If a segment holds some of the original's frames, that segment's fingerprint is used
    instead.
    """

    original: HashedOriginal
    fingerprint: Fingerprint | None = None


class VerificationResult(NamedTuple):
    """The verdict on an original, and the segments that were considered. They may not hold it."""

    stored_segments: list[StoredSegment]
    verdict: Verdict


class StorageClaim(NamedTuple):
    """The claim, still to be tested, that these segments hold this original, each alone or all together.

    ``link`` has what must be decoded before the original. It is looked up only if the claim is read back.
    """

    original: HashedOriginal
    stored_segments: list[StoredSegment]
    link: StreamLink = StreamLink()


class Verifier:
    """Gives verdicts on originals, for the length of one run.

    Attributes:
        reads_back: If false, as in a dry run, a segment that was made of all of an original is taken to hold
            it without being read. That verdict has a shortfall, so it never allows a deletion. Other claims
            are read back all the same.
        damaged_files: The .lrat files that turned out damaged. Earlier results that rest on one are void.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        segment_finder: SegmentFinder,
        streams: StreamDependencies,
        task_runner: TaskRunner,
        progress: Progress,
        reads_back: bool = True,
        scrubber: ChecksumScrubber | None = None,
    ) -> None:
        self.catalogue = catalogue
        self.segment_finder = segment_finder
        self.task_runner = task_runner
        self.progress = progress
        self.reads_back = reads_back
        self.cache = VerificationCache(catalogue.database)
        self.streams = streams
        self._scrubber = scrubber or ChecksumScrubber(catalogue, progress)
        self.damaged_files: set[str] = set()
        # Every verdict that this run has reached by reading back, whatever its coverage.
        self._fresh_verdicts: dict[VerdictKey, Verdict] = {}

    def verify(self, queries: list[VerificationQuery]) -> list[VerificationResult]:
        """Return a result for each query, in order.

        A .lrat file that turns out damaged counts as holding nothing, so all the queries are then answered
        again without it.
        """
        while True:
            with self.catalogue.database.read_lock():
                claims = [StorageClaim(query.original, self._candidate_segments(query)) for query in queries]
                known_verdicts = list(map(self._known_verdict, claims))
            if self.reads_back:
                known_verdicts = self._after_scrubbing(claims, known_verdicts)

            untested = [claim for claim, known in zip(claims, known_verdicts, strict=True) if not known]
            all_files_intact = self._read_back(untested)
            if all_files_intact:
                return [
                    VerificationResult(
                        claim.stored_segments, known or self._fresh_verdicts[self._verdict_key(claim)]
                    )
                    for claim, known in zip(claims, known_verdicts, strict=True)
                ]

    def _candidate_segments(self, query: VerificationQuery) -> list[StoredSegment]:
        """Return the segments made of this original. If none has all of it, add those of possible copies."""
        same_content = [
            stored
            for stored in self.segment_finder.segments_made_of(query.original)
            if stored.file not in self.damaged_files
        ]
        if any(stored.segment.is_entire for stored in same_content):
            return same_content

        # A segment that holds the rest of this original has its fingerprint, even if the query has none.
        stored_fingerprints = (
            fingerprint_of(stored.segment)
            for stored in same_content
            if stored.segment.skipped_seconds is not None
        )
        fingerprint = next(stored_fingerprints, query.fingerprint)
        if not fingerprint:
            return same_content
        copies = self.segment_finder.segments_of_possible_copies(query.original, fingerprint)
        return same_content + [stored for stored in copies if stored.file not in self.damaged_files]

    def _known_verdict(self, claim: StorageClaim) -> Verdict | None:
        """Return the verdict on a claim if that takes no reading back, and otherwise None."""
        if not claim.stored_segments:
            return not_stored_verdict()
        key = self._verdict_key(claim)
        cached = self.cache.cached_verdict(key)
        if not cached and _may_lack_its_start(claim):
            # A verdict that was reached with a lead-in still holds after the lead-in's files are deleted.
            cached = self.cache.cached_verdict(_key_of(claim, _SUFFICIENT_LEAD_IN))
        if cached:
            return cached
        if not self.reads_back and any(
            _was_made_of_all_of(stored, claim.original) for stored in claim.stored_segments
        ):
            return Verdict(Coverage.FULL, [Shortfall("It has not been read back.", None)])
        return self._fresh_verdicts.get(key)

    def _after_scrubbing(
        self, claims: list[StorageClaim], verdicts: list[Verdict | None]
    ) -> list[Verdict | None]:
        """Check the files that the known verdicts rest on, and return the verdicts that still stand.

        If one of a claim's files fails its checksums, its cached verdict is replaced by None, so that the
        claim is read back. If this run has read it back already, that verdict is used.
        """
        known_claims = [claim for claim, verdict in zip(claims, verdicts, strict=True) if verdict]
        self._scrubber.scrub(stored.file for claim in known_claims for stored in claim.stored_segments)

        standing = []
        for claim, verdict in zip(claims, verdicts, strict=True):
            is_suspect = any(stored.file in self._scrubber.suspect_files for stored in claim.stored_segments)
            standing.append(self._fresh_verdicts.get(self._verdict_key(claim)) if is_suspect else verdict)
        return standing

    def _read_back(self, claims: list[StorageClaim]) -> bool:
        """Test these claims and record their verdicts. Returns whether no .lrat file turned out damaged."""
        claims_by_file: dict[str, list[StorageClaim]] = defaultdict(list)
        for claim in sorted(claims, key=lambda claim: claim.stored_segments[0].segment.first_frame):
            link = self.streams.link_for(claim.original.entry)
            claims_by_file[claim.stored_segments[0].file].append(claim._replace(link=link))
        tasks = [ReadBackTask(claims_by_file[file]) for file in sorted(claims_by_file)]

        all_files_intact = True
        results: Iterator[ReadBackResult] = self.task_runner.run(tasks, self.progress)
        for task, result in zip(tasks, results, strict=True):
            files = {stored.file for claim in task.claims for stored in claim.stored_segments}
            for file in files:
                # A worker knows the file by its absolute path.
                damage = result.damage_by_file.get(file) or result.damage_by_file.get(os.path.abspath(file))
                if damage:
                    self.catalogue.mark_damaged(file, damage)
                    self.damaged_files.add(file)
                    all_files_intact = False

            verdicts = dict(zip(map(self._verdict_key, task.claims), result.verdicts, strict=True))
            self._fresh_verdicts |= verdicts
            if all(verdict.coverage is not Coverage.UNKNOWN for verdict in result.verdicts):
                self._scrubber.note_read_back({task.claims[0].stored_segments[0].file})
            self.cache.store_verdicts(verdicts | _verdicts_for_later(task.claims, result.verdicts))
        return all_files_intact

    def _verdict_key(self, claim: StorageClaim) -> VerdictKey:
        """Return the key for a claim's verdict, as things stand in this run."""
        link = self.streams.link_for(claim.original.entry) if _may_lack_its_start(claim) else StreamLink()
        # A lead-in grows when a missing original turns up, and may then give more frames.
        lead_in = f"{len(link.lead_in.files)} files" if link.lead_in and link.has_pictures else _NO_LEAD_IN
        return _key_of(claim, lead_in)


def _may_lack_its_start(claim: StorageClaim) -> bool:
    """Whether the original was stored damaged. Its start may decode once the file before it turns up."""
    return any(stored.segment.is_damaged for stored in claim.stored_segments)


def _verdicts_for_later(claims: list[StorageClaim], verdicts: list[Verdict]) -> dict[VerdictKey, Verdict]:
    """Return second cache entries for originals that were stored damaged, but decode whole with a lead-in.

    Their keys do not depend on which lead-in that was, so they are still found after it has been deleted.
    """
    return {
        _key_of(claim, _SUFFICIENT_LEAD_IN): verdict
        for claim, verdict in zip(claims, verdicts, strict=True)
        if _may_lack_its_start(claim)
        and claim.link.has_pictures
        and all(shortfall.kind is not LossKind.DAMAGE for shortfall in verdict.shortfalls)
    }


def _key_of(claim: StorageClaim, lead_in: str) -> VerdictKey:
    """Return the key for a verdict. It changes with the original, its lead-in, the files and our version."""
    segments = sorted(
        f"{os.path.basename(stored.file)} {stored.stamp} {stored.segment.first_frame}"
        for stored in claim.stored_segments
    )
    basis = "/".join([__version__, lead_in, *segments])
    return VerdictKey(
        digest=claim.original.content.sha256, basis=xxhash.xxh3_128_hexdigest(os.fsencode(basis))
    )


def _was_made_of_all_of(stored: StoredSegment, original: HashedOriginal) -> bool:
    """Whether a segment was made of this very content, is no excerpt, and leaves no frames to another."""
    segment = stored.segment
    return segment.content.is_same(original.content) and segment.is_entire


class ReadBackResult(NamedTuple):
    """A verdict for each claim of a task, and what is wrong with each .lrat file that turned out damaged."""

    verdicts: list[Verdict]
    damage_by_file: dict[str, str]


class ReadBackTask(NamedTuple):
    """The reading back of one .lrat file, as a task for ``TaskRunner``.

    Every claim's first segment is in that file, and the claims are in the order of those segments' frames.
    """

    claims: list[StorageClaim]

    @property
    def first_input(self) -> str:
        """The path of the first original."""
        return self.claims[0].original.entry.path

    def with_absolute_paths(self) -> Self:
        """Return the same task for a Dask worker, which has another working folder."""

        def made_absolute(claim: StorageClaim) -> StorageClaim:
            entry = claim.original.entry._replace(path=os.path.abspath(claim.original.entry.path))
            segments = [
                stored._replace(file=os.path.abspath(stored.file)) for stored in claim.stored_segments
            ]
            return claim._replace(original=claim.original._replace(entry=entry), stored_segments=segments)

        return self._replace(claims=list(map(made_absolute, self.claims)))

    def run(self, executor: ChunkExecutor, progress: Progress) -> ReadBackResult:
        """Test every claim, and the file's mean PSNR. With several jobs, two halves run side by side."""
        jobs = executor.jobs or core_count()
        file = self.claims[0].stored_segments[0].file
        # An original is decoded on one thread, which would leave the other cores idle.
        batches = _halves(self.claims) if jobs > 1 else [self.claims]
        claims_begun = count()

        def check_batch(checker: _ClaimChecker, claims: list[StorageClaim]) -> list[Verdict]:
            verdicts = []
            for claim in claims:
                checker.workers.raise_if_cancelled()
                progress(f"Reading back {os.path.basename(file)}", next(claims_begun), len(self.claims))
                verdicts.append(checker.verdict_on(claim))
            return verdicts

        with ThreadPoolExecutor(len(batches)) as pool, ExitStack() as stack:
            checkers = [_ClaimChecker(stack.enter_context(Workers(jobs // len(batches)))) for _ in batches]
            verdicts = list(chain.from_iterable(pool.map(check_batch, checkers, batches)))

        # If the file as a whole misses its mean, that counts against every original in it.
        mean_shortfalls = _shortfalls_of_mean_psnr(
            [checker.open_files[file] for checker in checkers if file in checker.open_files]
        )
        damage_by_file = dict(ChainMap(*(checker.damage_by_file for checker in checkers)))
        return ReadBackResult(
            [verdict._replace(shortfalls=verdict.shortfalls + mean_shortfalls) for verdict in verdicts],
            damage_by_file,
        )

    def failure_result(self, error: str) -> ReadBackResult:
        """Return the result in which no claim could be tested, because of this error."""
        return ReadBackResult([_unknown_verdict(error)] * len(self.claims), {})


class _ClaimChecker:
    """Tests claims one after another, and leaves their .lrat files open for the next claims.

    ``workers`` are the threads that decode those files.
    """

    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self.open_files: dict[str, ReadBackFile] = {}
        self.damage_by_file: dict[str, str] = {}

    def verdict_on(self, claim: StorageClaim) -> Verdict:
        """Compare the original with its segments, and return the best verdict.

        The candidates are the verdict on all segments together, and on each of the same content by itself.

        Comparing stops at the first segment of the same content that has no shortfall.
        """
        entry = claim.original.entry
        comparisons: list[SegmentComparison] = []
        single_verdicts: list[Verdict] = []
        try:
            for stored in claim.stored_segments:
                comparison = self._compare(claim, stored)
                comparisons.append(comparison)
                if comparison.is_same_content:
                    single_verdicts.append(verdict_from_comparisons([comparison], entry.name))
                if single_verdicts and not single_verdicts[-1].shortfalls:
                    break

            stamp_now = stat_entry(entry.path, entry.name).stamp
            if (stamp_now.size, stamp_now.modified) != (entry.stamp.size, entry.stamp.modified):
                raise ChangedInputError(f"{entry.path} changed while it was read; try again.")
        except LratError as error:
            return _unknown_verdict(explain(error))
        return most_complete([*single_verdicts, verdict_from_comparisons(comparisons, entry.name)])

    def _compare(self, claim: StorageClaim, stored: StoredSegment) -> SegmentComparison:
        """Compare the original with one segment. If that one's file is damaged, record it and raise."""
        if stored.file in self.damage_by_file:
            raise DamagedFileError(self.damage_by_file[stored.file])
        try:
            with errors_naming_file(stored.file):
                if stored.file not in self.open_files:
                    self.open_files[stored.file] = ReadBackFile(Path(stored.file), self.workers)
                return compare_with_segment(claim.original, claim.link, stored, self.open_files[stored.file])
        except DamagedFileError as error:
            text = explain(error)
            self.damage_by_file[stored.file] = (
                text if stored.file in text else f"{stored.file} is damaged: {text}."
            )
            raise


def _halves(claims: list[StorageClaim]) -> list[list[StorageClaim]]:
    """Split the claims into two batches. A single claim makes one."""
    middle = len(claims) // 2
    return [claims[:middle], claims[middle:]] if middle else [claims]


def _unknown_verdict(error: str) -> Verdict:
    """Return the verdict on an original whose comparison failed. No flag lets it be deleted."""
    return Verdict(Coverage.UNKNOWN, [Shortfall(f"It cannot be checked: {error}", None)])


def _shortfalls_of_mean_psnr(readers: list[ReadBackFile]) -> list[Shortfall]:
    """Return a shortfall if a .lrat file misses the mean PSNR that it promises, and otherwise none.

    ``readers`` are each thread's reading of that one file. The mean is promised for the whole file, so it
    can be checked only if all its frames were compared. A coarse scene promises no mean.
    """
    if not readers:
        return []
    errors_by_span = ChainMap(*(reader.squared_errors for reader in readers))
    container = readers[0].container
    header = container.header
    compared_frames = sum(len(span) for span in errors_by_span)
    if not header.metadata.psnr or header.metadata.is_coarse or compared_frames != container.frame_count:
        return []

    mean = psnr(sum(errors_by_span.values()), compared_frames * header.clip.width * header.clip.height)
    text = f"Its file has a mean of {mean:.2f} dB, not {header.metadata.psnr:g}."
    return [Shortfall(text, LossKind.DETAIL)] if mean < header.metadata.psnr else []
