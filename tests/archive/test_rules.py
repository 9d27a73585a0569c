"""Verdicts, from comparisons that are built by hand. docs/archives.md gives the expected values."""

from lrat_video.archive.catalogue.catalogue import StoredSegment
from lrat_video.archive.identity import CopyEvidence
from lrat_video.archive.quality import QualityRequirements, StoredQuality
from lrat_video.archive.rules import (
    Coverage,
    Verdict,
    apply_requirements,
    may_be_deleted,
    most_complete,
    reason_to_withhold,
    verdict_from_comparisons,
)
from lrat_video.archive.verify.comparison import SegmentComparison
from lrat_video.base.content_hash import ContentHash
from lrat_video.base.losses import LossKind, Shortfall
from lrat_video.codec.container.origins import Segment
from tests.tables import table

NAME = "gate/monday.mp4"
FRAMES = 20
ALL = range(FRAMES)
FIRST_HALF = range(10)
SECOND_HALF = range(10, FRAMES)

DAMAGE = Shortfall("It is cut off.", LossKind.DAMAGE)
SOUND = Shortfall("Its sound is not stored.", LossKind.SOUND)
COLOUR = Shortfall("It is stored in grey.", LossKind.COLOUR)
GPS = Shortfall("Its GPS is not stored.", LossKind.METADATA)
UNCHECKED = Shortfall("It cannot be checked.", None)

# How the original relates to another file, of which the segment was made.
GROWN = CopyEvidence(has_grown=True, growth_bytes=500)
GROWN_IN_PLACE = CopyEvidence(has_grown=True, growth_bytes=0)
CUT = CopyEvidence(is_truncated=True, growth_bytes=-500)
SAME_SIZE = CopyEvidence(growth_bytes=0)
SAME_START = CopyEvidence(has_same_start=True, growth_bytes=500)
SAME_START_BUT_SMALLER = CopyEvidence(has_same_start=True, growth_bytes=-500)
UNRELATED = CopyEvidence(growth_bytes=500)

QUALITY = StoredQuality(psnr=36, worst_cell_psnr=31, max_error=9, is_coarse=False, has_exact_events=False)


def compared(
    good=ALL,
    poor=(),
    *,
    copy=None,
    is_damaged=False,
    stored_is_damaged=False,
    stored_name=NAME,
    sha256="ab12",
    is_comparable=True,
    **facts,
):
    """Return a comparison with a segment made of the original itself, or with ``copy``, of another file."""
    segment = Segment(
        stored_name, None, 0, FRAMES, ContentHash(1000, 7, sha256), is_damaged=stored_is_damaged
    )
    return SegmentComparison(
        stored_segment=StoredSegment("archive/monday.lrat", "stamp", 0, False, "gate", None, segment),
        is_same_content=copy is None,
        copy_evidence=copy or CopyEvidence(),
        is_comparable=is_comparable,
        frame_count=FRAMES,
        good_frames=set(good),
        poor_frames=set(poor),
        original_shortfalls=[DAMAGE] if is_damaged else [],
        **facts,
    )


@table(
    "coverage, shortfalls, dropped, expected",
    {
        "all of it can be given back": (Coverage.FULL, [], [], True),
        "sound is lost": (Coverage.FULL, [SOUND], [], False),
        "sound is lost and dropped": (Coverage.FULL, [SOUND], ["sound"], True),
        "another kind is dropped": (Coverage.FULL, [SOUND], ["colour"], False),
        "one loss of two is dropped": (Coverage.FULL, [SOUND, COLOUR], ["sound"], False),
        "both losses are dropped": (Coverage.FULL, [SOUND, COLOUR], ["sound", "colour"], True),
        "a loss has no kind": (Coverage.FULL, [UNCHECKED], list(LossKind), False),
        "some frames are missing": (Coverage.PARTIAL, [], list(LossKind), False),
        "it is not stored": (Coverage.NONE, [], list(LossKind), False),
        "it was not compared": (Coverage.UNKNOWN, [], list(LossKind), False),
    },
)
def test_an_original_may_be_deleted_only_if_all_that_is_not_dropped_comes_back(
    coverage, shortfalls, dropped, expected
):
    assert may_be_deleted(Verdict(coverage, shortfalls), set(map(LossKind, dropped))) is expected


