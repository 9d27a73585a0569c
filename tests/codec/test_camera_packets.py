"""Passthrough: intact H.264 or HEVC never grows, and the camera's packets come back as they were.

``kinds`` shows what was chosen for each chunk: "c" for the camera's packets, and "o" for our own coding.
"""

import shutil
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from lrat_video import DamagedFileError, InputError, compress, open_lrat, search
from lrat_video.base.h26x.nal import extradata_units, parameter_set_key
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.sections import SECTOR_SIZE
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.codec.encode.passthrough import selection
from lrat_video.jobs.compression import pipeline
from tests.cameras import film, garden, kinds, luma_of, put, texture, video_packets
from tests.footage import lanes, spoil_chunk
from tests.recordings import aged, remux

# Each file's name, with its encoder and that encoder's parameters.
STREAMS = {
    "plain.mp4": ("libx264", "keyint=12:bframes=0"),
    "b-frames.mkv": ("libx264", "keyint=12:bframes=3:b-adapt=0"),
    "open-gop.ts": ("libx264", "keyint=14:bframes=3:b-adapt=0:open-gop=1"),
    "one-keyframe.h264": ("libx264", "keyint=infinite:bframes=3:b-adapt=0"),
    "intra-refresh.mp4": ("libx264", "keyint=12:bframes=0:intra-refresh=1"),
    "open-gop.mp4": ("libx265", "keyint=14:bframes=3:b-adapt=0:open-gop=1"),
    "raw.hevc": ("libx265", "keyint=12:bframes=0"),
}


def rolling(count, seed=0, height=64, width=96):
    """Return frames in which the whole picture pans, so that a camera's packets beat our coding by far."""
    wide = texture(height, width + 2 * count, 128, 40, seed).clip(0, 255).astype(np.uint8)
    return np.array([wide[:, 2 * t : 2 * t + width] for t in range(count)])


def is_no_larger(result, has_parity=False):
    """Whether the file is no larger than its input, but for the container's overhead and its parity."""
    return result["bytes"] <= 1.01 * result["input_bytes"] + 2000 + SECTOR_SIZE * has_parity


@pytest.mark.parametrize("chunk_frames", [None, 5])
@pytest.mark.parametrize("name", STREAMS)
def test_a_heavily_compressed_stream_is_kept_exactly_and_comes_back_as_its_packets(run, name, chunk_frames):
    film(name, rolling(50), STREAMS[name][0], parameters=STREAMS[name][1], crf=36)
    result = compress(name, "a.lrat", chunk_frames=chunk_frames, effort="fast")
    original = luma_of(name)
    assert is_no_larger(result, has_parity=result["chunks"] > 1)
    assert (
        result["layers"]["camera"]["area"],
        result["layers"]["low_rank"]["bytes"],
        result["max_error"],
    ) == (1, 0, 0)
    np.testing.assert_array_equal(luma_of(Path("a.lrat")), original)

    whole = open_lrat("a.lrat")[:]
    clip = open_lrat("a.lrat")
    for t in (49, 13, 14, 15, 28, 3):
        np.testing.assert_array_equal(clip[t, 9:30, 41:70], whole[t, 9:30, 41:70])
    np.testing.assert_array_equal(clip[2::9], whole[2::9])

    for output in ("b.mp4", "b.mkv"):
        assert run("decompress", "a.lrat", "-o", output)["copied"]
        np.testing.assert_array_equal(luma_of(output), original)
    if name.endswith(".mp4"):
        assert video_packets("b.mp4") == video_packets(name)


def test_a_busy_stream_does_not_grow_by_its_index(run):
    walks = [(9 * k, 20 + k % 7, k % 3, 1 if k % 2 else -1) for k in range(45)]
    film("a.h264", lanes(walks, 435, 96, 160)[..., 0], "libx264", parameters="keyint=250", crf=40)
    result = compress("a.h264", "a.lrat", scene="coarse")
    assert is_no_larger(result) and len(search("a.lrat", objects=True)["events"]) > 35


