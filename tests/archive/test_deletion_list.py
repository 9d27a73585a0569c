"""What a run lists, from recordings that are built by hand. docs/archives.md gives the expected values.

The files are a few bytes of text, as only their sizes and times are looked at. The conditions are numbered
as in lrat_video/archive/deletion_list.py.
"""

import os
from pathlib import Path

import pytest

from lrat_video.archive import run_rows
from lrat_video.archive.catalogue.catalogue import StoredSegment
from lrat_video.archive.deletion_list import DeletionList, RecordingState
from lrat_video.archive.discover import HashedOriginal
from lrat_video.archive.plan import CameraTimeResolver, PlacedClip
from lrat_video.archive.rules import Coverage, Verdict
from lrat_video.base.content_hash import ContentHash
from lrat_video.base.losses import LossKind, Shortfall
from lrat_video.base.times import StartTime, fixed_zone
from lrat_video.base.walker import stat_entry
from lrat_video.codec.container.origins import Segment
from lrat_video.recorders.analysis import NamingRules
from lrat_video.recorders.records import Attribution
from tests.tables import table

CONTENT = ContentHash(7, 7, "ab12")
# 2024-05-06 at 12:00 UTC.
NOON = 1_714_996_800
ORIGINAL = "a.ts"
LRAT = "a.lrat"
OUTPUT = Path("new.lrat")

WHOLE = Verdict(Coverage.FULL, [])
NO_SOUND = Verdict(Coverage.FULL, [Shortfall("Its sound is not stored.", LossKind.SOUND)])
NOT_STORED = Verdict(Coverage.NONE, [Shortfall("It is not in the archive.", None)])
UNCHECKED = Verdict(Coverage.UNKNOWN, [Shortfall("It cannot be checked.", None)])


def lacking(frames):
    """Return the verdict on an original of which so many frames are not stored."""
    return Verdict(Coverage.PARTIAL, [Shortfall("It lacks frames.", None)], tuple(range(frames)))


class FakeCatalogue:
    """Knows only which files are damaged."""

    def __init__(self, damaged):
        self.damaged = damaged

    def is_undamaged(self, file):
        return file not in self.damaged

    def latest_recordings(self, limit):
        return []


class FakeStreams:
    """``needs`` maps a file to the one that it needs. ``needs_if_recent`` counts while it is written."""

    def __init__(self, needs=None, needs_if_recent=None, in_doubt=()):
        self.in_doubt = in_doubt
        self.needs = needs or {}
        self.needs_if_recent = needs_if_recent or {}

    def is_in_doubt(self, entry):
        return entry.path in self.in_doubt

    def dependents_by_path(self, unlisted, recent, in_doubt):
        dependents = {}
        for entry in unlisted:
            needs = self.needs | self.needs_if_recent if entry.path in recent else self.needs
            if entry.path in needs:
                dependents[needs[entry.path]] = entry.path
        return dependents


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    """Run each test in an empty folder of its own."""
    monkeypatch.chdir(tmp_path)


def write(name):
    """Make a small file that was modified at noon, and return its entry."""
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("footage")
    os.utime(name, (NOON, NOON))
    return stat_entry(name, name)


def stored_in(file=LRAT, is_coarse=False, camera="", start=None, utc_offset=None):
    """Return a stored segment of ``ORIGINAL``, and write a stand-in for the .lrat file that holds it."""
    segment = Segment(ORIGINAL, start, 0, 20, CONTENT)
    return StoredSegment(file, str(write(file).stamp), 0, is_coarse, camera, utc_offset, segment)


def recording_of(*names, verdict=WHOLE, stored=None, **state):
    """Return a recording with these copies. By default, an earlier run has stored all of it."""
    copies = [HashedOriginal(write(name), CONTENT) for name in names]
    segments = [stored_in(f"{names[0]}.lrat")] if stored is None else stored
    return RecordingState(copies, stored_segments=segments, verdict=verdict, **state)


def new_run(drop=(), is_dry_run=False, damaged=()):
    """Return the rows of a run on the folder "recordings" with ``--zone +01:00``."""
    resolver = CameraTimeResolver(NamingRules(zone=fixed_zone(3600)), FakeCatalogue(damaged), "recordings")
    return run_rows.RunRows(DeletionList(resolver.catalogue, drop, is_dry_run), resolver)


