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
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.codec.decode.scene_layer import CoarseScene, LowRankLayer
from lrat_video.codec.encode.coarse import collector, floor, stills
from lrat_video.codec.encode.coarse import objects as object_layer
from lrat_video.codec.format import grids
from lrat_video.codec.format.checksum import PlanarHash
from lrat_video.codec.format.patches import Patch
from lrat_video.codec.format.upsampling import UPSAMPLING_TAPS, downsample_4x, upsample_onto_still
from tests.cameras import CLOCK, film, garden, luma_of, put, texture, video_packets
from tests.footage import scene
from tests.recordings import aged, coded, remux


def psnr_of_errors(errors):
    """Return the PSNR in dB of an array of differences between 8-bit samples."""
    return 10 * np.log10(255**2 / (np.mean(np.square(errors, dtype=float)) + 1e-9))


def block_means(values, side):
    """Return the mean of each square of ``side`` samples in (T, H, W) values. Edge squares may be smaller."""
    for axis in (1, 2):
        starts = np.arange(0, values.shape[axis], side)
        counts = np.diff(starts, append=values.shape[axis])
        values = np.add.reduceat(values, starts, axis) / (counts[:, None] if axis == 1 else counts)
    return values


def worst_cell_psnr(original, decoded):
    """Return the PSNR of the worst 16x16 cell in any frame, measured on 4x4 means as the coarse floor is."""
    return 10 * np.log10(
        255**2 / (block_means(block_means(original.astype(float) - decoded, 4) ** 2, 4).max() + 1e-9)
    )


