"""``detect`` finds what moves in a clip, and ``search`` finds and filters the events of stored files."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from lrat_video import InputError, compress, detect, search
from lrat_video.base.progress import no_progress
from lrat_video.finding.query import Query
from lrat_video.finding.searchable_clips import ClipCollection, list_search_inputs
from tests.footage import read, record, scene, spoil_chunk, street


def frame_spans(result):
    """Return the first and the last frame of each event."""
    return [(event["first_frame"], event["last_frame"]) for event in result["events"]]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """A folder of .lrat files with one walk, from 14:07:06 to 14:07:10, that runs across two files."""
    folder = tmp_path_factory.mktemp("finding")
    frames, _ = street(160, walks=range(60, 100))
    for second in (0, 8):
        # A spreadsheet would take this name for a formula, unless the CSV escapes it.
        name = f"=gate_20240305_1407{second:02d}"
        source = record(folder / f"{name}.mkv", frames[10 * second :][:80], sound=None)
        compress(source, folder / "archive" / f"{name}.lrat", chunk_frames=32)
    return folder / "archive"


def test_masks_match_the_figure_through_a_change_of_light(run, tmp_path):
    frames, figure_masks = street(90, walks=range(30, 60))
    frames[45:] = frames[45:] * 0.8
    np.save(tmp_path / "clip.npy", frames)
    result = run("detect", "clip.npy", "--masks", "masks.npy", "-o", "detected")
    masks = np.load(tmp_path / "masks.npy") > 0
    dice_score = 2 * (masks & figure_masks).sum() / (masks.sum() + figure_masks.sum())
    assert dice_score > 0.85
    assert frame_spans(result) == frame_spans(detect(frames)) == [(30, 59)]
    overlay_frames, *_ = read(next((tmp_path / "detected").glob("*.mp4")))
    assert len(overlay_frames) == 90


@pytest.mark.parametrize("name", ["clip.npy", "clip.lrat", "pictures"])
def test_an_events_seconds_count_from_the_inputs_start_whatever_is_selected(run, name):
    frames, _ = street(90, walks=range(50, 75))
    np.save("clip.npy", frames)
    compress("clip.npy", "clip.lrat")
    run("export", "clip.npy", "-o", "pictures")
    (event,) = detect(name, start=25)["events"]
    assert (event["first_frame"], event["start"], event["end"]) == (50, 2, 3)


def test_someone_who_stands_still_for_a_minute_stays_detected():
    frames, figure_masks = street(200, walks=range(100, 130))
    order = np.r_[0:115, [115] * 600, 116:200]
    noisy = (frames[order] + np.random.default_rng(0).normal(0, 1, (len(order), 96, 128, 1))).clip(0, 255)
    assert figure_masks[115].any()
    assert frame_spans(detect(noisy.astype(np.uint8), fps=10)) == [(100, 728)]


def test_an_event_runs_across_chunks_and_files(tree):
    (event,) = search(tree)["events"]
    assert (event["first_frame"], event["last_frame"]) == (60, 19)
    assert event["file"] != event["last_file"]
    assert event["end"] - event["start"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"roi": (0, 0, 128, 30)}, 0),
        ({"roi": (100, 50, 20, 20)}, 1),
        ({"min_size": 24}, 1),
        ({"min_size": 60}, 0),
        ({"min_duration": 3.5}, 1),
        ({"min_duration": 5}, 0),
        ({"since": "14:07:09"}, 1),
        ({"since": "22:00", "until": "06:00"}, 0),
        ({"since": "2024-03-05", "until": "2024-03-05"}, 1),
        ({"since": "2024-03-06"}, 0),
    ],
)
def test_a_filter_keeps_or_drops_the_walk(tree, options, count):
    assert len(search(tree, **options)["events"]) == count


def test_search_writes_a_table_a_page_and_clips_and_replaces_none_unforced(tree, run, tmp_path):
    shutil.copytree(tree, tmp_path, dirs_exist_ok=True)
    names = sorted(path.name for path in tmp_path.glob("*.lrat"))
    result = run("search", *names, "--csv", "events.csv", "--report", "page", "--clips", "clips")
    (row,) = csv.DictReader((tmp_path / "events.csv").read_text("utf-8-sig").splitlines())
    assert row["file"] == "'" + names[0]
    assert (tmp_path / "page" / "report.html").read_text().count("<img") == 2
    assert len(read(result["events"][0]["clip"])[0]) == 80
    assert "--force" in run("search", *names, "--csv", "events.csv", status=1)["error"]


@pytest.mark.parametrize("report", [".", "archive"])
def test_a_report_may_go_into_or_above_the_folder_that_is_searched(tree, run, report):
    shutil.copytree(tree, "archive")
    assert frame_spans(search("archive", report=report)) == [(60, 19)]


def test_other_files_are_decoded_and_a_damaged_one_is_named(tree, run, tmp_path):
    first = min(tree.iterdir())
    (tmp_path / "cut.lrat").write_bytes(first.read_bytes()[:-30])
    spoil_chunk(Path(shutil.copy(first, tmp_path / "spoilt.lrat")), 0)
    shutil.copy(Path(__file__).parent.parent / "data" / "v1-cp.lrat", tmp_path)
    record(tmp_path / "plain.mp4", street(60)[0], sound=None)
    result = run("search", ".", status=1)
    assert [row["file"] for row in result["damaged"]] == ["cut.lrat"]
    assert sum("by decoding" in note for note in result["notes"]) == 2
    assert {"plain.mp4", "spoilt.lrat"} <= {event["file"] for event in result["events"]}


def test_a_region_outside_the_picture_is_an_error(tree):
    with pytest.raises(InputError, match="128"):
        search(tree, roi=(500, 0, 5, 5))


def test_the_stored_index_equals_one_made_by_decoding_the_source(tmp_path):
    frames = scene(400, 64, 96)
    compress(frames, tmp_path / "a.lrat", chunk_frames=8)
    np.save(tmp_path / "a.npy", frames)
    files = list_search_inputs([tmp_path / "a.lrat", tmp_path / "a.npy"], outputs=[])
    stored, decoded = (clip.activity() for clip in ClipCollection(files, Query(), no_progress).clips)
    assert len(stored.key_frames)
    assert np.array_equal(stored.key_frames, decoded.key_frames)
    assert np.array_equal(stored.key_boxes, decoded.key_boxes)