def finish(rows_of_run, recordings, streams=None):
    rows_of_run.deletion_list.decide(recordings, streams or FakeStreams())
    rows_of_run.finish(recordings)


def decided(*recordings, streams=None, **options):
    """Return the rows of a run that has finished with these recordings. The options are ``new_run``'s."""
    rows_of_run = new_run(**options)
    finish(rows_of_run, list(recordings), streams)
    return rows_of_run


def listed(rows_of_run):
    """Return the paths that a finished run lists as safe to delete."""
    return [path for path, row in rows_of_run.rows.items() if row["reason"] is None]


@pytest.mark.parametrize("status", ["too_recent", "empty", "failed"])
def test_condition_1_a_file_that_was_not_read_is_not_listed(status):
    rows_of_run = new_run(drop=list(LossKind))
    rows_of_run.add_unprocessed(write(ORIGINAL), status, "It was left alone.")
    finish(rows_of_run, [], FakeStreams())

    row = rows_of_run.rows[ORIGINAL]
    assert (row["status"], row["reason"], row["output"]) == (status, "It was left alone.", None)


@table(
    "state, options, status, reason",
    {
        "stored already": ({}, {}, "skipped", None),
        "stored by this run": ({"output": OUTPUT}, {}, "done", None),
        "2: storing failed": ({"error": "Disk full.", "output": OUTPUT}, {}, "failed", "Disk full."),
        "2: opening failed in a dry run": (
            {"error": "No video."},
            {"is_dry_run": True},
            "failed",
            "No video.",
        ),
        "3: stored already": ({}, {"is_dry_run": True}, "skipped", "dry run"),
        "3: new": ({"verdict": NOT_STORED, "output": OUTPUT}, {"is_dry_run": True}, "planned", "dry run"),
        "4: nothing reads back": ({"verdict": NOT_STORED, "output": OUTPUT}, {}, "failed", "read back"),
        "4: a part reads back": ({"verdict": lacking(1), "output": OUTPUT}, {}, "failed", "read back"),
        "4: no flag makes up for frames": (
            {"verdict": lacking(1), "output": OUTPUT},
            {"drop": list(LossKind)},
            "failed",
            "read back",
        ),
        "4: it was never stored": (
            {"verdict": lacking(1)},
            {"drop": list(LossKind)},
            "failed",
            "lacks frames",
        ),
        "4: the check failed": (
            {"verdict": UNCHECKED},
            {"drop": list(LossKind)},
            "failed",
            "cannot be checked",
        ),
        "5: sound is lost": ({"verdict": NO_SOUND, "output": OUTPUT}, {}, "done", "--drop sound"),
        "5: sound is dropped": ({"verdict": NO_SOUND}, {"drop": [LossKind.SOUND]}, "skipped", None),
        "5: colour is dropped": (
            {"verdict": NO_SOUND},
            {"drop": [LossKind.COLOUR]},
            "skipped",
            "--drop sound",
        ),
    },
)
def test_conditions_2_to_5_give_the_status_and_the_reason(state, options, status, reason):
    row = decided(recording_of(ORIGINAL, **state), **options).rows[ORIGINAL]

    assert row["status"] == status
    if reason is None:
        assert row["reason"] is None
    else:
        assert reason in row["reason"]


@table(
    "change, damaged, expected",
    {
        "nothing happens": (lambda: None, [], ["a.ts", "copy.ts", "b.ts"]),
        "6: its first file grows": (lambda: Path("a.lrat").write_text("more footage"), [], ["b.ts"]),
        "6: its second file is touched": (lambda: os.utime("rest.lrat", (1, 1)), [], ["b.ts"]),
        "6: its file is removed": (lambda: os.remove("a.lrat"), [], ["b.ts"]),
        "6: info --verify finds its file damaged": (lambda: None, ["rest.lrat"], ["b.ts"]),
        "7: the original grows": (lambda: Path("a.ts").write_text("more footage"), [], ["copy.ts", "b.ts"]),
        "7: the original is touched": (lambda: os.utime("a.ts", (1, 1)), [], ["copy.ts", "b.ts"]),
        "7: a copy is removed": (lambda: os.remove("copy.ts"), [], ["a.ts", "b.ts"]),
    },
)
def test_conditions_6_and_7_nothing_may_change_after_the_check(change, damaged, expected):
    in_two_parts = recording_of("a.ts", "copy.ts", stored=[stored_in("a.lrat"), stored_in("rest.lrat")])
    other = recording_of("b.ts")
    change()

    assert listed(decided(in_two_parts, other, drop=list(LossKind), damaged=damaged)) == expected


