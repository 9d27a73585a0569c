"""``info --against``: which of the originals in a place these files hold, so that they can be deleted."""

import logging
import os
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from ...base.losses import LossKind, Shortfall
from ...base.progress import Progress
from ...base.walker import FileEntry, has_lrat_suffix, stat_entry, walk_tree
from ...jobs.executors import LocalExecutor
from ..catalogue.catalogue import Catalogue, StoredSegment
from ..catalogue.database import Database
from ..discover import HashedOriginal, is_picture, outside_links_note, stem_of
from ..identity import SegmentFinder
from ..rules import may_be_deleted, reason_to_keep
from ..streams.dependencies import StreamDependencies, dependency_reason
from ..task_runner import TaskRunner
from .cache import hash_original
from .verifier import VerificationQuery, VerificationResult, Verifier

log = logging.getLogger(__name__)


@dataclass
class OriginalsCheck:
    """Of one file: the originals that are wholly kept, why others are not, and those not found."""

    deletable: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)


def check_against(
    given: Path,
    files: list[Path],
    originals: Path,
    dropped: Collection[LossKind],
    follow_links: bool,
    progress: Progress,
) -> dict[Path, OriginalsCheck]:
    """``files`` are those of ``given``. Nothing is taken from the archive's catalogue, or written to it."""
    root, checks = (
        given if given.is_dir() else given.parent,
        defaultdict[Path, OriginalsCheck](OriginalsCheck),
    )
    with closing(Database(None)) as database:
        catalogue = Catalogue(root, database)
        for file in files:
            catalogue.add(file)
        entries = _entries(originals, given, follow_links)
        read = [hash_original(one) for one in entries if is_picture(one.name) or _may_be_held(one, catalogue)]
        found = [one for one in read if isinstance(one, HashedOriginal)]
        identity = SegmentFinder(catalogue, found)
        found = [
            one
            for one in found
            if not originals.is_dir() or _is_vouched_for(one, identity.segments_made_of(one))
        ]
        streams = StreamDependencies(entries, catalogue, other_files=entries)
        judge = Verifier(catalogue, identity, streams, TaskRunner(LocalExecutor(None), root), progress)
        answers = dict(zip(found, judge.verify(list(map(VerificationQuery, found))), strict=True))
        for original, answer in _withholding_what_is_needed(answers, entries, streams, dropped).items():
            _add_answer(checks, original, answer, dropped)
        known = {original.entry for original, answer in answers.items() if answer.stored_segments}
        strangers = _by_base_name(one for one in entries if one not in known)
        met = {
            (one.file, one.segment.first_frame)
            for answer in answers.values()
            for one in answer.stored_segments
        }
        is_a_pair = not given.is_dir() and not originals.is_dir()
        for holding in (one for file in files for one in catalogue.segments_in_file(str(file))):
            if (holding.file, holding.segment.first_frame) not in met:
                _add_absence(
                    checks[Path(holding.file)], holding, _in_its_place(holding, strangers, is_a_pair)
                )
    return checks


def _add_answer(
    checks: dict[Path, OriginalsCheck],
    original: HashedOriginal,
    answer: VerificationResult,
    dropped: Collection[LossKind],
) -> None:
    named = [one for one in answer.stored_segments if _has_its_name(one, original)]
    for holding in (named or answer.stored_segments)[:1]:
        check, path = checks[Path(holding.file)], original.entry.path
        if may_be_deleted(answer.verdict, dropped):
            check.deletable.append(path)
        else:
            check.differences.append(f"{path} is not wholly kept. {reason_to_keep(answer.verdict, dropped)}")


def _by_base_name(entries: Iterable[FileEntry]) -> dict[str, list[FileEntry]]:
    found = defaultdict(list)
    for entry in entries:
        found[os.path.basename(entry.name)].append(entry)
    return found


def _in_its_place(
    holding: StoredSegment, strangers: dict[str, list[FileEntry]], is_a_pair: bool
) -> FileEntry | None:
    """Another file under the original's name. The folder given may lie deeper than its tree's top."""
    if is_a_pair:
        return next((one for own in strangers.values() for one in own), None)
    name = holding.segment.name
    return next(
        (one for one in strangers.get(os.path.basename(name), []) if f"/{name}".endswith(f"/{one.name}")),
        None,
    )


def _add_absence(check: OriginalsCheck, holding: StoredSegment, stranger: FileEntry | None) -> None:
    if stranger is None:
        check.absent.append(holding.segment.name)
    elif (
        text := f"{stranger.path} is not the file that was compressed, or has changed since."
    ) not in check.differences:
        check.differences.append(text)


def _has_its_name(holding: StoredSegment, original: HashedOriginal) -> bool:
    name = os.path.basename(original.entry.name)
    return os.path.basename(holding.segment.name) == name or Path(holding.file).stem in (name, stem_of(name))


def _is_vouched_for(original: HashedOriginal, holdings: list[StoredSegment]) -> bool:
    """In a plain mirror, a copy under another name is still to get a file of its own."""
    return any(
        one.segment.covers_copies or original.is_picture or _has_its_name(one, original) for one in holdings
    )


def _may_be_held(entry: FileEntry, catalogue: Catalogue) -> bool:
    return bool(catalogue.segments_with_size(entry.stamp.size))


def _withholding_what_is_needed(
    answers: dict[HashedOriginal, VerificationResult],
    entries: list[FileEntry],
    streams: StreamDependencies,
    dropped: Collection[LossKind],
) -> dict[HashedOriginal, VerificationResult]:
    """Return the answers, with a shortfall for each safe original that a file which is not safe may need."""
    safe = {original.entry for original, answer in answers.items() if may_be_deleted(answer.verdict, dropped)}
    needers = streams.dependents_by_path(entry for entry in entries if entry not in safe)
    withheld = {}
    for original, answer in answers.items():
        if original.entry in safe and (needer := needers.get(original.entry.path)):
            verdict = answer.verdict._replace(shortfalls=[Shortfall(dependency_reason(needer), None)])
            withheld[original] = answer._replace(verdict=verdict)
    return answers | withheld


def _entries(originals: Path, archive: Path, follow_links: bool) -> list[FileEntry]:
    """Return the files that may be originals: this one, or all in this tree."""
    if not originals.is_dir():
        return [stat_entry(str(originals), originals.name)]
    folders = list(walk_tree(originals, follow_links=follow_links, avoid=[archive]))
    if links := [link for folder in folders for link in folder.outside_links]:
        log.warning("%s", outside_links_note(links))
    return [
        entry._replace(path=entry.path.removeprefix("./"))
        for folder in folders
        for entry in folder.files
        if not has_lrat_suffix(entry.name)
    ]
