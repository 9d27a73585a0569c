"""Whoever passes by is kept: the floor, moving things, dark footage, clocks and shared backgrounds."""

import cv2
import numpy as np
import pytest

from lrat_video import DamagedFileError, compress, open_lrat
from lrat_video.base.clip import Selection
from lrat_video.base.planes import rgb_to_planes
from lrat_video.codec.container.background import BackgroundRef, PackedBackground
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.codec.decode.player import play
from lrat_video.codec.encode.full import encoder, plan
from lrat_video.media.read.source import Source
from tests.footage import gray, psnr, scene, street, write_planes


def cell_psnrs(original, decoded, side):
    squares = (np.asarray(original, float) - decoded) ** 2
    edges = [np.arange(0, length, side) for length in squares.shape[1:]]
    sums, areas = (
        np.add.reduceat(np.add.reduceat(a, edges[0], 1), edges[1], 2) for a in (squares, squares * 0 + 1)
    )
    return 10 * np.log10(255**2 / np.maximum(sums / areas, 1e-9))


def planes_of(path):
    container = Container(path)
    clip = container.header.clip
    frames = play(
        container, range(container.frame_count), Selection().resolve("", clip, 1)[0], as_planes=True
    )
    return [np.stack(plane) for plane in zip(*(frame.planes for frame in frames), strict=True)]


def on(where, original, decoded):
    return 10 * np.log10(255**2 / np.mean((gray(original).astype(float) - gray(decoded))[where] ** 2))


