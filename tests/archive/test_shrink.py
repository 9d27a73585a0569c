"""``shrink -o`` writes ordinary MP4s that keep the promises, and says why it leaves a video."""

import os
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
from click.testing import CliRunner

from lrat_video import InputError, shrink
from lrat_video.archive.shrink import task
from lrat_video.cli.main import cli
from lrat_video.codec.encode.replenish import encoder
from tests.footage import packets, record, street, write
from tests.recordings import LONG_AGO, aged, contents, rewrite
from tests.shrinking import (
    HEIGHT,
    WIDTH,
    block_means,
    decibels,
    masked_quality,
    original_and_shown,
    passer_by,
    pictures,
    recording,
    worst_cell,
)
from tests.streams import put_segments


def only_row(result):
    (row,) = result["files"]
    return row


def fluttering(count=60):
    """Return frames whose every place changes all the time, by far more than the floor allows."""
    rng = np.random.default_rng(0)
    blocks = rng.normal(0, 14, (count, HEIGHT // 4, WIDTH // 4)).repeat(4, 1).repeat(4, 2)
    return (passer_by(count)[0] + blocks).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize(
    ("flags", "floor", "objects"), [([], 27, 35), (["--psnr", 43, "--floor", 34], 34, 40)]
)
def test_the_promises_hold_for_what_a_player_shows(run, flags, floor, objects):
    original = recording("a.mp4")
    result = run("shrink", original, "-o", "b.mp4", *flags)
    row = only_row(result)
    assert (row["input"], row["output"], row["status"], row["reason"]) == ("a.mp4", "b.mp4", "shrunk", None)
    assert result["bytes"] == os.path.getsize("b.mp4") < 0.5 * result["input_bytes"]
    assert row["worst_cell_psnr"] == pytest.approx(worst_cell("a.mp4", "b.mp4"), abs=0.01)
    assert row["worst_cell_psnr"] >= floor
    assert row["object_psnr"] >= objects
    assert masked_quality("a.mp4", "b.mp4", passer_by()[1]) >= objects - 1


@pytest.mark.parametrize("size", [(HEIGHT, WIDTH), (70, 94)])
def test_the_floor_holds_where_everything_flutters(run, size):
    recording("a.mp4", fluttering()[:, : size[0], : size[1]], crf=4)
    run("shrink", "a.mp4", "-o", "b.mp4")
    assert worst_cell("a.mp4", "b.mp4") >= 27


def test_the_floor_holds_for_luma_beyond_the_limited_range(run):
    def limited(stream):
        stream.codec_context.color_range = 1

    speckles = np.random.default_rng(0).choice([-20, 20], (HEIGHT, WIDTH))
    recording(
        "a.mp4", (fluttering() + 110.0 + speckles).clip(0, 255).astype(np.uint8), crf=4, prepare=limited
    )
    assert only_row(run("shrink", "a.mp4", "-o", "b.mp4"))["worst_cell_psnr"] >= 27


def test_a_picture_that_would_break_the_floor_is_coded_again(run, monkeypatch):
    monkeypatch.setattr(encoder, "correct_cells", lambda *arguments: None)
    frames = passer_by()[0].copy()
    frames[30:] += 15
    recording("a.mp4", frames)
    run("shrink", "a.mp4", "-o", "b.mp4", "--ignore", f"0,0,{WIDTH},{HEIGHT}")
    assert worst_cell("a.mp4", "b.mp4") >= 27


def test_a_shadow_leaves_no_trail_on_a_plain_wall(run):
    _, figure = passer_by()
    shadow = np.array([cv2.GaussianBlur(frame.astype(float), (0, 0), 12) for frame in figure])
    noise = 0.7 * np.random.default_rng(0).standard_normal(shadow.shape)
    recording("a.mp4", np.rint(120 - 25 * shadow + noise).astype(np.uint8), crf=5)
    run("shrink", "a.mp4", "-o", "b.mp4")
    original, shown = original_and_shown("a.mp4", "b.mp4")[0]
    patch_errors = block_means(original[-1:].astype(float) - shown[-1:], 4)
    assert np.sqrt(block_means(patch_errors**2, 4).max()) < 2.4


def test_a_plain_wall_gets_no_blocks_while_the_exposure_changes(run):
    _, figure = passer_by(120)
    wall = np.linspace(90, 200, WIDTH) + np.linspace(0, 30, HEIGHT)[:, None]
    gains = 1 + 0.06 * np.sin(np.arange(len(figure)) / 6)
    recording("a.mp4", np.rint(gains[:, None, None] * np.where(figure, 30, wall)).astype(np.uint8), crf=1)
    run("shrink", "a.mp4", "-o", "b.mp4")
    original, shown = original_and_shown("a.mp4", "b.mp4")[0]
    # The figure walks below the top two rows of cells.
    cell_errors = block_means(original[:, :32].astype(float) - shown[:, :32], 16)
    assert np.mean(np.abs(np.diff(cell_errors, axis=2)) > 2) < 0.02


def test_still_frames_are_left_out_but_the_clock_runs_and_keyframes_come(run):
    recording("a.mp4", passer_by()[0][:1].repeat(95, axis=0), parameters="keyint=5")
    run("shrink", "a.mp4", "-o", "b.mp4", "--keyframes", "4s")
    times, _ = pictures("b.mp4")
    assert (times[0], times[-1]) == (0, pytest.approx(9.4))
    assert len(times) <= 12
    assert np.diff(times).max() <= 1.001
    with av.open("b.mp4") as container:
        assert container.duration == 9_500_000
        context = container.streams.video[0].codec_context
        assert (context.name, context.profile, context.has_b_frames) == ("h264", "High", False)
        keyframes = [packet for packet in container.demux(video=0) if packet.is_keyframe]
        assert [packet.pts * packet.time_base for packet in keyframes] == [0, 4, 8]
        assert all(bytes(packet)[4] & 31 == 7 for packet in keyframes), "each starts with its parameter sets"
    data = Path("b.mp4").read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")


def test_uneven_frame_times_are_kept(run):
    times = np.cumsum([0, *np.random.default_rng(0).choice([30, 100, 170], 59)])
    write(Path("a.mkv"), passer_by()[0], times=times.tolist(), crf="12")
    run("shrink", "a.mkv", "-o", "b.mp4")
    assert set(np.round(pictures("b.mp4")[0], 3)) <= set(np.round(pictures("a.mkv")[0], 3))
    assert masked_quality("a.mkv", "b.mp4", passer_by()[1]) >= 34


def test_an_ignored_region_gets_only_the_floor(run):
    recording("a.mp4")
    run("shrink", "a.mp4", "-o", "part.mp4", "--ignore", f"0,0,80,{HEIGHT}")
    left = passer_by()[1] & (np.arange(WIDTH) < 80)
    assert masked_quality("a.mp4", "part.mp4", left) < 32
    assert masked_quality("a.mp4", "part.mp4", passer_by()[1] & ~left) >= 34
    assert worst_cell("a.mp4", "part.mp4") >= 27


@pytest.mark.parametrize(("sound", "is_copied"), [("aac", True), ("pcm_alaw", False), ("mp3", False)])
def test_sound_subtitles_and_tags_are_kept(run, sound, is_copied):
    date = "2024-03-05T14:00:00.000000Z"
    original = Path("a.mkv" if is_copied else "a.mov")
    subtitles = ["one", "two"] if is_copied else []
    record(original, street()[0], sound, subtitles=subtitles, title="Gate", creation_time=date)
    aged(original)
    result = run("shrink", original, "-o", "b.mp4")
    assert ("converted" in result["stderr"]) != is_copied
    assert "not kept" not in result["stderr"]
    assert os.path.getmtime("b.mp4") == LONG_AGO
    with av.open("b.mp4") as container:
        assert (container.metadata["title"], container.metadata["creation_time"]) == ("Gate", date)
        audio = container.streams.audio[0]
        assert (audio.codec_context.name, audio.duration * audio.time_base) == (
            "aac",
            pytest.approx(4.8, abs=0.3),
        )
    if is_copied:
        assert [data for _, data in packets("b.mp4")] == [data for _, data in packets(original)]
        assert [data[2:] for _, data in packets("b.mp4", "subtitles") if data[2:]] == [b"one", b"two"]


@pytest.mark.parametrize(("degrees", "mirrored"), [(90, False), (180, False), (-90, True), (0, True)])
def test_rotation_aspect_and_colour_tags_are_kept(run, degrees, mirrored):
    def prepare(stream):
        stream.set_display_rotation(degrees, hflip=mirrored)
        context = stream.codec_context
        context.sample_aspect_ratio = Fraction(4, 3)
        context.colorspace = 5
        context.color_primaries = 5
        context.color_trc = 6

    def described(path):
        with av.open(path) as container:
            frame = next(container.decode(video=0))
            colour = frame.colorspace, frame.color_range, frame.color_primaries, frame.color_trc
            matrix = bytes(frame.side_data["DISPLAYMATRIX"])
            return frame.width, container.streams.video[0].sample_aspect_ratio, colour, matrix

    recording("a.mp4", prepare=prepare)
    run("shrink", "a.mp4", "-o", "b.mp4")
    assert described("b.mp4") == described("a.mp4")
    assert worst_cell("a.mp4", "b.mp4") >= 27


def test_an_ignored_region_is_given_in_the_upright_picture(run):
    recording("a.mp4", prepare=lambda stream: stream.set_display_rotation(90))
    # A quarter turn to the left brings the right half of the stored picture to the top.
    run("shrink", "a.mp4", "-o", "b.mp4", "--ignore", f"0,0,{HEIGHT},80")
    right = passer_by()[1] & (np.arange(WIDTH) >= 80)
    assert masked_quality("a.mp4", "b.mp4", right) < 32
    assert masked_quality("a.mp4", "b.mp4", passer_by()[1] & ~right) >= 34


def test_its_own_result_is_never_shrunk_again(run):
    run("shrink", recording("a.mp4"), "-o", "b.mp4")
    row = only_row(run("shrink", "b.mp4", "-o", "c.mp4", "--psnr", 25))
    assert (row["status"], row["reason"], row["output"]) == ("skipped", "It is shrunk already.", None)
    assert not os.path.exists("c.mp4")


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: recording("a.mkv", fluttering(), crf=45), "less than 10%"),
        (lambda: write(Path("a.mkv"), passer_by()[0][:, :95], "ffv1", "gray"), "odd"),
        (lambda: recording("a.mkv", parameters="tff=1"), "interlaced"),
    ],
)
def test_a_video_that_is_left_has_a_reason_and_no_output(run, make, reason):
    make()
    result = run("shrink", "a.mkv", "-o", "out/b.mp4")
    row = only_row(result)
    assert (row["status"], row["output"], row["bytes"]) == ("skipped", None, row["input_bytes"])
    assert reason in row["reason"]
    assert os.listdir() == ["a.mkv"]


