"""The codec's building blocks."""

from fractions import Fraction

import cv2
import numpy as np
import pytest

from lrat_video.base.clip import ClipFormat, Colour, Frame, Region
from lrat_video.base.workers import Workers
from lrat_video.codec.container.chunk import DeblockThresholds
from lrat_video.codec.encode.chunking import chunk_length, split_into_chunks
from lrat_video.codec.encode.quantiser import quantise
from lrat_video.codec.format.bases import BASES, ROLE_TEMPORAL, basis_family, exact_transform_matrix
from lrat_video.codec.format.block_syntax import read_block, write_block
from lrat_video.codec.format.colour import to_pixels
from lrat_video.codec.format.deblocking import deblock
from lrat_video.codec.format.terms import FIRST_BASIS, TEMPORAL_BASIS, BlockTerms, TileTerms, tile_bases


@pytest.mark.parametrize("length", [1, 2, 9, 33, 220])
def test_bases_are_orthonormal(length):
    for basis in {basis for role in BASES for basis in role}:
        matrix = exact_transform_matrix(length, *basis)
        np.testing.assert_allclose(matrix @ matrix.T, np.eye(length), atol=1e-12)


def test_no_basis_value_is_near_a_rounding_tie():
    """So any cosine good to 1e-14 gives the same rounded bases."""
    cases = [(n, 512, False) for n in range(1, 513)]
    cases += [(n, segment, True) for segment in (8, 16, 32) for n in range(1, 4 * segment)]
    assert min(np.abs(exact_transform_matrix(*case) * 65536 % 1 - 0.5).min() for case in cases) > 1e-8


@pytest.mark.parametrize("scale", [3, 300, 3e5])
def test_levels_of_any_size_survive_the_entropy_coder(scale):
    rng = np.random.default_rng(0)
    box = Region(0, 0, 13, 7)
    tile = TileTerms.zeros(5, box, 50)
    bases = tile_bases(box, 50)
    for modes, picture, temporal_factor in zip(*tile, strict=True):
        for slot, levels, family in (
            (FIRST_BASIS, picture, bases.picture),
            (TEMPORAL_BASIS, temporal_factor, bases.temporal),
        ):
            modes[slot] = quantise(scale * rng.standard_normal(len(levels), np.float32), family, -1, levels)[
                0
            ]
    (plane,) = read_block(write_block([BlockTerms([], {box: tile}, {})], [box], 50), [box], 50)
    for written, read_back in zip(tile, plane.tiles[box], strict=True):
        np.testing.assert_array_equal(written, read_back)


def test_the_trellis_beats_plain_rounding():
    """Either of its two quantisers alone has levels 2 apart, and so a mean squared error of 1/3."""
    values = 200 * np.random.default_rng(0).standard_normal(512, np.float32)
    levels = np.zeros(512, np.int32)
    quantise(values, basis_family(ROLE_TEMPORAL, 1, 512), 0, levels)
    assert np.mean((values - levels) ** 2) < 0.3


def test_any_chroma_keeps_the_luma_exactly():
    rng = np.random.default_rng(0)
    planes = [rng.integers(0, 256, (1, *shape), np.uint8) for shape in ((301, 401), (151, 201), (151, 201))]
    out = to_pixels([plane[0] for plane in planes], Colour())
    np.testing.assert_array_equal(cv2.cvtColor(out, cv2.COLOR_RGB2GRAY), planes[0][0])


@pytest.mark.parametrize(("cb", "cr"), [(129, 130), (126, 125), (0, 0), (255, 255), (20, 240)])
def test_colour_gives_up_no_more_saturation_than_it_must(cb, cr):
    luma = np.resize(np.arange(256), (70, 250))
    planes = [luma[None].astype(np.uint8), *(np.full((1, 35, 125), value, np.uint8) for value in (cb, cr))]
    expected = np.zeros((70, 250, 3))
    out = to_pixels([plane[0] for plane in planes], Colour())
    for sixteenths in range(17):
        red = np.clip(luma + ((cr - 128) * sixteenths * 5743 + 32768 >> 16), 0, 255)
        blue = np.clip(luma + ((cb - 128) * sixteenths * 7258 + 32768 >> 16), 0, 255)
        green = luma - ((red - luma) * 33383 + (blue - luma) * 12726 + 32768 >> 16)
        fits = (green >= 0) & (green <= 255)
        expected[fits] = np.dstack([red, green, blue])[fits]
    np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize(
    ("count", "lengths"), [(1, [1]), (16, [16]), (18, [18]), (19, [16, 3]), (49, [16, 16, 17])]
)
def test_chunks_hold_every_frame_once(count, lengths):
    frames = [Frame([np.full((2, 2), t, np.uint8)], t, 1) for t in range(count)]
    chunks = list(split_into_chunks(frames, ClipFormat(2, 2, gray=True, tick=Fraction(1)), length=16))
    assert [len(chunk.timing) for chunk in chunks] == lengths
    assert np.concatenate([chunk.planes[0][:, 0, 0] for chunk in chunks]).tolist() == list(range(count))


def test_large_pictures_get_shorter_chunks():
    lengths = [
        chunk_length(ClipFormat(*size, gray=False, tick=Fraction(1))) for size in ((768, 432), (1920, 1080))
    ]
    assert lengths == [256, 57]


def smooth_line(s, grid, reach, jump, roughness):
    """The deblocking filter as docs/format.md gives it."""
    for e in range(grid, len(s) - reach + 1, grid):
        size = 6 * (s[e] - s[e - 1]) - (s[e - 1] - s[e - 4]) - (s[e + 3] - s[e])
        rough = np.abs(np.diff(s[[e - 4, e - 2, e - 1]])).sum() + np.abs(np.diff(s[[e, e + 1, e + 3]])).sum()
        for i in range(reach if 6 < abs(size) <= 6 * jump and rough <= roughness else 0):
            change = np.sign(size) * ((abs(size) * (2 * (reach - i) - 1) + 12 * reach - 1) // (24 * reach))
            s[[e - 1 - i, e + i]] = np.clip(s[[e - 1 - i, e + i]] + [change, -change], 0, 255)


@pytest.mark.parametrize(("is_chroma", "grid", "reach"), [(False, 32, 8), (True, 16, 4)])
@pytest.mark.parametrize("limits", [DeblockThresholds(40, 9), DeblockThresholds(255, 255)])
def test_the_deblocking_filter_follows_the_specification(is_chroma, grid, reach, limits):
    rng = np.random.default_rng(0)
    levels = rng.integers(0, limits.max_jump + 9, (3, 7, 7)).repeat(grid, 1).repeat(grid, 2)[:, :72, :103]
    expected = (levels + rng.integers(-3, 3, levels.shape)).clip(0, 255)
    before = expected.copy()
    plane = expected.astype(np.uint8, order="C")
    for frame in expected:
        for line in (*frame, *frame.T):
            smooth_line(line, grid, reach, *limits)
    with Workers(1) as workers:
        deblock(plane, is_chroma, Region(0, 0, 103, 72), limits, workers)
    assert (expected != before).mean() > 0.1
    np.testing.assert_array_equal(plane, expected)
