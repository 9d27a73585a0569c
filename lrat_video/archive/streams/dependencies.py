"""Find what each of a recorder's files needs of the others, so that it is decoded as a part of its stream.

A *segment* is one file of a stream. Many recorders cut between keyframes, or write the codec's parameter sets
only once. A segment then decodes in full only after its *lead-in*: the earlier packets from the last keyframe
on, or just the parameter sets. The lead-in comes from earlier files or from a *tail*, which is the last
packets of a segment, kept in the archive so that the segment can be deleted.

A *run* is all that a recorder writes between two restarts. A new run may use the old names and timestamps
again, so a segment that seems to come just before another may be the wrong one. A file is *listed* when it is
put on the list of originals that are safe to delete.

This module answers three questions:

* ``link_for``: what must be decoded before a recording, when the recording is stored or verified?
  ``lead_ins.py`` does the search.
* ``is_in_doubt``: was a lead-in found but refused, because it may not be the right one?
* ``dependents_by_path``: which originals must not be listed, because a recording may still need them?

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
from .interleaving import interleaved_neighbours
from .lead_ins import LeadInChoice, LeadInFinder
from .names import time_in
from .predecessors import possible_predecessors, predecessor, previous_across_gap
from .series import SeriesIndex, SeriesMember

# What recorders and uploaders add to a video's name while they write it.
_TEMPORARY_SUFFIX = re.compile(r"(\.(tmp|temp|part|partial|filepart)|_)$", re.IGNORECASE)
# A file with a temporary name is taken to be abandoned if it has not been written to for this many seconds.
_MAX_WRITING_PAUSE = 3600.0


class StreamDependencies:
    """Finds what each video in a recorder's folder needs of the other videos, and of the stored tails.

    ``entries`` are the recordings in the folder and its subfolders. ``other_files`` are the remaining files
    there, some of which may be videos under a temporary name. The attribute ``series`` is the index of all
    these videos and of the tails.
    """

    def __init__(
        self, entries: Iterable[FileEntry], catalogue: Catalogue, other_files: Iterable[FileEntry] = ()
    ) -> None:
        self._unfinished = _unfinished_videos(other_files)
        videos = [entry for entry in entries if has_clip_suffix(entry.name)]
        self.series = SeriesIndex([*videos, *self._unfinished], catalogue)
        self._finder = LeadInFinder(self.series)
        # The lead-in that was chosen for each recording that has been asked about, by the recording's path.
        self._choices: dict[str, LeadInChoice] = {}

    def link_for(self, entry: FileEntry) -> StreamLink:
        """Return a link that holds the recording's lead-in, if the recording needs one and one was found."""
        return StreamLink(self._choice_for(entry).lead_in)

    def is_in_doubt(self, entry: FileEntry) -> bool:
        """Whether a recording is decoded without earlier pictures, because the right ones are uncertain.

        A segment that fits before it may be of another run, a segment may be missing between the two, or the
        clock may have been set back.
        """
        return self._choice_for(entry).is_in_doubt

    def _choice_for(self, entry: FileEntry) -> LeadInChoice:
        if entry.path not in self._choices:
            self._choices[entry.path] = self._finder.find(SeriesMember.from_entry(entry))
        return self._choices[entry.path]

    def dependents_by_path(
        self, unlisted: Iterable[FileEntry], recent: Collection[str] = (), in_doubt: Collection[str] = ()
    ) -> dict[str, str]:
        """Return the files that must be kept because an unlisted file may need them.

        The result maps the path of each needed file to the path of one file that needs it. A video under a
        temporary name is never listed, so it counts as unlisted too, unless it is both abandoned and
        unreadable.

        Args:
            unlisted: The files that are not safe to delete.
            recent: The paths of the files that the recorder may still be writing.
            in_doubt: The paths of the files that are kept off the list because of ``is_in_doubt``.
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
        """Return the paths of all files that ``member`` may need, to be decoded or to confirm its lead-in."""
        start = self.series.stream_start(member)
        lacks_pictures = start.lacks_pictures if start else self._may_lack_pictures(member, is_being_written)
        # The chain is the earlier segments, back to the keyframe at which decoding must start.
        chain = self._finder.chain_before(member, bridges_gaps=True) if lacks_pictures else []
        needed = [*chain, self._finder.source_of_sets(member, chain)]
        if lacks_pictures:
            # Keep every segment that might be the one just before. Rivals are segments that all fit there,
            # and between which only the decoded pictures can decide.
            needed += possible_predecessors(self.series, member)
            needed += rivals_before(self.series, member)
        has_no_lead_in = lacks_pictures and (is_in_doubt or not predecessor(self.series, member))
        if has_no_lead_in and time_in(member.name) is not None:
            # The clock may have been set back. The real predecessor then has a later name than ``member``,
            # and is either the file that was written last before it, or one of the interleaved files.
            last_written = next(self.series.earlier_by_time(member), None)
            needed += [last_written, *interleaved_neighbours(self.series, member)]
        if is_in_doubt:
            # A lead-in is confirmed at the next keyframe, which may be in a later file. Keep the files up to
            # that keyframe, so that the lead-in can be judged again the next time the archive is updated.
            needed += self._finder.successors_needed_to_judge(member)
        return [other.path for other in needed if other and other.path]

    def _may_lack_pictures(self, unreadable: SeriesMember, is_being_written: bool) -> bool:
        """Guess whether a file whose packets cannot be read needs pictures from the segment before it.

        The guess goes by that earlier segment, which must be H.264 or HEVC. The answer is then yes if the
        unreadable file is still being written, if the earlier segment's format can be cut anywhere, or if the
        earlier segment needs a lead-in itself.
        """
        previous = predecessor(self.series, unreadable) or previous_across_gap(self.series, unreadable)
        start = previous and self.series.stream_start(previous)
        if not start or start.codec not in PASSTHROUGH_CODECS:
            return False
        return is_being_written or start.is_cuttable or start.needs_lead_in


def dependency_reason(dependent: str) -> str:
    """Return the reason for not listing an original that the recording at the path ``dependent`` may need."""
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
