"""Damage stays local, and is never shown as pixels."""

import numpy as np
import pytest

from lrat_video import DamagedFileError, InputError, open_lrat
from lrat_video.codec.container.header import FileIndex
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.sections import INDEX_TAG, pack_section
from lrat_video.codec.container.writer import pack_file_start


@pytest.fixture
def harm(three_chunks, tmp_path):
    def write(flip=(), keep=None):
        data = bytearray(three_chunks.read_bytes())
        for place in flip:
            data[place] ^= 0x10
        (tmp_path / "bad.lrat").write_bytes(data[:keep])
        return tmp_path / "bad.lrat"

    return write


def test_every_byte_is_guarded(three_chunks, harm):
    size, container = three_chunks.stat().st_size, Container(three_chunks)
    index = size - int.from_bytes(three_chunks.read_bytes()[-8:-4], "little")
    for place in [*range(90), *range(90, size, size // 40), *range(size - 110, size)]:
        if (
            min(filter(None, container.section_offsets.values())) <= place < index
        ):  # No frame needs these sections.
            assert Container(harm([place]), salvage=True).faults
            continue
        with pytest.raises(DamagedFileError):
            open_lrat(harm([place]))[:]


@pytest.mark.parametrize("into", [0, 5, 40])
def test_a_bad_chunk_costs_only_its_frames(three_chunks, harm, run, into):
    whole, path = open_lrat(three_chunks)[:], harm([Container(three_chunks).entries[1].offset + into])
    np.testing.assert_array_equal(open_lrat(path)[20:], whole[20:])
    assert run("info", path, "--verify", status=1)["damaged_frames"] == [[10, 19]]
    assert "frames 10-19" in run("decompress", path, "-o", "a.npy", status=1)["error"]
    assert sorted(item.name for item in path.parent.iterdir()) == ["bad.lrat"]
    result = run("decompress", path, "-o", "a.npy", "--salvage")
    assert (result["frames"], result["lost_frames"]) == (20, [[10, 19]])
    assert "10-19" in result["stderr"]
    np.testing.assert_array_equal(np.load("a.npy"), np.delete(whole, range(10, 20), axis=0))


@pytest.mark.parametrize("place", [0, 4, 20, -1, -30])
def test_a_lost_header_or_index_costs_no_frames(three_chunks, harm, run, place):
    assert run("info", harm([place]), "--verify", status=1)["damaged_frames"] == []
    run("decompress", harm([place]), "-o", "a.npy", "--salvage")
    np.testing.assert_array_equal(np.load("a.npy"), open_lrat(three_chunks)[:])


def test_a_file_cut_off_keeps_its_whole_chunks(three_chunks, harm, run):
    path = harm(keep=Container(three_chunks).entries[2].offset + 30)
    assert "--salvage" in run("decompress", path, "-o", "a.npy", status=1)["error"]
    assert run("decompress", path, "-o", "a.npy", "--salvage")["end_lost"]
    np.testing.assert_array_equal(np.load("a.npy"), open_lrat(three_chunks)[:20])
    assert (
        "no intact chunk" in run("decompress", harm(keep=70), "-o", "b.npy", "--salvage", status=1)["error"]
    )


def test_an_intact_file_verifies(three_chunks, run):
    result = run("info", three_chunks, "--verify")
    assert (result["failed"], result["damaged_frames"], result["frames"]) == (False, [], 30)


def test_unknown_sections_are_passed_over(three_chunks, tmp_path, run):
    container, data = Container(three_chunks), three_chunks.read_bytes()
    extra, at = pack_section(b"NOTE", b"CHNK from a later release"), len(pack_file_start(container.header))
    moved = [entry._replace(offset=entry.offset + len(extra)) for entry in container.entries]
    places = [
        one._replace(offset=one.offset + len(extra) * (one.offset >= at)) for one in container.backgrounds
    ]
    offsets = [offset and offset + len(extra) for offset in container.section_offsets.values()]
    index = pack_section(
        INDEX_TAG, FileIndex(container.header, container.totals, moved, places, *offsets).pack()
    )
    end = -int.from_bytes(data[-8:-4], "little")
    (tmp_path / "a.lrat").write_bytes(data[:at] + extra + data[at:end] + index)
    assert not run("info", "a.lrat", "--verify")["failed"]
    np.testing.assert_array_equal(open_lrat("a.lrat")[:], open_lrat(three_chunks)[:])


def test_newer_and_foreign_files_are_told_from_damage(three_chunks, tmp_path):
    newer = pack_file_start(Container(three_chunks).header._replace(version=4))
    for data, message in ((newer, "version 4; upgrade"), (b"", "not a .lrat"), (b"text" * 99, "not a .lrat")):
        (tmp_path / "a.lrat").write_bytes(data)
        with pytest.raises(InputError, match=message):
            open_lrat(tmp_path / "a.lrat")