@pytest.mark.parametrize("name", ["b-frames.mkv", "open-gop.ts", "open-gop.mp4", "one-keyframe.h264"])
def test_each_chunk_takes_the_smaller_of_the_cameras_packets_and_our_coding(run, name):
    quiet = garden(42, 64, 96, noise=0)[:1] + np.random.default_rng(0).normal(0, 2, (42, 64, 96))
    frames = np.concatenate([quiet, rolling(42), quiet]).clip(0, 255).astype(np.uint8)
    # The camera codes the quiet frames finely, and those that pan coarsely.
    zones = ":zones=0,41,q=8/42,83,q=38/84,125,q=8"
    film(name, frames, STREAMS[name][0], parameters=STREAMS[name][1] + zones)
    result = compress(name, "a.lrat", chunk_frames=10, psnr=36, effort="fast")
    assert result["bytes"] < 0.8 * result["input_bytes"]
    chunk_kinds = kinds(Path("a.lrat"))
    assert (chunk_kinds[:3], chunk_kinds[-3:], "c" in chunk_kinds) == (
        "ooo",
        "ooo",
        name != "one-keyframe.h264",
    )
    errors = np.abs(luma_of(Path("a.lrat")).astype(int) - luma_of(name)).max(axis=(1, 2))
    assert [error == 0 for error in errors[:120:10]] == [kind == "c" for kind in chunk_kinds[:12]]
    assert not run("decompress", "a.lrat", "-o", "a.mp4")["copied"]


def test_a_stream_does_not_grow_if_a_choice_for_our_coding_was_forced_too_early(tmp_path, monkeypatch):
    """Our coding wins on noise at first, and then loses by far on a pan, all in one group of pictures."""
    for module in (selection, pipeline):
        monkeypatch.setattr(module, "MAX_UNDECIDED_CHUNKS", 1)
    pan = rolling(120, height=96, width=160)
    noise = np.random.default_rng(0).normal(0, 2, (60, 96, 160))
    frames = np.concatenate([(pan[0] + noise).clip(0, 255).astype(np.uint8), pan])
    zones = "zones=0,59,q=24/60,179,q=34"
    video = film(tmp_path / "a.mp4", frames, parameters=f"keyint=999:bframes=0:{zones}")
    options = {"scene": "coarse", "psnr": 44, "floor": 30, "effort": "fast", "chunk_frames": 30}
    result = compress(video, tmp_path / "a.lrat", **options)
    assert kinds(tmp_path / "a.lrat") == "cccccc"
    assert is_no_larger(result, has_parity=True)
    np.testing.assert_array_equal(luma_of(tmp_path / "a.lrat"), luma_of(video))


def test_a_range_is_copied_only_from_a_keyframe_to_where_no_later_frame_is_needed(run):
    film("a.mp4", rolling(50), parameters=STREAMS["b-frames.mkv"][1], crf=36)
    compress("a.mp4", "a.lrat", chunk_frames=7, effort="fast")
    original = luma_of("a.mp4")
    for start, count, is_copied in ((12, 24, True), (12, 5, True), (12, 3, False), (13, 23, False)):
        result = run("decompress", "a.lrat", "-o", "b.mkv", "--start", start, "--frames", count, "--force")
        assert result["copied"] == is_copied
        np.testing.assert_array_equal(luma_of("b.mkv"), original[start : start + count])
    assert not run("decompress", "a.lrat", "-o", "c.mp4", "--roi", "0,0,32,32")["copied"]


@pytest.mark.parametrize("name", ["b-frames.mkv", "open-gop.ts", "open-gop.mp4"])
@pytest.mark.parametrize("start", [3, 17])
def test_a_start_inside_a_gop_keeps_the_packets_that_lead_to_it(run, name, start):
    film(name, rolling(50), STREAMS[name][0], parameters=STREAMS[name][1], crf=36)
    result = compress(name, "a.lrat", start=start, effort="fast")
    assert is_no_larger(result) and result["layers"]["camera"]["area"] == 1
    assert run("decompress", "a.lrat", "-o", "b.mp4")["copied"]
    np.testing.assert_array_equal(luma_of("b.mp4"), luma_of(name)[start:])


def test_a_recorders_file_that_starts_at_an_open_gop_counts_as_intact(run):
    film("a.h264", rolling(70), parameters="keyint=20:bframes=3:b-adapt=0:open-gop=1:ref=3", crf=36)
    packets = video_packets("a.h264")
    # Each group of pictures starts with an SPS, whose NAL header is 0x67.
    second_gop_start = next(
        number for number, packet in enumerate(packets) if number and b"\0\0\1\x67" in packet
    )
    Path("b.h264").write_bytes(b"".join(packets[second_gop_start:]))
    assert compress("b.h264", "b.lrat", effort="fast")["layers"]["camera"]["area"] == 1