def test_condition_8_a_withheld_file_stays_and_its_copy_is_listed():
    rows_of_run = new_run()
    rows_of_run.deletion_list.withhold("copy.ts", "Its name is not kept.")
    finish(rows_of_run, [recording_of("a.ts", "copy.ts")], FakeStreams())

    assert listed(rows_of_run) == ["a.ts"]
    assert rows_of_run.rows["copy.ts"]["reason"] == "Its name is not kept."


@table(
    "second, needs, expected",
    {
        "the next is listed too": ({}, {"2.ts": "1.ts"}, ["0.ts", "1.ts", "copy.ts", "2.ts"]),
        "the next failed": ({"error": "Disk full."}, {"2.ts": "1.ts"}, ["0.ts"]),
        "the next lacks its sound": ({"verdict": NO_SOUND}, {"2.ts": "1.ts"}, ["0.ts"]),
        "the next needs the other copy": ({"verdict": NO_SOUND}, {"2.ts": "copy.ts"}, ["0.ts"]),
        "the next needs nothing": ({"verdict": NO_SOUND}, {}, ["0.ts", "1.ts", "copy.ts"]),
    },
)
def test_condition_9_what_an_unlisted_recording_needs_is_withheld(second, needs, expected):
    recordings = [recording_of("0.ts"), recording_of("1.ts", "copy.ts"), recording_of("2.ts", **second)]
    rows_of_run = decided(*recordings, streams=FakeStreams(needs))

    assert listed(rows_of_run) == expected
    if "1.ts" not in expected:
        assert "2.ts" in rows_of_run.rows["1.ts"]["reason"]


@pytest.mark.parametrize("status, expected", [("too_recent", []), ("empty", ["1.ts"])])
def test_condition_9_a_file_that_is_being_written_is_taken_to_need_the_one_before(status, expected):
    rows_of_run = new_run()
    rows_of_run.add_unprocessed(write("2.ts"), status, "It was left alone.")
    finish(rows_of_run, [recording_of("1.ts")], FakeStreams(needs_if_recent={"2.ts": "1.ts"}))

    assert listed(rows_of_run) == expected


def test_condition_2_a_doubt_about_the_lead_in_counts_only_where_frames_are_missing():
    recordings = [recording_of("1.ts"), recording_of("2.ts", error="It has no frame that decodes.")]

    rows = decided(*recordings, streams=FakeStreams(in_doubt=["1.ts", "2.ts"])).rows

    assert rows["1.ts"]["reason"] is None
    assert "another run of the recorder" in rows["2.ts"]["reason"]


def test_condition_9_does_not_hide_an_earlier_reason():
    recordings = [recording_of("1.ts", verdict=NO_SOUND), recording_of("2.ts", error="Disk full.")]

    assert (
        "--drop sound" in decided(*recordings, streams=FakeStreams({"2.ts": "1.ts"})).rows["1.ts"]["reason"]
    )


@table(
    "state, is_dry_run, statuses",
    {
        "stored by this run": ({"output": OUTPUT}, False, ["done", "skipped"]),
        "planned": ({"output": OUTPUT, "verdict": NOT_STORED}, True, ["planned", "skipped"]),
        "failed": ({"error": "Disk full."}, False, ["failed", "failed"]),
    },
)
def test_a_recording_is_stored_once_for_all_its_copies(state, is_dry_run, statuses):
    rows = decided(recording_of("a.ts", "copy.ts", **state), is_dry_run=is_dry_run).rows

    assert [row["status"] for row in rows.values()] == statuses


@table(
    "state, is_stored, output",
    {
        "stored already": ({}, True, LRAT),
        "stored by this run": ({"output": OUTPUT}, True, "new.lrat"),
        "its rest failed": ({"output": OUTPUT, "error": "Disk full."}, True, LRAT),
        "all of it failed": ({"output": OUTPUT, "error": "Disk full."}, False, None),
    },
)
def test_a_row_names_the_file_that_holds_it(state, is_stored, output):
    recording = recording_of(ORIGINAL, stored=[stored_in()] if is_stored else [], **state)

    assert decided(recording).rows[ORIGINAL]["output"] == output