@table(
    "shortfalls, dropped, told, flags",
    {
        "one loss": ([SOUND], [], [SOUND], ["sound"]),
        "two losses": ([SOUND, COLOUR], [], [SOUND, COLOUR], ["sound", "colour"]),
        "one is dropped": ([SOUND, COLOUR], [LossKind.SOUND], [COLOUR], ["colour"]),
        "one is repeated": ([SOUND, SOUND], [], [SOUND], ["sound"]),
        "no flag would do": ([SOUND, UNCHECKED], [], [SOUND, UNCHECKED], []),
    },
)
def test_the_reason_names_the_kinds_for_drop(shortfalls, dropped, told, flags):
    reason = reason_to_withhold(Verdict(Coverage.FULL, shortfalls), dropped)

    for shortfall in shortfalls:
        assert reason.count(shortfall.text) == (1 if shortfall in told else 0)
    assert reason.count("--drop") == len(flags)
    assert all(f"--drop {kind}" in reason for kind in flags)


@table(
    "comparisons, kinds",
    {
        "every frame meets the floor": ([compared()], []),
        "a cell is under the floor": ([compared(range(1, FRAMES), [0])], ["detail"]),
        "another segment has that frame well": ([compared(range(1, FRAMES), [0]), compared([0])], []),
        "the original is damaged": ([compared(is_damaged=True)], ["damage"]),
        "it is stored in grey": ([compared(segment_shortfalls=[COLOUR])], ["colour"]),
        "sound is missing": ([compared(missing_packets={0: SOUND, 1: SOUND})], ["sound"]),
        "an extra is missing": ([compared(missing_extras={0: GPS})], ["metadata"]),
        "an excerpt is stored too": ([compared([], is_comparable=False), compared()], []),
        "it was renamed": ([compared(stored_name="old/name.mp4")], []),
        "it was renamed, and is under the floor": ([compared([], ALL, stored_name="b.mp4")], ["detail"]),
        # Files from 0.1 and 0.2 have no SHA-256, and those from 0.1 have no name.
        "0.2 stored it": ([compared(sha256="")], []),
        "0.2 stored it under another name": ([compared(sha256="", stored_name="b.mp4")], []),
        "0.2 stored it under the floor": (
            [compared([], ALL, sha256="", stored_name="monday.mp4")],
            ["detail"],
        ),
        "0.1 stored it under the floor": ([compared([], ALL, sha256="", stored_name="")], ["detail"]),
        # A recording is stored, and a cut or damaged copy turns up.
        "a cut copy": ([compared(copy=CUT)], []),
        "a cut copy whose last frame is marred": ([compared(range(19), [19], copy=CUT)], ["detail"]),
        "a cut copy of one stored in grey": ([compared(copy=CUT, segment_shortfalls=[COLOUR])], ["colour"]),
        "a damaged copy with its size": (
            [compared(range(1, FRAMES), [0], copy=SAME_SIZE, is_damaged=True)],
            ["damage", "detail"],
        ),
        "a damaged copy with its start": ([compared(copy=SAME_START, is_damaged=True)], ["damage"]),
        "a damaged copy with its first bytes": (
            [compared(range(1, FRAMES), [0], copy=CUT, is_damaged=True)],
            ["damage", "detail"],
        ),
        "a smaller copy of a damaged one": (
            [compared(copy=SAME_START_BUT_SMALLER, stored_is_damaged=True, missing_packets={0: SOUND})],
            ["sound"],
        ),
        # A cut recording was stored, and then the rest of the whole one. Both files count.
        "two parts": ([compared(FIRST_HALF, copy=GROWN), compared(SECOND_HALF)], []),
        "two parts that each have what the other lacks": (
            [
                compared(FIRST_HALF, copy=GROWN, missing_packets={1: SOUND}, missing_extras={1: GPS}),
                compared(SECOND_HALF, missing_packets={0: SOUND}, missing_extras={0: GPS}),
            ],
            [],
        ),
        "two parts that lack the same packet": (
            [
                compared(FIRST_HALF, copy=GROWN, missing_packets={1: SOUND, 2: SOUND}),
                compared(SECOND_HALF, missing_packets={0: SOUND, 2: SOUND}),
            ],
            ["sound"],
        ),
        "two parts, the second in grey": (
            [compared(FIRST_HALF, copy=GROWN), compared(SECOND_HALF, segment_shortfalls=[COLOUR])],
            ["colour"],
        ),
        "it has grown by nothing that is lost": ([compared(copy=GROWN)], []),
    },
)
def test_what_has_every_frame_stored_is_not_stored_again(comparisons, kinds):
    verdict = verdict_from_comparisons(comparisons, NAME)

    assert verdict.coverage is Coverage.FULL
    assert sorted(shortfall.kind for shortfall in verdict.shortfalls) == kinds
    assert may_be_deleted(verdict, []) is (kinds == [])
    assert may_be_deleted(verdict, set(map(LossKind, kinds)))


