"""detect and search."""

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


def spans(result):
    return [(one["first_frame"], one["last_frame"]) for one in result["events"]]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """One walk, from 14:07:06 to 14:07:10, that runs from one file into the next."""
    folder, frames = tmp_path_factory.mktemp("finding"), street(160, walks=range(60, 100))[0]
    for second in (0, 8):
        name = f"=gate_20240305_1407{second:02d}"
        source = record(folder / f"{name}.mkv", frames[10 * second :][:80], None)
        compress(source, folder / "archive" / f"{name}.lrat", chunk_frames=32)
    return folder / "archive"


def test_masks_match_the_figure_through_a_change_of_light(run, tmp_path):
    frames, where = street(90, walks=range(30, 60))
    frames[45:] = frames[45:] * 0.8
    np.save(tmp_path / "clip.npy", frames)
    result = run("detect", "clip.npy", "--masks", "masks.npy", "-o", "found")
    masks = np.load(tmp_path / "masks.npy") > 0
    assert 2 * (masks & where).sum() / (masks.sum() + where.sum()) > 0.85
    assert spans(result) == spans(detect(frames)) == [(30, 59)]
    assert len(read(next((tmp_path / "found").glob("*.mp4")))[0]) == 90


def test_someone_who_stands_still_for_a_minute_stays_found():
    frames, where = street(200, walks=range(100, 130))
    order = np.r_[0:115, [115] * 600, 116:200]
    noisy = (frames[order] + np.random.default_rng(0).normal(0, 1, (len(order), 96, 128, 1))).clip(0, 255)
    assert where[115].any() and spans(detect(noisy.astype(np.uint8), fps=10)) == [(100, 728)]


def test_an_event_runs_across_chunks_and_files(tree):
    (event,) = search(tree)["events"]
    assert (event["first_frame"], event["last_frame"]) == (60, 19)
    assert event["file"] != event["last_file"] and event["end"] - event["start"] == pytest.approx(4)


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
def test_filters(tree, options, count):
    assert len(search(tree, **options)["events"]) == count


def test_the_table_the_page_and_the_clips(tree, run, tmp_path):
    shutil.copytree(tree, tmp_path, dirs_exist_ok=True)
    names = sorted(path.name for path in tmp_path.glob("*.lrat"))
    result = run("search", *names, "--csv", "events.csv", "--report", "page", "--clips", "clips")
    (row,) = csv.DictReader((tmp_path / "events.csv").read_text("utf-8-sig").splitlines())
    assert row["file"] == "'" + names[0]
    assert (tmp_path / "page" / "report.html").read_text().count("<img") == 2
    assert len(read(result["events"][0]["clip"])[0]) == 80
    assert "--force" in run("search", *names, "--csv", "events.csv", status=1)["error"]


def test_other_files_are_decoded_and_a_damaged_one_is_named(tree, run, tmp_path):
    first = min(tree.iterdir())
    (tmp_path / "cut.lrat").write_bytes(first.read_bytes()[:-30])
    spoil_chunk(Path(shutil.copy(first, tmp_path / "spoilt.lrat")), 0)
    shutil.copy(Path(__file__).parent.parent / "data" / "v1-cp.lrat", tmp_path)
    record(tmp_path / "plain.mp4", street(60)[0], None)
    result = run("search", ".", status=1)
    assert [one["file"] for one in result["damaged"]] == ["cut.lrat"]
    assert sum("by decoding" in note for note in result["notes"]) == 2
    assert {"plain.mp4", "spoilt.lrat"} <= {one["file"] for one in result["events"]}


def test_a_region_outside_the_picture_is_an_error(tree):
    with pytest.raises(InputError, match="128"):
        search(tree, roi=(500, 0, 5, 5))


def test_the_index_is_of_the_frames_as_they_were_read(tmp_path):
    frames = scene(400, 64, 96)
    compress(frames, tmp_path / "a.lrat", chunk_frames=8)
    np.save(tmp_path / "a.npy", frames)
    files = list_search_inputs([tmp_path / "a.lrat", tmp_path / "a.npy"], [])
    stored, decoded = (one.activity() for one in ClipCollection(files, Query(), no_progress).clips)
    assert len(stored.key_frames)
    assert np.array_equal(stored.key_frames, decoded.key_frames)
    assert np.array_equal(stored.key_boxes, decoded.key_boxes)
