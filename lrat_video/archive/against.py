"""``info --against``: which of the originals in a place these files hold, so that they can be deleted."""

import logging
import os
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from ..base.losses import Loss, Shortfall
from ..base.progress import Progress
from ..base.trees import Entry, entry_at, has_lrat_suffix, walk_tree
from ..jobs.executors import LocalExecutor
from .catalogue import Catalogue, Holding
from .database import Database
from .delegating import Crew
from .identity import Identity
from .judging import Answer, Judge, Question
from .memory import read_original
from .originals import Original, is_picture, outside_links_note, stem_of
from .rules import may_be_deleted, reason_to_keep
from .streams import Streams, why_needed

log = logging.getLogger(__name__)


@dataclass
class Check:
    """Of one file: the originals that are wholly kept, why others are not, and those not found."""

    kept: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)


def check_against(
    given: Path,
    files: list[Path],
    originals: Path,
    dropped: Collection[Loss],
    follow_links: bool,
    progress: Progress,
) -> dict[Path, Check]:
    """``files`` are those of ``given``. Nothing is taken from the archive's catalogue, or written to it."""
    root, checks = given if given.is_dir() else given.parent, defaultdict[Path, Check](Check)
    with closing(Database(None)) as database:
        catalogue = Catalogue(root, database)
        for file in files:
            catalogue.add(file)
        entries = _entries(originals, given, follow_links)
        read = [read_original(one) for one in entries if is_picture(one.name) or _may_be_held(one, catalogue)]
        found = [one for one in read if isinstance(one, Original)]
        identity = Identity(catalogue, found)
        found = [one for one in found if not originals.is_dir() or _is_vouched_for(one, identity.own(one))]
        streams = Streams(entries, catalogue, other_files=entries)
        judge = Judge(catalogue, identity, streams, Crew(LocalExecutor(None), root), progress)
        answers = dict(zip(found, judge.answer(list(map(Question, found))), strict=True))
        for original, answer in _withholding_what_is_needed(answers, entries, streams, dropped).items():
            _add_answer(checks, original, answer, dropped)
        known = {original.entry for original, answer in answers.items() if answer.holdings}
        strangers = _by_base_name(one for one in entries if one not in known)
        met = {(one.file, one.segment.first) for answer in answers.values() for one in answer.holdings}
        is_a_pair = not given.is_dir() and not originals.is_dir()
        for holding in (one for file in files for one in catalogue.in_file(str(file))):
            if (holding.file, holding.segment.first) not in met:
                _add_absence(
                    checks[Path(holding.file)], holding, _in_its_place(holding, strangers, is_a_pair)
                )
    return checks


def _add_answer(
    checks: dict[Path, Check], original: Original, answer: Answer, dropped: Collection[Loss]
) -> None:
    named = [one for one in answer.holdings if _has_its_name(one, original)]
    for holding in (named or answer.holdings)[:1]:
        check, path = checks[Path(holding.file)], original.entry.path
        if may_be_deleted(answer.verdict, dropped):
            check.kept.append(path)
        else:
            check.differences.append(f"{path} is not wholly kept. {reason_to_keep(answer.verdict, dropped)}")


def _by_base_name(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    found = defaultdict(list)
    for entry in entries:
        found[os.path.basename(entry.name)].append(entry)
    return found


def _in_its_place(holding: Holding, strangers: dict[str, list[Entry]], is_a_pair: bool) -> Entry | None:
    """Another file under the original's name. The folder given may lie deeper than its tree's top."""
    if is_a_pair:
        return next((one for own in strangers.values() for one in own), None)
    name = holding.segment.name
    return next(
        (one for one in strangers.get(os.path.basename(name), []) if f"/{name}".endswith(f"/{one.name}")),
        None,
    )


def _add_absence(check: Check, holding: Holding, stranger: Entry | None) -> None:
    if stranger is None:
        check.absent.append(holding.segment.name)
    elif (
        text := f"{stranger.path} is not the file that was compressed, or has changed since."
    ) not in check.differences:
        check.differences.append(text)


def _has_its_name(holding: Holding, original: Original) -> bool:
    name = os.path.basename(original.entry.name)
    return os.path.basename(holding.segment.name) == name or Path(holding.file).stem in (name, stem_of(name))


def _is_vouched_for(original: Original, holdings: list[Holding]) -> bool:
    """In a plain mirror, a copy under another name is still to get a file of its own."""
    return any(
        one.segment.covers_copies or original.is_picture or _has_its_name(one, original) for one in holdings
    )


def _may_be_held(entry: Entry, catalogue: Catalogue) -> bool:
    return bool(catalogue.with_size(entry.stamp.size))


def _withholding_what_is_needed(
    answers: dict[Original, Answer], entries: list[Entry], streams: Streams, dropped: Collection[Loss]
) -> dict[Original, Answer]:
    """Return the answers, with a shortfall for each safe original that a file which is not safe may need."""
    safe = {original.entry for original, answer in answers.items() if may_be_deleted(answer.verdict, dropped)}
    needers = streams.needers(entry for entry in entries if entry not in safe)
    withheld = {}
    for original, answer in answers.items():
        if original.entry in safe and (needer := needers.get(original.entry.path)):
            verdict = answer.verdict._replace(shortfalls=[Shortfall(why_needed(needer), None)])
            withheld[original] = answer._replace(verdict=verdict)
    return answers | withheld


def _entries(originals: Path, archive: Path, follow_links: bool) -> list[Entry]:
    """Return the files that may be originals: this one, or all in this tree."""
    if not originals.is_dir():
        return [entry_at(str(originals), originals.name)]
    folders = list(walk_tree(originals, follow_links=follow_links, avoid=[archive]))
    if links := [link for folder in folders for link in folder.outside_links]:
        log.warning("%s", outside_links_note(links))
    return [
        entry._replace(path=entry.path.removeprefix("./"))
        for folder in folders
        for entry in folder.files
        if not has_lrat_suffix(entry.name)
    ]
