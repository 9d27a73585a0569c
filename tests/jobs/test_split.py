"""``decompress --split`` takes times and reports damage as plain ``decompress`` does."""

from pathlib import Path

import pytest

from tests.recordings import segment

NAMES = [f"gate/20240305_14000{second}.mp4" for second in range(3)]


@pytest.fixture
def joined(run):
    """A .lrat file of the three originals ``NAMES``. Each lasts a second, and has two chunks of 5 frames."""
    for number, name in enumerate(NAMES):
        segment(f"rec/{name}", range(10 * number, 10 * number + 10))
    (path,) = run("archive", "rec", "arc", "--chunk-frames", 5, "--zone", "UTC")["files"]
    return Path(path)


@pytest.mark.parametrize("minute", ["14:00", "0:00"])
def test_a_time_of_day_that_misses_a_single_file_counts_from_its_start(run, joined, minute):
    period = ["--from", f"{minute}:01.2", "--to", f"{minute}:01.8"]
    run("decompress", joined, "-o", "a.mp4", *period)
    (row,) = run("decompress", joined, "-o", "back", "--split", *period)["files"]
    assert row["output"] == f"back/{NAMES[1]}"


@pytest.mark.parametrize("flags", [[], ["--split"]])
def test_a_time_of_day_is_no_offset_in_a_tree(run, joined, flags):
    result = run("decompress", "arc", "-o", "back", "--from", "0:00:01", "--to", "0:00:02", *flags, status=1)
    assert "widen --from and --to" in result["error"]
