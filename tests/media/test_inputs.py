"""Videos, pictures and arrays of many kinds are read in full, and bad ones are refused in one line."""

import socket
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
from PIL import Image

from lrat_video import open_lrat
from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source
from tests.footage import gray, numbered, numbers_of, read, write


def frames_and_notes(path, **selection):
    """Read an input in grey. Return its frames as one array, and its notes as one text."""
    source = Source(path, Selection(**selection), gray=True)
    return np.stack([frame.pixels for frame in source]), " ".join(source.notes)


def frames_of(path, **selection):
    """Read an input in grey, and return its frames as one array."""
    frames, _ = frames_and_notes(path, **selection)
    return frames


@pytest.mark.parametrize(
    ("name", "codec", "layout"),
    [
        ("a.mp4", "libx264", "yuv420p"),
        ("a.ts", "libx264", "yuv420p"),
        ("a.avi", "mpeg4", "yuv420p"),
        ("a.avi", "mjpeg", "yuvj420p"),
        ("a.mjpeg", "mjpeg", "yuvj420p"),
        ("a.h264", "libx264", "yuv420p"),
        ("a.mkv", "libx265", "yuv420p"),
        ("a.mp4", "libsvtav1", "yuv420p"),
        ("a.webm", "libvpx-vp9", "yuv420p"),
        ("a.gif", "gif", "gray"),
        ("100% [гараж] %d 門.mkv", "ffv1", "gray"),
    ],
)
def test_containers_give_every_frame_and_an_exact_start(tmp_path, name, codec, layout):
    options = {"qmax": "2"} if codec == "mpeg4" else {}
    path = write(tmp_path / name, numbered(20, 64, 64), codec, layout, **options)
    frames, notes = frames_and_notes(path)
    assert numbers_of(frames) == list(range(20))
    assert ("guess" in notes) == name.endswith((".h264", ".mjpeg"))
    assert "damaged" not in notes
    assert "cut off" not in notes
    np.testing.assert_array_equal(frames_of(path, start=13, frames=4), frames[13:17])


def test_a_failed_read_is_not_the_end(tmp_path):
    path = write(tmp_path / "a.mp4", numbered(), g="1")
    with av.open(path) as container:
        offset = [packet.pos for packet in container.demux(video=0)][10]
    data = path.read_bytes()
    path.write_bytes(data[:offset] + b"\xff" * 16 + data[offset + 16 :])
    frames, notes = frames_and_notes(path)
    assert numbers_of(frames) == [*range(10), *range(11, 20)]
    assert "damaged near frame 10" in notes


def test_a_cut_off_mp4_gives_its_start_or_says_that_it_has_no_index(tmp_path, run):
    data = write(tmp_path / "a.mp4", numbered(), muxer={"movflags": "+faststart"}, g="1").read_bytes()
    (tmp_path / "a.mp4").write_bytes(data[: len(data) * 3 // 4])
    frames, notes = frames_and_notes(tmp_path / "a.mp4")
    assert 5 < len(frames) < 20
    assert "cut off" in notes
    data = write(tmp_path / "b.mp4", numbered()).read_bytes()
    (tmp_path / "b.mp4").write_bytes(data[: data.index(b"moov") - 4])
    assert "no index" in run("compress", "b.mp4", "-o", "b.lrat", status=1)["error"]


def test_sound_that_is_kept_needs_no_note(tmp_path):
    def add_sound(stream):
        sound = stream.container.add_stream("pcm_s16le", 8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 24000), np.int16), layout="mono")
        frame.sample_rate = 8000
        frame.pts = 0
        stream.container.mux(sound.encode(frame))

    frames, notes = frames_and_notes(write(tmp_path / "a.mkv", numbered(), prepare=add_sound))
    assert (len(frames), notes) == (20, "")


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_uneven_times_odd_sizes_and_pixel_shape_come_back(tmp_path, run, suffix):
    times = [0, 100, 200, 700, 750, 2000]

    def set_aspect(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(12, 11)

    write(tmp_path / "a.mp4", numbered(6, 49, 65), layout="yuv444p", times=times, prepare=set_aspect, bf="0")
    assert run("compress", "a.mp4", "-o", "a.lrat", "--psnr", 45, "--chunk-frames", 4)["notes"] == []
    run("decompress", "a.lrat", "-o", f"b{suffix}")
    frames, seconds, aspect = read(tmp_path / f"b{suffix}")
    assert frames.shape == (6, 49, 65)
    assert seconds == [time / 1000 for time in times]
    assert aspect == Fraction(12, 11)
    assert numbers_of(frames) == list(range(6))
    if suffix == ".mkv":
        np.testing.assert_array_equal(frames, gray(open_lrat("a.lrat")[:]))


def test_an_mp4_has_the_tags_that_a_browser_needs_for_full_range(run, three_chunks):
    run("decompress", three_chunks, "-o", "a.mp4")
    with av.open("a.mp4") as container:
        tags = container.streams.video[0].codec_context
        assert (tags.color_range, tags.color_primaries, tags.color_trc) == (2, 1, 13)


def test_deep_grey_keeps_its_levels_and_stores_its_range(tmp_path, run):
    frames = np.broadcast_to(np.arange(1000, 1064, dtype=np.uint16), (3, 48, 64)).copy()
    write(tmp_path / "a.mkv", frames, "ffv1", "gray16le")
    assert "1000 to 1063" in run("compress", "a.mkv", "-o", "a.lrat", "--max-error", 0)["stderr"]
    assert run("info", "a.lrat")["value_range"] == [1000, 1063]
    assert len(np.unique(open_lrat("a.lrat")[:])) == 64


def test_interlacing_and_a_change_of_size_are_noted(tmp_path):
    first = write(tmp_path / "a.ts", numbered(10), **{"x264-params": "interlaced=1"}).read_bytes()
    second = write(tmp_path / "b.ts", numbered(20, 96, 128)[10:]).read_bytes()
    (tmp_path / "c.ts").write_bytes(first + second)
    frames, notes = frames_and_notes(tmp_path / "c.ts")
    assert (numbers_of(frames), frames.shape) == (list(range(20)), (20, 48, 64))
    assert "128x96 at frame 10" in notes
    assert "interlaced" in notes


@pytest.fixture
def folder(tmp_path):
    """Twelve numbered PNGs among stray files. One has an alpha channel, and one has 16 bits."""
    path = tmp_path / "seq [1] 100%"
    path.mkdir()
    pictures = list(numbered(12))
    pictures[4] = cv2.cvtColor(pictures[4], cv2.COLOR_GRAY2BGRA)
    pictures[7] = pictures[7].astype(np.uint16) * 257
    for number, pixels in enumerate(pictures):
        suffix = "PNG" if number % 2 else "png"
        (path / f"f{number + 1}.{suffix}").write_bytes(cv2.imencode(".png", pixels)[1])
    for stray in ("Thumbs.db", "._f1.png", "notes.txt"):
        (path / stray).write_text("stray")
    return path


def test_a_folder_or_a_glob_gives_its_pictures_in_natural_order(folder):
    np.testing.assert_array_equal(frames_of(folder), numbered(12))
    assert numbers_of(frames_of(folder / "f1*")) == [0, 9, 10, 11]


@pytest.mark.parametrize(
    "data", [b"broken", cv2.imencode(".png", np.zeros((5, 5), np.uint8))[1]], ids=["bad", "small"]
)
@pytest.mark.parametrize("name", ["f1.png", "f9.png"])
def test_a_bad_picture_is_named(folder, run, name, data):
    (folder / name).write_bytes(data)
    assert name in run("compress", folder, "-o", "a.lrat", status=1)["error"]
    assert [path.name for path in folder.parent.iterdir()] == [folder.name]


def save_stack(path, frames):
    """Save frames without loss as the pages of one picture file."""
    first, *rest = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=rest, lossless=True)


