"""Decide how much of each segment's end to store, in case the next segment arrives after it is deleted.

A *segment* is one file of a recorder's stream. Its *tail* is the packets of its last group of pictures (GOP),
and the codec's parameter sets. If the recorder cuts between keyframes, a segment decodes in full only after
the tail of the segment before. What is decoded first in that way is the later segment's *lead-in*.

For example, seg7.ts is archived and deleted tonight, and seg8.ts arrives tomorrow and starts in the middle of
a GOP. The first frames of seg8.ts can be decoded only if the archive has kept the tail of seg7.ts. A tail
takes as many bytes in the archive as it did in the original, so it is kept only where it may be needed.

A *group* is the clips that go into one .lrat file. ``series`` is the ``SeriesIndex`` that knows all segments,
and a *member* is its record of one segment.

``assign_kept_tails`` is called between ``plan.group_into_files`` and ``store.py``.
``media/bitstream/continuity.py`` reads tails, and ``jobs/stream_tails.py`` stores them.
"""

import os
from itertools import zip_longest
from pathlib import Path

from ...media.bitstream.continuity import TailRetention
from ...media.read.playlists import is_continued_in_playlist
from ..store import ClipToStore
from .names import is_first_hls_name
from .predecessors import predecessor, previous_across_gap
from .series import SeriesIndex, SeriesMember

# Up to this many segments in a row may start at keyframes by chance. If more do, their recorder is taken to
# cut only at keyframes.
_MAX_KEYFRAME_STARTS_BY_CHANCE = 3


def assign_kept_tails(groups: list[list[ClipToStore]], series: SeriesIndex) -> list[list[ClipToStore]]:
    """Return the groups with each clip's ``link.kept_tail`` set to how much of the clip's tail to store."""
    # The last file of a clip's lead-in is the segment just before that clip.
    lead_ins = (clip.link.lead_in for group in groups for clip in group)
    continued_paths = {lead_in.files[-1] for lead_in in lead_ins if lead_in and lead_in.files}
    return [
        [
            clip._replace(link=clip.link._replace(kept_tail=tail))
            for clip, tail in zip(group, _tails_of(group, continued_paths, series), strict=True)
        ]
        for group in groups
    ]


def _tails_of(
    group: list[ClipToStore], continued_paths: set[str], series: SeriesIndex
) -> list[TailRetention]:
    """Return how much of its tail to keep for each clip of a group.

    ``continued_paths`` has the absolute paths of the files whose next segment is being stored now. No segment
    that arrives later can need the pictures of those files.
    """
    members = [member for clip in group if (member := series.member_at(clip.path))]
    # Only readable videos have tails. A clip that is made of picture files is not a member of any series.
    if len(members) < len(group) or not series.stream_start(members[-1]):
        return [TailRetention.NOTHING] * len(group)

    # A lead-in with pictures shows that this recorder cuts between keyframes.
    is_cut_anywhere = any(clip.link.has_pictures for clip in group)

    # A few segments that all start at keyframes do not prove that the recorder always cuts there.
    are_too_few = len(group) <= _MAX_KEYFRAME_STARTS_BY_CHANCE
    # The group's last clip need not be the newest, because the times in names go back an hour in autumn.
    newest = max(reversed(members), key=lambda member: member.modified)

    tails = []
    for member, following in zip_longest(members, members[1:]):
        may_end_the_stream = following is None or member == newest
        if os.path.abspath(member.path) in continued_paths:
            needs_pictures = False
        elif is_cut_anywhere:
            needs_pictures = may_end_the_stream or _has_hole_between(member, following, series)
        else:
            is_undecided = are_too_few and may_end_the_stream and series.is_newest(member)
            needs_pictures = is_undecided and ends_inside_a_gop(member, series)

        if needs_pictures:
            tails.append(TailRetention.PICTURES)
        elif may_end_the_stream:
            tails.append(_precaution_for(member, members, series))
        else:
            tails.append(TailRetention.NOTHING)
    return tails


def _precaution_for(last: SeriesMember, members: list[SeriesMember], series: SeriesIndex) -> TailRetention:
    """Return how much to keep of a group's last or newest segment, if nothing shows a need for its pictures.

    The pictures are kept anyway, provided that they are small, if the segment is the newest of its stream and
    its format can be cut anywhere. Otherwise the parameter sets are kept if the next segment may lack them:
    that is, if the stream is raw, or if some segment of the group lacks them.
    """
    start = series.stream_start(last)
    if not start:
        return TailRetention.NOTHING
    if start.is_cuttable and series.is_newest(last):
        return TailRetention.PICTURES_IF_SMALL
    some_lack_sets = any(other and other.lacks_sets for other in map(series.stream_start, members))
    return TailRetention.PARAMETER_SETS if start.is_raw or some_lack_sets else TailRetention.NOTHING


def _has_hole_between(member: SeriesMember, following: SeriesMember, series: SeriesIndex) -> bool:
    """Whether segments seem to be missing between ``member`` and ``following``, and so may yet turn up.

    A long gap after which the stream resumes at a keyframe is not a hole. Such a gap is taken for a pause of
    the recorder, as between two bursts of motion.
    """
    if predecessor(series, following) == member:
        return False
    # The stream may resume before ``following``, in a file that is in no group because none of it decodes.
    start = series.stream_start(next(series.later_by_name(member), following))
    is_short_gap = previous_across_gap(series, following) == member
    return is_short_gap or (start is not None and start.lacks_pictures)


def ends_inside_a_gop(member: SeriesMember, series: SeriesIndex) -> bool:
    """Whether ``member`` seems to have been cut off in the middle of a GOP, which the next segment continues.

    That takes a stream that may be cut between keyframes, and usually a last GOP that is shorter than others.
    """
    start = series.stream_start(member)
    end = series.stream_end(member)
    if not start or not end:
        return False

    previous = predecessor(series, member)
    previous_end = previous and series.stream_end(previous)
    if not previous or not previous_end:
        # A lone segment counts as a stream only if its name or a playlist announces more.
        is_in_a_stream = is_first_hls_name(member.name) or is_continued_in_playlist(Path(member.path))
        ends_with_a_whole_gop = 0 < end.longest_gop_length <= end.last_gop_length
        return start.is_cuttable and is_in_a_stream and not ends_with_a_whole_gop

    previous_start = series.stream_start(previous)
    if previous_start and previous_start.lacks_pictures:
        # The recorder does cut between keyframes, and ``member`` started at a keyframe only by chance.
        return True
    follows_stored_pictures = previous.stored_segment is not None and previous_end.has_keyframe
    # If ``previous`` ended with a short GOP and ``member`` still starts at a keyframe, then the recorder
    # begins a new GOP at every cut.
    restarts_gop_at_cuts = previous_end.last_gop_length < previous_end.longest_gop_length
    usual_length = max(end.longest_gop_length, previous_end.last_gop_length)
    may_be_cut_anywhere = (start.is_cuttable or follows_stored_pictures) and not restarts_gop_at_cuts
    return may_be_cut_anywhere and end.last_gop_length < usual_length
