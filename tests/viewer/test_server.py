"""The viewer's server: what it answers, and which requests it refuses."""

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

# When the archive's first recordings start, in epoch seconds: 12:07 in their zone.
START = 1709658420


@pytest.fixture
def serve():
    """A function that serves a folder, and returns a function that sends requests with the right token."""
    with Workers() as workers, ExitStack() as stack:

        def serve_folder(path):
            app = create_app(RecordingLibrary(path), workers, "127.0.0.1", "secret")
            stack.callback(app.extensions["synopses"].close)
            client = app.test_client()

            def ask(url, headers=None, method="GET", **query):
                return client.open(
                    url, method=method, headers=headers, query_string={"token": "secret"} | query
                )

            return ask

        yield serve_folder


def eventually(poll):
    """Call ``poll`` until its result is true, and return that. Fail after a minute."""
    for _ in range(600):
        if answer := poll():
            return answer
        time.sleep(0.1)
    pytest.fail("There was no answer.")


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
    shutil.copy(outside, tmp_path / "inside.lrat")
    (tmp_path / "link.lrat").symlink_to(outside)
    (tmp_path / "folder").symlink_to(outside.parent)
    ask = serve(tmp_path)
    listing = ask("/cameras").json
    assert [camera["name"] for camera in listing["cameras"]] == ["inside"]
    assert "link.lrat is a link" in listing["notes"][0]
    key = json.loads(ask("/video", camera="inside", at=0, seconds=1).headers["Segment"])["file"]
    assert ask("/frame", file=key, frame=0).status_code == 200
    (tmp_path / "link.lrat").replace(tmp_path / "inside.lrat")
    assert ask("/frame", file=key, frame=0).status_code == 400
    assert ask("/video", camera="inside", at=0, seconds=1).status_code == 204


def test_the_timeline_has_gaps_damage_and_events(serve, archive):
    ask = serve(archive)
    day = {"from": START - 99, "to": START + 99}
    gate = ask("/timeline", camera="a gate", **day).json
    assert np.array(gate["recorded"]) - START == pytest.approx(np.array([[0, 8], [20, 28]]), abs=0.2)
    assert [event["start"] - START for event in gate["events"]] == pytest.approx([3, 23], abs=0.3)
    assert ask("/timeline", camera="a gate", roi="0,0,30,20", **day).json["events"] == []
    assert ask("/timeline", camera="b <i>yard&", **day).json["damaged"] == [[START + 2, START + 4]]
    for bad_query in ({"roi": "1,2,x"}, {"from": "nan"}, {"camera": "../"}):
        assert ask("/timeline", **{"camera": "a gate"} | day | bad_query).status_code == 400


def test_a_saved_frame_is_exact_and_the_sound_is_in_step(serve, archive):
    ask = serve(archive)
    segment_header = json.loads(ask("/video", camera="a gate", at=START + 4.05, seconds=1).headers["Segment"])
    assert (segment_header["first"], segment_header["start"]) == (40, START + 4)
    with av.open(io.BytesIO(ask("/frame", file=segment_header["file"], frame=40).data)) as png:
        pixels = next(png.decode()).to_ndarray(format="rgb24")
    assert np.array_equal(pixels, open_lrat(archive / "a gate" / "1.lrat")[40])
    with av.open(
        io.BytesIO(ask("/sound", file=segment_header["file"], at=START + 4, seconds=1).data)
    ) as sound:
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
    compress(source.rename(tmp_path / f"{START}.mkv"), tmp_path / "a.lrat")
    ask = serve(tmp_path)
    answer = ask("/timeline", camera="a", **{"from": 0, "to": 2 * START}).json
    assert answer["events"] == []
    assert np.array(answer["recorded"]) - START == pytest.approx(np.array(spans), abs=0.01)


def test_files_that_come_and_go_show_without_a_restart(serve, archive, tmp_path):
    shutil.copy(archive / "a gate" / "1.lrat", tmp_path)
    ask = serve(tmp_path)
    edition = ask("/cameras").json["edition"]
    assert ask("/cameras", edition=edition).status_code == 204
    shutil.copy(archive / "a gate" / "2.lrat", tmp_path)
    (tmp_path / "1.lrat").unlink()
    (camera,) = eventually(lambda: ask("/cameras", edition=edition).get_json(silent=True))["cameras"]
    assert camera["recorded"] == [[START + 20, START + 28]]
    assert ask("/video", camera=camera["name"], at=0, seconds=1).status_code == 200


def test_all_days_are_searched_from_the_newest_a_page_at_a_time(serve, archive, monkeypatch):
    monkeypatch.setattr(timeline, "OBJECTS_PER_PAGE", 1)
    ask = serve(archive)
    query = {"camera": "a gate", "roi": "60,50,9,9"}
    newer = ask("/search", **query).json
    older = ask("/search", **query, before=newer["before"]).json
    assert [event["start"] - START for event in newer["events"] + older["events"]] == [23, 3]
    assert older["before"] is None
    crop = ask("/thumbnail", **newer["events"][0]["picture"]).data
    red, green, _ = np.asarray(Image.open(io.BytesIO(crop)))[150:170, 150:170].mean(axis=(0, 1))
    assert red > 2 * green


def test_two_pages_each_get_their_synopsis_and_it_is_served_in_ranges(serve, archive):
    ask = serve(archive)
    day = {"camera": "a gate", "from": START - 99, "to": START + 99}
    whole_frame_job = ask("/synopsis/start", **day, roi="").json
    empty_corner_job = ask("/synopsis/start", **day, roi="0,0,9,9").json

    def finished_state(job):
        state = ask("/synopsis/state", **job).json
        return state if "places" in state else None

    assert eventually(lambda: finished_state(empty_corner_job))["count"] == 0
    places = eventually(lambda: ask("/synopsis/state", **whole_frame_job).json.get("places"))
    assert [rows[0][1] - START for rows in places] == [3, 23]
    assert ask("/synopsis/start", **day).json == whole_frame_job
    assert ask("/synopsis/video", {"Range": "bytes=4-7"}, **whole_frame_job).data == b"ftyp"
    assert [ask("/synopsis/video", **job).status_code for job in (empty_corner_job, {"job": 99})] == [
        400,
        400,
    ]
    for length in (20, 30):
        ask("/synopsis/start", **day, length=length)
    assert ask("/synopsis/video", **whole_frame_job).status_code == 200
