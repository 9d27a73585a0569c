"""Find what each of a recorder's files needs of the others, so that it is decoded as a part of its stream.

A *segment* is one file of a stream. Many recorders cut between keyframes, or write the codec's parameter sets
only once. A segment then decodes whole only after its *lead-in*: the packets before it from the last keyframe
on, or just the parameter sets. They may be in a *tail*, which is the end of a deleted segment that the
archive has kept.

This module answers three questions:

* ``link_for``: what to decode before a recording, when it is stored or verified (``lead_ins.py``).
* ``is_in_doubt``: whether a lead-in was at hand, and was not taken as it may be from before a restart.
* ``dependents_by_path``: which originals must not be listed for deletion, as a recording may still need them.

``kept_tails.py`` decides what to store for a segment that is yet to come.
"""

import re
import time
from collections.abc import Collection, Iterable

from ...base.h26x.packets import PASSTHROUGH_CODECS
from ...base.walker import FileEntry, has_clip_suffix
from ...media.bitstream.continuity import StreamLink
from ..catalogue.catalogue import Catalogue
from ..discover import starts_blank
from .contiguity import rivals_before
from .lead_ins import LeadInChoice, LeadInFinder
from .predecessors import possible_predecessors, predecessor, previous_across_gap
from .series import SeriesIndex, SeriesMember

# What recorders and uploaders add to a video's name while they write it.
_TEMPORARY_SUFFIX = re.compile(r"(\.(tmp|temp|part|partial|filepart)|_)$", re.IGNORECASE)
# A file with such a name is taken to be abandoned if it has not been written to for this many seconds.
_MAX_WRITING_PAUSE = 3600.0


class StreamDependencies:
    """Finds what each video of a tree needs of the other videos, and of the tails that the archive keeps.

    ``entries`` are the tree's recordings. ``other_files`` are its files that are no recordings, of which
    some may be videos under a temporary name. ``series`` tells which segment comes before which.
    """

    def __init__(
        self, entries: Iterable[FileEntry], catalogue: Catalogue, other_files: Iterable[FileEntry] = ()
    ) -> None:
        self._unfinished = _unfinished_videos(other_files)
        videos = [entry for entry in entries if has_clip_suffix(entry.name)]
        self.series = SeriesIndex([*videos, *self._unfinished], catalogue)
        self._finder = LeadInFinder(self.series)
        # What has been found for each recording that was asked about, by its path.
        self._choices: dict[str, LeadInChoice] = {}

    def link_for(self, entry: FileEntry) -> StreamLink:
        """Return a link with what to decode before this recording, if it needs anything that is at hand."""
        return StreamLink(self._choice_for(entry).lead_in)

    def is_in_doubt(self, entry: FileEntry) -> bool:
        """Whether a recording is decoded without the segment before it, as that may be of another run."""
        return self._choice_for(entry).is_in_doubt

    def _choice_for(self, entry: FileEntry) -> LeadInChoice:
        if entry.path not in self._choices:
            self._choices[entry.path] = self._finder.find(SeriesMember.from_entry(entry))
        return self._choices[entry.path]

    def dependents_by_path(
        self, unlisted: Iterable[FileEntry], recent: Collection[str] = (), in_doubt: Collection[str] = ()
    ) -> dict[str, str]:
        """Map the path of each file that an unlisted one may need to the path of one that needs it.

        ``unlisted`` are the files that are not safe to delete, and ``recent`` has the paths of those that
        may still be written to, and ``in_doubt`` those that are withheld because of ``is_in_doubt``. A video
        under a temporary name is never listed, so it counts too, unless it is abandoned and cannot be read.
        """
        now = time.time()
        being_written = {
            entry.path for entry in self._unfinished if entry.stamp.age(now) < _MAX_WRITING_PAUSE
        }
        being_written.update(recent)
        unfinished = [
            entry
            for entry in self._unfinished
            if entry.path in being_written or self.series.stream_start(SeriesMember.from_entry(entry))
        ]

        dependents: dict[str, str] = {}
        for entry in (*unlisted, *unfinished):
            is_being_written = entry.path in being_written
            if has_clip_suffix(entry.name) and (is_being_written or not starts_blank(entry.path)):
                member = SeriesMember.from_entry(entry)
                for needed_path in self._needed_by(member, is_being_written, entry.path in in_doubt):
                    dependents[needed_path] = entry.path
        return dependents

    def _needed_by(self, member: SeriesMember, is_being_written: bool, is_in_doubt: bool) -> list[str]:
        """Return the paths of all files that this recording may need, to be decoded or judged."""
        start = self.series.stream_start(member)
        lacks_pictures = start.lacks_pictures if start else self._may_lack_pictures(member, is_being_written)
        chain = self._finder.chain_before(member, bridges_gaps=True) if lacks_pictures else []
        needed = [*chain, self._finder.source_of_sets(member, chain)]
        if lacks_pictures:
            needed += [*possible_predecessors(self.series, member), *rivals_before(self.series, member)]
        if is_in_doubt:
            # Without the next keyframe, a later run could not judge its lead-in again.
            needed += self._finder.successors_needed_to_judge(member)
        return [other.path for other in needed if other and other.path]

    def _may_lack_pictures(self, unreadable: SeriesMember, is_being_written: bool) -> bool:
        """Whether a file whose packets cannot be seen may need the one before it, to judge by that one."""
        previous = predecessor(self.series, unreadable) or previous_across_gap(self.series, unreadable)
        start = previous and self.series.stream_start(previous)
        if not start or start.codec not in PASSTHROUGH_CODECS:
            return False
        return is_being_written or start.is_cuttable or start.needs_lead_in


def dependency_reason(dependent: str) -> str:
    """Return the reason for not listing an original that the recording at this path may need."""
    return f"{dependent} may need it in order to be decoded, and is not safe to delete yet."


def _unfinished_videos(files: Iterable[FileEntry]) -> list[FileEntry]:
    """Return the videos that have a temporary name, each under the name that it will get."""
    videos = []
    for entry in files:
        suffix = _TEMPORARY_SUFFIX.search(entry.name)
        if suffix:
            final_name = entry.name[: suffix.start()]
            if has_clip_suffix(final_name):
                videos.append(entry._replace(name=final_name))
    return videos