def textured_object(height, width, level, seed, text=""):
    """Return a uint8 picture of mean grey ``level``, with fine texture and optional white text."""
    picture = texture(height, width, level, 15, seed).clip(0, 255).astype(np.uint8)
    return cv2.putText(picture, text, (1, height // 2), cv2.FONT_HERSHEY_SIMPLEX, 0.4, 250)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Film a garden with objects that are hard to notice, and compress it with a coarse scene.

    Returns the camera's luma, the decoded luma, each object's (T, H, W) mask by its name, and the result of
    ``compress``.
    """
    frames = garden(240, 208, 352)
    folder = tmp_path_factory.mktemp("planted")
    objects = {
        "figure": (
            textured_object(56, 32, 60, 1, "K47"),
            {t: (150 + 3 * (t - 30), 140) for t in range(30, 86)},
        ),
        "two frames": (textured_object(14, 14, 190, 2), {150: (200, 50), 151: (220, 54)}),
        "very slow": (textured_object(24, 24, 170, 3), {t: (20 + t // 12, 100) for t in range(240)}),
        "parcel": (textured_object(28, 40, 180, 4, "No 15"), dict.fromkeys(range(70, 240), (100, 160))),
        "car": (
            textured_object(36, 70, 50, 5, "AB 123"),
            {t: (90 + 6 * max(t - 125, 0), 50) for t in range(140)},
        ),
    }
    masks = {name: np.zeros(frames.shape, bool) for name in (*objects, "faint")}
    for name, (picture, corners) in objects.items():
        put(frames, masks[name], picture, corners)
    masks["faint"][170:200, 120:132, 150:162] = True
    frames[masks["faint"]] += 14

    video = film(folder / "a.mp4", frames, parameters="keyint=30:bframes=0", crf=18)
    result = compress(video, folder / "a.lrat", scene="coarse", chunk_frames=60)
    return luma_of(video).astype(int), luma_of(folder / "a.lrat"), masks, result


def test_a_coarse_file_is_a_fraction_of_the_cameras_bytes_and_keeps_its_floor(planted):
    original, decoded, _, result = planted
    assert result["bytes"] < 0.3 * result["input_bytes"] and not result["layers"]["camera"]["bytes"]
    assert (result["scene"], worst_cell_psnr(original, decoded) >= 27) == ("coarse", True)
    assert result["worst_cell_psnr"] == pytest.approx(worst_cell_psnr(original, decoded), abs=0.02)
    assert result["psnr"] == pytest.approx(psnr_of_errors(original - decoded), abs=0.01)


@pytest.mark.parametrize("name", ["figure", "two frames", "very slow", "parcel", "car"])
def test_each_planted_object_comes_back_sharp(planted, name):
    original, decoded, masks, _ = planted
    assert psnr_of_errors((original - decoded)[masks[name]]) >= 35


def test_a_faint_patch_shows_and_a_car_leaves_no_ghost(planted):
    original, decoded, masks, _ = planted
    assert (original - decoded)[masks["faint"]].mean() < 14 / 2
    assert psnr_of_errors((original - decoded)[160:].mean(axis=0)[masks["car"][0]]) >= 35


@pytest.mark.parametrize("rate", [1, 10])
def test_a_clock_over_leaves_reads_right_in_every_frame(tmp_path, rate):
    frames = garden(120, rate=rate)
    compress(frames, tmp_path / "a.lrat", scene="coarse", fps=rate, chunk_frames=40)
    is_ink = frames[:, *CLOCK] == 255
    shown = open_lrat(tmp_path / "a.lrat")[:][:, *CLOCK].astype(int)
    ink_changes = is_ink.any(axis=0) & ~is_ink.all(axis=0)
    assert np.abs(shown - frames[:, *CLOCK])[:, ink_changes].max() < 50


def calm_scene(count, level=100, spread=12):
    """Return uint8 (T, 208, 288) frames of a still texture, in which only the noise changes."""
    noise = np.random.default_rng(0).normal(0, 2, (count, 208, 288))
    return (texture(208, 288, level, spread, 0) + noise).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize(
    ("level", "rate", "top"), [(100, 1, 100), (100, 2, 100), (215, 1, 5), (215, 15, 5), (215, 5, 100)]
)
def test_a_clock_reads_right_if_it_is_pale_or_mid_picture_or_changes_in_each_frame(
    tmp_path, level, rate, top
):
    frames = calm_scene(90, level, 3)
    inks = np.zeros((90, 208, 288), np.uint8)
    for t, ink in enumerate(inks):
        minutes, seconds = divmod(37 + t // rate, 60)
        cv2.putText(ink, f"12:{minutes:02}:{seconds:02}", (60, top + 11), cv2.FONT_HERSHEY_SIMPLEX, 0.4, 255)
    frames[inks > 127] = 255
    compress(frames, tmp_path / "a.lrat", scene="coarse", fps=rate)
    is_ink = inks > 127
    shown = open_lrat(tmp_path / "a.lrat")[:] > (level + 255) / 2
    assert (shown != is_ink).sum(axis=(1, 2)).max() <= 2


def test_a_pale_clock_stays_sharp_beside_something_smooth(tmp_path):
    frames = calm_scene(150, 215, 3)
    inks = np.zeros_like(frames)
    for t, ink in enumerate(inks):
        cv2.putText(ink, f"12:00:{t // 5:02}", (60, 16), cv2.FONT_HERSHEY_SIMPLEX, 0.4, 255)
    is_ink = inks > 127
    frames[is_ink] = 255
    frames[:, 150:] //= 4
    smooth = texture(70, 90, 90, 12, 3, 8).clip(0, 255).astype(np.uint8)
    put(frames, np.zeros_like(is_ink), smooth, {t: (t, 52) for t in range(150)})
    compress(frames, tmp_path / "a.lrat", scene="coarse", fps=5)
    errors = frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:]
    assert psnr_of_errors(errors[:, is_ink.any(axis=0) & ~is_ink.all(axis=0)]) >= 35


@pytest.mark.parametrize("kind", ["sways", "another each frame"])
def test_someone_who_is_in_one_place_from_the_start_is_not_taken_for_leaves(tmp_path, kind):
    frames = calm_scene(90)
    mask = np.zeros(frames.shape, bool)
    for t in range(90):
        picture = (
            textured_object(36, 24, 150, 3, "D3")
            if kind == "sways"
            else textured_object(36, 24, 90 + t % 7 * 9, t, str(t))
        )
        put(frames, mask, picture, {t: (100 + round(2 * np.sin(0.3 * t)) * (kind == "sways"), 100)})
    compress(frames, tmp_path / "a.lrat", scene="coarse", chunk_frames=45)
    assert psnr_of_errors((frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:])[mask]) >= 35


@pytest.mark.parametrize(("top", "min_psnr"), [(180, 35), (104, 33)], ids=["apart", "beside it"])
def test_a_large_smooth_object_does_not_hide_a_small_sharp_one(tmp_path, top, min_psnr):
    frames = calm_scene(60, spread=3)
    large_mask, small_mask = np.zeros((2, *frames.shape), bool)
    smooth = texture(96, 150, 190, 12, 3, 8).clip(0, 255).astype(np.uint8)
    put(frames, large_mask, smooth, {t: (3 * t - 30, 0) for t in range(10, 55)})
    for t in range(25, 33):
        put(frames, small_mask, textured_object(20, 24, 150, t, str(t)), {t: (70 + t, top)})
    compress(frames, tmp_path / "a.lrat", scene="coarse")
    assert psnr_of_errors((frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:])[small_mask]) >= min_psnr


def put_sitter(frames, mask, frame_numbers):
    """Draw a large figure that sways by a pixel or two into these frames, and set its pixels in ``mask``."""
    corners = {t: (60 + round(1.5 * np.sin(t / 2)), 40 + round(np.sin(t / 3))) for t in frame_numbers}
    put(frames, mask, texture(130, 150, 110, 25, 7).clip(0, 255).astype(np.uint8), corners)


def test_an_object_is_sharp_in_a_place_that_was_restless_at_first_and_is_now_calm(tmp_path):
    frames = calm_scene(120, spread=3)
    mask = np.zeros(frames.shape, bool)
    put_sitter(frames, mask.copy(), range(40))
    put(frames, mask, textured_object(30, 14, 75, 1), {t: (2 * t - 10, 90) for t in range(45, 100)})
    compress(frames, tmp_path / "a.lrat", scene="coarse", chunk_frames=40)
    errors = frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:]
    assert psnr_of_errors(errors[mask]) >= 35 and psnr_of_errors(errors[40:, 40:170, 60:210]) >= 35


def test_someone_who_came_and_sat_stays_sharp_through_a_change_of_light(tmp_path):
    frames = calm_scene(200, spread=25)
    mask = np.zeros(frames.shape, bool)
    put_sitter(frames, mask, range(40, 200))
    frames[:120] //= 3
    compress(frames, tmp_path / "a.lrat", scene="coarse", chunk_frames=40)
    assert psnr_of_errors((frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:])[120:][mask[120:]]) >= 35


def test_a_smooth_figure_is_sharp_before_a_textured_wall_while_a_lamp_comes_on(tmp_path):
    frames = calm_scene(80, spread=25)
    mask = np.zeros(frames.shape, bool)
    figure = texture(60, 28, 100, 6, 1).clip(0, 255).astype(np.uint8)
    put(frames, mask, figure, {t: (4 * t - 20, 80) for t in range(20, 60)})
    gains = np.interp(np.arange(80), (25, 55), (0.5, 1.5))[:, None, None]
    frames = (gains * frames).clip(0, 255).astype(np.uint8)
    compress(frames, tmp_path / "a.lrat", scene="coarse")
    assert psnr_of_errors((frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:])[mask]) >= 35


def test_a_dim_car_is_sharp_while_the_light_jumps_and_the_light_has_no_blotches(tmp_path):
    frames = calm_scene(40).astype(np.float32)
    ramp = np.linspace(0, 1, 288)
    for t, frame in enumerate(frames):
        frame += 14 * (t % 3) + 25 * np.exp(-np.square(ramp - t / 40) / 0.05)
    frames = frames.clip(0, 255).astype(np.uint8)
    mask = np.zeros(frames.shape, bool)
    put(frames, mask, textured_object(40, 50, 95, 1), {t: (30 * (t - 10), 80) for t in range(10, 17)})
    compress(frames, tmp_path / "a.lrat", scene="coarse", fps=2)
    errors = frames.astype(float) - open_lrat(tmp_path / "a.lrat")[:]
    assert psnr_of_errors(errors[mask]) >= 35 and psnr_of_errors(block_means(errors, 16)) >= 45


def test_the_floor_holds_once_a_player_has_clipped_black_and_white(tmp_path):
    frames = np.array([texture(96, 128, 215, 45, seed, 1.2) for seed in range(30)]).clip(16, 235)

    def set_limited_range(stream):
        stream.codec_context.color_range = 1

    video = film(tmp_path / "a.mkv", frames.astype(np.uint8), prepare=set_limited_range, crf=4)
    compress(video, tmp_path / "a.lrat", scene="coarse")
    displayed = [(luma_of(path).clip(16, 235) - 16.0) * 255 / 219 for path in (video, tmp_path / "a.lrat")]
    assert 27 <= worst_cell_psnr(*displayed) < 30


def parking(count):
    """Return frames of a calm scene into which a textured box comes at frame 30, and the mask of the box."""
    frames = calm_scene(count)
    mask = np.zeros(frames.shape, bool)
    put(frames, mask, textured_object(90, 110, 170, 1, "AB 123"), dict.fromkeys(range(30, count), (60, 70)))
    return frames, mask


def test_what_stays_is_patched_into_the_still_and_quiet_chunks_then_cost_almost_nothing(tmp_path):
    frames, mask = parking(400)
    compress(frames, tmp_path / "a.lrat", scene="coarse", fps=5, chunk_frames=25)
    container = Container(tmp_path / "a.lrat")
    still_bytes, patch_bytes = {copy.number: copy.size for copy in container.backgrounds}.values()
    assert patch_bytes < still_bytes
    assert len(container.read_chunk(container.entries[-1]).pack()) < 200
    assert psnr_of_errors((frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:])[mask]) >= 35


def test_a_change_of_exposure_writes_no_new_still(tmp_path):
    gains = np.interp(np.arange(150), (40, 60), (1, 1.25))[:, None, None]
    frames = (gains * calm_scene(150)).clip(0, 255).astype(np.uint8)
    compress(frames, tmp_path / "a.lrat", scene="coarse", chunk_frames=25)
    container = Container(tmp_path / "a.lrat")
    roots = [
        container.read_background_chain(container.read_chunk(e).background, e)[0] for e in container.entries
    ]
    assert roots[-1] == roots[0]
    assert psnr_of_errors(block_means(frames.astype(float) - open_lrat(tmp_path / "a.lrat")[:], 16)) >= 44


def test_a_chain_of_patches_never_outgrows_the_format(tmp_path, monkeypatch):
    monkeypatch.setattr(stills, "MAX_BACKGROUND_CHAIN", 3)
    monkeypatch.setattr(stills, "_SCENE_CHANGE_SHARE", 0)
    frames = calm_scene(120)
    for number in range(6):
        corners = dict.fromkeys(range(20 * number, 120), (48 * number, 80))
        put(frames, np.zeros(frames.shape, bool), textured_object(48, 40, 180, number), corners)
    compress(frames, tmp_path / "a.lrat", scene="coarse", fps=2, chunk_frames=20)
    container = Container(tmp_path / "a.lrat")
    chains = [
        container.read_background_chain(container.read_chunk(e).background, e) for e in container.entries
    ]
    assert [len(chain) for chain in chains] == [1, 2, 3, 1, 2, 3]


def test_a_long_chunk_is_decoded_in_batches_and_a_wrong_hash_is_still_found(tmp_path, monkeypatch, run):
    frames, _ = parking(60)
    compress(frames, "a.lrat", scene="coarse")
    compress(film("b.mp4", garden(60), crf=45), "b.lrat", scene="coarse", exact_events=True)
    whole = {name: open_lrat(name)[:] for name in ("a.lrat", "b.lrat")}
    assert Container(Path("b.lrat")).totals.layer_sizes.camera_frames == 60

    monkeypatch.setattr(grids, "_BATCH_SAMPLES", 7 * frames[0].size)
    for name, pixels in whole.items():
        clip = open_lrat(name)
        for key in (np.s_[:], np.s_[5:50:9], np.s_[58:2:-13, 30:90, 100:], 13, 14, 15):
            np.testing.assert_array_equal(clip[key], pixels[key])
        assert not run("info", name, "--verify")["failed"]
    monkeypatch.setattr(PlanarHash, "value", 0)
    assert run("info", "a.lrat", "--verify", status=1)["damaged_frames"] == [[0, 59]]


def test_something_blurred_that_sways_all_the_time_goes_to_the_low_rank_layer(tmp_path):
    frames = calm_scene(200, spread=2).astype(np.float32)
    for t, frame in enumerate(frames):
        frame += 90 * np.exp(-np.square((np.arange(288) - 144 - 25 * np.sin(t / 4)) / 18))
    frames = frames.clip(0, 255).astype(np.uint8)
    layers = compress(frames, tmp_path / "a.lrat", scene="coarse")["layers"]
    assert layers["motion"]["area"] < 0.01
    assert psnr_of_errors((frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:])[:, :, 100:190]) >= 35


def test_a_chunk_ends_when_its_memory_is_used_up_and_at_a_cut(tmp_path, monkeypatch):
    frames = np.concatenate([calm_scene(40), 255 - calm_scene(40, level=60)])
    compress(frames, tmp_path / "a.lrat", scene="coarse")
    assert [entry.first_frame for entry in Container(tmp_path / "a.lrat").entries] == [0, 40]
    monkeypatch.setattr(collector, "_MAX_CHUNK_BYTES", 200_000)
    assert compress(frames, tmp_path / "b.lrat", scene="coarse")["chunks"] > 4
    assert worst_cell_psnr(frames, open_lrat(tmp_path / "b.lrat")[:]) >= 27


@pytest.mark.parametrize("floor_db", [40, 50])
def test_a_high_floor_holds(tmp_path, floor_db):
    frames = garden(8)
    compress(frames, tmp_path / "a.lrat", scene="coarse", floor=floor_db)
    assert worst_cell_psnr(frames, open_lrat(tmp_path / "a.lrat")[:]) >= floor_db


def two_passers():
    """Return frames in which one textured thing passes at the top and one below, and the mask of each."""
    frames = calm_scene(60)
    upper, lower = np.zeros((2, *frames.shape), bool)
    put(frames, upper, textured_object(40, 40, 170, 1), {t: (4 * t - 20, 20) for t in range(10, 55)})
    put(frames, lower, textured_object(40, 40, 170, 2), {t: (4 * t - 20, 140) for t in range(10, 55)})
    return frames, upper, lower


@pytest.mark.parametrize("roi", [None, (0, 16, 288, 192)])
def test_an_ignored_region_gets_only_the_floor(tmp_path, roi):
    frames, upper, lower = two_passers()
    result = compress(frames, tmp_path / "a.lrat", scene="coarse", ignore=[(0, 0, 5000, 96)], roi=roi)
    assert (result["ignored"], result["notes"]) == ([[0, 0, 288, 80 if roi else 96]], [])
    frames, upper, lower = (values[:, 16 if roi else 0 :] for values in (frames, upper, lower))
    errors = frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:]
    assert psnr_of_errors(errors[lower]) >= 35 > psnr_of_errors(errors[upper]) + 5
    assert worst_cell_psnr(frames, frames - errors) >= 27


@pytest.mark.parametrize(
    ("region", "warning"),
    [("gaet:0,0,64,64", "camera gaet"), ("4,4,20,20", "no whole cell"), ("900,0,64,64", "no whole cell")],
)
def test_a_region_that_changes_nothing_is_warned_of(tmp_path, region, warning):
    result = compress(calm_scene(3), tmp_path / "a.lrat", scene="coarse", ignore=[region, "0,96,288,32"])
    (note,) = result["notes"]
    assert warning in note and result["ignored"] == [[0, 96, 288, 32]]


def test_archive_ignores_a_region_of_the_camera_that_is_named(run):
    frames, upper, _ = two_passers()
    for camera in ("gate", "shed"):
        Path("rec", camera).mkdir(parents=True)
        aged(film(f"rec/{camera}/20240305_140000.mp4", frames - (camera == "shed") * np.uint8(9), crf=12))
    flags = "--ignore", "gate:0,0,288,96", "--ignore", "gaet:0,0,9,9", "--ignore", "shed:900,0,64,64"
    assert "camera gaet" in run("compress", "rec", "-o", "tree", "--scene", "coarse", *flags)["stderr"]
    result = run("archive", "rec", "arc", *flags)
    assert "900,0,64,64 covers no whole cell" in result["stderr"]
    assert len(result["kept"]) == 2 and "camera gaet" in result["stderr"]
    for row in result["recordings"]:
        errors = luma_of(Path(row["input"])).astype(int) - luma_of(Path(row["output"]))
        assert (psnr_of_errors(errors[upper]) >= 35) == (row["camera"] == "shed")


@pytest.mark.parametrize("ignore", [["gate"], ["1,2,3"], [(0, 0, 0, 5)], [None], 7, {"gate": [(1, 2)]}])
def test_a_bad_region_to_ignore_is_refused(tmp_path, ignore):
    with pytest.raises(InputError, match="ignore"):
        compress(scene(), tmp_path / "a.lrat", scene="coarse", ignore=ignore)
    with pytest.raises(InputError, match="--scene coarse"):
        compress(scene(), tmp_path / "a.lrat", ignore=[(0, 0, 16, 16)])


def test_a_still_that_is_stored_as_a_chain_of_changes_survives_damage_to_each(run):
    path = Path(compress(parking(200)[0], "a.lrat", scene="coarse", fps=5, chunk_frames=25)["output"])
    container = Container(path)
    last_entry = container.entries[-1]
    assert len(container.read_background_chain(container.read_chunk(last_entry).background, last_entry)) > 1

    data = bytearray(path.read_bytes())
    whole = open_lrat(path)[:]
    for background in container.backgrounds:
        data[background.offset + 20] ^= 0xFF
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

    container = Container(Path("b.lrat"))
    keyframe = video_packets("rec/b.mp4")[0]
    first_entry = container.entries[0]
    chain = container.read_background_chain(container.read_chunk(first_entry).background, first_entry)
    assert chain[0].keyframe
    with open("b.lrat", "rb") as file:
        extras = read_section(file, container.origins.segments[0].extras_offset)
    assert len(extras.payload) < len(keyframe) / 4
    assert container.read_extras(container.origins.segments[0])[0].data == keyframe
    assert run("info", "b.lrat", "--against", "rec")["kept"] == ["rec/b.mp4"]


@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (37, 291), (50, 17), (17, 1050)])
@pytest.mark.parametrize("frames", [1, 4, 25])
def test_any_size_keeps_the_floor_and_parts_match_the_whole(tmp_path, shape, frames):
    original = scene(frames, *shape, colour=True, traffic=shape[0] > 32)
    result = compress(original, tmp_path / "a.lrat", scene="coarse", chunk_frames=10, effort="fast")
    gray = np.array([cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY) for rgb in original])
    assert min(worst_cell_psnr(gray, luma_of(tmp_path / "a.lrat")), result["worst_cell_psnr"]) >= 27
    errors = gray.astype(int) - luma_of(tmp_path / "a.lrat")
    assert result["psnr"] == (pytest.approx(psnr_of_errors(errors), abs=0.01) if errors.any() else None)
    whole = open_lrat(tmp_path / "a.lrat")[:]
    x = max(shape[1] - 29, 0)
    for key in (np.s_[-1, :, x:], np.s_[frames // 2 :, shape[0] // 2 :, x // 2 : x // 2 + 5]):
        np.testing.assert_array_equal(open_lrat(tmp_path / "a.lrat")[key], whole[key])


@pytest.mark.parametrize("shape", [(53, 53), (49, 69), (37, 85)])
def test_an_object_in_a_corner_of_one_pixel_keeps_the_floor(tmp_path, shape):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        frames = rng.normal(120, 1, (20, *shape))
        for t in range(4, 16):
            frames[t, 8:40, 2 * t : 2 * t + 24] = rng.integers(60, 200)
            frames[t, -5:, -5:] = rng.integers(20, 230)
            frames[t, -1, -1] += rng.normal(0, 25)
        frames = frames.clip(0, 255).astype(np.uint8)
        result = compress(frames, tmp_path / f"{seed}.lrat", scene="coarse", floor=34)
        measured_psnr = worst_cell_psnr(frames, open_lrat(tmp_path / f"{seed}.lrat")[:])
        assert 34 <= result["worst_cell_psnr"] <= measured_psnr + 0.01


def test_water_keeps_the_floor_and_a_slow_boat_on_it_is_sharp(tmp_path):
    frames = (
        np.array([texture(160, 256, 120, 22, seed, 1.0) for seed in range(120)]).clip(0, 255).astype(np.uint8)
    )
    mask = np.zeros(frames.shape, bool)
    put(frames, mask, textured_object(40, 90, 60, 1, "Boat 7"), {t: (t - 40, 60) for t in range(40, 120)})
    compress(frames, tmp_path / "a.lrat", scene="coarse", chunk_frames=40)
    decoded = open_lrat(tmp_path / "a.lrat")[:]
    assert worst_cell_psnr(frames, decoded) >= 27
    assert (
        psnr_of_errors((frames.astype(int) - decoded)[mask])
        >= 35
        > psnr_of_errors(frames[:40].astype(int) - decoded[:40]) + 8
    )


@pytest.mark.parametrize("count", [3, 30])
def test_frames_that_have_nothing_in_common_are_all_object(tmp_path, count):
    frames = coded(range(0, 97 * count, 97))
    compress(frames, tmp_path / "a.lrat", scene="coarse")
    assert psnr_of_errors(frames.astype(int) - open_lrat(tmp_path / "a.lrat")[:]) >= 35


def test_someone_under_a_lamp_that_has_just_come_on_is_sharp(tmp_path):
    frames = garden(80).astype(np.float32)
    frames[50:] *= np.linspace(1.1, 1.7, 256)
    frames = frames.clip(0, 255).astype(np.uint8)
    mask = np.zeros(frames.shape, bool)
    put(frames, mask, textured_object(56, 28, 60, 1, "K4"), {t: (3 * (t - 45), 60) for t in range(45, 80)})
    compress(frames, tmp_path / "a.lrat", scene="coarse")
    decoded = open_lrat(tmp_path / "a.lrat")[:]
    assert (
        psnr_of_errors((frames.astype(int) - decoded)[mask]) >= 35 and worst_cell_psnr(frames, decoded) >= 27
    )


@pytest.mark.parametrize("shape", [(1, 1), (37, 91), (50, 17), (20, 300)])
def test_upsampling_is_as_the_format_says(shape):
    rng = np.random.default_rng(0)
    height, width = shape
    still = rng.integers(0, 256, shape, np.uint8)
    quarter, base = (255 * rng.integers(0, 2, (2, *downsample_4x(still).shape))).astype(np.uint8)
    # The format's arithmetic: filter the change along the rows, then along the columns.
    change = np.pad(quarter.astype(int) - base, 2, "edge")
    ys = np.arange(height)
    xs = np.arange(width)
    widened = (8 + sum(UPSAMPLING_TAPS[xs % 4, k] * change[:, xs // 4 + k] for k in range(5))) >> 4
    change = (10 + sum(UPSAMPLING_TAPS[ys % 4, k, None] * widened[ys // 4 + k] >> 8 for k in range(5))) >> 4

    for area in (Region(0, 0, width, height), Region(width // 3, height // 2, width, height // 3 + 1)):
        out = np.zeros(shape, np.uint8)
        upsample_onto_still(quarter, base, still, area, out)
        np.testing.assert_array_equal(out[area.window], (still + change).clip(0, 255)[area.window])


def test_the_hash_covers_the_scene_the_upsampling_and_the_objects(monkeypatch):
    path = Path(__file__).parent.parent / "data" / "v3-coarse.lrat"
    for owner, name in ((LowRankLayer, "draw"), (CoarseScene, "upsample"), (Patch, "paste")):
        real_method = getattr(owner, name)

        def run_and_flip_bits(self, *arguments, real_method=real_method, name=name):
            real_method(self, *arguments)
            # The output planes are the first argument of draw, and the third of the others.
            arguments[0 if name == "draw" else 2][0][:] ^= 1

        with monkeypatch.context() as patch, pytest.raises(LratError, match="do not decode to those"):
            patch.setattr(owner, name, run_and_flip_bits)
            open_lrat(path)[:]


def test_upsampling_keeps_the_mean_of_each_square():
    quarter = np.random.default_rng(0).integers(100, 156, (2, 9, 11), np.uint8)
    still = np.full((36, 44), 128, np.uint8)
    out = np.empty((2, 36, 44), np.uint8)
    for small, picture in zip(quarter, out, strict=True):
        upsample_onto_still(small, downsample_4x(still), still, Region(0, 0, 44, 36), picture)
    assert np.abs(block_means(out.astype(float), 4) - quarter).max() < 0.5


@pytest.mark.parametrize("options", [{"max_error": 5}, {"motion": "off"}, {"floor": "off"}, {"psnr": 60}])
def test_flags_that_need_a_full_scene_are_refused_with_coarse_and_make_archive_choose_full(run, options):
    with pytest.raises(InputError, match="--scene full"):
        compress(scene(), "a.lrat", scene="coarse", **options)

    Path("rec").mkdir()
    np.save("rec/a.npy", scene())
    ((name, value),) = options.items()
    result = run(
        "archive", "rec", "arc", "--older-than", 0, f"--{name.replace('_', '-')}", value, "--drop", "detail"
    )
    assert (result["scene"], result["kept"]) == ("full", ["rec/a.npy"])


@pytest.fixture
def recorder(run):
    """Write rec/a.mp4, a garden that the camera coded finely enough for a coarse scene to be smaller."""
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
    monkeypatch.setattr(floor, "psnr_to_mse", lambda psnr: 1e4)
    result = run("archive", "rec", "arc", "--floor", 40, "--psnr", 30)
    assert result["kept"] == [] and "under the floor of 40" in result["recordings"][0]["reason"]


def test_a_coarse_file_whose_objects_are_poor_is_not_listed(run, recorder, monkeypatch):
    monkeypatch.setattr(object_layer, "psnr_to_mse", lambda psnr: 1e4)
    monkeypatch.setattr(object_layer, "_EXTRA_QP", 30)
    result = run("archive", "rec", "arc")
    assert result["kept"] == [] and "objects are kept at" in result["recordings"][0]["reason"]


def test_chunks_that_another_version_cut_differently_are_not_resumed(tmp_path, monkeypatch):
    frames = scene(40, 64, 96, traffic=True)
    np.save(tmp_path / "in.npy", frames)
    arguments = tmp_path / "in.npy", tmp_path / "out.lrat"
    with monkeypatch.context() as patch:
        patch.setattr(collector.limits, "max_frames_per_chunk", lambda clip: 16)
        add_chunk = ContainerWriter.add_chunk

        def add_chunk_and_stop(writer, *chunk):
            add_chunk(writer, *chunk)
            raise KeyboardInterrupt

        patch.setattr(ContainerWriter, "add_chunk", add_chunk_and_stop)
        with pytest.raises(KeyboardInterrupt):
            compress(*arguments, scene="coarse")
    result = compress(*arguments, scene="coarse", resume=True)
    assert (result["frames"], result["resumed_frames"]) == (len(frames), 0)


def test_compress_ignores_a_region_for_the_camera_that_it_reports(tmp_path):
    path = tmp_path / "gate" / "2024-01-01_10-00-00.npy"
    path.parent.mkdir()
    np.save(path, scene(40, 64, 96, traffic=True))
    result = compress(path, tmp_path / "out.lrat", scene="coarse", ignore=["gate:0,0,96,64"])
    assert (result["camera"], result["layers"]["motion"]["bytes"]) == ("gate", 0)
