"""What the viewer answers, and whom."""

import io
import json
import shutil
import socket
import time
from contextlib import ExitStack

import av
import numpy as np
import pytest
from PIL import Image

from lrat_video import compress, open_lrat
from lrat_video.base.workers import Workers
from lrat_video.viewer import timeline
from lrat_video.viewer.app import create_app
from lrat_video.viewer.library import RecordingLibrary
from tests.footage import write

NOON = 1709658420


@pytest.fixture
def serve():
    with Workers() as workers, ExitStack() as stack:

        def serving(path):
            app = create_app(RecordingLibrary(path), workers, "127.0.0.1", "secret")
            stack.callback(app.extensions["synopses"].close)
            client = app.test_client()
            return lambda url, headers=None, method="GET", **values: client.open(
                url, method=method, headers=headers, query_string={"token": "secret"} | values
            )

        yield serving


@pytest.mark.parametrize("url", ["/", "/cameras", "/static/page.js"])
def test_only_the_page_with_the_token_is_answered(serve, archive, url):
    ask = serve(archive)
    assert ask(url, {"Origin": "http://localhost"}).status_code == 200
    assert [ask(url, token=token).status_code for token in ("", "secre", "sécret")] == [403] * 3
    for name, value in [("Host", "example.test"), ("Origin", "http://localhost:1"), ("Origin", "null")]:
        assert ask(url, {name: value}).status_code == 403
    assert ask(url, method="DELETE").status_code == 405


def test_a_link_out_of_the_tree_is_never_served(serve, archive, tmp_path):
    outside = archive / "a gate" / "1.lrat"
    shutil.copy(outside, tmp_path / "own.lrat")
    (tmp_path / "link.lrat").symlink_to(outside)
    (tmp_path / "folder").symlink_to(outside.parent)
    ask = serve(tmp_path)
    found = ask("/cameras").json
    assert [one["name"] for one in found["cameras"]] == ["own"] and "link.lrat is a link" in found["notes"][0]
    key = json.loads(ask("/video", camera="own", at=0, seconds=1).headers["Segment"])["file"]
    assert ask("/frame", file=key, frame=0).status_code == 200
    (tmp_path / "link.lrat").replace(tmp_path / "own.lrat")
    assert ask("/frame", file=key, frame=0).status_code == 400
    assert ask("/video", camera="own", at=0, seconds=1).status_code == 204


def test_the_timeline_has_gaps_damage_and_events(serve, archive):
    ask, day = serve(archive), {"from": NOON - 99, "to": NOON + 99}
    gate = ask("/timeline", camera="a gate", **day).json
    assert np.array(gate["recorded"]) - NOON == pytest.approx(np.array([[0, 8], [20, 28]]), abs=0.2)
    assert [one["start"] - NOON for one in gate["events"]] == pytest.approx([3, 23], abs=0.3)
    assert ask("/timeline", camera="a gate", roi="0,0,30,20", **day).json["events"] == []
    assert ask("/timeline", camera="b <i>yard&", **day).json["damaged"] == [[NOON + 2, NOON + 4]]
    for bad in ({"roi": "1,2,x"}, {"from": "nan"}, {"camera": "../"}):
        assert ask("/timeline", **{"camera": "a gate"} | day | bad).status_code == 400


def test_a_saved_frame_is_exact_and_the_sound_is_in_step(serve, archive):
    ask = serve(archive)
    facts = json.loads(ask("/video", camera="a gate", at=NOON + 4.05, seconds=1).headers["Segment"])
    assert (facts["first"], facts["start"]) == (40, NOON + 4)
    with av.open(io.BytesIO(ask("/frame", file=facts["file"], frame=40).data)) as png:
        pixels = next(png.decode()).to_ndarray(format="rgb24")
    assert np.array_equal(pixels, open_lrat(archive / "a gate" / "1.lrat")[40])
    with av.open(io.BytesIO(ask("/sound", file=facts["file"], at=NOON + 4, seconds=1).data)) as sound:
        samples = np.concatenate([frame.to_ndarray()[0] for frame in sound.decode()])[12000:60000]
    seconds = 4 + np.arange(48000) / 48000
    assert np.corrcoef(samples, np.sin(2 * np.pi * (200 + 100 * seconds) * seconds))[0, 1] > 0.9


