"""search --objects, --ignore and --camera, and searching through the catalogue."""

import csv
import shutil
import sqlite3
from contextlib import closing

import cv2
import numpy as np
import pytest

from lrat_video import InputError, archive, compress, detect, open_lrat, search
from lrat_video.archive.catalogue.summaries import FileSummary
from lrat_video.base.activity import FULL_SHAPE
from lrat_video.codec.container.activity import pack_activity, unpack_activity
from lrat_video.codec.container.reader import Container
from lrat_video.finding import searchable_clips
from lrat_video.scene.detect.objects import group_tracks_into_objects
from tests.footage import TWELVE, coat_of, lanes, record, street


@pytest.fixture(scope="module")
def twelve(tmp_path_factory):
    """A .lrat file in which the figures of ``TWELVE`` walk along three lanes."""
    path = tmp_path_factory.mktemp("objects") / "twelve.lrat"
    compress(lanes(TWELVE, 400), path, fps=10, scene="coarse")
    return path


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """An archive of two cameras.

    At the gate, two figures walk through three files, the lower one from the right. In the yard, one walks.
    """
    folder = tmp_path_factory.mktemp("night")
    frames = lanes([(30, 60, 0, 1), (25, 70, 2, -1)], 120)
    for second in (0, 4, 8):
        record(
            folder / "in" / "gate" / f"20240305_1407{second:02d}.mkv", frames[10 * second :][:40], sound=None
        )
    record(folder / "in" / "yard" / "20240305_140700.mkv", lanes([(20, 30, 1, 1)], 70), sound=None)
    archive(folder / "in", folder / "archive", older_than=0, join=4, zone="UTC")
    return folder / "archive"


def test_twelve_figures_are_twelve_rows_each_with_its_path_and_a_clear_view(twelve):
    rows = search(twelve, objects=True)["events"]
    frames = open_lrat(twelve)
    figures_seen = set()
    for row in rows:
        x, y, width, height = row["best"]["box"]
        middle = frames[row["best"]["frame"], y + 8 : y + height - 8, x + width // 2].mean(axis=0)
        # The colour of its coat tells which figure this is.
        number = int(np.argmin([np.abs(middle - coat_of(n)).sum() for n in range(12)]))
        figures_seen.add(number)

        first, count, lane, direction = TWELVE[number]
        assert (row["first_frame"], row["end"] - row["start"]) == (first, pytest.approx(count / 10))
        seconds, across, down = np.transpose(row["path"])
        assert across == pytest.approx(128 + direction * 244 * (10 * seconds / (count - 1) - 0.5), abs=8)
        assert down == pytest.approx(25 + 43 * lane, abs=4)
    assert len(rows) == len(figures_seen) == 12
    assert len(search(twelve)["events"]) == 4


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"roi": (120, 60, 10, 10)}, 3),
        ({"ignore": [(0, 0, 256, 46)]}, 6),
        ({"ignore": (0, 0, 256, 46)}, 6),
        ({"ignore": map(int, ["0", "0", "256", "46"])}, 6),
        ({"ignore": [(0, 0, 128, 46), (128, 0, 128, 46), (0, 90, 256, 54)]}, 3),
        ({"ignore": [(0, 0, 200, 144)]}, 12),
        ({"roi": (0, 0, 100, 144), "ignore": [(0, 0, 130, 144)]}, 0),
        ({"min_duration": 5.5}, 2),
        ({"since": 19, "until": 29}, 3),
    ],
)
def test_filters_choose_whole_objects(twelve, options, count):
    all_rows = search(twelve, objects=True)["events"]
    rows = search(twelve, objects=True, **options)["events"]
    assert len(rows) == count
    assert all(row in all_rows for row in rows)


def test_a_region_in_the_empty_corner_of_a_box_finds_nothing(tmp_path):
    frames = street(60, walks=range(1))[0][[1] * 60]
    # A red diagonal bar moves to the right. It leaves the lower left corner of its box empty.
    for t in range(20, 40):
        for k in range(60):
            frames[t, 15 + k, t + k : t + k + 12] = 250, 20, 20
    compress(frames, tmp_path / "a.lrat", fps=10)
    counts = [len(search(tmp_path, roi=(x, 62, 8, 8))["events"]) for x in (40, 84)]
    assert counts == [0, 1]


def test_someone_behind_a_post_is_one_object_and_the_next_is_another(tmp_path):
    frames = lanes([(20, 80, 1, 1), (103, 40, 1, -1)], 170)
    frames[:, :, 110:146] = 30
    compress(frames, tmp_path / "a.lrat", fps=10)
    rows = search(tmp_path, objects=True)["events"]
    assert [(row["first_frame"], row["last_frame"]) for row in rows] == [(20, 99), (103, 142)]


def test_a_child_beside_an_adult_is_an_object_of_its_own(tmp_path):
    frames = lanes([], 90)
    for t, x in enumerate(range(-20, 256, 5), 20):
        frames[t, 20:80, max(x, 0) : x + 24] = coat_of(0)
        frames[t, 96:116, max(x + 6, 0) : max(x + 16, 0)] = coat_of(8)
    compress(frames, tmp_path / "a.lrat", fps=10)
    rows = search(tmp_path, objects=True)["events"]
    assert sorted(row["path"][5][2] for row in rows) == pytest.approx([50, 106], abs=3)


