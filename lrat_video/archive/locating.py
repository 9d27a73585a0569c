"""Give new recordings their cameras and times, and tell of any doubts."""

import datetime as dt
import logging
from collections import defaultdict
from collections.abc import Collection, Sequence

from ..base.errors import InputError, first_and_more
from ..base.trees import FileEntry
from ..recorders.cases import NamingRules
from ..recorders.names import match_path
from ..recorders.placing import attribute_recordings
from ..recorders.records import Attribution, Doubt, FileMetadata
from .catalogue import Catalogue
from .originals import is_picture
from .planning import OpenedClip, PlacedClip

_EARLIER = 2000
"""So many stored recordings are looked at too, so that a camera keeps its name on a night with few files."""

log = logging.getLogger(__name__)


class CameraTimeResolver:
    """``usual_camera`` names one that no path names. Doubts that ``do_not_matter`` are dropped."""

    def __init__(
        self,
        rules: NamingRules,
        catalogue: Catalogue,
        usual_camera: str,
        do_not_matter: Collection[Doubt] = (),
    ) -> None:
        self.rules, self.catalogue, self.default_camera = rules, catalogue, usual_camera
        self._do_not_matter, self.notes = do_not_matter, list[str]()

    def check_names_pattern(self, names: Sequence[str]) -> None:
        """A slip in ``--names`` must not end in a night's worth of guesses."""
        if not (pattern := self.rules.pattern) or not names:
            return
        known = [*names, *(one.name for one in self.catalogue.latest_recordings(_EARLIER))]
        if not any(match_path(pattern, name, dt.date.today()) for name in known):
            raise InputError(f"No path matches --names {pattern.text}; write it to fit such as {names[0]}.")

    def place_clips(self, opened: list[OpenedClip]) -> list[PlacedClip]:
        found = list(map(PlacedClip, opened, self._place([one.metadata for one in opened])))
        doubted = defaultdict(list)
        for one in found:
            for doubt in one.placing.doubts:
                doubted[doubt].append(one.clip.path)
        for doubt, paths in doubted.items():
            self.warn(f"{first_and_more(paths)}: {doubt}")
        return found

    def warn(self, text: str) -> None:
        """Warn the user, and keep the text for the result."""
        self.notes.append(text)
        log.warning("%s", text)

    def place_unopened(self, entries: list[FileEntry]) -> list[Attribution]:
        """As far as their paths and modification times tell."""
        return self._place(
            [FileMetadata(one.name, one.modified_seconds, is_picture=is_picture(one.name)) for one in entries]
        )

    def _place(self, sightings: list[FileMetadata]) -> list[Attribution]:
        if not sightings:
            return []
        names = {one.name for one in sightings}
        earlier = [one for one in self.catalogue.latest_recordings(_EARLIER) if one.name not in names]
        return [
            one._replace(doubts=tuple(doubt for doubt in one.doubts if doubt not in self._do_not_matter))
            for one in attribute_recordings(sightings, self.rules, earlier, self.default_camera)
        ]
