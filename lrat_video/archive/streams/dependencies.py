"""What each of a recorder's files needs of the others, so that it is decoded as a part of its stream.

``media/continuity.py`` explains what a segment may need of those before it, and ``series.py`` finds those.
This module answers two questions: what to decode before a recording, and which originals must stay because
a recording may still need them. ``kept_tails.py`` decides what to store for a segment that is yet to come.
"""

import os
import re
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import islice, pairwise, starmap
from pathlib import Path

from ...base.errors import LratError, errors_naming_file
from ...base.h26x.packets import PASSTHROUGH_CODECS
from ...base.losses import LossKind
from ...base.walker import FileEntry, has_clip_suffix
from ...media.bitstream.continuity import LeadIn, StreamLink, StreamTail
from ...media.read.video import VideoReader
from ..catalogue.catalogue import Catalogue
from ..discover import starts_blank
from .series import SeriesIndex, SeriesMember

# A lead-in is not followed back through more segments than this.
_MAX_CHAIN = 1000
# So many frames are decoded to try a lead-in that only the names speak for.
_TRIAL_FRAMES = 3
# What recorders and uploaders add to a video's name while they write it.
_TEMPORARY_SUFFIX = re.compile(r"(\.(tmp|temp|part|partial|filepart)|_)$", re.IGNORECASE)
# A file with such a name is taken to be abandoned after these seconds.
_MAX_WRITING_PAUSE = 3600.0


