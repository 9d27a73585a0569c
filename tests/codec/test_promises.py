"""What compress promises, measured on frames decoded from the file."""

import numpy as np
import pytest

from lrat_video import InputError, compress, open_lrat
from tests.footage import gray, psnr, scene


@pytest.fixture
def round_trip(tmp_path):
    """A function that compresses frames with these options, and returns the result and the decoded frames."""

    def compress_and_decode(frames, **options):
        result = compress(frames, tmp_path / "a.lrat", force=True, **options)
        assert result["bytes"] == (tmp_path / "a.lrat").stat().st_size
        return result, open_lrat(tmp_path / "a.lrat")[:]

    return compress_and_decode


@pytest.mark.parametrize("effort", ["fast", "normal", "best"])
@pytest.mark.parametrize(
    ("target", "colour", "traffic"), [(30, False, True), (38, True, True), (47, True, False)]
)
def test_with_no_floor_psnr_is_reached_and_hardly_passed(round_trip, effort, target, colour, traffic):
    frames = scene(40, 64, 80, colour, traffic=traffic)
    result, decoded = round_trip(frames, psnr=target, floor="off", effort=effort, chunk_frames=24)
    assert decoded.shape == frames.shape
    assert target <= psnr(frames, decoded) <= target + 0.3
    assert result["psnr"] == pytest.approx(psnr(frames, decoded))
    frame_psnrs = [psnr(original[None], copy[None]) for original, copy in zip(frames, decoded, strict=True)]
    assert (result["worst_frame"], result["worst_frame_psnr"]) == (
        np.argmin(frame_psnrs),
        pytest.approx(min(frame_psnrs)),
    )
    assert result["max_error"] == np.abs(gray(frames).astype(int) - gray(decoded)).max()


@pytest.mark.parametrize("seed", range(12))
def test_a_clip_of_any_shape_reaches_its_psnr(round_trip, seed):
    rng = np.random.default_rng(seed)
    shape = [int(rng.choice(sizes)) for sizes in ([1, 2, 7, 33], [1, 3, 17, 40], [1, 2, 33, 257])]
    frames = scene(*shape, colour=seed % 2, seed=seed, traffic=seed % 3 == 0)
    target = rng.uniform(25, 55)
    _, decoded = round_trip(frames, psnr=target)
    assert decoded.shape == frames.shape
    assert psnr(frames, decoded) >= target


@pytest.mark.parametrize("value", [0, 128, 255])
def test_flat_clips_are_tiny(round_trip, value):
    result, decoded = round_trip(np.full((10, 48, 64), value, np.uint8), psnr=60)
    assert (decoded == value).all()
    assert result["bytes"] < 200


def test_noise_at_a_psnr_no_step_reaches_is_lossless(round_trip):
    frames = np.random.default_rng(0).integers(0, 256, (6, 20, 24), np.uint8)
    result, decoded = round_trip(frames, psnr=100)
    assert (decoded == frames).all()
    assert result["larger_than_input"]


def test_colours_come_back(round_trip):
    frames = np.zeros((4, 32, 96, 3), np.uint8)
    for channel in range(3):
        frames[:, :, 32 * channel : 32 * channel + 32, channel] = 220
    _, decoded = round_trip(frames, psnr=48)
    assert np.abs(decoded.astype(int) - frames)[:, :, [16, 48, 80]].max() <= 6


@pytest.mark.parametrize("size", [3000, 12_000])
@pytest.mark.parametrize("options", [{}, {"chunk_frames": 16}, {"motion": "off", "gray": True}])
def test_the_file_is_at_most_five_percent_under_the_size_asked_for(round_trip, size, options):
    result, _ = round_trip(scene(48, 64, 64, colour=True, traffic=True), size=size, **options)
    assert 0.95 * size <= result["bytes"] <= size


def test_bytes_that_a_blank_chunk_cannot_use_go_to_the_others(round_trip):
    frames = scene(48)
    frames[:32] = 0
    assert 0.95 * 2500 <= round_trip(frames, size=2500, chunk_frames=8)[0]["bytes"] <= 2500