@table(
    "comparisons, missing",
    {
        "a cut one is stored": ([compared(FIRST_HALF, copy=GROWN)], SECOND_HALF),
        "a cut one is stored, with a marred end": ([compared(range(9), [9], copy=GROWN)], range(9, FRAMES)),
        "a damaged one is stored": (
            [compared(range(2, FRAMES), [0, 1], copy=SAME_SIZE, stored_is_damaged=True)],
            [0, 1],
        ),
        "a preallocated file has gained a recording": (
            [compared(FIRST_HALF, copy=GROWN_IN_PLACE)],
            SECOND_HALF,
        ),
        "the picture's size changes": ([compared(FIRST_HALF)], SECOND_HALF),
        "another recording has the other frames": (
            [compared(FIRST_HALF), compared(SECOND_HALF, copy=UNRELATED)],
            SECOND_HALF,
        ),
    },
)
def test_only_the_missing_frames_are_to_be_stored(comparisons, missing):
    verdict = verdict_from_comparisons(comparisons, NAME)

    assert verdict.coverage is Coverage.PARTIAL
    assert verdict.missing_frames == tuple(missing)
    assert not may_be_deleted(verdict, list(LossKind))


@table(
    "comparisons",
    {
        "nothing is stored": [],
        "only an excerpt is stored": [compared(is_comparable=False)],
        # Two files merely start with the same frame.
        "they share nothing else": [compared(copy=UNRELATED)],
        "they share their size, and neither is damaged": [compared(copy=SAME_SIZE)],
        "they share their start, and neither is damaged": [compared(copy=SAME_START)],
        "they share their first bytes, but an early frame differs": [
            compared(range(1, FRAMES), [0], copy=CUT)
        ],
        "the original is damaged, but they share nothing else": [compared(copy=UNRELATED, is_damaged=True)],
        "the stored one is damaged, but they share nothing else": [
            compared(copy=UNRELATED, stored_is_damaged=True)
        ],
        "one is damaged, but only half of the frames agree": [
            compared(FIRST_HALF, SECOND_HALF, copy=SAME_SIZE, is_damaged=True)
        ],
        # A stored file later gains sound or extras, but no frames.
        "it has gained sound": [compared(copy=GROWN, missing_packets={0: SOUND})],
        "it has gained extras": [compared(copy=GROWN, missing_extras={0: GPS})],
        "it has gained sound in place": [compared(copy=GROWN_IN_PLACE, missing_packets={0: SOUND})],
        # A file from 0.2 was made of another original, which had the same checksum.
        "0.2 stored other frames": [compared([], ALL, sha256="", stored_name="b.mp4")],
        "0.2 stored more frames": [compared(sha256="", stored_name="b.mp4", has_surplus_frames=True)],
    },
)
def test_in_doubt_the_original_is_to_be_stored_whole(comparisons):
    verdict = verdict_from_comparisons(comparisons, NAME)

    assert verdict.coverage is Coverage.NONE
    assert not may_be_deleted(verdict, list(LossKind))


