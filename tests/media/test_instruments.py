"""Stacks from microscopes and thermal cameras, and the folders of pictures that recorders make."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from lrat_video import open_lrat
from tests.footage import numbered, numbers_of


def store_losslessly(run, name, *options):
    """Compress an input without loss. Return the stored frames, and what the command wrote to stderr."""
    stderr = run("compress", name, "-o", "a.lrat", "--max-error", 0, "--force", *options)["stderr"]
    return open_lrat("a.lrat")[:], stderr


def test_an_imagej_stack_with_one_directory_has_all_its_frames(run, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", numbered(10), imagej=True, truncate=True, metadata={"axes": "TYX"})
    frames, _ = store_losslessly(run, "a.tif")
    assert numbers_of(frames) == list(range(10))


def test_channels_are_not_frames(run, tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.stack([numbered(10)] * 2, 1), imagej=True, metadata={"axes": "TCYX"}
    )
    frames, stderr = store_losslessly(run, "a.tif")
    assert len(frames) == 10
    assert "2 channels" in stderr


def test_stray_pixels_do_not_set_the_range_and_a_flag_does(run, tmp_path):
    deep = 30_000 + numbered(10).astype(np.uint16)
    deep[:, 0, 0] = 0
    deep[:, 5, 5] = 65_535
    tifffile.imwrite(tmp_path / "a.tif", deep)
    frames, _ = store_losslessly(run, "a.tif")
    assert len(np.unique(frames)) >= len(np.unique(numbered(10)))
    frames, _ = store_losslessly(run, "a.tif", "--range", "30000,30255")
    assert np.array_equal(frames[:, 6:], numbered(10)[:, 6:])


def test_floats_read_alike_from_tiff_and_npy_and_nan_is_named(run, tmp_path):
    heat = (20 + numbered(10) / 20).astype(np.float32)
    heat[3, 4, 5] = np.nan
    tifffile.imwrite(tmp_path / "a.tif", heat)
    np.save(tmp_path / "a.npy", heat)
    from_tiff, stderr = store_losslessly(run, "a.tif")
    from_npy, _ = store_losslessly(run, "a.npy")
    assert np.array_equal(from_tiff, from_npy)
    assert np.ptp(from_tiff) == 255
    assert "NaN" in stderr


@pytest.mark.parametrize("target", ["00009-capture.jpg", "gone.jpg"])
def test_what_a_recorder_adds_to_its_frames_is_passed_over(run, tmp_path, target):
    folder = tmp_path / "event"
    folder.mkdir()
    for number, frame in enumerate(numbered(10)):
        Image.fromarray(frame).save(folder / f"{number:05d}-capture.jpg")
    for name in ("00004-analyse.jpg", "snapshot.jpg"):
        Image.fromarray(numbered(20)[-1]).save(folder / name)
    (folder / "lastsnap.jpg").symlink_to(target)
    frames, stderr = store_losslessly(run, "event")
    assert numbers_of(frames) == list(range(10))
    assert "analyse" in stderr