@table(
    "is_coarse, verdict, expected",
    {
        "coarse and listed": (True, WHOLE, True),
        "coarse and not listed": (True, NO_SOUND, False),
        "full and listed": (False, WHOLE, False),
    },
)
def test_the_scene_is_coarse_if_a_listed_original_is_stored_so(is_coarse, verdict, expected):
    recording = recording_of(ORIGINAL, verdict=verdict, stored=[stored_in(is_coarse=is_coarse)])

    assert decided(recording).has_listed_coarse_scene is expected


@table(
    "state, logged",
    {
        "it is listed": ({}, None),
        "it only lacks its sound": ({"verdict": NO_SOUND}, None),
        "its error was logged when it happened": ({"error": "Disk full."}, None),
        "the check failed": ({"verdict": UNCHECKED}, "a.ts: It cannot be checked."),
    },
)
def test_a_recording_that_could_not_be_checked_is_logged(state, logged, monkeypatch):
    failures = []
    monkeypatch.setattr(run_rows, "log_failure", lambda path, text: failures.append(f"{path}: {text}"))
    decided(recording_of(ORIGINAL, **state))

    assert failures == ([logged] if logged else [])


TAGGED = StartTime(NOON, "tags")


@table(
    "stored, camera, start, source",
    {
        "what is stored stands": (
            {"camera": "yard", "start": TAGGED, "utc_offset": 7200},
            "yard",
            "2024-05-06T14:00:00+02:00",
            "tags",
        ),
        "it has no camera and no zone": (
            {"start": TAGGED},
            "recordings",
            "2024-05-06T13:00:00+01:00",
            "tags",
        ),
        "it has no time, so its path tells": ({}, "gate", "2024-05-06T09:30:00+01:00", "path"),
    },
)
def test_a_stored_recording_is_shown_with_its_camera_and_time(stored, camera, start, source):
    name = "gate/2024-05-06_09-30-00.mp4"
    row = decided(recording_of(name, stored=[stored_in(**stored)])).rows[name]

    assert (row["camera"], row["start"], row["start_from"]) == (camera, start, source)


def test_a_new_recording_is_shown_as_it_was_placed():
    placed = PlacedClip(opened=None, attribution=Attribution("drive", TAGGED, fixed_zone(-3600)))
    row = decided(recording_of(ORIGINAL, placed_clip=placed, output=OUTPUT)).rows[ORIGINAL]

    assert (row["camera"], row["start"]) == ("drive", "2024-05-06T11:00:00-01:00")


def test_a_file_that_cannot_be_found_has_no_time():
    rows_of_run = new_run()
    rows_of_run.add_unprocessed(stat_entry("gone.ts", "gone.ts"), "failed", "It cannot be read.")
    finish(rows_of_run, [], FakeStreams())

    assert rows_of_run.rows["gone.ts"]["start"] is None


@table(
    "tries, verdict, error, expected",
    {
        "it is new": ([], NOT_STORED, None, True),
        "a cut copy of it is stored": ([], lacking(10), None, True),
        "it is stored": ([], WHOLE, None, False),
        "it is stored, but for its sound": ([], NO_SOUND, None, False),
        "it cannot be checked": ([], UNCHECKED, None, False),
        "it cannot be opened": ([], NOT_STORED, "No video.", False),
        "its frames of one size were stored": ([NOT_STORED], lacking(10), None, True),
        "its frames of a second size were stored": ([NOT_STORED, lacking(10)], lacking(5), None, True),
        "storing it did not help": ([NOT_STORED], NOT_STORED, None, False),
        "storing its rest did not help": ([lacking(10)], lacking(10), None, False),
    },
)
def test_a_recording_is_stored_while_that_adds_frames(tries, verdict, error, expected):
    recording = RecordingState([], error=error)
    for number, verdict_before_try in enumerate(tries):
        recording.verdict = verdict_before_try
        recording.mark_planned(Path(f"part{number}.lrat"))
    recording.verdict = verdict

    assert recording.needs_storing is expected
    assert recording.output == (Path("part0.lrat") if tries else None)
