"""How recordings and their copies are known, from records that are built by hand.

docs/archives.md gives the expected values. The files are random bytes, as nothing here decodes them.
"""

import os
import random
from pathlib import Path

import pytest

from lrat_video.archive.catalogue.catalogue import StoredSegment
from lrat_video.archive.discover import HashedOriginal
from lrat_video.archive.identity import (
    CopyEvidence,
    Fingerprint,
    SegmentFinder,
    fingerprint_of,
    gather_copy_evidence,
    has_grown_in_place,
    is_thumbnail_of_a_stored_video,
    recording_key,
)
from lrat_video.base.content_hash import hash_blocks, prefix_checksums
from lrat_video.base.times import StartTime
from lrat_video.base.walker import stat_entry
from lrat_video.codec.container.origins import PacketPrefix, Segment
from tests.tables import table

DAY = 86400
# 2024-05-06 at 12:00 UTC.
NOON = 1_714_996_800
AT_NOON = StartTime(NOON, "path")
LATER = StartTime(NOON + 60, "path")
COPIED_LATER = StartTime(NOON + DAY, "modification time")
DATA = random.Random(1).randbytes(10_000)
OTHER_DATA = random.Random(2).randbytes(10_000)
CUT_DATA = DATA[:5000]
VIDEO = "gate/a.mp4"


class FakeCatalogue:
    """Answers look-ups from a list of segments, which are all in one undamaged file."""

    def __init__(self, *segments):
        self.stored = [StoredSegment("a.lrat", "stamp", 0, False, "", None, segment) for segment in segments]

    def _where(self, condition):
        return [stored for stored in self.stored if condition(stored.segment)]

    def segments_with_content(self, content):
        return self._where(lambda segment: segment.content.is_same(content))

    def segments_with_size(self, size):
        return self._where(lambda segment: segment.content.bytes == size)

    def segments_with_name(self, name):
        return self._where(lambda segment: segment.name == name)

    def segments_with_stem(self, stem):
        return self._where(lambda segment: segment.name.startswith(f"{stem}."))

    def segments_with_first_frame(self, first_frame_hash, start, limit):
        return self._where(lambda segment: segment.first_frame_hash == first_frame_hash)

    def segments_in_file(self, file):
        return self.stored

    def is_undamaged(self, file):
        return True


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    """Run each test in an empty folder of its own."""
    monkeypatch.chdir(tmp_path)


def original(name, data=DATA, modified=NOON):
    """Write a file, and return it with its hash."""
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(data)
    os.utime(name, (modified, modified))
    return HashedOriginal(stat_entry(name, name), hash_blocks([data]))


def segment(name=VIDEO, data=DATA, start=AT_NOON, frames=1, modified=NOON, **fields):
    """Return the stored segment that was made of a file with this name and these bytes."""
    return Segment(name, start, 0, frames, hash_blocks([data]), modified, **fields)


SAME_OR_NOT = {
    # A video is known by its content alone.
    "a video under another name": (VIDEO, "backup/b.mp4", DATA, NOON + DAY, True),
    "a video with other bytes": (VIDEO, VIDEO, OTHER_DATA, NOON, False),
    # A picture's name and time are part of it.
    "a picture in another folder": ("gate/a.jpg", "backup/a.jpg", DATA, NOON, True),
    "a picture with other bytes": ("gate/a.jpg", "gate/a.jpg", OTHER_DATA, NOON, False),
    "a picture with another name": ("gate/a.jpg", "gate/b.jpg", DATA, NOON, False),
    "a picture with another time": ("gate/a.jpg", "gate/a.jpg", DATA, NOON + DAY, False),
    "a picture with other numbers in its folders": ("1/a.jpg", "2/a.jpg", DATA, NOON, False),
    "a picture whose path has another time": (
        "2024-05-06/12-00-00.jpg",
        "2024-05-07/12-00-00.jpg",
        DATA,
        NOON,
        False,
    ),
    "a picture whose path has its time to the second": (
        "disk1/2024-05-06_12-00-00.jpg",
        "disk2/2024-05-06_12-00-00.jpg",
        DATA,
        NOON + DAY,
        True,
    ),
}


@table("name, other_name, other_data, other_modified, is_same", SAME_OR_NOT)
def test_two_new_files_are_one_recording_only_if_their_identities_agree(
    name, other_name, other_data, other_modified, is_same
):
    key = recording_key(original(name))
    other_key = recording_key(original(other_name, other_data, other_modified))

    assert (key == other_key) is is_same


@table("name, other_name, other_data, other_modified, is_same", SAME_OR_NOT)
def test_a_new_file_is_a_stored_recording_only_if_their_identities_agree(
    name, other_name, other_data, other_modified, is_same
):
    stored = segment(name, start=StartTime(NOON, "modification time"), is_picture=name.endswith(".jpg"))
    new = original(other_name, other_data, other_modified)

    assert bool(SegmentFinder(FakeCatalogue(stored), [new]).segments_made_of(new)) is is_same


def test_a_file_from_0_2_is_known_without_a_sha256():
    new = original(VIDEO)
    stored = segment()._replace(content=new.content._replace(sha256=""))

    assert SegmentFinder(FakeCatalogue(stored), [new]).segments_made_of(new)


def test_the_pictures_of_a_folder_from_0_2_are_its_frames_without_their_names():
    pictures = [original(f"yard/{number}.jpg", DATA[number:]) for number in (8, 9, 10)]
    # The last picture came after the folder was stored.
    folder = segment("yard", DATA[8:] + DATA[9:], frames=2)
    finder = SegmentFinder(FakeCatalogue(folder), pictures)

    frames = [
        [(stored.segment.first_frame, stored.segment.name) for stored in finder.segments_made_of(picture)]
        for picture in pictures
    ]
    assert frames == [[(0, "")], [(1, "")], []]