@pytest.mark.parametrize("suffix", [".tif", ".png", ".webp"])
def test_every_page_of_a_stack_is_a_frame(tmp_path, clip, suffix):
    folder = tmp_path / "stacks"
    folder.mkdir()
    save_stack(folder / f"1{suffix}", clip[:10])
    Image.fromarray(clip[10]).save(folder / "2.png")
    save_stack(folder / f"3{suffix}", clip[11:])
    np.testing.assert_array_equal(frames_of(folder / f"1{suffix}"), gray(clip[:10]))
    for start in (0, 4, 10, 13):
        read_back = [frame.pixels for frame in Source(folder, Selection(start=start))]
        np.testing.assert_array_equal(read_back, clip[start:])


def test_a_deep_stack_keeps_its_levels(tmp_path):
    save_stack(tmp_path / "a.tif", np.uint16([1000, 1051, 1255]).repeat(64).reshape(3, 8, 8))
    assert [frame[0, 0] for frame in frames_of(tmp_path / "a.tif")] == [0, 51, 255]


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.webp"])
def test_a_cut_off_stack_is_an_error(clip, run, name):
    save_stack(name, clip)
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2])
    assert "not a readable picture" in run("compress", name, "-o", "a.lrat", status=1)["error"]


def test_footage_beside_the_pictures_is_named(folder, run):
    assert run("compress", folder, "-o", "a.lrat", "--fps", 5)["notes"][-1] == "Transparency is not kept."
    (folder / "day 2").mkdir()
    write(folder / "other.mp4", numbered(2))
    assert "without day 2 and 1 more" in " ".join(run("compress", folder, "-o", "b.lrat")["notes"])


@pytest.mark.parametrize("command", ["compare", "export"])
def test_results_do_not_join_the_frames(folder, run, command):
    before = set(folder.iterdir())
    assert "join the input" in run(command, folder, "-o", folder, "--force", status=1)["error"]
    assert set(folder.iterdir()) == before


@pytest.mark.parametrize("command", ["compress", "compare", "export"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["clip.npy", "--roi", "60,0,30,30"], "64x48"),
        (["clip.npy", "--start", 24], "has 24 frames"),
        (["empty.mp4"], "is empty"),
        (["text.mp4"], "no video"),
        (["missing.mp4"], "does not exist"),
        (["flat.npy"], "shape (4, 4)"),
        (["complex.npy"], "complex128"),
        (["objects.npy"], "not a whole .npy"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, clip, run, command, arguments, message):
    (tmp_path / "empty.mp4").touch()
    (tmp_path / "text.mp4").write_text("Not a video.\n" * 50)
    np.save(tmp_path / "flat", np.zeros((4, 4), "u1"))
    np.save(tmp_path / "complex", clip * 1j)
    np.save(tmp_path / "objects", np.array([{}]))
    result = run(command, *arguments, "-o", "out", status=1)
    assert message in result["error"]
    assert result["stderr"].splitlines()[-1] == f"Error: {result['error']}"
    assert not (tmp_path / "out").exists()


def test_urls_and_playlists_open_no_connection(tmp_path, run):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.ts"
        (tmp_path / "a.m3u8").write_text(
            f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n"
        )
        (tmp_path / "a.mp4").write_text(f"ffconcat version 1.0\nfile {url}\n")
        for input_name, message in ((url, "URL"), ("a.m3u8", "playlist"), ("a.mp4", "playlist")):
            assert message in run("compress", input_name, "-o", "a.lrat", status=1)["error"]
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
