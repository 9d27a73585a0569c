"""The inputs of ``compress``, known by their contents, and which files of its folder hold them."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ..base.content import Content
from ..base.errors import InputError, LratError, unreadable_input
from ..base.trees import entry_at
from ..codec.container.reader import Container
from ..jobs.request import Request
from ..media.inputs import Pictures, open_reader
from .catalogue import Catalogue, Holding
from .identity import Identity, is_thumbnail_of_a_stored_video
from .memory import read_original
from .originals import Original, content_together, has_time_in_its_name
from .planning import target_for
from .storing import Clip
from .streams import Streams


class Input(NamedTuple):
    """A clip and its files: one, or a folder's pictures."""

    clip: Clip
    originals: list[Original]

    @classmethod
    def read(cls, clip: Clip) -> "Input":
        try:
            files = [] if os.path.isfile(clip.path) else open_reader(clip.path).files
        except OSError as error:
            raise unreadable_input(clip.path, error) from error
        entries = [entry_at(str(path), f"{clip.name}/{path.name}") for path in files]
        originals = []
        for found in map(read_original, entries or [entry_at(clip.path, clip.name)]):
            if not isinstance(found, Original):
                raise InputError(found.error)
            originals.append(found)
        return cls(clip, originals)

    @property
    def is_folder(self) -> bool:
        return self.originals[0].entry.name != self.clip.name

    @property
    def content(self) -> Content:
        return content_together(self.originals) if self.is_folder else self.originals[0].content

    def only(self, originals: list[Original]) -> "Input":
        if originals == self.originals:
            return self
        pictures = Pictures(self.clip.path, [Path(one.entry.path) for one in originals])
        return Input(self.clip._replace(given=pictures), originals)

    def to_be_joined(self, catalogue: Catalogue) -> "list[Input]":
        """Snapshots have times of their own, so each is a clip."""
        if not self.is_folder:
            return [self]
        stills = [one for one in self.originals if not is_thumbnail_of_a_stored_video(one.entry, catalogue)]
        if not all(has_time_in_its_name(one.entry.name) for one in stills):
            return [self.only(stills)]
        return [
            Input(Clip(one.entry.path, one.entry.name, target_for(one.entry.name), self.clip.above), [one])
            for one in stills
        ]


class Whereabouts:
    """A mirror wants each input whole, under its own name. With ``stores_once``, any holding will do."""

    def __init__(
        self, catalogue: Catalogue, identity: Identity, streams: Streams, request: Request, remakes: bool
    ) -> None:
        self.catalogue, self.identity, self.request, self.remakes = catalogue, identity, request, remakes
        self.streams = streams
        self._is_intact: dict[str, bool] = {}

    def of(self, given: Input) -> list[tuple[Holding | None, Input]]:
        """Each part of the input, and where it is stored, if anywhere."""
        if not self.request.stores_once or self.request.is_excerpt:
            return [(self._as_a_whole(given), given)]
        holdings: dict[str | None, Holding | None] = {}
        parts: dict[str | None, list[Original]] = defaultdict(list)
        for original in given.originals:
            own = (one for one in self.identity.own(original) if self._is_surely_all(one, given))
            holding = next(filter(self._is_whole, own), None)
            holdings.setdefault(holding.file if holding else None, holding)
            parts[holding.file if holding else None].append(original)
        return [(holdings[file], given.only(originals)) for file, originals in parts.items()]

    def _is_surely_all(self, holding: Holding, given: Input) -> bool:
        """Whether a holding has all of the input's frames. If that is not sure, the two must be compared.

        Formats 1 and 2 do not say if only some frames were asked for.
        """
        segment = holding.segment
        if segment.is_damaged and self.streams.link(given.originals[0].entry).has_pictures:
            return False  # Its start may have been missing only for want of that lead-in.
        is_known = (
            bool(segment.content.digest) or segment.covers_copies or holding.settings == self.request.checksum
        )
        return segment.is_entire and (is_known or given.is_folder or self.remakes)

    def _as_a_whole(self, given: Input) -> Holding | None:
        target, found = (
            str(self.catalogue.root / given.clip.target),
            self.catalogue.with_content(given.content),
        )
        named = [one for one in found if one.segment.name == given.clip.name or one.file == target]
        alike = [one for one in named if one.settings == self.request.checksum]
        others = [one for one in named if not self.request.stores_once and one.segment.since is None]
        return next(filter(self._is_whole, alike + others), None)

    def _is_whole(self, holding: Holding) -> bool:
        """By every checksum in its file."""
        if holding.file not in self._is_intact:
            try:
                self._is_intact[holding.file] = not Container(Path(holding.file), salvage=True).is_damaged
            except LratError:
                self._is_intact[holding.file] = False
        return self._is_intact[holding.file]