def test_a_shortfall_of_detail_names_the_worst_cell_and_its_floor():
    comparisons = [
        compared([], FIRST_HALF, worst_cell_psnr=28.5, floor=30),
        compared([], SECOND_HALF, worst_cell_psnr=21.5, floor=27),
    ]
    (shortfall,) = verdict_from_comparisons(comparisons, NAME).shortfalls

    assert "21.5 dB" in shortfall.text
    assert "27" in shortfall.text


@table(
    "quality, requirements, is_met",
    {
        "no flag": (QUALITY._replace(is_coarse=True), QualityRequirements(), True),
        "--psnr is met": (QUALITY, QualityRequirements(psnr=36), True),
        "--psnr is missed": (QUALITY, QualityRequirements(psnr=37), False),
        "--floor is met": (QUALITY, QualityRequirements(floor=31), True),
        "--floor is missed": (QUALITY, QualityRequirements(floor=32), False),
        "--max-error is met": (QUALITY, QualityRequirements(max_error=9), True),
        "--max-error is missed": (QUALITY, QualityRequirements(max_error=8), False),
        "--max-error 0 is missed": (QUALITY, QualityRequirements(max_error=0), False),
        "--scene full is met": (QUALITY, QualityRequirements(is_full_scene=True), True),
        "--scene full is missed": (
            QUALITY._replace(is_coarse=True),
            QualityRequirements(is_full_scene=True),
            False,
        ),
        "--exact-events is met": (
            QUALITY._replace(has_exact_events=True),
            QualityRequirements(exact_events=True),
            True,
        ),
        "--exact-events is missed": (QUALITY, QualityRequirements(exact_events=True), False),
        "the camera's own packets meet any flag": (
            None,
            QualityRequirements(psnr=60, floor=60, max_error=0, is_full_scene=True, exact_events=True),
            True,
        ),
    },
)
def test_what_earlier_runs_stored_is_held_to_this_runs_flags(quality, requirements, is_met):
    verdict = apply_requirements(verdict_from_comparisons([compared(quality=quality)], NAME), requirements)

    assert may_be_deleted(verdict, []) is is_met
    # It is not stored again, and --drop detail lists it.
    assert verdict.coverage is Coverage.FULL
    assert may_be_deleted(verdict, [LossKind.DETAIL])


def test_a_missed_flag_hides_no_other_loss():
    verdict = Verdict(Coverage.FULL, [SOUND], qualities=(QUALITY,))

    assert not may_be_deleted(apply_requirements(verdict, QualityRequirements(psnr=40)), [LossKind.DETAIL])


@table(
    "better, worse",
    {
        "all frames before some": (Verdict(Coverage.FULL, [SOUND, GPS]), Verdict(Coverage.PARTIAL, [])),
        "all frames before none": (Verdict(Coverage.FULL, [SOUND, GPS]), Verdict(Coverage.NONE, [])),
        "some frames before none": (Verdict(Coverage.PARTIAL, [SOUND]), Verdict(Coverage.NONE, [])),
        "fewer losses before more": (Verdict(Coverage.FULL, [SOUND]), Verdict(Coverage.FULL, [SOUND, GPS])),
    },
)
def test_the_most_complete_verdict_counts(better, worse):
    assert most_complete([better, worse]) == better
    assert most_complete([worse, better]) == better
