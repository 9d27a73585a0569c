"""synopsis, judged by where the figures' coats are in its frames."""

import av
import cv2
import numpy as np
import pytest

from lrat_video import InputError, OutputError, compress, search, synopsis
from lrat_video.codec.container.reader import Container
from tests.footage import coat_of, lanes, record, spoil_chunk

# Each is a first frame, a count of frames, a lane and a direction. The last two walk together.
WALKS = [(40, 40, 0, 1), (140, 40, 0, 1), (240, 40, 1, -1), (340, 40, 1, 1), (440, 40, 2, 1), (443, 40, 2, 1)]
# The pixels of one figure.
COAT_PIXELS = 36 * 12
# The rows of a synopsis that lie above its banner.
SCENE_ROWS = 131


@pytest.fixture(scope="module")
def minute(tmp_path_factory):
    """A .lrat file of nearly a minute with the ``WALKS``, which starts at 14:07:00."""
    folder = tmp_path_factory.mktemp("synopsis")
    source = record(folder / "gate_20240305_140700.mkv", lanes(WALKS, 540), sound=None)
    compress(source, folder / "gate.lrat", scene="coarse", chunk_frames=30, zone="UTC")
    return folder / "gate.lrat"


def frames_of(path):
    """Return a video's frames as (T, H, W, 3) RGB."""
    with av.open(path) as video:
        return np.array([frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)])


def coat_masks(frames, number):
    """Return where the frames show the coat of this figure, as (T, H, W) bool without the banner's rows."""
    all_rows = frames[:, :SCENE_ROWS].reshape(-1, frames.shape[2], 3)
    hue, saturation, _ = cv2.split(cv2.cvtColor(all_rows, cv2.COLOR_RGB2HSV))
    coat_hue = cv2.cvtColor(coat_of(number)[None, None], cv2.COLOR_RGB2HSV)[0, 0, 0]
    hue_distance = np.abs((hue.astype(int) - coat_hue + 90) % 180 - 90)  # OpenCV's hues wrap at 180.
    return ((hue_distance < 7) & (saturation > 110)).reshape(len(frames), SCENE_ROWS, -1)


def test_each_is_shown_whole_at_its_own_speed_and_companions_stay_together(minute, run, tmp_path):
    result = run("synopsis", minute, "-o", "short.mp4")
    frames = frames_of(tmp_path / "short.mp4")
    rows = sorted(result["objects"], key=lambda row: row["time"])
    assert len(frames) == round(10 * result["duration"]) <= 100
    assert result["overlap"] < 0.05
    assert [(row["time"][11:19], row["camera"], row["file"]) for row in rows[:2]] == [
        (time, "gate", str(minute)) for time in ("14:07:04", "14:07:14")
    ]
    starts = [round(10 * row["shown_at"]) for row in rows]
    starts += [starts[4] + 3] * (len(rows) == 5)  # So close, the two may be one object.
    assert starts[5] - starts[4] == 3
    for number, ((_, count, _, direction), start) in enumerate(zip(WALKS, starts, strict=True)):
        coat = coat_masks(frames, number)[start : start + count]
        middles = (coat.sum(axis=1) * np.arange(256)).sum(axis=1) / coat.sum(axis=(1, 2)).clip(1)
        assert coat.sum() > 0.88 * COAT_PIXELS * count
        assert np.median(np.abs(middles - 5.5 - np.linspace(0, 244, count)[::direction])) < 1.5

    # Every frame has the banner's yellow text.
    banner = frames[:, 133:, :120].astype(int)
    assert ((banner[..., 0] - banner[..., 2] > 60).sum(axis=(1, 2)) > 50).all()


def test_a_length_packs_tighter_and_says_what_that_costs(minute, tmp_path):
    loose, tight, cut = (
        synopsis(minute, tmp_path / f"{length}.mp4", length=length) for length in (60, "4.3s", 2)
    )
    assert loose["duration"] > 4.3 >= tight["duration"]
    assert cut["duration"] <= 2
    assert len(loose["objects"]) == len(tight["objects"]) == len(cut["objects"])
    assert tight["notes"] == []
    assert "in parts" in cut["notes"][0]
    assert cut["overlap"] > 0.01
    assert cut["overlap"] > loose["overlap"]
    assert coat_masks(frames_of(tmp_path / "2.mp4"), 2).sum() > 0.7 * COAT_PIXELS * 40


def test_only_chunks_with_objects_are_read_and_a_damaged_one_is_named(minute, run, tmp_path):
    path = tmp_path / "gate.lrat"
    path.write_bytes(minute.read_bytes())
    chunks = [entry.span for entry in Container(path).entries]
    for number, span in enumerate(chunks):
        if not any(first < span.stop and span.start < first + count + 2 for first, count, *_ in WALKS):
            spoil_chunk(path, number)
    whole = run("synopsis", path, "-o", "a.mp4")
    assert path.read_bytes() != minute.read_bytes()
    assert whole["damaged"] == []
    spoil_chunk(path, next(number for number, span in enumerate(chunks) if 160 in span))
    result = run("synopsis", path, "-o", "b.mp4", status=1)
    assert "frames 150-179" in result["damaged"][0]["error"]
    assert len(result["objects"]) == len(whole["objects"])


