"""The command as a process."""

import json
import subprocess
import sys

import numpy as np
import pytest

import lrat_video
from lrat_video.base.sizes import parse_size
from tests.footage import numbered, write


def python(*arguments):
    """Run Python with these arguments, and return the finished process with its output as text."""
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)


@pytest.mark.parametrize("command", [[], ["compress"]])
def test_help_loads_nothing_heavy(command):
    process = python("-X", "importtime", "-m", "lrat_video", *command, "--help")
    loaded = {line.split("|")[-1].strip() for line in process.stderr.splitlines()}
    assert "lrat-video compress gate.mp4" in process.stdout
    assert "click" in loaded
    assert not loaded & {"numba", "cv2", "av", "matplotlib"}


@pytest.mark.parametrize(
    "arguments",
    [
        "compress a -o b --psnr 30 --size 1MB",
        "compress a",
        "compress a -o b --size lots",
        "compare a --roi 1,2",
        "export a -o b.png",
        "compress a -o b --report c.html",
    ],
)
def test_wrong_usage_is_one_line_and_status_2(arguments):
    process = python("-m", "lrat_video", *arguments.split())
    assert (process.returncode, process.stdout, process.stderr.count("\n")) == (2, "", 1)
    process = python("-m", "lrat_video", *arguments.split(), "--json")
    assert (process.returncode, f"Error: {json.loads(process.stdout)['error']}\n") == (2, process.stderr)


def test_ffmpeg_stays_off_the_terminal(tmp_path, three_chunks):
    path = write(tmp_path / "a.mp4", numbered(), muxer={"movflags": "+faststart"}, g="1")
    path.write_bytes(path.read_bytes()[:-700])
    process = python("-m", "lrat_video", "compress", path, "-o", tmp_path / "a.lrat", "--json", "--quiet")
    assert (
        [f"Warning: {note}" for note in json.loads(process.stdout)["notes"]]
        == process.stderr.splitlines()
        != []
    )


@pytest.mark.parametrize("debug", [False, True])
def test_other_libraries_warnings_show_only_with_debug(debug):
    script = f"""
import logging
from lrat_video.cli.terminal import show_messages_and_errors
with show_messages_and_errors(as_json=False, quiet=False, debug={debug}):
    logging.getLogger("distributed").warning("A worker is slow.")
"""
    assert python("-c", script).stderr == ("A worker is slow.\n" if debug else "")


def test_tables_say_plainly_when_the_result_is_larger(tmp_path, three_chunks):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).integers(0, 256, (2, 9, 9), np.uint8))
    process = python(
        "-m", "lrat_video", "compress", tmp_path / "a.npy", "-o", tmp_path / "a.lrat", "--psnr", 60
    )
    assert "The result is LARGER than the input" in process.stdout


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    """Numba is left no way to find a folder, as on a read-only install with no home."""
    script = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = []\n"
        "import numpy as np, lrat_video.jobs.compress\n"
        "from lrat_video.base import jit; from lrat_video.tensor.products import dot\n"
        "print('dot' in jit._uncached, dot(np.ones(3), np.ones(3)))"
    )
    assert python("-c", script).stdout == "True 3.0\n"


def test_sizes_take_decimal_and_binary_units():
    assert [parse_size(text) for text in ("900", "2MB", "1.5 kb", "1KiB")] == [900, 2_000_000, 1500, 1024]


def test_every_public_name_loads():
    names = "DamagedFileError Fit InputError LratError LratFile LratWarning OutputError"
    names += " archive compress detect estimate_rank lrat modals open_lrat pin prune search shrink status"
    names += " synopsis"
    assert [getattr(lrat_video, name).__name__ for name in lrat_video.__all__] == names.split()


def test_export_against_another_clip_warns(clip, run):
    run("compress", "clip.npy", "-o", "a.lrat")
    np.save("other.npy", clip[1:])
    for name, warned in (("clip", False), ("other", True)):
        stderr = run("export", "a.lrat", "-o", name, "--frames", 1, "--against", f"{name}.npy")["stderr"]
        assert ("differs in size" in stderr) == warned


def test_a_tree_of_which_nothing_decodes_is_not_said_to_be_written(tmp_path):
    process = python("-m", "lrat_video", "decompress", tmp_path / "gone", "-o", tmp_path / "out", "--split")
    assert (process.returncode, process.stdout) == (1, "Nothing was written.\n")
