"""One lost sector costs only the chunks that it touches, and no original's name or time."""

import errno
import io
import shutil
from pathlib import Path

import numpy as np
import pytest

from lrat_video import open_lrat
from lrat_video.base.clip import Region
from lrat_video.base.workers import Workers
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.repair import SalvagedFile
from lrat_video.codec.container.sections import ORIGINS_TAG, SECTOR_SIZE, read_section
from lrat_video.codec.decode.player import Player
from tests.cameras import film, garden, kinds
from tests.recordings import LONG_AGO, aged

pytestmark = pytest.mark.slow

DATA = Path(__file__).parent.parent / "data"
NAMES = [f"gate/20240305_14000{2 * number}.mp4" for number in range(3)]
# The picture's height and width, and the camera's CRF.
# The first two give a small background, and a large one.
FOOTAGE = {"small still": (48, 96, 4), "large still": (144, 256, 4), "camera's packets": (64, 96, 44)}


def archived(run, footage):
    """Archive the three originals ``NAMES``, of 20 frames each, and return the one .lrat file.

    ``footage`` is a key of ``FOOTAGE``. A chunk has six frames.
    """
    height, width, crf = FOOTAGE[footage]
    frames = garden(60, height, width)
    if footage == "camera's packets":
        frames = np.random.default_rng(0).integers(0, 255, frames.shape, np.uint8)
    Path("rec/gate").mkdir(parents=True)
    for number, name in enumerate(NAMES):
        aged(film(f"rec/{name}", frames[20 * number :][:20], crf=crf), LONG_AGO + number)
    path = Path(run("archive", "rec", "arc", "--chunk-frames", 6, "--effort", "fast")["files"][0])
    assert set(kinds(path)) == {"c" if footage == "camera's packets" else "o"}
    return path


def names_and_times(container):
    """Return the name, the start, the modification time and the frames of each stored segment."""
    return [
        (segment.name, segment.recorded, segment.modified, segment.span)
        for segment in container.origins.segments
    ]


def copy_with_garbage(path, start, stop):
    """Copy a file to bad.lrat with the bytes from ``start`` to ``stop`` overwritten, and return the copy."""
    data = bytearray(path.read_bytes())
    data[start:stop] = b"?" * len(data[start:stop])
    Path("bad.lrat").write_bytes(data)
    return Path("bad.lrat")


@pytest.mark.parametrize("footage", FOOTAGE)
def test_every_sector_costs_only_the_chunks_that_it_touches(run, footage):
    path = archived(run, footage)
    intact = Container(path)
    pixels = open_lrat(path)[:]
    with path.open("rb") as file:
        chunk_ends = [read_section(file, entry.offset).end for entry in intact.entries]
    assert intact.size > 2 * SECTOR_SIZE

    for start in range(0, intact.size, SECTOR_SIZE // 4):
        untouched = [
            entry
            for entry, end in zip(intact.entries, chunk_ends, strict=True)
            if end <= start or entry.offset >= start + SECTOR_SIZE
        ]
        container = Container(copy_with_garbage(path, start, start + SECTOR_SIZE), salvage=True)
        assert container.is_damaged
        with Workers(1) as workers:
            player = Player(container, workers, salvage=True)
            frames = [frame.pixels for frame in player.frames(range(60), Region(0, 0, *pixels.shape[2:0:-1]))]
        assert set(player.played) >= set(untouched), start
        np.testing.assert_array_equal(
            frames, [pixels[number] for entry in player.played for number in entry.span]
        )
        assert names_and_times(container) == names_and_times(intact)


@pytest.mark.parametrize("part", ["start", "originals", "end"])
def test_split_salvages_every_original(run, part):
    path = archived(run, "large still")
    start = {
        "start": 0,
        "originals": Container(path).section_offsets[ORIGINS_TAG],
        "end": path.stat().st_size - 20,
    }[part]
    damaged = copy_with_garbage(path, start, start + (512 if part == "start" else 20))
    assert "--salvage" in run("decompress", damaged, "-o", "back", "--split", status=1)["stderr"]
    result = run("decompress", damaged, "-o", "back", "--split", "--salvage")
    assert [(row["output"], row["frames"]) for row in result["files"]] == [
        (f"back/{name}", 20) for name in NAMES
    ]
    assert [Path("back", name).stat().st_mtime - LONG_AGO for name in NAMES] == [0, 1, 2]


def test_split_names_the_frames_and_the_originals_that_are_lost(run):
    path = archived(run, "large still")
    entries = Container(path).entries
    damaged = copy_with_garbage(path, entries[3].offset, entries[7].offset)  # Frames 18 to 41.
    first, second, third = run("decompress", damaged, "-o", "back", "--split", "--salvage", status=1)["files"]
    assert (first["lost_frames"], third["lost_frames"], third["frames"]) == ([[18, 19]], [[0, 1]], 18)
    assert f"All frames of {NAMES[1]}, recorded at 2024-03-05T14:00:02" in second["error"]


def test_a_file_of_release_0_3_that_lost_its_record_of_originals_is_salvaged_as_one_clip(run):
    path = Path(shutil.copy(DATA / "v3-originals.lrat", "old.lrat"))
    start = Container(path).section_offsets[ORIGINS_TAG]
    result = run(
        "decompress", copy_with_garbage(path, start, start + 20), "-o", "back", "--split", "--salvage"
    )
    assert (result["frames"], "lost the names" in result["stderr"]) == (len(open_lrat(path)), True)


def test_a_sector_that_cannot_be_read_is_taken_for_zeros():
    class FailingDisk(io.BytesIO):
        def read(self, size):
            if self.tell() < 2 * SECTOR_SIZE and self.tell() + size > SECTOR_SIZE:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(size)

    file = io.BufferedReader(SalvagedFile(FailingDisk(b"a" * 3 * SECTOR_SIZE), []))
    file.seek(10)
    assert file.read(3 * SECTOR_SIZE) == b"a" * (SECTOR_SIZE - 10) + bytes(SECTOR_SIZE) + b"a" * SECTOR_SIZE
