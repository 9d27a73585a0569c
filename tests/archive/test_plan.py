"""How clips that are built by hand are grouped and named. docs/archives.md gives the expected values."""

from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import pytest

from lrat_video import InputError
from lrat_video.archive.plan import (
    CameraTimeResolver,
    OpenedClip,
    OutputPathAllocator,
    PlacedClip,
    group_into_files,
    lrat_name_for,
    without_smaller_copies,
)
from lrat_video.archive.rules import Coverage, Verdict
from lrat_video.archive.store import ClipToStore
from lrat_video.base.clip import ClipFormat, SideTrack
from lrat_video.base.times import StartTime, fixed_zone
from lrat_video.media.read.joined import JoinKey
from lrat_video.recorders.analysis import NamingRules
from lrat_video.recorders.records import Attribution, Doubt, EarlierRecording, FileMetadata
from tests.tables import table

HOUR = 3600
# 2024-05-06 at 12:00 UTC.
NOON = 1_714_996_800
UTC = fixed_zone(0)
SILENT = JoinKey(ClipFormat(64, 48, False, Fraction(1)), ())
LARGER = JoinKey(ClipFormat(128, 96, False, Fraction(1)), ())
WITH_SOUND = JoinKey(SILENT.clip, (SideTrack(True, "aac", Fraction(1, 8000)),))
# A numbered file whose time was lost in copying.
COPIED = {"source": "modification time", "doubts": (Doubt.COPIED,), "is_numbered": True}


def opened(
    name, seconds=60.0, join_format=SILENT, is_picture=False, first_frame="", size=1000, modified=NOON
):
    """Return an opened clip with no file behind it. ``first_frame`` is the hash of its first frame."""
    metadata = FileMetadata(
        name, modified, duration=seconds, is_picture=is_picture, first_frame_hash=first_frame
    )
    return OpenedClip(
        ClipToStore(name, name, lrat_name_for(name)), join_format, metadata, seconds, is_picture, size
    )


def clip(name, start, *, source="path", camera="gate", zone=UTC, **fields):
    """Return a clip that starts so many seconds after noon, and by default lasts a minute.

    The other fields are those of ``Attribution``, or the arguments of ``opened``.
    """
    attribution = {key: fields.pop(key) for key in list(fields) if key in Attribution._fields}
    return PlacedClip(
        opened(name, **fields), Attribution(camera, StartTime(NOON + start, source), zone, **attribution)
    )


def picture(name, start, **fields):
    """Return a still picture that was taken so many seconds after noon."""
    return clip(name, start, seconds=0.0, is_picture=True, **fields)


def names_in(groups):
    """Return each group as its clips' names, written together: a file of clips a and b is "ab"."""
    return ["".join(member.name for member in group) for group in groups]


@table(
    "clips, expected",
    {
        "consecutive segments": ([clip("a", 0), clip("b", 60), clip("c", 120)], ["abc"]),
        "they go by their times": ([clip("a", 60), clip("b", 0)], ["ba"]),
        "a gap is kept inside the file": ([clip("a", 0), clip("b", 1800)], ["ab"]),
        "up to an hour": ([clip("a", 0), clip("b", 3540), clip("c", 3600), clip("d", 3660)], ["ab", "cd"]),
        "two cameras": ([clip("a", 0), clip("b", 60, camera="yard"), clip("c", 120)], ["ac", "b"]),
        "a word such as motion differs": ([clip("a", 0), clip("b", 60, ignored_words="motion")], ["a", "b"]),
        "an unset clock starts again": ([clip("a", 0), clip("b", 60, boot=1)], ["a", "b"]),
        "the picture changes its kind": ([clip("a", 0), clip("b", 60, join_format=LARGER)], ["a", "b"]),
        "the sound changes its kind": ([clip("a", 0), clip("b", 60, join_format=WITH_SOUND)], ["a", "b"]),
        "the zone differs": ([clip("a", 0), clip("b", 60, zone=fixed_zone(HOUR))], ["a", "b"]),
        "an overlap of 1.5 s is pushed on": ([clip("a", 0), clip("b", 58.5)], ["ab"]),
        "a longer overlap starts a file": ([clip("a", 0), clip("b", 58), clip("c", 118)], ["a", "bc"]),
        "pushes do not add up to more": ([clip("a", 0), clip("b", 59), clip("c", 118)], ["ab", "c"]),
        "a time is in doubt": (
            [clip("a", 0), clip("b", 60, doubts=(Doubt.REPEATED_HOUR,)), clip("c", 120)],
            ["ac", "b"],
        ),
        "a path has no time and no number": ([clip("a", 0), clip("b", 60, is_free_title=True)], ["a", "b"]),
        "times were lost in copying": ([clip("a", 0, **COPIED), clip("b", 0, **COPIED)], ["a", "b"]),
        "pictures are joined, apart from videos": (
            [picture("a", 0), clip("b", 10), picture("c", 20), clip("d", 70)],
            ["ac", "bd"],
        ),
    },
)
def test_archive_joins_a_cameras_consecutive_segments(clips, expected):
    assert names_in(group_into_files(clips, HOUR)) == expected


@pytest.mark.parametrize(
    "join_seconds, expected", [(0, ["a", "b", "c"]), (120, ["ab", "c"]), (HOUR, ["abc"])]
)
def test_join_sets_the_length_of_a_file(join_seconds, expected):
    clips = [clip("a", 0), clip("b", 60), clip("c", 120)]

    assert names_in(group_into_files(clips, join_seconds)) == expected