@pytest.mark.parametrize(
    "options",
    [
        *({"effort": effort} for effort in ("fast", "normal", "best")),
        {"motion": "off"},
        {"max_error": 30},
        {"psnr": 30},
        {"psnr": 47, "chunk_frames": 16},
        {"floor": 37},
    ],
    ids=str,
)
def test_the_floor_the_objects_and_the_mean_hold(tmp_path, options):
    frames, where = street(48, 75, 131)
    frames[20, 50:55, 100:104] = (255, 0, 255)  # A speck, for one frame.
    result, target = compress(frames, tmp_path / "a.lrat", **options), options.get("psnr", 38)
    originals = [np.stack(plane) for plane in zip(*(rgb_to_planes([one]) for one in frames), strict=True)]
    planes = planes_of(tmp_path / "a.lrat")
    cells = np.minimum.reduce(list(map(cell_psnrs, originals, planes, (16, 8, 8))))
    assert cells.min() >= options.get("floor", target - 8)
    assert result["worst_cell_psnr"] == pytest.approx(cells.min(), abs=0.02)
    at = result["worst_cell"]
    assert cells[at["frame"], at["y"] // 16, at["x"] // 16] == pytest.approx(cells.min(), abs=1e-4)
    decoded = open_lrat(tmp_path / "a.lrat")[:]
    assert psnr(frames, decoded) >= target
    assert min(on(where, frames, decoded), result["object_psnr"]) >= target - 3
    assert on(where[:, ::2, ::2], originals[2], planes[2]) >= target - 4  # The coat is red.
    assert (result["layers"]["motion"]["bytes"] == 0) == ("motion" in options)


@pytest.mark.parametrize("seed", range(8))
def test_the_floor_holds_on_any_limited_range_video(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shape = [int(rng.choice(sizes)) for sizes in ([1, 3, 20], [6, 18, 50], [6, 34, 70])]
    planes = [
        scene(*shape, seed=seed, traffic=seed % 2),
        *rng.integers(0, 256, (2, shape[0], shape[1] // 2, shape[2] // 2), np.uint8),
    ]
    floor, path = rng.uniform(25, 60), write_planes(tmp_path / "a.mkv", planes)
    compress(path, tmp_path / "a.lrat", floor=floor)
    table, decoded = Source(path, Selection()).format.colour.luma_table, planes_of(tmp_path / "a.lrat")
    assert cell_psnrs(table[planes[0]], table[decoded[0]], 16).min() >= floor
    assert min(cell_psnrs(a, b, 8).min() for a, b in zip(planes[1:], decoded[1:], strict=True)) >= floor


def test_a_change_of_colour_alone_is_kept(tmp_path):
    planes = [np.full((20, 64 >> k, 64 >> k), 120, np.uint8) for k in (0, 1, 1)]
    planes[2][9, 8:16, 8:16] = 200
    compress(write_planes(tmp_path / "a.mkv", planes), tmp_path / "a.lrat")
    assert planes_of(tmp_path / "a.lrat")[2][9, 8:16, 8:16].mean() == pytest.approx(200, abs=4)


def test_dark_footage_is_kept_as_finely_as_any(tmp_path):
    frames, where = street(48, 96, 128)
    frames //= 6
    compress(frames, tmp_path / "a.lrat")
    decoded = open_lrat(tmp_path / "a.lrat")[:]
    assert min(on(where, frames, decoded), on(~where, frames, decoded)) >= 43


@pytest.mark.parametrize("ink", [255, 170])
def test_a_clock_reads_right_in_every_frame(tmp_path, ink):
    still = gray(street(1, 96, 160)[0])[0]
    faces = [cv2.putText(still.copy(), f"14:07:{t:02d}", (4, 14), 0, 0.4, ink) for t in range(60)]
    compress(np.stack(faces), tmp_path / "a.lrat")
    read = [np.argmin([cv2.norm(frame, face) for face in faces]) for frame in open_lrat(tmp_path / "a.lrat")]
    assert read == list(range(60))


def test_with_a_size_objects_come_first(tmp_path):
    frames, where = street(60, 96, 128)
    found = {}
    for floor in (40, "off"):
        result = compress(frames, tmp_path / f"{floor}.lrat", size=5000, floor=floor)
        found[floor] = on(where, frames, open_lrat(tmp_path / f"{floor}.lrat")[:])
        assert 0.95 * 5000 <= result["bytes"] <= 5000
        assert any(f"the floor is {result['worst_cell_psnr']:.1f}" in note for note in result["notes"]) == (
            floor == 40
        )
    assert found[40] > found["off"] + 1


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    """Fourteen chunks over one background of many pieces."""
    still = np.random.default_rng(0).integers(0, 256, (1, 112, 128), np.uint8)
    path = tmp_path_factory.mktemp("quiet") / "a.lrat"
    compress(still.repeat(56, 0), path, chunk_frames=4)
    return path


def test_quiet_chunks_cost_next_to_nothing(quiet):
    container = Container(quiet)
    assert [place.number for place in container.backgrounds] == [1, 1]
    assert container.totals.layer_sizes.low_rank_bytes < 0.1 * container.backgrounds[0].size


def test_a_new_view_gets_a_new_background(tmp_path):
    frames = np.concatenate([scene(1, seed=seed).repeat(12, 0) for seed in (0, 1)])
    compress(frames, tmp_path / "a.lrat", chunk_frames=4)
    assert [place.number for place in Container(tmp_path / "a.lrat").backgrounds] == [1, 2]


@pytest.mark.parametrize(
    ("into", "length", "keep"),
    [(0, 9, None), (700, 1, None), (0, 4096, 11), (3333, 4096, 11), (0, 99_999, None)],
)
def test_damage_to_a_background_costs_no_frame(quiet, run, tmp_path, into, length, keep):
    """``keep`` cuts the file after that many chunks, which loses the index and the second copy."""
    container, data = Container(quiet), bytearray(quiet.read_bytes())
    start, length = container.backgrounds[0].offset + into, min(length, container.backgrounds[0].size)
    data[start : start + length] = bytes(255 - value for value in data[start : start + length])
    (tmp_path / "a.lrat").write_bytes(data[: container.backgrounds[1].offset if keep else None])
    assert run("decompress", "a.lrat", "-o", "a.npy", "--salvage")["lost_frames"] == []
    np.testing.assert_array_equal(np.load("a.npy"), open_lrat(quiet)[: keep and 4 * keep])
    assert run("info", "a.lrat", "--verify", status=1)["faults"]
    if not keep:
        np.testing.assert_array_equal(open_lrat("a.lrat")[4:], open_lrat(quiet)[4:])


@pytest.mark.parametrize("length", [1, 511, 513, 4609, 20_000])
def test_any_sector_of_a_background_can_be_rebuilt(length):
    rng, reference = np.random.default_rng(length), BackgroundRef(3, length)
    packed = rng.bytes(length)
    payload, run = reference.encode_payload(packed), min(4096, max(length - 512, 1))
    for start in rng.integers(len(payload) - run, size=30):
        assert reference.recover_payload(payload[:start] + rng.bytes(run) + payload[start + run :]) == packed
    assert BackgroundRef(4, length).recover_payload(payload) is None


def test_verify_sees_a_wrong_decode(three_chunks, tmp_path, run):
    container = Container(three_chunks)
    with (tmp_path / "a.lrat").open("w+b") as file:
        writer = ContainerWriter(file, container.header)
        for entry in container.entries:
            chunk = container.read_chunk(entry)
            steps = (2 * chunk.steps[0], chunk.steps[1]) if entry.first_frame == 10 else chunk.steps
            writer.add_chunk(
                chunk._replace(steps=steps),
                [
                    PackedBackground(
                        chunk.background, container.read_background(chunk.background, entry).pack()
                    )
                ],
            )
        writer.finish()
    assert run("info", "a.lrat", "--verify", status=1)["damaged_frames"] == [[10, 19]]
    with pytest.raises(DamagedFileError, match="do not decode to"):
        open_lrat("a.lrat")[:]


def test_a_large_picture_that_is_all_but_wholly_marked_has_no_search_for_its_scene(tmp_path, monkeypatch):
    frames = np.random.default_rng(0).normal(128, 9, (12, 128, 160)).astype(np.uint8)
    frames[:, :16, :16], real, plans = 128, encoder.encode_full_scene, []
    monkeypatch.setattr(plan, "_LARGE_PICTURE_PIXELS", 0)
    monkeypatch.setattr(plan, "_low_rank_is_cheaper", lambda *given: True)  # Until all its tiles are counted.
    monkeypatch.setattr(encoder, "encode_full_scene", lambda *given: plans.append(given[2]) or real(*given))
    compress(frames, tmp_path / "a.lrat")
    assert plans[0].marks.all() and plans[0].estimate.log_step == plans[0].max_log_step
