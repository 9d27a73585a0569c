"""Damage to a .lrat file is detected, costs only the frames that it touches, and is never shown as pixels."""

import numpy as np
import pytest

from lrat_video import DamagedFileError, InputError, open_lrat
from lrat_video.codec.container.header import FileIndex
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.sections import INDEX_TAG, pack_section
from lrat_video.codec.container.writer import pack_file_start


@pytest.fixture
def damaged_copy(three_chunks, tmp_path):
    """A function that copies ``three_chunks`` to bad.lrat, with damage, and returns the path.

    It flips a bit at each offset in ``flip``, and cuts the file off after ``keep`` bytes.
    """

    def write(flip=(), keep=None):
        data = bytearray(three_chunks.read_bytes())
        for offset in flip:
            data[offset] ^= 0x10
        (tmp_path / "bad.lrat").write_bytes(data[:keep])
        return tmp_path / "bad.lrat"

    return write


def test_a_flipped_bit_is_detected_anywhere_in_the_file(three_chunks, damaged_copy):
    size = three_chunks.stat().st_size
    container = Container(three_chunks)
    index_offset = size - int.from_bytes(three_chunks.read_bytes()[-8:-4], "little")
    for offset in [*range(90), *range(90, size, size // 40), *range(size - 110, size)]:
        if min(filter(None, container.section_offsets.values())) <= offset < index_offset:
            # No frame needs these sections, so the damage is only reported.
            assert Container(damaged_copy([offset]), salvage=True).faults
            continue
        with pytest.raises(DamagedFileError):
            open_lrat(damaged_copy([offset]))[:]


@pytest.mark.parametrize("offset_in_chunk", [0, 5, 40])
def test_a_bad_chunk_costs_only_its_frames(three_chunks, damaged_copy, run, offset_in_chunk):
    whole = open_lrat(three_chunks)[:]
    path = damaged_copy([Container(three_chunks).entries[1].offset + offset_in_chunk])
    np.testing.assert_array_equal(open_lrat(path)[20:], whole[20:])
    assert run("info", path, "--verify", status=1)["damaged_frames"] == [[10, 19]]
    assert "frames 10-19" in run("decompress", path, "-o", "a.npy", status=1)["error"]
    assert sorted(item.name for item in path.parent.iterdir()) == ["bad.lrat"]
    result = run("decompress", path, "-o", "a.npy", "--salvage")
    assert (result["frames"], result["lost_frames"]) == (20, [[10, 19]])
    assert "10-19" in result["stderr"]
    np.testing.assert_array_equal(np.load("a.npy"), np.delete(whole, range(10, 20), axis=0))


@pytest.mark.parametrize("offset", [0, 4, 20, -1, -30])
def test_a_lost_header_or_index_costs_no_frames(three_chunks, damaged_copy, run, offset):
    assert run("info", damaged_copy([offset]), "--verify", status=1)["damaged_frames"] == []
    run("decompress", damaged_copy([offset]), "-o", "a.npy", "--salvage")
    np.testing.assert_array_equal(np.load("a.npy"), open_lrat(three_chunks)[:])


def test_a_file_cut_off_keeps_its_whole_chunks(three_chunks, damaged_copy, run):
    path = damaged_copy(keep=Container(three_chunks).entries[2].offset + 30)
    assert "--salvage" in run("decompress", path, "-o", "a.npy", status=1)["error"]
    assert run("decompress", path, "-o", "a.npy", "--salvage")["end_lost"]
    np.testing.assert_array_equal(np.load("a.npy"), open_lrat(three_chunks)[:20])
    assert (
        "no intact chunk"
        in run("decompress", damaged_copy(keep=70), "-o", "b.npy", "--salvage", status=1)["error"]
    )


def test_an_intact_file_verifies(three_chunks, run):
    result = run("info", three_chunks, "--verify")
    assert (result["failed"], result["damaged_frames"], result["frames"]) == (False, [], 30)


def test_unknown_sections_are_passed_over(three_chunks, tmp_path, run):
    container = Container(three_chunks)
    data = three_chunks.read_bytes()
    unknown_section = pack_section(b"NOTE", b"CHNK from a later release")
    header_end = len(pack_file_start(container.header))

    # The section goes right after the header, so the index must point past it.
    moved_entries = [
        entry._replace(offset=entry.offset + len(unknown_section)) for entry in container.entries
    ]
    moved_backgrounds = [
        background._replace(
            offset=background.offset + len(unknown_section) * (background.offset >= header_end)
        )
        for background in container.backgrounds
    ]
    offsets = [offset and offset + len(unknown_section) for offset in container.section_offsets.values()]
    index = pack_section(
        INDEX_TAG,
        FileIndex(container.header, container.totals, moved_entries, moved_backgrounds, *offsets).pack(),
    )
    index_start = -int.from_bytes(data[-8:-4], "little")
    (tmp_path / "a.lrat").write_bytes(
        data[:header_end] + unknown_section + data[header_end:index_start] + index
    )

    assert not run("info", "a.lrat", "--verify")["failed"]
    np.testing.assert_array_equal(open_lrat("a.lrat")[:], open_lrat(three_chunks)[:])


def test_newer_and_foreign_files_are_told_from_damage(three_chunks, tmp_path):
    newer = pack_file_start(Container(three_chunks).header._replace(version=4))
    for data, message in ((newer, "version 4; upgrade"), (b"", "not a .lrat"), (b"text" * 99, "not a .lrat")):
        (tmp_path / "a.lrat").write_bytes(data)
        with pytest.raises(InputError, match=message):
            open_lrat(tmp_path / "a.lrat")