def test_an_impossible_size_says_what_is_possible(tmp_path):
    with pytest.raises(InputError, match=r"smallest file found takes \d+"):
        compress(scene(), tmp_path / "a.lrat", size=50)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("max_error", "colour", "traffic"),
    [(0, False, False), (0, True, True), (3, True, True), (12, False, False)],
)
def test_max_error_holds_for_every_sample(round_trip, max_error, colour, traffic):
    frames = scene(20, 64, 64, colour, traffic=traffic)
    result, decoded = round_trip(frames, max_error=max_error, psnr=30)
    assert np.abs(gray(frames).astype(int) - gray(decoded)).max() == result["max_error"] <= max_error
    assert result["bytes"] < gray(frames).size


def test_max_error_and_size_hold_together(round_trip):
    frames = scene()
    result, decoded = round_trip(frames, max_error=10, size=9000)
    assert np.abs(frames.astype(int) - decoded).max() <= 10
    assert 0.95 * 9000 <= result["bytes"] <= 9000


def test_bytes_do_not_depend_on_jobs(tmp_path):
    frames = scene(40, 64, 300, colour=True, traffic=True)
    for jobs in (1, 2, 5):
        compress(frames, tmp_path / f"{jobs}.lrat", jobs=jobs, chunk_frames=16)
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1


def test_only_what_travels_goes_to_the_motion_layer(round_trip):
    frames = scene(64, 128, 128, traffic=True)
    auto, off = (round_trip(frames, psnr=36, motion=motion)[0] for motion in ("auto", "off"))
    assert 0.25 <= auto["layers"]["motion"]["area"] <= 0.5
    assert off["layers"]["motion"] == {"bytes": 0, "area": 0}
    assert auto["bytes"] < off["bytes"]
    assert sum(layer["bytes"] for layer in auto["layers"].values()) == auto["bytes"]


@pytest.mark.parametrize(
    "options",
    [
        {"psnr": 30, "size": 900},
        {"psnr": np.nan},
        {"size": 0},
        {"size": "2MB"},
        {"max_error": -1},
        {"jobs": 0},
        {"floor": "none"},
        {"fps": "25"},
    ],
)
def test_bad_arguments_are_named(tmp_path, options):
    with pytest.raises(InputError, match=f"(?i){next(iter(options))}"):
        compress(scene(), tmp_path / "a.lrat", **options)


def test_a_list_is_refused_as_the_input_and_as_the_output(tmp_path):
    for source, output in ((list(scene()), tmp_path / "a.lrat"), (scene(), ["a.lrat"])):
        with pytest.raises(InputError, match="is a list"):
            compress(source, output)


def test_numpy_values_are_arguments_like_any_other(tmp_path):
    compress(scene(), tmp_path / "a.lrat", roi=np.array([1, 2, 20, 10]), start=np.int64(1), fps=np.float32(5))
    compress(scene(), tmp_path / "b.lrat", roi=(1, 2, 20, 10), start=1, fps=5)
    assert (tmp_path / "a.lrat").read_bytes() == (tmp_path / "b.lrat").read_bytes()


def test_grey_lobby_at_44_db_is_under_16_kb(shared, tmp_path):
    result = compress(shared / "clips" / "lobby", tmp_path / "a.lrat", psnr=44, floor="off", gray=True)
    assert result["psnr"] >= 44
    assert result["bytes"] < 16_000


@pytest.mark.parametrize("shape", [(1, 48, 64), (10, 48, 64, 3), (40, 270, 300, 3)])
@pytest.mark.parametrize("level", [1, 32, 127, 254])
def test_a_blank_picture_keeps_its_level(tmp_path, shape, level):
    result = compress(np.full(shape, level, np.uint8), tmp_path / "a.lrat")
    assert np.unique(open_lrat(tmp_path / "a.lrat")[:]).tolist() == [level]
    assert result["bytes"] < 500