@pytest.mark.parametrize("layout", ["yuv420p10le", "yuv422p", "yuv422p10le", "yuv444p"])
def test_deeper_samples_and_finer_chroma_come_back_as_the_cameras_packets(run, layout):
    with av.open("a.mp4", "w") as container:
        stream = container.add_stream("libx264", 10, {"crf": "36"}, width=96, height=64, pix_fmt=layout)
        for pixels in np.stack([rolling(40, seed) for seed in range(3)], axis=-1):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode(None))
    result = compress("a.mp4", "a.lrat", effort="fast")
    assert is_no_larger(result) and (result["layers"]["camera"]["area"], result["max_error"]) == (1, 0)
    assert run("decompress", "a.lrat", "-o", "b.mp4")["copied"]
    assert video_packets("b.mp4") == video_packets("a.mp4")


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_packets_are_kept_across_a_change_of_parameter_sets(run, codec):
    Path("rec").mkdir()
    for number, parameters in enumerate(
        ["keyint=8:bframes=0:ref=1", "keyint=8:bframes=2:ref=3:cabac=0:ctu=16"]
    ):
        # x264 has no "ctu", and x265 has no "cabac".
        codec_parameters = ":".join(
            parameter
            for parameter in parameters.split(":")
            if not parameter.startswith("ctu" if "4" in codec else "cabac")
        )
        aged(
            film(
                f"rec/2024-03-05_14-07-0{2 * number}.mp4",
                rolling(20, number),
                codec,
                parameters=codec_parameters,
                crf=36,
            )
        )
    original = np.concatenate([luma_of(path) for path in sorted(Path("rec").iterdir())])
    (stored,) = run("archive", "rec", "arc", "--psnr", 46)["files"]
    assert kinds(Path(stored)) == "c"
    assert run("decompress", stored, "-o", "a.mp4")["copied"]
    np.testing.assert_array_equal(luma_of("a.mp4"), original)

    # Now the parameter sets change within one input.
    recompressed = compress("a.mp4", "a.lrat", chunk_frames=6, effort="fast")
    assert recompressed["layers"]["camera"]["area"] == 1
    np.testing.assert_array_equal(luma_of(Path("a.lrat")), original)

    assert all(row["copied"] for row in run("decompress", "arc", "-o", "out", "--split")["files"])
    for path in Path("rec").iterdir():
        assert video_packets(Path("out", path.name)) == video_packets(path)


@pytest.mark.parametrize(("codec", "nal_types"), [("libx264", [7, 8]), ("libx265", [32, 33, 34])])
def test_parameter_sets_are_known_by_their_ids(tmp_path, codec, nal_types):
    film(
        tmp_path / "a.mp4",
        rolling(8),
        codec,
        parameters="sps-id=5" if codec == "libx264" else "temporal-layers=2",
    )
    with av.open(tmp_path / "a.mp4") as container:
        context = container.streams.video[0].codec_context
        units = list(extradata_units(context.name, context.extradata))[: len(nal_types)]
        # Only the sets of x264, whose types are under 32, were given the id 5.
        assert [parameter_set_key(unit, context.name) for unit in units] == [
            (nal_type, 5 * (nal_type < 32)) for nal_type in nal_types
        ]


def test_hidden_frames_and_sei_records_are_not_stored_twice(run):
    rng = np.random.default_rng(0)
    records = [b"\x06\x05\xf0" + bytes(rng.integers(1, 256, 240, np.uint8)) + b"\x80" for _ in range(30)]
    film("a.mp4", rolling(30, height=128, width=192), parameters="keyint=30:bframes=0", crf=30)
    # Each packet gains an SEI record, and the shift hides the first frame.
    remux(
        "a.mp4",
        "rec/b.mp4",
        lambda number, data: len(records[number]).to_bytes(4) + records[number] + data,
        Fraction(-1, 10),
    )
    result = compress("rec/b.mp4", "b.lrat", effort="fast")
    assert result["frames"] == 29 and result["bytes"] < result["input_bytes"] + 500
    container = Container(Path("b.lrat"))
    assert [extra.data for extra in container.read_extras(container.origins.segments[0])] == [
        video_packets("rec/b.mp4")[0],
        *records[1:],
    ]
    assert run("info", "b.lrat", "--against", "rec")["kept"] == ["rec/b.mp4"]
    assert run("decompress", "b.lrat", "-o", "c.mp4")["copied"]
    assert video_packets("c.mp4") == video_packets("rec/b.mp4")
    np.testing.assert_array_equal(luma_of("c.mp4"), luma_of("rec/b.mp4"))