def test_a_port_in_use_and_an_empty_folder_are_explained(run, archive, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--port" in run("view", archive, "--port", taken.getsockname()[1], status=1)["error"]
    assert "no .lrat" in run("view", tmp_path, status=1)["error"]


@pytest.mark.parametrize(
    ("times", "spans"), [([0, 100, 200], [[0, 0.3]]), ([0, 100, 200, 9000], [[0, 0.3], [9, 9.1]])]
)
def test_a_recording_in_which_nothing_moves_has_its_gaps_too(serve, tmp_path, times, spans):
    source = write(tmp_path / "a.mkv", np.full((len(times), 48, 64), 90, np.uint8), times=times)
    compress(source.rename(tmp_path / f"{NOON}.mkv"), tmp_path / "a.lrat")
    found = serve(tmp_path)("/timeline", camera="a", **{"from": 0, "to": 2 * NOON}).json
    assert found["events"] == [] and np.array(found["recorded"]) - NOON == pytest.approx(
        np.array(spans), abs=0.01
    )


def test_files_that_come_and_go_show_without_a_restart(serve, archive, tmp_path):
    shutil.copy(archive / "a gate" / "1.lrat", tmp_path)
    ask = serve(tmp_path)
    edition = ask("/cameras").json["edition"]
    assert ask("/cameras", edition=edition).status_code == 204
    shutil.copy(archive / "a gate" / "2.lrat", tmp_path)
    (tmp_path / "1.lrat").unlink()
    (camera,) = eventually(lambda: ask("/cameras", edition=edition).get_json(silent=True))["cameras"]
    assert camera["recorded"] == [[NOON + 20, NOON + 28]]
    assert ask("/video", camera=camera["name"], at=0, seconds=1).status_code == 200


def eventually(answer):
    for _ in range(600):
        if found := answer():
            return found
        time.sleep(0.1)
    pytest.fail("There was no answer.")


def test_all_days_are_searched_from_the_newest_a_page_at_a_time(serve, archive, monkeypatch):
    monkeypatch.setattr(timeline, "OBJECTS_PER_PAGE", 1)
    ask, query = serve(archive), {"camera": "a gate", "roi": "60,50,9,9"}
    newer = ask("/search", **query).json
    older = ask("/search", **query, before=newer["before"]).json
    assert [one["start"] - NOON for one in newer["events"] + older["events"]] == [23, 3]
    assert older["before"] is None
    crop = ask("/thumbnail", **newer["events"][0]["picture"]).data
    red, green, _ = np.asarray(Image.open(io.BytesIO(crop)))[150:170, 150:170].mean(axis=(0, 1))
    assert red > 2 * green


def test_two_pages_each_get_their_synopsis_and_it_is_served_in_ranges(serve, archive):
    ask, day = serve(archive), {"camera": "a gate", "from": NOON - 99, "to": NOON + 99}
    whole, empty = (ask("/synopsis/start", **day, roi=roi).json for roi in ("", "0,0,9,9"))
    assert (
        eventually(lambda: "places" in (state := ask("/synopsis/state", **empty).json) and state)["count"]
        == 0
    )
    places = eventually(lambda: ask("/synopsis/state", **whole).json.get("places"))
    assert [rows[0][1] - NOON for rows in places] == [3, 23]
    assert ask("/synopsis/start", **day).json == whole
    assert ask("/synopsis/video", {"Range": "bytes=4-7"}, **whole).data == b"ftyp"
    assert [ask("/synopsis/video", **job).status_code for job in (empty, {"job": 99})] == [400, 400]
    for length in (20, 30):
        ask("/synopsis/start", **day, length=length)
    assert ask("/synopsis/video", **whole).status_code == 200