class StreamDependencies:
    """The videos of one tree, and the tails in its archive.

    ``other_files`` are the tree's files that are no recordings. Some may be videos under a temporary name.
    """

    def __init__(
        self, entries: Iterable[FileEntry], catalogue: Catalogue, other_files: Iterable[FileEntry] = ()
    ) -> None:
        self._unfinished = _unfinished_videos(other_files)
        videos = [entry for entry in entries if has_clip_suffix(entry.name)]
        self.series = SeriesIndex([*videos, *self._unfinished], catalogue)
        self._links: dict[str, StreamLink] = {}
        self._set_sources: dict[SeriesMember, SeriesMember | None] = {}

    # What to decode first

    def link_for(self, entry: FileEntry) -> StreamLink:
        """Return a link with what to decode before this recording, if it needs anything that is at hand."""
        if entry.path not in self._links:
            self._links[entry.path] = StreamLink(self._find_lead_in(SeriesMember.from_entry(entry)))
        return self._links[entry.path]

    def _find_lead_in(self, member: SeriesMember) -> LeadIn | None:
        """Return the segments back to the last keyframe, or failing that the parameter sets alone."""
        start = self.series.stream_start(member)
        if start is None or not start.needs_lead_in:
            return None
        chain = self._chain_before(member) if start.lacks_pictures else []
        ends = [self.series.stream_end(other) for other in chain]
        has_keyframe = any(end and end.has_keyframe for end in ends)
        if has_keyframe and all(end and end.codec == start.codec for end in ends):
            lead_in = self._lead_in_of(member, chain, start.codec)
            if self._is_confirmed(lead_in, [*chain, member]):
                return lead_in
        lead_in = self._lead_in_of(member, [], start.codec)
        return lead_in if lead_in.tail.sets else None

    def _is_confirmed(self, lead_in: LeadIn, segments: list[SeriesMember]) -> bool:
        """Whether these segments are one stream: their timestamps run on, or the last decodes cleanly.

        Only the decoders of H.264 and HEVC notice a wrong reference, so for others the clocks must agree too.
        """
        joins = list(pairwise(segments))
        if all(starmap(self.series.timestamps_are_contiguous, joins)):
            return True
        is_plausible = lead_in.tail.codec in PASSTHROUGH_CODECS or all(
            starmap(self.series.clocks_are_contiguous, joins)
        )
        return is_plausible and _decodes_cleanly(segments[-1].path, lead_in)

    def _lead_in_of(self, member: SeriesMember, chain: list[SeriesMember], codec: str) -> LeadIn:
        files = tuple(os.path.abspath(other.path) for other in chain if other.path)
        if chain and chain[0].stored_segment and (stored := self.series.stored_tail(chain[0].stored_segment)):
            return LeadIn(stored.tail, files)
        source = self._source_of_sets(member, chain)
        end = source and self.series.stream_end(source)
        return LeadIn(StreamTail(codec, end.sets if end and end.codec == codec else ()), files)

    def _chain_before(self, member: SeriesMember, bridges_holes: bool = False) -> list[SeriesMember]:
        """Return the unbroken run of segments before this one, from the last keyframe on, oldest first.

        With ``bridges_holes``, it goes on past segments that are missing, as those may yet turn up.
        """
        chain: list[SeriesMember] = []
        current = member
        while len(chain) < _MAX_CHAIN:
            previous = self.series.predecessor(current)
            if previous is None and bridges_holes:
                previous = self.series.previous_across_gap(current)
            if previous is None or previous == member or previous in chain:
                break
            chain.append(previous)
            end = self.series.stream_end(previous)
            if end and end.is_self_contained:
                break
            current = previous
        return chain[::-1]

    def _source_of_sets(self, member: SeriesMember, chain: list[SeriesMember]) -> SeriesMember | None:
        """Return the nearest earlier segment with parameter sets, if the first one decoded has none."""
        first = chain[0] if chain else member
        start = self.series.stream_start(first)
        if not start or not start.lacks_sets:
            return None
        if start.lacks_pictures and (end := self.series.stream_end(first)) and end.sets:
            return None  # They come with its keyframe.

        # Every segment on the way has the same source, so a long series is walked only once.
        passed: list[SeriesMember] = []
        current: SeriesMember | None = first
        while current and current not in self._set_sources and current not in passed[-_MAX_CHAIN:]:
            passed.append(current)
            current = next(self.series.earlier_by_name(current), None)
            if current and (end := self.series.stream_end(current)) and end.sets:
                self._set_sources |= dict.fromkeys(passed, current)
                return current
        source = self._set_sources.get(current) if current else None
        self._set_sources |= dict.fromkeys(passed, source)
        return source or next(iter(self.series.tails_near(first)), None)

    # Which originals must stay

    def dependents_by_path(
        self, unlisted: Iterable[FileEntry], recent: Collection[str] = ()
    ) -> dict[str, str]:
        """Return the path of each file that one of these may need, with the path of one that needs it.

        ``recent`` has the paths of those that may still be written to. A video under a temporary name is
        never listed, so it counts too, unless it is abandoned and cannot be read.
        """
        now = time.time()
        being_written = {
            entry.path for entry in self._unfinished if entry.stamp.age(now) < _MAX_WRITING_PAUSE
        }
        being_written.update(recent)
        needers: dict[str, str] = {}
        unfinished = [
            entry
            for entry in self._unfinished
            if entry.path in being_written or self.series.stream_start(SeriesMember.from_entry(entry))
        ]
        for entry in (*unlisted, *unfinished):
            is_being_written = entry.path in being_written
            if has_clip_suffix(entry.name) and (is_being_written or not starts_blank(entry.path)):
                needers |= dict.fromkeys(
                    self._needed_by(SeriesMember.from_entry(entry), is_being_written), entry.path
                )
        return needers

    def _needed_by(self, member: SeriesMember, is_being_written: bool) -> list[str]:
        """Return the paths of the files that this recording may need. In doubt, it needs them."""
        start = self.series.stream_start(member)
        lacks_pictures = start.lacks_pictures if start else self._may_lack_pictures(member, is_being_written)
        chain = self._chain_before(member, bridges_holes=True) if lacks_pictures else []
        rivals = self.series.possible_predecessors(member) if lacks_pictures else []
        needed = [*chain, *rivals, self._source_of_sets(member, chain)]
        return [other.path for other in needed if other and other.path]

    def _may_lack_pictures(self, unreadable: SeriesMember, is_being_written: bool) -> bool:
        """Whether a file whose packets cannot be seen may need the one before it, to judge by that one."""
        previous = self.series.predecessor(unreadable) or self.series.previous_across_gap(unreadable)
        start = previous and self.series.stream_start(previous)
        if not start or start.codec not in PASSTHROUGH_CODECS:
            return False
        return is_being_written or start.is_cuttable or start.needs_lead_in


def dependency_reason(needer: str) -> str:
    """Return the reason for not listing an original that this recording may need."""
    return f"{needer} may need it in order to be decoded, and is not safe to delete yet."


def _unfinished_videos(files: Iterable[FileEntry]) -> list[FileEntry]:
    """Return the videos that have a temporary name, each under the name that it will get."""
    renamed = (
        entry._replace(name=entry.name[: suffix.start()])
        for entry in files
        if (suffix := _TEMPORARY_SUFFIX.search(entry.name))
    )
    return [entry for entry in renamed if has_clip_suffix(entry.name)]


def _decodes_cleanly(path: str, lead_in: LeadIn) -> bool:
    """Whether a recording's first frames decode after this lead-in with no sign of damage."""
    losses: list[LossKind | None] = []
    with suppress(LratError), errors_naming_file(path):
        reader = VideoReader(Path(path), whole=True, hidden=True, link=StreamLink(lead_in))
        frames = list(islice(reader.read(0, lambda text, loss: losses.append(loss)), _TRIAL_FRAMES))
        return bool(frames) and not reader.damaged_frames and LossKind.DAMAGE not in losses
    return False