@pytest.mark.parametrize("turn", [(90, False), (180, False), (270, True)])  # Degrees, and whether mirrored.
def test_a_rotated_picture_with_wide_pixels_keeps_its_rotation_and_aspect(run, turn):
    def prepare(stream):
        stream.set_display_rotation(turn[0], hflip=turn[1])
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    film("a.mp4", rolling(12), crf=36, prepare=prepare)
    result = compress("a.mp4", "a.lrat")
    pixels = open_lrat("a.lrat")[:]
    assert (kinds(Path("a.lrat")), run("decompress", "a.lrat", "-o", "b.mp4")["copied"]) == ("c", True)
    assert compress("b.mp4", "b.lrat")["pixel_aspect"] == result["pixel_aspect"] != [1, 1]
    np.testing.assert_array_equal(open_lrat("b.lrat")[:], pixels)


@pytest.mark.parametrize("options", [{"motion": "off"}, {"gray": True}, {"roi": (0, 0, 64, 48)}])
def test_what_was_asked_to_be_left_out_is_not_kept_in_packets(tmp_path, options):
    film(tmp_path / "a.mp4", rolling(12), crf=36)
    assert not compress(tmp_path / "a.mp4", tmp_path / "a.lrat", effort="fast", **options)["layers"][
        "camera"
    ]["bytes"]
    with pytest.raises(InputError, match="rules out"):
        compress(tmp_path / "a.mp4", tmp_path / "b.lrat", exact_events=True, **options)


def test_a_damaged_gop_is_encoded_again_and_the_others_are_kept_as_packets(tmp_path):
    film(tmp_path / "a.mp4", rolling(36), parameters="keyint=12:bframes=0", crf=30)
    remux(
        tmp_path / "a.mp4",
        tmp_path / "b.mp4",
        lambda number, data: data[:9] + bytes(len(data) - 9) if number == 15 else data,
    )
    compress(tmp_path / "b.mp4", tmp_path / "b.lrat", chunk_frames=6, effort="fast")
    assert kinds(tmp_path / "b.lrat") == "ccoocc"


@pytest.mark.parametrize("frames", [12, 120])  # The longer one first takes the early exit.
def test_packets_that_do_not_decode_to_the_frames_are_not_stored(tmp_path, monkeypatch, frames):
    real_decode = selection.CameraDecoder.decode_batches

    def decode_wrongly(*arguments, **options):
        return ([plane + 1 for plane in planes] for planes in real_decode(*arguments, **options))

    monkeypatch.setattr(selection.CameraDecoder, "decode_batches", decode_wrongly)
    compress(film(tmp_path / "a.mp4", rolling(frames), crf=36), tmp_path / "a.lrat", effort="fast")
    assert kinds(tmp_path / "a.lrat") == "o"


def test_damage_costs_its_chunk_and_the_rest_of_its_gop(run):
    film("a.mp4", rolling(48), parameters="keyint=24:bframes=2", crf=36)
    compress("a.mp4", "a.lrat", chunk_frames=8, effort="fast")
    whole = open_lrat("a.lrat")[:]
    spoil_chunk(Path("a.lrat"), 1)
    with pytest.raises(DamagedFileError, match="frames 16-23"):
        open_lrat("a.lrat")[20]
    run("decompress", "a.lrat", "-o", "a.mkv", status=1)
    assert run("decompress", "a.lrat", "-o", "a.npy", "--salvage")["lost_frames"] == [[8, 23]]
    np.testing.assert_array_equal(np.load("a.npy"), whole[np.r_[:8, 24:48]])
    assert run("info", "a.lrat", "--verify", status=1)["damaged_frames"] == [[8, 23]]