def test_the_scene_follows_the_light_and_cameras_take_turns(tmp_path):
    day = lanes([(15, 30, 0, 1)], 60)
    clips = {"a_20240305_120000": day, "a_20240305_230000": day // 3, "b_20240305_130000": day[:, :99, :201]}
    for name, frames in clips.items():
        np.save(tmp_path / f"{name}.npy", frames)
        compress(tmp_path / f"{name}.npy", tmp_path / "in" / f"{name}.lrat", fps=10, zone="UTC")
    result = synopsis(tmp_path / "in", tmp_path / "all.mp4")
    assert [(row["camera"], row["time"][11:13], row["shown_at"]) for row in result["objects"]] == [
        ("a", "12", 0),
        ("a", "23", 3),
        ("b", "13", 6),
    ]
    levels = frames_of(tmp_path / "all.mp4")[:, 70:120].mean(axis=(1, 2, 3))
    assert levels[:60] == pytest.approx(np.repeat([1, 1 / 3], 30) * day[0, 70:120].mean(), abs=4)
    assert len(synopsis(tmp_path / "in", tmp_path / "b.mp4", camera="b")["objects"]) == 1


def test_someone_who_is_there_from_the_start_is_not_left_in_the_scene(tmp_path):
    frames = lanes([(0, 40, 1, 1)], 60)[np.r_[[19, 20, 21, 20] * 10, 21:60, 40:60, 40:60]]
    compress(frames, tmp_path / "a.lrat", fps=10, chunk_frames=20)
    synopsis(tmp_path / "a.lrat", tmp_path / "a.mp4")
    coats = coat_masks(frames_of(tmp_path / "a.mp4"), 0).sum(axis=(1, 2))
    assert coats == pytest.approx(np.full(59, COAT_PIXELS), rel=0.2)


def test_an_ordinary_video_is_decoded(tmp_path):
    record(tmp_path / "a.mp4", lanes(WALKS[:2], 220), sound=None)
    result = synopsis(tmp_path, tmp_path / "out.mp4")
    assert len(result["objects"]) == 2
    assert result["duration"] < 6
    assert coat_masks(frames_of(tmp_path / "out.mp4"), 1).sum() > 0.88 * COAT_PIXELS * 40
    assert synopsis(tmp_path, tmp_path / "out.mp4", force=True)["files"] == search(tmp_path)["files"] == 1


def test_with_no_objects_it_says_so_and_writes_nothing(minute, run, tmp_path):
    result = run("synopsis", minute, "-o", "new/a.mp4", "--min-size", 99)
    assert (result["objects"], result["duration"], result["output"]) == ([], 0, None)
    assert "No objects" in result["notes"][0]
    assert not list(tmp_path.iterdir())


def test_bad_requests_change_nothing(minute, tmp_path):
    taken = record(tmp_path / "a.mp4", lanes([], 5), sound=None)
    before = taken.read_bytes()
    for paths, output, force in (
        (minute, taken, False),
        (taken, taken, True),
        (tmp_path, taken, True),
        (minute, tmp_path / "a.avi", False),
    ):
        with pytest.raises(OutputError):
            synopsis(paths, output, force=force)
    for length in (0, "soon", float("nan"), [3]):
        with pytest.raises(InputError):
            synopsis(minute, tmp_path / "b.mp4", length=length)
    assert list(tmp_path.iterdir()) == [taken]
    assert taken.read_bytes() == before


def test_an_archived_synopsis_has_no_objects_and_a_folder_with_one_alone_is_refused(minute, tmp_path):
    synopsis(minute, tmp_path / "only" / "short.mp4")
    with pytest.raises(InputError, match="a synopsis but no footage"):
        search(tmp_path / "only")
    compress(tmp_path / "only" / "short.mp4", tmp_path / "short.lrat", scene="coarse")
    assert search(tmp_path / "only" / "short.mp4")["events"]
    assert not search(tmp_path / "short.lrat")["events"]


def test_a_synopsis_is_known_in_a_subfolder_and_as_an_mkv_and_does_not_hide_pictures(minute, run):
    synopsis(minute, "tree/below/short.mp4")
    run("compress", "tree/below/short.mp4", "-o", "short.lrat", "--scene", "coarse")
    run("decompress", "short.lrat", "-o", "tree/short.mkv")
    with pytest.raises(InputError, match="a synopsis but no footage"):
        search("tree")
    for number, frame in enumerate(lanes([(10, 30, 1, 1)], 50)):
        cv2.imwrite(f"tree/{number}.png", frame)
    assert len(search("tree")["events"]) == 1
