"""``info --against``: which of the originals in a place these files hold, so that they can be deleted."""

import os
from collections import defaultdict
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from ..base.losses import Loss
from ..base.progress import Progress
from ..jobs.executors import LocalExecutor
from .catalogue import Catalogue, Holding
from .database import Database
from .delegating import Crew
from .identity import Identity
from .judging import Judge, Question
from .memory import read_original
from .originals import Original, is_lrat, is_picture, stem_of
from .rules import may_be_deleted, reason_to_keep
from .scanning import Entry, entry_at, folders_under


@dataclass
class Check:
    """Of one file: the originals that are wholly kept, and why others are not."""

    kept: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)


def check_against(
    given: Path, files: list[Path], originals: Path, dropped: Collection[Loss], progress: Progress
) -> dict[Path, Check]:
    """``files`` are those of ``given``. Nothing is taken from the archive's catalogue, or written to it."""
    root, checks = given if given.is_dir() else given.parent, defaultdict[Path, Check](Check)
    with closing(Database(None)) as database:
        catalogue = Catalogue(root, database)
        for file in files:
            catalogue.add(file)
        entries = _entries(originals, given)
        read = [read_original(one) for one in entries if is_picture(one.name) or _may_be_held(one, catalogue)]
        found = [one for one in read if isinstance(one, Original)]
        identity = Identity(catalogue, found)
        found = [one for one in found if not originals.is_dir() or _is_vouched_for(one, identity.own(one))]
        judge = Judge(catalogue, identity, Crew(LocalExecutor(None), root), progress)
        answers = dict(zip(found, judge.answer(list(map(Question, found))), strict=True))
        for original, (holdings, verdict) in answers.items():
            path, files_named = original.entry.path, [one for one in holdings if _has_its_name(one, original)]
            for holding in (files_named or holdings)[:1]:
                if may_be_deleted(verdict, dropped):
                    checks[Path(holding.file)].kept.append(path)
                else:
                    text = f"{path} is not wholly kept. {reason_to_keep(verdict, dropped)}"
                    checks[Path(holding.file)].differences.append(text)
        known = {original.entry for original, answer in answers.items() if answer.holdings}
        is_a_pair = not given.is_dir() and not originals.is_dir()
        for entry in (one for one in entries if one not in known):
            for holding in (catalogue.in_file(str(given)) if is_a_pair else catalogue.with_name(entry.name))[
                :1
            ]:
                text = f"{entry.path} is not the file that was compressed, or has changed since."
                checks[Path(holding.file)].differences.append(text)
    return checks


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


def _entries(originals: Path, archive: Path) -> list[Entry]:
    if not originals.is_dir():
        return [entry_at(str(originals), originals.name)]
    folders = folders_under(str(originals), [os.path.realpath(archive)])
    return [
        one._replace(path=one.path.removeprefix("./"))
        for folder in folders
        for one in folder.files
        if not is_lrat(one.name)
    ]
