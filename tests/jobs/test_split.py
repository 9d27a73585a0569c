"""``decompress --split`` takes times and reports damage as plain ``decompress`` does."""

from pathlib import Path

import pytest

from lrat_video.codec.container.reader import Container
from tests.footage import spoil_chunk
from tests.recordings import segment

DATA = Path(__file__).parent.parent / "data"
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


def test_salvage_that_loses_a_chunk_succeeds_and_names_its_frames(run, joined):
    spoil_chunk(joined, 3)
    assert run("decompress", joined, "-o", "a.mp4", "--salvage")["lost_frames"] == [[15, 19]]
    rows = run("decompress", joined, "-o", "back", "--split", "--salvage")["files"]
    assert [row["lost_frames"] for row in rows] == [[], [[5, 9]], []]


def test_salvage_counts_the_frames_that_were_cut_off_if_the_originals_are_known(run, joined):
    joined.write_bytes(joined.read_bytes()[: Container(joined).entries[5].offset])
    last = run("decompress", joined, "-o", "back", "--split", "--salvage")["files"][-1]
    assert (last["lost_frames"], last["end_lost"]) == ([[5, 9]], False)


def test_salvage_says_that_the_end_is_lost_if_the_originals_are_not_known(run):
    whole = DATA / "v3-camera.lrat"
    cut_chunk = Container(whole).entries[-1]
    Path("cut.lrat").write_bytes(whole.read_bytes()[: cut_chunk.offset])
    plain = run("decompress", "cut.lrat", "-o", "a.mp4", "--salvage")
    split = run("decompress", "cut.lrat", "-o", "back", "--split", "--salvage")
    assert plain["end_lost"]
    assert [row["end_lost"] for row in split["files"]] == [True]
    assert f"any frames after {cut_chunk.first_frame - 1} are gone" in split["stderr"]
