"""With a full scene, whoever passes by is kept: the floor, moving objects, dark footage and clocks.

The backgrounds that chunks share are tested here too, with their repair.
"""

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
    """Return the PSNR of each cell of ``side`` samples in (T, H, W) planes, as (T, rows, columns)."""
    squares = (np.asarray(original, float) - decoded) ** 2
    edges = [np.arange(0, length, side) for length in squares.shape[1:]]
    sums, areas = (
        np.add.reduceat(np.add.reduceat(values, edges[0], 1), edges[1], 2)
        for values in (squares, squares * 0 + 1)
    )
    return 10 * np.log10(255**2 / np.maximum(sums / areas, 1e-9))


def planes_of(path):
    """Return the decoded planes of a .lrat file, each as (T, H, W)."""
    container = Container(path)
    clip = container.header.clip
    frames = play(
        container, range(container.frame_count), Selection().resolve("", clip, 1)[0], as_planes=True
    )
    return [np.stack(plane) for plane in zip(*(frame.planes for frame in frames), strict=True)]


def psnr_within(mask, original, decoded):
    """Return the PSNR in grey of the pixels that the (T, H, W) mask selects."""
    return 10 * np.log10(255**2 / np.mean((gray(original).astype(float) - gray(decoded))[mask] ** 2))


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
def test_the_floor_the_objects_psnr_and_the_mean_psnr_are_all_reached(tmp_path, options):
    frames, mask = street(48, 75, 131)
    frames[20, 50:55, 100:104] = (255, 0, 255)  # A speck, for one frame.
    result = compress(frames, tmp_path / "a.lrat", **options)
    target = options.get("psnr", 38)

    original_planes = [
        np.stack(plane) for plane in zip(*(rgb_to_planes([rgb]) for rgb in frames), strict=True)
    ]
    planes = planes_of(tmp_path / "a.lrat")
    cells = np.minimum.reduce(list(map(cell_psnrs, original_planes, planes, (16, 8, 8))))
    assert cells.min() >= options.get("floor", target - 8)
    assert result["worst_cell_psnr"] == pytest.approx(cells.min(), abs=0.02)
    worst_cell = result["worst_cell"]
    assert cells[worst_cell["frame"], worst_cell["y"] // 16, worst_cell["x"] // 16] == pytest.approx(
        cells.min(), abs=1e-4
    )

    decoded = open_lrat(tmp_path / "a.lrat")[:]
    assert psnr(frames, decoded) >= target
    assert min(psnr_within(mask, frames, decoded), result["object_psnr"]) >= target - 3
    assert psnr_within(mask[:, ::2, ::2], original_planes[2], planes[2]) >= target - 4  # The coat is red.
    assert (result["layers"]["motion"]["bytes"] == 0) == ("motion" in options)