@pytest.mark.parametrize("scene", ["full", "coarse"])
def test_a_resumed_run_gives_the_same_bytes(tmp_path, monkeypatch, scene):
    frames = np.concatenate([garden(30, 64, 96), rolling(30), garden(30, 64, 96, seed=3)])
    video = film(tmp_path / "a.mp4", frames, parameters="keyint=15:zones=0,29,q=8/30,59,q=38/60,89,q=8")
    options = {"chunk_frames": 10, "scene": scene, "psnr": 34 if scene == "full" else 42, "effort": "fast"}
    real_add_chunk = ContainerWriter.add_chunk
    compress(video, tmp_path / "whole.lrat", **options)
    assert "oc" in kinds(tmp_path / "whole.lrat")

    for chunks_done in (2, 4, 7):

        def add_chunk_or_interrupt(writer, *arguments, chunks_done=chunks_done):
            if len(writer.entries) == chunks_done:
                raise KeyboardInterrupt
            real_add_chunk(writer, *arguments)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(ContainerWriter, "add_chunk", add_chunk_or_interrupt)
            compress(video, tmp_path / f"{chunks_done}.lrat", **options)
        assert (
            compress(video, tmp_path / f"{chunks_done}.lrat", resume=True, **options)["resumed_frames"]
            == 10 * chunks_done
        )
        assert (tmp_path / f"{chunks_done}.lrat").read_bytes() == (tmp_path / "whole.lrat").read_bytes()


@pytest.fixture(scope="module")
def passer_by(tmp_path_factory):
    """A camera's file of 200 frames, which a figure crosses in frames 90 to 109."""
    frames = garden(200)
    figure = texture(50, 24, 200, 25, 5).clip(0, 255).astype(np.uint8)
    put(frames, np.zeros(frames.shape, bool), figure, {t: (6 * (t - 90), 70) for t in range(90, 110)})
    return film(tmp_path_factory.mktemp("event") / "a.mp4", frames, parameters="keyint=16:bframes=2", crf=18)


def test_exact_events_are_the_cameras_packets_and_so_are_their_clips(run, passer_by):
    Path("rec").mkdir()
    aged(shutil.copy(passer_by, "rec/a.mp4"))
    result = run("archive", "rec", "arc", "--exact-events")
    assert result["kept"] == ["rec/a.mp4"] and result["bytes"] < 0.7 * result["input_bytes"]
    (event,) = search("arc")["events"]
    original = luma_of(passer_by)
    is_exact = (luma_of(Path(result["files"][0])) == original).all(axis=(1, 2))
    assert is_exact[event["first_frame"] - 20 : event["last_frame"] + 22].all() and is_exact.sum() < 90

    run("search", "arc", "--clips", "clips")
    clip = luma_of(next(Path("clips").iterdir()))
    assert len(clip) >= 58
    np.testing.assert_array_equal(clip, original[event["first_frame"] - 20 :][: len(clip)])


def test_events_that_cannot_be_exact_keep_their_original_from_the_list(run, passer_by):
    Path("rec").mkdir()
    np.save("rec/a.npy", luma_of(passer_by)[60:140])
    aged("rec/a.npy")
    result = run("archive", "rec", "arc", "--exact-events", "--fps", 10)
    assert result["kept"] == [] and "--exact-events" in result["recordings"][0]["reason"]
    assert "are not exact" in result["stderr"]
    assert run("archive", "rec", "arc", "--drop", "detail")["kept"] == ["rec/a.npy"]


def test_our_coding_exits_early_once_the_cameras_packets_are_far_smaller(tmp_path, monkeypatch):
    video = film(tmp_path / "a.mp4", rolling(250), crf=38)
    real_check = selection.EarlyExitCheck.check
    pictures_at_each_check = []
    monkeypatch.setattr(
        selection.EarlyExitCheck,
        "check",
        lambda *arguments: pictures_at_each_check.append(len(arguments[2])) or real_check(*arguments),
    )
    assert is_no_larger(compress(video, tmp_path / "a.lrat"))
    assert kinds(tmp_path / "a.lrat") == "c" and max(pictures_at_each_check) < 100
    np.testing.assert_array_equal(luma_of(tmp_path / "a.lrat"), luma_of(video))


def test_there_is_no_early_exit_for_packets_that_rest_on_costly_earlier_ones(tmp_path):
    """The camera spends much on noise, and then little on what moves, all in one group of pictures."""
    noise = np.random.default_rng(0).normal(0, 4, (60, 64, 96))
    frames = (texture(64, 96, 128, 20, 1) + noise).clip(0, 255).astype(np.uint8)
    moving = texture(64, 400, 128, 60, 2, 6).clip(0, 255).astype(np.uint8)
    frames = [*frames, *(moving[:, 5 * t : 5 * t + 96] for t in range(60))]
    video = film(tmp_path / "a.mp4", frames, parameters="keyint=999:bframes=0:zones=60,119,q=48", crf=8)
    result = compress(video, tmp_path / "a.lrat", scene="coarse", chunk_frames=60)
    assert kinds(tmp_path / "a.lrat") == "oo" and result["bytes"] < result["input_bytes"] / 3
