"""What ``--scene coarse`` promises, measured here by code that shares nothing with the encoder."""

import json
from fractions import Fraction
from pathlib import Path

import cv2
import numpy as np
import pytest
from click.testing import CliRunner

from lrat_video import InputError, LratError, compress, open_lrat
from lrat_video.base.clip import Region
from lrat_video.cli.main import cli
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.sections import read_section
from lrat_video.codec.decode.scene_layer import CoarseScene, LowRankLayer
from lrat_video.codec.encode.coarse import encoder
from lrat_video.codec.format.patches import Patch
from lrat_video.codec.format.upsampling import UPSAMPLING_TAPS, downsample_4x, upsample_onto_still
from tests.cameras import CLOCK, film, garden, luma_of, put, texture, video_packets
from tests.footage import scene
from tests.recordings import aged, coded, remux


def decibels(errors):
    return 10 * np.log10(255**2 / (np.mean(np.square(errors, dtype=float)) + 1e-9))


def means(values, side):
    for axis in (1, 2):
        starts = np.arange(0, values.shape[axis], side)
        counts = np.diff(starts, append=values.shape[axis])
        values = np.add.reduceat(values, starts, axis) / (counts[:, None] if axis == 1 else counts)
    return values


def floor_of(original, decoded):
    return 10 * np.log10(255**2 / (means(means(original.astype(float) - decoded, 4) ** 2, 4).max() + 1e-9))