@table(
    "other, has_same_start, may_be_same",
    {
        "the same name and start": (Fingerprint("backup/a.mp4", AT_NOON, "x"), True, True),
        "the start is from the tags": (Fingerprint(VIDEO, StartTime(NOON, "tags"), "x"), True, True),
        "another first frame": (Fingerprint(VIDEO, AT_NOON, "y"), True, False),
        "another stated start": (Fingerprint(VIDEO, LATER, "x"), False, False),
        "another camera": (Fingerprint("yard/b.mp4", AT_NOON, "x"), False, False),
        "no start": (Fingerprint("b.mp4", None, "x"), False, True),
        "a modification time states nothing": (Fingerprint("b.mp4", COPIED_LATER, "x"), False, True),
    },
)
def test_copies_share_their_first_frame_and_any_stated_start(other, has_same_start, may_be_same):
    fingerprint = Fingerprint(VIDEO, AT_NOON, "x")

    for first, second in (fingerprint, other), (other, fingerprint):
        assert first.has_same_start(second) is has_same_start
        assert first.may_be_same_recording(second) is may_be_same


def test_two_blank_first_frames_are_no_sign_of_a_copy():
    blank = Fingerprint(VIDEO, AT_NOON, "")

    assert not blank.may_be_same_recording(blank)


def test_the_rest_of_a_recording_has_the_fingerprint_of_the_whole():
    rest = segment(start=LATER, skipped_seconds=60.0, first_frame_hash="x")

    assert fingerprint_of(rest) == Fingerprint(VIDEO, AT_NOON, "x")


@table(
    "data, start, expected",
    {
        "it has grown": (DATA + b"more", None, CopyEvidence(has_grown=True, growth_bytes=4)),
        "it is cut": (CUT_DATA, None, CopyEvidence(is_truncated=True, growth_bytes=-5000)),
        "it is longer, with other bytes": (OTHER_DATA + b"more", None, CopyEvidence(growth_bytes=4)),
        "it is shorter, with other bytes": (OTHER_DATA[:5000], None, CopyEvidence(growth_bytes=-5000)),
        "it has the size and the start": (OTHER_DATA, AT_NOON, CopyEvidence(has_same_start=True)),
        "it has the size, and another start": (OTHER_DATA, LATER, CopyEvidence()),
    },
)
def test_copy_evidence_says_what_a_file_shares_with_the_stored_one(data, start, expected):
    stored = segment(prefix_checksums=prefix_checksums(Path(original(VIDEO).entry.path)))

    assert gather_copy_evidence(stored, original(VIDEO, data), start) == expected


@table(
    "data, digests, expected",
    {
        "it has gained a recording": (OTHER_DATA, [11, 12, 13, 14, 15], True),
        "it has no more packets": (OTHER_DATA, [11, 12, 13], False),
        "it was written over from its start": (OTHER_DATA, [21, 22, 23, 24, 25], False),
        "it has another size": (DATA + b"more", [11, 12, 13, 14, 15], False),
    },
)
def test_a_preallocated_file_grows_in_place(data, digests, expected):
    # The stored file had three packets. All but the last are recorded.
    stored = segment(first_packets=PacketPrefix(packets=2, digest=12))

    assert has_grown_in_place(stored, original(VIDEO, data), digests) is expected


@table(
    "stored, data, expected",
    {
        "the same first frame": (segment("old/a.mp4", first_frame_hash="x"), CUT_DATA, True),
        "another first frame": (segment(first_frame_hash="y"), CUT_DATA, False),
        "another stated start": (segment(start=LATER, first_frame_hash="x"), CUT_DATA, False),
        "the very same content is no copy": (segment(first_frame_hash="x"), DATA, False),
        "an excerpt": (segment(first_frame_hash="x", is_excerpt=True), CUT_DATA, False),
        # Files from 0.2 have no hash of their first frames.
        "0.2 stored it, and it has grown": (segment(start=None), DATA + b"more", True),
        "0.2 stored it, and it is cut": (segment(), CUT_DATA, True),
        "0.2 stored a larger one of its name": (segment(start=LATER), OTHER_DATA[:5000], False),
        "0.2 stored a smaller one of its name": (segment(), OTHER_DATA + b"more", False),
    },
)
def test_only_segments_that_may_be_copies_are_compared(stored, data, expected):
    new = original(VIDEO, data)
    finder = SegmentFinder(FakeCatalogue(stored), [new])

    assert bool(finder.segments_of_possible_copies(new, Fingerprint(VIDEO, AT_NOON, "x"))) is expected


@table(
    "stored, name, modified, expected",
    {
        "it has the video's stem": (segment(), "gate/a.jpg", NOON + 1, True),
        "it has the video's whole name": (segment(), "gate/a.mp4.jpg", NOON + 1, True),
        "0.2 kept no time of the video": (segment(modified=None), "gate/a.jpg", NOON + DAY, True),
        "it has another name": (segment(), "gate/b.jpg", NOON, False),
        "the name is used again a day later": (segment(), "gate/a.jpg", NOON + DAY, False),
        "it is a video itself": (segment(), "gate/a.avi", NOON, False),
        "it is named after a picture": (segment("gate/a.png"), "gate/a.jpg", NOON, False),
    },
)
def test_a_picture_that_is_named_after_a_stored_video_is_its_thumbnail(stored, name, modified, expected):
    entry = original(name, OTHER_DATA, modified).entry

    assert is_thumbnail_of_a_stored_video(entry, FakeCatalogue(stored)) is expected