def test_compress_joins_numbered_files_whose_times_were_lost_in_their_order():
    clips = [clip("10", 0, **COPIED), clip("9", 1, **COPIED), clip("8", 2, **COPIED)]
    (group,) = group_into_files(clips, HOUR, takes_series=True)

    assert [member.name for member in group] == ["8", "9", "10"]


def test_only_the_missing_frames_are_stored_in_a_file_of_their_own():
    rest = clip("b", 60).missing_part(Verdict(Coverage.PARTIAL, [], missing_frames=(7, 8, 9)))
    new = clip("c", 120).missing_part(Verdict(Coverage.NONE, []))

    assert rest.clip.source.frame_numbers == [7, 8, 9]
    assert new.clip.source == "c"
    assert names_in(group_into_files([clip("a", 0), rest, new], HOUR)) == ["ac", "b"]


@table(
    "other, expected",
    {
        "a cut copy": (
            clip("gate/cut", 0, first_frame="x", size=500, source="modification time"),
            ["gate/a"],
        ),
        "a cut copy with its name and start": (clip("old/a", 0, first_frame="x", size=500), ["gate/a"]),
        "a longer copy": (clip("old/a", 0, first_frame="x", size=2000), ["old/a"]),
        "another first frame": (clip("old/a", 0, first_frame="y", size=500), ["gate/a", "old/a"]),
        "another stated start": (clip("old/a", 60, first_frame="x", size=500), ["gate/a", "old/a"]),
    },
)
def test_of_new_files_that_may_be_copies_the_largest_is_stored_first(other, expected):
    clips = without_smaller_copies([clip("gate/a", 0, first_frame="x", size=1000), other])

    assert [placed.clip.name for placed in clips] == expected


@pytest.mark.parametrize("first_frame, count", [("", 2), ("logo", 20)])
def test_a_blank_first_frame_or_a_logo_makes_no_copies(first_frame, count):
    clips = [
        clip(str(size), 0, first_frame=first_frame, size=size, source="modification time")
        for size in range(1, count + 1)
    ]

    assert without_smaller_copies(clips) == clips


@table(
    "existing, names, expected",
    {
        "the tree is mirrored": ([], ["gate/monday.mp4"], ["gate/monday.lrat"]),
        "a file has the name": (["a.lrat"], ["a.mp4"], ["a~2.lrat"]),
        "files have two names": (["a.lrat", "a~2.lrat"], ["a.mp4"], ["a~3.lrat"]),
        "this run has given the name out": ([], ["a.mp4", "a.avi"], ["a.lrat", "a~2.lrat"]),
        "names differ only in case": ([], ["a.mp4", "A.mp4"], ["a.lrat", "A~2.lrat"]),
        "some disks refuse a colon": ([], ["12:00:00.mp4"], ["12-00-00.lrat"]),
    },
)
def test_a_new_file_never_gets_a_name_that_is_taken(existing, names, expected, tmp_path):
    for name in existing:
        (tmp_path / name).touch()
    allocator = OutputPathAllocator(tmp_path, is_portable=True)

    paths = [allocator.reserve(lrat_name_for(name)) for name in names]
    assert [path.relative_to(tmp_path) for path in paths] == list(map(Path, expected))


def resolver_for(pattern=None, stored_names=(), ignored_doubts=()):
    """Return the resolver of a run on the folder "recordings" with ``--zone UTC``."""
    earlier = [EarlierRecording(name, NOON, is_picture=False) for name in stored_names]
    catalogue = SimpleNamespace(latest_recordings=lambda limit: earlier)
    return CameraTimeResolver(
        NamingRules.from_options(pattern, "UTC"), catalogue, "recordings", ignored_doubts
    )


PATTERN = "{camera}/%Y-%m-%d/%H-%M-%S"
MATCHING = "gate/2024-05-06/12-00-00.mp4"


@table(
    "pattern, names, stored_names",
    {
        "there is no pattern": (None, ["other.mp4"], []),
        "there are no files": (PATTERN, [], []),
        "one path matches": (PATTERN, ["other.mp4", MATCHING], []),
        "a stored path matches": (PATTERN, ["other.mp4"], [MATCHING]),
    },
)
def test_a_pattern_need_not_match_every_path(pattern, names, stored_names):
    resolver_for(pattern, stored_names).check_names_pattern(names)


def test_a_pattern_that_matches_no_path_stops_the_run():
    with pytest.raises(InputError, match="--names"):
        resolver_for(PATTERN).check_names_pattern(["other.mp4"])


@pytest.mark.parametrize(
    "name, camera", [("gate/2024-05-06_12-00-00.mp4", "gate"), ("2024-05-06_12-00-00.mp4", "recordings")]
)
def test_the_folders_name_stands_for_a_camera_that_nothing_names(name, camera):
    resolver = resolver_for()
    (placed,) = resolver.place_clips([opened(name, modified=NOON + 60)])

    assert (placed.attribution.camera, placed.start) == (camera, NOON)
    assert resolver.notes == []


@pytest.mark.parametrize("ignored_doubts, warnings", [([], 1), ([Doubt.UNMATCHED], 0)])
def test_paths_that_do_not_match_the_pattern_get_one_warning(ignored_doubts, warnings):
    resolver = resolver_for(PATTERN, ignored_doubts=ignored_doubts)
    resolver.place_clips([opened(name, modified=NOON + 60) for name in (MATCHING, "yard.mp4", "drive.mp4")])

    assert sum("does not match --names" in note for note in resolver.notes) == warnings
