"""The ``export`` command writes the frames that were asked for, as PNG files or as a GIF."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np

from lrat_video import open_lrat


def test_export_gives_exact_frames(clip, run):
    run("compress", "clip.npy", "-o", "a.lrat", "--roi", "8,4,40,30", "--start", 2)
    for input_name, frames in (("clip.npy", clip), ("a.lrat", open_lrat("a.lrat")[:])):
        files = run(
            "export", input_name, "-o", f"{input_name}-out", "--every", 10, "--start", 1, "--scale", 2
        )["files"]
        assert [Path(name).name for name in files] == [f"frame_{n:06d}.png" for n in (1, 11, 21)]
        np.testing.assert_array_equal(iio.imread(files[1])[::2, ::2], frames[11])
    (name,) = run("export", "a.lrat", "-o", "both", "--start", 5, "--frames", 1, "--against", "clip.npy")[
        "files"
    ]
    np.testing.assert_array_equal(iio.imread(name)[28:58, 8:48], clip[7, 4:34, 8:48])
    assert len(iio.imread(run("export", "a.lrat", "-o", "a.gif", "--every", 2)["files"][0])) == 11


def test_a_small_region_may_be_enlarged_more_than_the_whole_picture(clip, run):
    run("compress", "clip.npy", "-o", "a.lrat")
    flags = "--frames", 1, "--scale", 500
    assert "--roi" in run("export", "a.lrat", "-o", "out", *flags, status=1)["error"]
    (name,) = run("export", "a.lrat", "-o", "out", "--roi", "0,0,2,2", *flags)["files"]
    assert iio.imread(name).shape == (1000, 1000, 3)