def thing(height, width, level, seed, text=""):
    picture = texture(height, width, level, 15, seed).clip(0, 255).astype(np.uint8)
    return cv2.putText(picture, text, (1, height // 2), cv2.FONT_HERSHEY_SIMPLEX, 0.4, 250)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """The camera's frames, ours, each thing's pixels, and the result."""
    frames, folder = garden(240, 208, 352), tmp_path_factory.mktemp("planted")
    things = {
        "figure": (thing(56, 32, 60, 1, "K47"), {t: (150 + 3 * (t - 30), 140) for t in range(30, 86)}),
        "two frames": (thing(14, 14, 190, 2), {150: (200, 50), 151: (220, 54)}),
        "very slow": (thing(24, 24, 170, 3), {t: (20 + t // 12, 100) for t in range(240)}),
        "parcel": (thing(28, 40, 180, 4, "No 15"), dict.fromkeys(range(70, 240), (100, 160))),
        "car": (thing(36, 70, 50, 5, "AB 123"), {t: (90 + 6 * max(t - 125, 0), 50) for t in range(140)}),
    }
    masks = {name: np.zeros(frames.shape, bool) for name in (*things, "faint")}
    for name, (picture, corners) in things.items():
        put(frames, masks[name], picture, corners)
    masks["faint"][170:200, 120:132, 150:162] = True
    frames[masks["faint"]] += 14
    given = film(folder / "a.mp4", frames, parameters="keyint=30:bframes=0", crf=18)
    result = compress(given, folder / "a.lrat", scene="coarse", chunk_frames=60)
    return luma_of(given).astype(int), luma_of(folder / "a.lrat"), masks, result


def test_it_is_a_fraction_of_the_cameras_bytes_and_keeps_its_floor(planted):
    original, decoded, _, result = planted
    assert result["bytes"] < 0.3 * result["input_bytes"] and not result["layers"]["camera"]["bytes"]
    assert (result["scene"], floor_of(original, decoded) >= 27) == ("coarse", True)
    assert result["worst_cell_psnr"] == pytest.approx(floor_of(original, decoded), abs=0.02)
    assert result["psnr"] == pytest.approx(decibels(original - decoded), abs=0.01)


@pytest.mark.parametrize("name", ["figure", "two frames", "very slow", "parcel", "car"])
def test_each_thing_comes_back_sharp(planted, name):
    original, decoded, masks, _ = planted
    assert decibels((original - decoded)[masks[name]]) >= 35


def test_a_faint_patch_shows_and_a_car_leaves_no_ghost(planted):
    original, decoded, masks, _ = planted
    assert (original - decoded)[masks["faint"]].mean() < 14 / 2
    assert decibels((original - decoded)[160:].mean(axis=0)[masks["car"][0]]) >= 35


@pytest.mark.parametrize("rate", [1, 10])
def test_a_clock_over_leaves_reads_right_in_every_frame(tmp_path, rate):
    frames = garden(120, rate=rate)
    compress(frames, tmp_path / "a.lrat", scene="coarse", fps=rate, chunk_frames=40)
    ink, shown = frames[:, *CLOCK] == 255, open_lrat(tmp_path / "a.lrat")[:][:, *CLOCK].astype(int)
    changes = ink.any(axis=0) & ~ink.all(axis=0)
    assert np.abs(shown - frames[:, *CLOCK])[:, changes].max() < 50


def calm(count, level=100, spread=12):
    noise = np.random.default_rng(0).normal(0, 2, (count, 208, 288))
    return (texture(208, 288, level, spread, 0) + noise).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize(("level", "rate", "top"), [(100, 1, 100), (100, 2, 100), (215, 1, 5), (215, 15, 5)])
def test_so_does_one_that_is_pale_or_in_the_middle_or_changes_in_each_frame(tmp_path, level, rate, top):
    frames, inks = calm(90, level, 3), np.zeros((90, 208, 288), np.uint8)
    for t, ink in enumerate(inks):
        minutes, seconds = divmod(37 + t // rate, 60)
        cv2.putText(ink, f"12:{minutes:02}:{seconds:02}", (60, top + 11), cv2.FONT_HERSHEY_SIMPLEX, 0.4, 255)
    frames[inks > 127] = 255
    compress(frames, tmp_path / "a.lrat", scene="coarse", fps=rate)
    is_ink, shown = inks > 127, open_lrat(tmp_path / "a.lrat")[:] > (level + 255) / 2
    assert (shown != is_ink).sum(axis=(1, 2)).max() <= 2


@pytest.mark.parametrize("kind", ["sways", "another each frame"])
def test_someone_who_is_in_one_place_from_the_start_is_not_taken_for_leaves(tmp_path, kind):
    frames = calm(90)
    where = np.zeros(frames.shape, bool)
    for t in range(90):
        picture = thing(36, 24, 150, 3, "D3") if kind == "sways" else thing(36, 24, 90 + t % 7 * 9, t, str(t))
        put(frames, where, picture, {t: (100 + round(2 * np.sin(0.3 * t)) * (kind == "sways"), 100)})
    compress(frames, tmp_path / "a.lrat", scene="coarse", chunk_frames=45)
    assert decibels((frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:])[where]) >= 35


@pytest.mark.parametrize(("top", "least"), [(180, 35), (104, 33)], ids=["apart", "beside it"])
def test_something_large_and_smooth_does_not_hide_a_small_sharp_thing(tmp_path, top, least):
    frames = calm(60, spread=3)
    large, small = np.zeros((2, *frames.shape), bool)
    smooth = texture(96, 150, 190, 12, 3, 8).clip(0, 255).astype(np.uint8)
    put(frames, large, smooth, {t: (3 * t - 30, 0) for t in range(10, 55)})
    for t in range(25, 33):
        put(frames, small, thing(20, 24, 150, t, str(t)), {t: (70 + t, top)})
    compress(frames, tmp_path / "a.lrat", scene="coarse")
    assert decibels((frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:])[small]) >= least


def sitter(frames, where, times):
    """Someone large, who sways by a pixel or two."""
    corners = {t: (60 + round(1.5 * np.sin(t / 2)), 40 + round(np.sin(t / 3))) for t in times}
    put(frames, where, texture(130, 150, 110, 25, 7).clip(0, 255).astype(np.uint8), corners)


def test_a_place_that_stirred_at_first_is_watched_once_it_is_calm(tmp_path):
    frames = calm(120, spread=3)
    where = np.zeros(frames.shape, bool)
    sitter(frames, where.copy(), range(40))
    put(frames, where, thing(30, 14, 75, 1), {t: (2 * t - 10, 90) for t in range(45, 100)})
    compress(frames, tmp_path / "a.lrat", scene="coarse", chunk_frames=40)
    errors = frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:]
    assert decibels(errors[where]) >= 35 and decibels(errors[40:, 40:170, 60:210]) >= 35


def test_someone_who_came_and_sat_stays_sharp_through_a_change_of_light(tmp_path):
    frames = calm(200, spread=25)
    where = np.zeros(frames.shape, bool)
    sitter(frames, where, range(40, 200))
    frames[:120] //= 3
    compress(frames, tmp_path / "a.lrat", scene="coarse", chunk_frames=40)
    assert decibels((frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:])[120:][where[120:]]) >= 35


def test_a_dim_car_is_sharp_while_the_light_jumps_and_the_light_has_no_blotches(tmp_path):
    frames, ramp = calm(40).astype(np.float32), np.linspace(0, 1, 288)
    for t, frame in enumerate(frames):
        frame += 14 * (t % 3) + 25 * np.exp(-np.square(ramp - t / 40) / 0.05)
    frames, where = frames.clip(0, 255).astype(np.uint8), np.zeros(frames.shape, bool)
    put(frames, where, thing(40, 50, 95, 1), {t: (30 * (t - 10), 80) for t in range(10, 17)})
    compress(frames, tmp_path / "a.lrat", scene="coarse", fps=2)
    errors = frames.astype(float) - open_lrat(tmp_path / "a.lrat")[:]
    assert decibels(errors[where]) >= 35 and decibels(means(errors, 16)) >= 48


def test_the_floor_holds_once_a_player_has_clipped_black_and_white(tmp_path):
    frames = np.array([texture(96, 128, 215, 45, seed, 1.2) for seed in range(30)]).clip(16, 235)

    def limited(stream):
        stream.codec_context.color_range = 1

    given = film(tmp_path / "a.mkv", frames.astype(np.uint8), prepare=limited, crf=4)
    compress(given, tmp_path / "a.lrat", scene="coarse")
    pair = [(luma_of(one).clip(16, 235) - 16.0) * 255 / 219 for one in (given, tmp_path / "a.lrat")]
    assert 27 <= floor_of(*pair) < 30


def test_the_still_is_renewed_by_changes_which_survive_damage(planted, run):
    path = Path(planted[-1]["output"])
    container = Container(path)
    last = container.entries[-1]
    assert len(container.read_background_chain(container.read_chunk(last).background, last)) > 1
    data, whole = bytearray(path.read_bytes()), open_lrat(path)[:]
    for place in container.backgrounds:
        data[place.offset + 20] ^= 0xFF
    Path("b.lrat").write_bytes(data)
    assert run("decompress", "b.lrat", "-o", "b.npy", "--salvage")["lost_frames"] == []
    np.testing.assert_array_equal(np.load("b.npy"), whole)


def test_a_cameras_keyframe_serves_as_the_still_and_as_its_hidden_frame(run):
    rng = np.random.default_rng(0)
    frames = np.repeat(luma_of(film("still.mp4", garden(1), parameters="qp=38")), 40, axis=0).astype(float)
    frames[1:] += rng.normal(0, 2, (39, 144, 256))
    film("a.mp4", frames.clip(0, 255).astype(np.uint8), parameters="bframes=0:zones=0,0,q=38/1,39,q=12")
    remux("a.mp4", "rec/b.mp4", shift=Fraction(-1, 10))
    compress("rec/b.mp4", "b.lrat", scene="coarse")
    container, keyframe = Container(Path("b.lrat")), video_packets("rec/b.mp4")[0]
    first = container.entries[0]
    assert container.read_background_chain(container.read_chunk(first).background, first)[0].keyframe
    with open("b.lrat", "rb") as file:
        extras = read_section(file, container.origins.segments[0].extras_offset)
    assert len(extras.payload) < len(keyframe) / 4
    assert container.read_extras(container.origins.segments[0])[0].data == keyframe
    assert run("info", "b.lrat", "--against", "rec")["kept"] == ["rec/b.mp4"]


@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (37, 291), (50, 17), (17, 1050)])
@pytest.mark.parametrize("frames", [1, 4, 25])
def test_any_size_keeps_the_floor_and_parts_match_the_whole(tmp_path, shape, frames):
    given = scene(frames, *shape, colour=True, traffic=shape[0] > 32)
    result = compress(given, tmp_path / "a.lrat", scene="coarse", chunk_frames=10, effort="fast")
    gray = np.array([cv2.cvtColor(one, cv2.COLOR_RGB2GRAY) for one in given])
    assert min(floor_of(gray, luma_of(tmp_path / "a.lrat")), result["worst_cell_psnr"]) >= 27
    assert result["psnr"] is None or result["psnr"] == pytest.approx(
        decibels(gray.astype(int) - luma_of(tmp_path / "a.lrat")), abs=0.01
    )
    whole, x = open_lrat(tmp_path / "a.lrat")[:], max(shape[1] - 29, 0)
    for key in (np.s_[-1, :, x:], np.s_[frames // 2 :, shape[0] // 2 :, x // 2 : x // 2 + 5]):
        np.testing.assert_array_equal(open_lrat(tmp_path / "a.lrat")[key], whole[key])


@pytest.mark.parametrize("shape", [(53, 53), (49, 69), (37, 85)])
def test_an_object_in_a_corner_of_one_pixel_keeps_the_floor(tmp_path, shape):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        frames = rng.normal(120, 1, (20, *shape))
        for t in range(4, 16):
            frames[t, 8:40, 2 * t : 2 * t + 24], frames[t, -5:, -5:] = (
                rng.integers(60, 200),
                rng.integers(20, 230),
            )
            frames[t, -1, -1] += rng.normal(0, 25)
        frames = frames.clip(0, 255).astype(np.uint8)
        result = compress(frames, tmp_path / f"{seed}.lrat", scene="coarse", floor=34)
        reached = floor_of(frames, open_lrat(tmp_path / f"{seed}.lrat")[:])
        assert 34 <= result["worst_cell_psnr"] <= reached + 0.01


def test_water_keeps_the_floor_and_a_slow_boat_on_it_is_sharp(tmp_path):
    frames = (
        np.array([texture(160, 256, 120, 22, seed, 1.0) for seed in range(120)]).clip(0, 255).astype(np.uint8)
    )
    where = np.zeros(frames.shape, bool)
    put(frames, where, thing(40, 90, 60, 1, "Boat 7"), {t: (t - 40, 60) for t in range(40, 120)})
    compress(frames, tmp_path / "a.lrat", scene="coarse", chunk_frames=40)
    decoded = open_lrat(tmp_path / "a.lrat")[:]
    assert floor_of(frames, decoded) >= 27
    assert (
        decibels((frames.astype(int) - decoded)[where])
        >= 35
        > decibels(frames[:40].astype(int) - decoded[:40]) + 8
    )


@pytest.mark.parametrize("count", [3, 30])
def test_frames_that_have_nothing_in_common_are_all_object(tmp_path, count):
    frames = coded(range(0, 97 * count, 97))
    compress(frames, tmp_path / "a.lrat", scene="coarse")
    assert decibels(frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:]) >= 35


def test_someone_under_a_lamp_that_has_just_come_on_is_sharp(tmp_path):
    frames = garden(80).astype(np.float32)
    frames[50:] *= np.linspace(1.1, 1.7, 256)
    frames = frames.clip(0, 255).astype(np.uint8)
    where = np.zeros(frames.shape, bool)
    put(frames, where, thing(56, 28, 60, 1, "K4"), {t: (3 * (t - 45), 60) for t in range(45, 80)})
    compress(frames, tmp_path / "a.lrat", scene="coarse")
    decoded = open_lrat(tmp_path / "a.lrat")[:]
    assert decibels((frames.astype(int) - decoded)[where]) >= 35 and floor_of(frames, decoded) >= 27


@pytest.mark.parametrize("shape", [(1, 1), (37, 91), (50, 17), (20, 300)])
def test_enlarging_is_as_the_format_says(shape):
    rng, (height, width) = np.random.default_rng(0), shape
    still = rng.integers(0, 256, shape, np.uint8)
    small, base = (255 * rng.integers(0, 2, (2, *downsample_4x(still).shape))).astype(np.uint8)
    change, ys, xs = np.pad(small.astype(int) - base, 2, "edge"), np.arange(height), np.arange(width)
    wide = (8 + sum(UPSAMPLING_TAPS[xs % 4, k] * change[:, xs // 4 + k] for k in range(5))) >> 4
    change = (10 + sum(UPSAMPLING_TAPS[ys % 4, k, None] * wide[ys // 4 + k] >> 8 for k in range(5))) >> 4
    for area in (Region(0, 0, width, height), Region(width // 3, height // 2, width, height // 3 + 1)):
        out = np.zeros((1, *shape), np.uint8)
        upsample_onto_still(small[None], base, still, area, out)
        np.testing.assert_array_equal(out[0][area.window], (still + change).clip(0, 255)[area.window])


def test_the_hash_covers_the_scene_the_enlarging_and_the_objects(monkeypatch):
    path = Path(__file__).parent.parent / "data" / "v3-coarse.lrat"
    for owner, name in ((LowRankLayer, "draw"), (CoarseScene, "_upsample"), (Patch, "decode_into")):
        original = getattr(owner, name)

        def wrongly(self, *arguments, original=original, name=name):
            original(self, *arguments)
            arguments[name == "_upsample"][0][-1] ^= 1

        with monkeypatch.context() as patch, pytest.raises(LratError, match="do not decode to those"):
            patch.setattr(owner, name, wrongly)
            open_lrat(path)[:]


def test_enlarging_keeps_the_mean_of_each_square():
    small = np.random.default_rng(0).integers(100, 156, (2, 9, 11), np.uint8)
    still, out = np.full((36, 44), 128, np.uint8), np.empty((2, 36, 44), np.uint8)
    upsample_onto_still(small, downsample_4x(still), still, Region(0, 0, 44, 36), out)
    assert np.abs(means(out.astype(float), 4) - small).max() < 0.5


@pytest.mark.parametrize("options", [{"max_error": 5}, {"motion": "off"}, {"floor": "off"}, {"psnr": 60}])
def test_flags_that_need_a_full_scene(run, options):
    with pytest.raises(InputError, match="--scene full"):
        compress(scene(), "a.lrat", scene="coarse", **options)
    Path("rec").mkdir()
    np.save("rec/a.npy", scene())
    ((name, value),) = options.items()
    night = run(
        "archive", "rec", "arc", "--older-than", 0, f"--{name.replace('_', '-')}", value, "--drop", "detail"
    )
    assert (night["scene"], night["kept"]) == ("full", ["rec/a.npy"])


@pytest.fixture
def recorder(run):
    Path("rec").mkdir()
    aged(film("rec/a.mp4", garden(40), crf=16))


def test_an_archive_is_coarse_and_says_what_that_leaves_out(run, recorder):
    commands = (
        "archive rec arc",
        "archive rec arc --scene full --drop detail",
        "info arc",
        "info arc/a.lrat",
        "info arc --against rec --print0",
    )
    for command in commands:
        assert "not noise or the fine motion" in " ".join(
            CliRunner().invoke(cli, command.split()).output.split()
        )
    assert run("info", "arc/a.lrat", "--against", "rec")["kept"] == ["rec/a.mp4"]
    assert run("compress", "rec/a.mp4", "-o", "b.lrat")["scene"] == "full"
    run("compress", "rec/a.mp4", "-o", "c.lrat", "--scene", "coarse", "--report", "report")
    assert json.loads(Path("report/report.json").read_text())["scene"] == "coarse"


def test_a_coarse_file_under_its_floor_is_not_listed(run, recorder, monkeypatch):
    monkeypatch.setattr(encoder, "floor_mse_with_margin", lambda floor, colour: 1e4)
    night = run("archive", "rec", "arc", "--floor", 40, "--psnr", 30)
    assert night["kept"] == [] and "under the floor of 40" in night["recordings"][0]["reason"]


def test_nor_is_one_whose_objects_are_poor(run, recorder, monkeypatch):
    real = encoder.QualityTargets.relaxed_for_noise
    monkeypatch.setattr(
        encoder.QualityTargets,
        "relaxed_for_noise",
        lambda *given: real(*given)._replace(max_object_mse=400, qp=45, x264_target_mse=400),
    )
    night = run("archive", "rec", "arc")
    assert night["kept"] == [] and "objects are kept at" in night["recordings"][0]["reason"]