@pytest.mark.parametrize("seed", range(8))
def test_the_floor_holds_on_any_limited_range_video(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shape = [int(rng.choice(sizes)) for sizes in ([1, 3, 20], [6, 18, 50], [6, 34, 70])]
    planes = [
        scene(*shape, seed=seed, traffic=seed % 2),
        *rng.integers(0, 256, (2, shape[0], shape[1] // 2, shape[2] // 2), np.uint8),
    ]
    floor = rng.uniform(25, 60)
    path = write_planes(tmp_path / "a.mkv", planes)
    compress(path, tmp_path / "a.lrat", floor=floor)
    luma_table = Source(path, Selection()).format.colour.luma_table
    decoded = planes_of(tmp_path / "a.lrat")
    assert cell_psnrs(luma_table[planes[0]], luma_table[decoded[0]], 16).min() >= floor
    assert (
        min(
            cell_psnrs(chroma, decoded_chroma, 8).min()
            for chroma, decoded_chroma in zip(planes[1:], decoded[1:], strict=True)
        )
        >= floor
    )


def test_a_change_of_colour_alone_is_kept(tmp_path):
    planes = [np.full((20, 64 >> shift, 64 >> shift), 120, np.uint8) for shift in (0, 1, 1)]
    planes[2][9, 8:16, 8:16] = 200
    compress(write_planes(tmp_path / "a.mkv", planes), tmp_path / "a.lrat")
    assert planes_of(tmp_path / "a.lrat")[2][9, 8:16, 8:16].mean() == pytest.approx(200, abs=4)


def test_dark_footage_is_kept_as_finely_as_any(tmp_path):
    frames, mask = street(48, 96, 128)
    frames //= 6
    compress(frames, tmp_path / "a.lrat")
    decoded = open_lrat(tmp_path / "a.lrat")[:]
    assert min(psnr_within(mask, frames, decoded), psnr_within(~mask, frames, decoded)) >= 43


@pytest.mark.parametrize("ink", [255, 170])
def test_a_clock_reads_right_in_every_frame(tmp_path, ink):
    still = gray(street(1, 96, 160)[0])[0]
    faces = [cv2.putText(still.copy(), f"14:07:{t:02d}", (4, 14), 0, 0.4, ink) for t in range(60)]
    compress(np.stack(faces), tmp_path / "a.lrat")
    seconds_read = [
        np.argmin([cv2.norm(frame, face) for face in faces]) for frame in open_lrat(tmp_path / "a.lrat")
    ]
    assert seconds_read == list(range(60))


def test_within_a_size_limit_a_floor_gives_the_bytes_to_objects_first(tmp_path):
    frames, mask = street(60, 96, 128)
    object_psnrs = {}
    for floor in (40, "off"):
        result = compress(frames, tmp_path / f"{floor}.lrat", size=5000, floor=floor)
        object_psnrs[floor] = psnr_within(mask, frames, open_lrat(tmp_path / f"{floor}.lrat")[:])
        assert 0.95 * 5000 <= result["bytes"] <= 5000
        assert any(f"the floor is {result['worst_cell_psnr']:.1f}" in note for note in result["notes"]) == (
            floor == 40
        )
    assert object_psnrs[40] > object_psnrs["off"] + 1


@pytest.fixture(scope="module")
def quiet_file(tmp_path_factory):
    """A .lrat file of fourteen chunks of four frames, which share one background of many pieces."""
    still = np.random.default_rng(0).integers(0, 256, (1, 112, 128), np.uint8)
    path = tmp_path_factory.mktemp("quiet") / "a.lrat"
    compress(still.repeat(56, 0), path, chunk_frames=4)
    return path


def test_quiet_chunks_cost_next_to_nothing(quiet_file):
    container = Container(quiet_file)
    # There is one background, which is stored twice.
    assert [background.number for background in container.backgrounds] == [1, 1]
    assert container.totals.layer_sizes.low_rank_bytes < 0.1 * container.backgrounds[0].size


def test_a_new_view_gets_a_new_background(tmp_path):
    frames = np.concatenate([scene(1, seed=seed).repeat(12, 0) for seed in (0, 1)])
    compress(frames, tmp_path / "a.lrat", chunk_frames=4)
    assert [background.number for background in Container(tmp_path / "a.lrat").backgrounds] == [1, 2]


@pytest.mark.parametrize(
    ("offset", "length", "chunks_kept"),
    [(0, 9, None), (700, 1, None), (0, 4096, 11), (3333, 4096, 11), (0, 99_999, None)],
)
def test_damage_to_a_background_costs_no_frame(quiet_file, run, tmp_path, offset, length, chunks_kept):
    """With ``chunks_kept``, the file ends before the background's second copy, and so has no index."""
    container = Container(quiet_file)
    data = bytearray(quiet_file.read_bytes())
    start = container.backgrounds[0].offset + offset
    length = min(length, container.backgrounds[0].size)
    data[start : start + length] = bytes(255 - value for value in data[start : start + length])
    (tmp_path / "a.lrat").write_bytes(data[: container.backgrounds[1].offset if chunks_kept else None])

    assert run("decompress", "a.lrat", "-o", "a.npy", "--salvage")["lost_frames"] == []
    np.testing.assert_array_equal(np.load("a.npy"), open_lrat(quiet_file)[: chunks_kept and 4 * chunks_kept])
    assert run("info", "a.lrat", "--verify", status=1)["faults"]
    if not chunks_kept:
        np.testing.assert_array_equal(open_lrat("a.lrat")[4:], open_lrat(quiet_file)[4:])


@pytest.mark.parametrize("length", [1, 511, 513, 4609, 20_000])
def test_any_sector_of_a_background_can_be_rebuilt(length):
    rng = np.random.default_rng(length)
    reference = BackgroundRef(3, length)
    packed = rng.bytes(length)
    payload = reference.encode_payload(packed)
    lost_bytes = min(4096, max(length - 512, 1))
    for start in rng.integers(len(payload) - lost_bytes, size=30):
        assert (
            reference.recover_payload(payload[:start] + rng.bytes(lost_bytes) + payload[start + lost_bytes :])
            == packed
        )
    assert BackgroundRef(4, length).recover_payload(payload) is None


def test_verify_finds_a_chunk_that_decodes_to_other_frames_than_were_encoded(three_chunks, tmp_path, run):
    container = Container(three_chunks)
    with (tmp_path / "a.lrat").open("w+b") as file:
        writer = ContainerWriter(file, container.header)
        for entry in container.entries:
            chunk = container.read_chunk(entry)
            # The second chunk gets a wrong quantiser step, under a valid checksum.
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


def test_a_large_picture_that_is_nearly_all_marked_skips_the_search_for_its_scenes_step(
    tmp_path, monkeypatch
):
    frames = np.random.default_rng(0).normal(128, 9, (12, 128, 160)).astype(np.uint8)
    frames[:, :16, :16] = 128
    real_encode = encoder.encode_full_scene
    plans = []
    monkeypatch.setattr(plan, "_LARGE_PICTURE_PIXELS", 0)
    # Low-rank tiles seem cheaper at first, until all of them are counted.
    monkeypatch.setattr(plan, "_low_rank_is_cheaper", lambda *arguments: True)
    monkeypatch.setattr(
        encoder, "encode_full_scene", lambda *arguments: plans.append(arguments[2]) or real_encode(*arguments)
    )
    compress(frames, tmp_path / "a.lrat")
    assert plans[0].marks.all() and plans[0].estimate.log_step == plans[0].max_log_step