@pytest.mark.parametrize("layout", ["gray", "bgr0", "yuv444p"])
def test_any_pixel_format_becomes_one_that_phones_play(run, layout):
    write(Path("a.mkv"), passer_by()[0], "ffv1", layout)
    run("shrink", "a.mkv", "-o", "b.mp4")
    with av.open("b.mp4") as container:
        frame = next(container.decode(video=0))
    assert frame.format.name in ("yuv420p", "yuvj420p")
    assert decibels((frame.to_ndarray(format="gray").astype(float) - passer_by()[0][0]) ** 2) > 33


def test_a_result_that_does_not_read_back_is_thrown_away(run, monkeypatch):
    def write_and_spoil(source, path, *arguments):
        encoded = real_write(source, path, *arguments)
        data = bytearray(path.read_bytes())
        data[data.index(b"mdat") + 400] ^= 0xFF
        path.write_bytes(data)
        return encoded

    real_write = task.write_shrunk
    monkeypatch.setattr(task, "write_shrunk", write_and_spoil)
    assert "thrown away" in run("shrink", recording("a.mp4"), "-o", "b.mp4", status=1)["error"]
    assert os.listdir() == ["a.mp4"]


def test_a_tree_is_mirrored_once_and_a_failure_stops_no_other_file(run):
    recording("rec/gate/seg1.ts")
    recording("rec/gate/seg1.mkv")
    recording("rec/yard/new.mp4", modified=2**33).touch()
    rewrite("rec/yard/broken.mp4", b"not a video")
    result = run("shrink", "rec", "-o", "out", status=1)
    assert [(row["input"], row["status"], row["output"]) for row in result["files"]] == [
        ("rec/gate/seg1.mkv", "shrunk", "out/gate/seg1.mp4"),
        ("rec/gate/seg1.ts", "shrunk", "out/gate/seg1~2.mp4"),
        ("rec/yard/broken.mp4", "failed", None),
        ("rec/yard/new.mp4", "skipped", None),
    ]
    assert result["bytes"] == sum(row["bytes"] for row in result["files"])

    written = contents("out")
    again = run("shrink", "rec", "-o", "out", status=1)
    assert [row["reason"] for row in again["files"][:2]] == ["Its result is there already."] * 2
    assert (again["bytes"], contents("out")) == (result["bytes"], written)

    text = CliRunner().invoke(cli, ["shrink", "rec", "-o", "out"]).stdout
    assert "Saved" in text
    assert "no copy of 2 files" in text


