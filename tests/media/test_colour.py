"""Frames keep the source's own planes, tags and orientation."""

import errno
import io
from pathlib import Path

import av
import cv2
import numpy as np
import pytest

from lrat_video import open_lrat
from lrat_video.base.clip import Selection
from lrat_video.codec.format.colour import to_pixels
from lrat_video.media.read.source import Source
from tests.footage import ACCURATE, gray, numbered, scene, write, write_planes

# FFmpeg's values for the tag ``color_range``.
LIMITED_RANGE = 1
FULL_RANGE = 2


def expanded(luma):
    """Return limited-range luma in the full range."""
    return np.rint((luma.astype(float) - 16) * 255 / 219).clip(0, 255).astype(np.uint8)


def random_planes(frames=4, height=32, width=48):
    """Return a clip's Y, Cb and Cr: luma that strays outside 16 to 235, and chroma that is smooth."""
    rng = np.random.default_rng(0)
    chroma = 128 + 50 * np.sin(np.arange(2 * frames).reshape(2, frames, 1, 1) + np.arange(width // 2) / 40)
    chroma = np.broadcast_to(chroma, (2, frames, height // 2, width // 2)).astype(np.uint8)
    return rng.integers(0, 256, (frames, height, width), np.uint8), *chroma


def flat_planes(height, width, y, cb, cr):
    """Return the 4:2:0 planes of a clip that has one frame of one colour."""
    chroma_shape = 1, height // 2, width // 2
    return [
        np.full((1, height, width), y, np.uint8),
        np.full(chroma_shape, cb, np.uint8),
        np.full(chroma_shape, cr, np.uint8),
    ]


def test_lossless_grey_is_the_sources_luma(tmp_path, run):
    planes = random_planes()
    write_planes(tmp_path / "a.mkv", planes, color_range=LIMITED_RANGE)
    run("compress", "a.mkv", "-o", "a.lrat", "--gray", "--max-error", 0)
    np.testing.assert_array_equal(open_lrat("a.lrat")[:], expanded(planes[0]))


def test_colour_comes_back_as_planes_with_their_tags(tmp_path, run):
    planes = random_planes()
    tags = {"color_range": LIMITED_RANGE, "colorspace": 9, "color_primaries": 9, "color_trc": 16}
    write_planes(tmp_path / "a.mkv", planes, **tags)
    assert "HDR (PQ)" in run("compress", "a.mkv", "-o", "a.lrat", "--max-error", 0)["notes"][0]
    for name in ("b.mp4", "b.mkv"):
        run("decompress", "a.lrat", "-o", name)
        with av.open(name) as container:
            frames = list(container.decode(video=0))
        assert {key: getattr(frames[0], key) for key in tags} == tags
    np.testing.assert_array_equal([frame.to_ndarray()[:32] for frame in frames], planes[0])


@pytest.mark.parametrize("options", [["--psnr", 50], ["--psnr", 30, "--max-error", 6]])
def test_quality_is_measured_on_the_expanded_luma(tmp_path, run, options):
    planes = scene(4, 32, 48), *random_planes()[1:]
    write_planes(tmp_path / "a.mkv", planes, color_range=LIMITED_RANGE)
    result = run("compress", "a.mkv", "-o", "a.lrat", *options)
    run("decompress", "a.lrat", "-o", "b.mkv")
    decoded = np.stack([frame.pixels for frame in Source("b.mkv", Selection(), gray=True)])
    errors = decoded.astype(int) - expanded(planes[0])
    assert result["psnr"] == pytest.approx(10 * np.log10(255**2 / np.mean(errors**2)))
    assert result["psnr"] >= options[1]
    assert result["max_error"] == np.abs(errors).max() <= 6


@pytest.mark.parametrize("matrix", [1, 5, 7, 9])
@pytest.mark.parametrize("color_range", [LIMITED_RANGE, FULL_RANGE])
def test_rgb_is_ffmpegs_accurate_conversion(tmp_path, matrix, color_range):
    path = write_planes(tmp_path / "a.mkv", random_planes(), colorspace=matrix, color_range=color_range)
    source = Source(path, Selection())
    with av.open(path) as container:
        for frame, av_frame in zip(source, container.decode(video=0), strict=True):
            options = {
                "src_colorspace": matrix,
                "src_color_range": color_range,
                "dst_color_range": FULL_RANGE,
            }
            ffmpeg_rgb = av_frame.to_ndarray(format="rgb24", interpolation=ACCURATE, **options)
            errors = to_pixels(frame.planes, source.format.colour).astype(int) - ffmpeg_rgb
            assert np.abs(errors).max() <= 2
            assert abs(errors.mean()) < 0.2


@pytest.mark.parametrize(
    ("size", "tags", "rgb"),
    [((720, 1280), {}, (30, 180, 40)), ((480, 640), {}, (42, 204, 46)), ((16, 16), {"colorspace": 8}, None)],
)
def test_the_matrix_follows_the_tag_or_else_the_size(tmp_path, size, tags, rgb):
    height, width = size
    planes = flat_planes(height, width, y=134, cb=82, cr=68)
    source = Source(write_planes(tmp_path / "a.mkv", planes, **tags), Selection())
    if tags:  # YCgCo: green is Y + Cg, and red and blue are Y - Cg +- Co.
        y = 118 * 255 / 219
        cg = -46 * 255 / 224
        co = -60 * 255 / 224
        rgb = y - cg + co, y + cg, min(y - cg - co, 255)
    np.testing.assert_allclose(to_pixels(next(iter(source)).planes, source.format.colour)[5, 5], rgb, atol=2)


def test_a_matrix_that_cannot_be_shown_is_named(tmp_path, run):
    write_planes(tmp_path / "a.mkv", random_planes(), colorspace=14)
    assert "matrix ICtCp" in run("compress", "a.mkv", "-o", "a.lrat", status=1)["error"]


@pytest.mark.parametrize(
    ("codec", "options"),
    [("ffv1", {}), ("libx264", {"qp": "0"}), ("libx265", {"x265-params": "lossless=1:bframes=0:ctu=32"})],
)
@pytest.mark.parametrize("color_range", [LIMITED_RANGE, FULL_RANGE])
def test_limited_grey_is_expanded_in_every_codec(tmp_path, codec, options, color_range):
    luma = random_planes(2, 64, 64)[0]
    path = write_planes(tmp_path / "a.mkv", [luma], codec, options, color_range=color_range)
    read_back = [frame.pixels for frame in Source(path, Selection(), gray=True)]
    np.testing.assert_array_equal(read_back, expanded(luma) if color_range == LIMITED_RANGE else luma)


@pytest.mark.parametrize("layout", ["yuv422p", "yuv444p", "yuv420p10le", "yuv410p"])
def test_other_layouts_keep_their_luma(tmp_path, layout):
    frames = numbered(3)
    path = write(tmp_path / "a.mkv", frames, "ffv1", layout)
    read_back = [frame.pixels for frame in Source(path, Selection(), gray=True)]
    errors = np.array(read_back, int) - frames
    assert np.abs(errors).max() == 1
    assert abs(errors.mean()) < 0.2


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
@pytest.mark.parametrize("mirror", [False, True])
def test_all_eight_orientations(tmp_path, degrees, mirror):
    """FFmpeg turns the picture counter-clockwise, and then mirrors it."""
    frames = scene(2)

    def turn(stream):
        stream.set_display_rotation(degrees, hflip=mirror)

    path = write(tmp_path / "a.mp4", frames, layout="yuvj420p", prepare=turn, qp="0")
    expected = np.rot90(frames, degrees // 90, (1, 2))[..., :: -1 if mirror else 1]
    np.testing.assert_array_equal([frame.pixels for frame in Source(path, Selection(), gray=True)], expected)


def test_a_region_with_an_odd_corner_keeps_its_colour_in_place(tmp_path):
    planes = flat_planes(16, 16, y=100, cb=100, cr=100)
    planes[1][..., 4:] = 200
    (frame,) = Source(write_planes(tmp_path / "a.mkv", planes), Selection(roi=(3, 1, 9, 4)))
    assert frame.planes[1].tolist() == [[100, 100, 150, 200, 200]] * 2


@pytest.mark.parametrize("roi", ["0,0,1,300", "0,0,400,1", "3,3,2,299"])
def test_a_thin_region_goes_to_a_lossless_video(tmp_path, run, roi):
    np.save(tmp_path / "a.npy", np.tile(scene(2, 38, 50, colour=True) // 64 * 64, (1, 8, 8, 1)))
    run("compress", "a.npy", "-o", "a.lrat", "--psnr", 20, "--effort", "fast")
    run("decompress", "a.lrat", "-o", "a.mkv", "--roi", roi)
    x, y, width, height = map(int, roi.split(","))
    read_back = [frame.pixels for frame in Source("a.mkv", Selection())]
    np.testing.assert_array_equal(read_back, open_lrat("a.lrat")[:, y : y + height, x : x + width])


def test_a_jpeg_with_a_zeroed_middle_is_named(tmp_path):
    for number, frame in enumerate(gray(scene(3, 96, 128, colour=True))):
        data = bytearray(cv2.imencode(".jpg", frame)[1])
        if number == 1:
            data[2000:2600] = bytes(600)
        (tmp_path / f"{number}.jpg").write_bytes(data)
    source = Source(tmp_path, Selection(fps=5))
    assert len(list(source)) == 3
    assert [Path(note.split(" is damaged")[0]).name for note in source.notes] == ["1.jpg"]


@pytest.mark.parametrize("name", ["a.mkv", "a.ts", "a.avi"])
def test_a_failed_read_fails_the_clip(tmp_path, run, monkeypatch, name):
    noise = np.random.default_rng(0).integers(0, 256, (200, 48, 64), np.uint8)
    size = write(tmp_path / name, noise, qp="0").stat().st_size

    class FailingFile(io.FileIO):
        """A file whose middle gives an I/O error to any read of under 1 MiB."""

        def read(self, count=-1):
            if count < 1 << 20 and size // 2 <= self.tell() < size // 2 + 40_000:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(count)

    real_open = Path.open

    def failing_open(path, *arguments, **keywords):
        return FailingFile(str(path)) if path.name == name else real_open(path, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", failing_open)
    result = run("compress", name, "-o", "out/", "--psnr", 10, status=1)
    assert "Input/output error" in result["files"][0]["error"]
    assert not list(Path("out").glob("*.lrat"))
