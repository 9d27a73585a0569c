"""Files from recorders and instruments."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from lrat_video import open_lrat
from tests.footage import numbered, numbers_of

HEAT = (20 + numbered(10) / 20).astype(np.float32)


def stored(run, name, *options):
    said = run("compress", name, "-o", "a.lrat", "--max-error", 0, "--force", *options)["stderr"]
    return open_lrat("a.lrat")[:], said


def test_an_imagej_stack_with_one_directory_has_all_its_frames(run, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", numbered(10), imagej=True, truncate=True, metadata={"axes": "TYX"})
    assert numbers_of(stored(run, "a.tif")[0]) == list(range(10))


def test_channels_are_not_frames(run, tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.stack([numbered(10)] * 2, 1), imagej=True, metadata={"axes": "TCYX"}
    )
    frames, said = stored(run, "a.tif")
    assert len(frames) == 10 and "2 channels" in said


def test_stray_pixels_do_not_set_the_range_and_a_flag_does(run, tmp_path):
    deep = 30_000 + numbered(10).astype(np.uint16)
    deep[:, 0, 0], deep[:, 5, 5] = 0, 65_535
    tifffile.imwrite(tmp_path / "a.tif", deep)
    assert len(np.unique(stored(run, "a.tif")[0])) >= len(np.unique(numbered(10)))
    assert np.array_equal(stored(run, "a.tif", "--range", "30000,30255")[0][:, 6:], numbered(10)[:, 6:])


def test_floats_read_alike_from_tiff_and_npy_and_nan_is_named(run, tmp_path):
    heat = HEAT.copy()
    heat[3, 4, 5] = np.nan
    tifffile.imwrite(tmp_path / "a.tif", heat)
    np.save(tmp_path / "a.npy", heat)
    (first, said), (second, _) = stored(run, "a.tif"), stored(run, "a.npy")
    assert np.array_equal(first, second) and np.ptp(first) == 255 and "NaN" in said


@pytest.mark.parametrize("target", ["00009-capture.jpg", "gone.jpg"])
def test_what_a_recorder_adds_to_its_frames_is_passed_over(run, tmp_path, target):
    (folder := tmp_path / "event").mkdir()
    for number, frame in enumerate(numbered(10)):
        Image.fromarray(frame).save(folder / f"{number:05d}-capture.jpg")
    for name in ("00004-analyse.jpg", "snapshot.jpg"):
        Image.fromarray(numbered(20)[-1]).save(folder / name)
    (folder / "lastsnap.jpg").symlink_to(target)
    frames, said = stored(run, "event")
    assert numbers_of(frames) == list(range(10)) and "analyse" in said