def test_whoever_lingers_at_the_start_is_found_and_leaves_no_ghost(tmp_path):
    frames, figure_masks = street(60, walks=range(30))
    order = np.r_[[14, 15, 16, 15] * 35, 16:30, list(range(30, 60)) * 3]
    detect(frames[order], masks=tmp_path / "masks.npy", fps=25)
    masks = np.load(tmp_path / "masks.npy") > 0
    assert (masks & figure_masks[order])[:140].sum() > 0.9 * figure_masks[order][:140].sum()
    assert not masks[156:].any()


@pytest.mark.parametrize(("count", "comes", "goes", "half_width"), [(294, 36, 252, 38), (292, 39, 238, 64)])
def test_a_red_van_that_stands_for_most_of_a_file_leaves_no_ghost(tmp_path, count, comes, goes, half_width):
    frames = lanes([], count, 180, 320)
    for t in range(comes, goes):
        x = int(np.interp(t, [comes, comes + 20, goes - 20, goes], [-half_width, 160, 160, 320 + half_width]))
        cv2.rectangle(frames[t], (x - half_width, 53), (x + half_width, 81), (220, 40, 40), cv2.FILLED)
    np.save(tmp_path / "a.npy", frames)
    (event,) = search(tmp_path / "a.npy", roi=(150, 60, 20, 20))["events"]
    frames_to_region = 20 * 150 / (160 + half_width)
    assert (event["first_frame"], event["last_frame"]) == pytest.approx(
        (comes + frames_to_region, goes - frames_to_region), abs=6
    )


def test_an_index_of_format_2_has_full_boxes_and_its_objects_are_worked_out(twelve):
    activity = FileSummary.from_container(Container(twelve)).read_activity(str(twelve))
    older = unpack_activity(pack_activity(activity._replace(object_ids=None)), 400)
    assert older.object_ids is None
    assert (older.shapes == FULL_SHAPE).all()
    assert np.array_equal(group_tracks_into_objects(older, 256, 144, 0.1), activity.object_ids)


def test_objects_run_through_files_whichever_file_has_the_region(night):
    rows = search(night, objects=True, camera="gate")["events"]
    assert [(row["time"][11:], round(row["end"] - row["start"], 1)) for row in rows] == [
        ("14:07:02.500Z", 7.0),
        ("14:07:03Z", 6.0),
    ]
    assert len({rows[0]["file"], rows[0]["last_file"]}) == 2
    for x in (10, 128, 240):
        assert search(night, objects=True, roi=(x, 110, 6, 6))["events"] == rows[:1]


def test_an_object_is_found_if_it_crossed_the_region_in_a_file_before_the_period(night):
    whole = search(night, objects=True, roi=(240, 110, 6, 6))["events"]
    assert len(whole) == 1
    assert search(night, objects=True, roi=(240, 110, 6, 6), since="2024-03-05T14:07:09")["events"] == whole


def test_a_camera_is_picked_and_an_unknown_one_is_an_error(night, run):
    result = run("search", night, "--camera", "yard", "--ignore", "0,0,9,9", "--ignore", "0,130,9,9")
    assert [row["camera"] for row in result["events"]] == ["yard"]
    assert result["files"] == 1
    assert "gate, yard" in run("search", night, "--camera", "Gate", status=1)["error"]
    for bad_options in (
        {"camera": 3},
        {"ignore": 5},
        {"ignore": "0,0,4,4"},
        {"ignore": [None]},
        {"ignore": [(900, 0, 4, 4)]},
    ):
        with pytest.raises(InputError):
            search(night, **bad_options)


def test_the_page_has_a_crop_of_each_and_the_table_its_path(night, run, tmp_path):
    run("search", night, "--objects", "--report", "page", "--csv", "objects.csv")
    assert (tmp_path / "page" / "report.html").read_text().count('class="pair"') == 3
    rows = list(csv.DictReader((tmp_path / "objects.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == 3
    assert all(len(row["path"].split()) > 5 for row in rows)


def test_the_catalogue_spares_opening_files_and_changes_no_result(night, tmp_path, monkeypatch):
    def event_times(path):
        """Return when objects came, for the whole picture and for each of three regions."""
        regions = None, (100, 60, 8, 8), (100, 20, 8, 8), (0, 140, 256, 4)
        return [[row["time"] for row in search(path, roi=roi, objects=True)["events"]] for roi in regions]

    copy = shutil.copytree(night, tmp_path / "copy", ignore=shutil.ignore_patterns("*.sqlite"))
    expected = event_times(copy)
    expected_at_gate = event_times(copy / "gate")
    assert list(map(len, expected)) == [3, 1, 1, 0]

    # A broken catalogue is ignored, and so is one whose rows are stale.
    (copy / "catalogue.sqlite").write_bytes(b"not a database" * 99)
    assert event_times(copy) == expected
    shutil.copy(night / "catalogue.sqlite", copy)
    with closing(sqlite3.connect(copy / "catalogue.sqlite")) as stale, stale:
        stale.execute("UPDATE summaries SET visited = x''")
    assert event_times(copy) == expected

    # With a good catalogue, no file is opened as a container.
    monkeypatch.setattr(searchable_clips, "Container", None)
    assert event_times(night) == expected
    assert event_times(night / "gate") == expected_at_gate


def test_who_leaves_is_not_who_comes_in_the_next_lane_a_frame_later(tmp_path):
    np.save(tmp_path / "a.npy", lanes([(20 + 40 * k, 40, k % 2, (1, -1)[k % 2]) for k in range(4)], 220))
    rows = search(tmp_path / "a.npy", objects=True)["events"]
    assert [row["first_frame"] for row in rows] == [20, 60, 100, 140]
