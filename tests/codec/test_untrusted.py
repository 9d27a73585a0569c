"""The decoder trusts no field: it refuses impossible values even when the checksums are right."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from lrat_video import DamagedFileError, open_lrat
from lrat_video.base.clip import Region
from lrat_video.base.times import TimeZone
from lrat_video.codec.container.chunk import Chunk
from lrat_video.codec.container.header import Header
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.codec.format import limits, wire
from lrat_video.codec.format.arithmetic import ArithmeticCoder
from lrat_video.codec.format.block_syntax import BlockStream, read_block

TESTS = Path(__file__).parent.parent


@pytest.mark.slow
def test_fuzzed_files_are_decoded_or_refused_with_bounds_checks_on():
    files = sorted((TESTS / "data").glob("*.lrat"))
    command = [sys.executable, TESTS.parent / "tools" / "fuzz.py", *files, "--trials", "400"]
    counts = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=400).stdout)
    assert min(counts["decoded"], counts["refused"]) > 20


def test_a_huge_picture_is_refused(three_chunks, tmp_path):
    header = Container(three_chunks).header
    huge_header = header._replace(clip=replace(header.clip, width=limits.MAX_SIDE + 1))
    with pytest.raises(DamagedFileError, match="width"):
        Header.unpack(huge_header.pack())

    container = Container(three_chunks)
    chunk = container.read_chunk(container.entries[0])
    for name, file_header in (("usual", header), ("huge", huge_header)):
        with (tmp_path / f"{name}.lrat").open("w+b") as file:
            writer = ContainerWriter(file, file_header)
            writer.add_chunk(chunk)
            writer.finish()
    assert open_lrat(tmp_path / "usual.lrat").width == header.clip.width
    with pytest.raises(DamagedFileError, match="width is 16385"):
        open_lrat(tmp_path / "huge.lrat")


@pytest.mark.parametrize(
    "zone", [TimeZone((9, 5), (0, 3600, 0)), TimeZone((), (86400,)), TimeZone((1 << 40,), (0, 0))]
)
def test_an_impossible_zone_is_refused(three_chunks, zone):
    header = Container(three_chunks).header
    valid = header._replace(
        metadata=header.metadata._replace(camera="Tür", zone=TimeZone((5, 9), (-3600, 0, 1), "A/B"))
    )
    assert Header.unpack(valid.pack()) == valid
    with pytest.raises(DamagedFileError, match=r"zone|clocks"):
        Header.unpack(header._replace(metadata=header.metadata._replace(zone=zone)).pack())


def test_a_chunk_with_too_many_samples_is_refused(three_chunks):
    clip = replace(Container(three_chunks).header.clip, width=16384, height=16384)
    with pytest.raises(DamagedFileError, match="frame count is 2"):
        Chunk.unpack(wire.pack_varints([0, 2]), clip, 2)


def test_too_many_terms_are_refused():
    stream = BlockStream(ArithmeticCoder.writer(99), 8)
    stream._code_count("shared", limits.MAX_SHARED_TERMS + 1)
    with pytest.raises(DamagedFileError, match="more terms"):
        read_block(stream.coder.finish(), [Region(0, 0, 8, 8)], 8)


def test_a_deflate_bomb_is_refused():
    with pytest.raises(DamagedFileError, match="wrong length"):
        wire.FieldReader(wire.pack_deflated(bytes(1 << 20))).read_deflated(100)