def test_force_keeps_the_result_of_another_recording_that_had_the_same_name(run):
    recording("rec/seg0.mp4")
    run("shrink", "rec", "-o", "out")
    first = contents("out")
    recording("rec/seg0.mp4", passer_by(seed=1)[0], modified=LONG_AGO + 600)
    for _ in range(2):
        assert only_row(run("shrink", "rec", "-o", "out", "--force"))["output"] == "out/seg0~2.mp4"
    assert first.items() < contents("out").items()


def test_a_segment_that_was_cut_between_keyframes_is_decoded_after_its_neighbour(run, monkeypatch):
    monkeypatch.setattr("lrat_video.jobs.shrinking.video.MAX_SIZE_SHARE", 9)
    put_segments("by the clock", range(3))
    run("shrink", "rec/gate/seg1.ts", "-o", "one.mp4")
    run("shrink", "rec", "-o", "out")
    assert [len(pictures(path)[0]) for path in ("one.mp4", "out/gate/seg1.mp4")] == [10, 10]


def test_a_dry_run_estimates_the_saving_and_writes_nothing(run):
    for number in range(10):
        recording(f"rec/seg{number}.mp4")
    before = contents(".")
    estimate = run("shrink", "rec", "--dry-run")
    assert contents(".") == before
    assert {row["status"] for row in estimate["files"]} == {"estimated"}
    assert estimate["bytes"] == pytest.approx(
        run("shrink", "rec", "-o", "out", "--jobs", 2)["bytes"], rel=0.25
    )


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["a.mp4"], 2, "--in-place"),
        (["a.mp4", "-o", "b.mp4", "--in-place"], 2, "not both"),
        (["a.mp4", "-o", "a.mp4", "--force"], 1, "also an input"),
        (["a.mp4", "-o", "taken.mp4"], 1, "--force"),
        (["a.mp4", "-o", "b.mkv"], 1, ".mp4"),
        (["a.mp4", "-o", "b.mp4", "--ignore", "150,0,20,20"], 1, "not inside"),
        (["a.mp4", "-o", "b.mp4", "--psnr", "80"], 1, "from 25 to 50"),
        (["a.mp4", "-o", "b.mp4", "--keyframes", "0"], 1, "keyframes"),
        (["absent.mp4", "-o", "b.mp4"], 1, "does not exist"),
        (["taken.mp4", "-o", "b.mp4"], 1, "no video"),
        ([".", "-o", "."], 1, "--in-place"),
        ([".", "-o", "b.mp4"], 1, "folder"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(run, arguments, status, message):
    recording("a.mp4")
    rewrite("taken.mp4", b"precious")
    before = contents(".")
    result = CliRunner().invoke(cli, ["shrink", *arguments])
    assert result.exit_code == status
    assert message in result.stderr.splitlines()[-1]
    assert contents(".") == before


@pytest.mark.parametrize("options", [{"ignore": (0, 0, 8, 8)}, {"ignore": 3}, {"floor": "off"}, {"jobs": 0}])
def test_a_wrong_argument_raises_an_input_error(run, options):
    with pytest.raises(InputError):
        shrink(recording("a.mp4"), "b.mp4", **options)


def test_pale_digits_and_small_colour_marks_come_back(run, shared):
    original = shared / "inputs/digits_and_colours.mp4"
    run("shrink", original, "-o", "b.mp4")
    luma, _, red = original_and_shown(original, "b.mp4")
    for y in (60, 96):
        for x in (16, 116, 216):
            wanted, shown = (frames[:, y : y + 14, x : x + 44].astype(float) for frames in luma)
            # What is shown must be nearer to the counter's present reading than to that of a second before.
            errors = np.square(shown - wanted).mean(axis=(1, 2))[15:]
            assert (errors < np.square(shown[15:] - wanted[:-15]).mean(axis=(1, 2))).all()

    wanted, shown = (frames[120:150].astype(float) - frames[100:118].mean(axis=0) for frames in red)
    is_square = wanted.mean(axis=0) > 8
    for left in range(0, 160, 25):
        in_column = is_square & (np.abs(np.arange(160) - left - 12) <= 12)
        assert not in_column.any() or shown[:, in_column].mean() > 0.6 * wanted[:, in_column].mean()
    assert is_square.sum() > 150


def test_chromium_plays_and_seeks(run, chromium, tmp_path):
    frames = passer_by()[0].copy()
    frames[50:, :16, :16] = 250
    recording("a.mp4", frames)
    run("shrink", "a.mp4", "-o", "b.mp4", "--keyframes", "2s")
    (tmp_path / "page.html").write_text('<video src="b.mp4" muted></video>')
    page = chromium.new_page()
    page.goto((tmp_path / "page.html").as_uri())
    page.wait_for_function("document.querySelector('video').readyState >= 2")
    assert page.evaluate("document.querySelector('video').duration") == pytest.approx(6)

    def corner_at(seconds):
        page.evaluate(
            "t => new Promise(done => { const v = document.querySelector('video');"
            " v.onseeked = () => setTimeout(done, 200); v.currentTime = t; })",
            seconds,
        )
        picture = page.locator("video").screenshot()
        return cv2.imdecode(np.frombuffer(picture, np.uint8), cv2.IMREAD_GRAYSCALE)[4:12, 4:12].mean()

    assert corner_at(5.5) > 230 > corner_at(4.9)
    page.evaluate("document.querySelector('video').play()")
    page.wait_for_function("document.querySelector('video').ended")
    page.close()
