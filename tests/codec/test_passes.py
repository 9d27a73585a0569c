"""The quick passes over full-size frames give what plain arithmetic does, at any size."""

from collections import deque
from fractions import Fraction

import numpy as np
import pytest

from lrat_video import compress, search
from lrat_video.archive.verify.frame_error import measure_frame_errors
from lrat_video.base.clip import BT709, ClipFormat, Colour, Region, Selection
from lrat_video.codec.encode.chunking import split_into_chunks
from lrat_video.codec.encode.coarse.cells import compare_pictures
from lrat_video.codec.encode.coarse.floor import FloorKeeper
from lrat_video.codec.encode.coarse.means import ChunkMeans
from lrat_video.media.read.prefetch import read_ahead
from lrat_video.media.read.source import Source
from lrat_video.scene.background import temporal_order_statistic
from lrat_video.scene.detect.foreground import (
    background_differences,
    broad_evidence,
    evidence_from_differences,
    evidence_in_region,
)
from lrat_video.scene.grid import maxima_4x4, means_4x4
from lrat_video.scene.streaming.patches import LUMA, MOTION, ChannelMaker
from tests.cameras import texture

SHAPES = [(1, 1), (3, 70), (37, 91), (48, 64), (50, 17)]


def planes(shape, seed, frames=3):
    """Return random 4:2:0 planes, each (frames, H, W) uint8."""
    rng = np.random.default_rng(seed)
    half = tuple(-(-length // 2) for length in shape)
    return [rng.integers(0, 256, (frames, *plane_shape), np.uint8) for plane_shape in (shape, half, half)]


def by_squares(values, side, join=np.mean):
    """Reduce each square of this side to one value. Those at the edges may be smaller."""
    rows, columns = (range(0, length, side) for length in values.shape)
    return np.array([[join(values[y : y + side, x : x + side]) for x in columns] for y in rows])


def padded(values):
    """Repeat the last row and column up to multiples of 4."""
    return np.pad(values, [(0, -length % 4) for length in values.shape], "edge")


@pytest.mark.parametrize("shape", SHAPES)
def test_pooling_and_the_scene_models_channels(shape):
    original = planes(shape, 0)
    luma = original[0]
    np.testing.assert_allclose(means_4x4(luma[0]), by_squares(padded(luma[0]), 4), 1e-5)
    np.testing.assert_array_equal(maxima_4x4(luma)[2], by_squares(luma[2], 4, np.max))
    np.testing.assert_array_equal(temporal_order_statistic(luma, 1), np.median(luma, axis=0))

    maker = ChannelMaker()
    *_, channels = (maker.reduce(frame) for frame in zip(*original, strict=True))
    changes = np.abs(luma[2] - luma[1].astype(float))
    np.testing.assert_allclose(channels[LUMA], by_squares(padded(luma[2]), 4), atol=0.75)
    np.testing.assert_allclose(channels[MOTION], by_squares(padded(changes), 4), atol=0.75)


@pytest.mark.parametrize("shape", SHAPES)
def test_differences_between_cells(shape):
    first, second = planes(shape, 0, frames=2)[0]
    difference = np.pad(first - second.astype(float), [(0, -length % 16) for length in shape], "edge")
    pattern = difference - by_squares(difference, 16).repeat(16, 0).repeat(16, 1)
    detail = difference - by_squares(difference, 4).repeat(4, 0).repeat(4, 1)
    expected = [by_squares(values**2, 16) for values in (difference, pattern, detail)]
    expected.insert(2, by_squares(by_squares(pattern**2, 4), 4, np.max))
    np.testing.assert_allclose(compare_pictures(first, second), expected, rtol=1e-4, atol=0.1)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_chunks_means_come_back_and_give_the_floors_errors(shape, limited):
    colour = Colour(BT709, limited)
    clip = ClipFormat(shape[1], shape[0], gray=False, tick=Fraction(1), colour=colour)
    original = planes(shape, 0)
    original[0][1, 1:] = original[0][0, 1:]  # So that only some of the second frame's means change.
    decoded = planes(shape, 1)
    chunk_means = ChunkMeans(clip)
    for frame in zip(*original, strict=True):
        chunk_means.add(frame)

    all_rows = [range(-(-shape[0] // 16))]
    for t, means in enumerate(chunk_means):
        for number, side in enumerate((4, 2, 2)):
            plane = original[number][t]
            np.testing.assert_allclose(means.stored[number], by_squares(plane, side), atol=0.54)
            keeper = FloorKeeper(number, clip, floor=27)
            keeper.measure(means, decoded[number][t], all_rows)
            displayed = (
                np.arange(256.0) * (255 / 224 if limited else 1) if number else colour.luma_table * 1.0
            )
            errors = by_squares(by_squares(displayed[plane] - displayed[decoded[number][t]], side) ** 2, 4)
            np.testing.assert_allclose(np.sqrt(keeper.errors), np.sqrt(errors), atol=0.6 if number else 0.07)


@pytest.mark.parametrize("is_coarse", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_archives_errors(shape, is_coarse):
    input_colour = Colour(BT709, limited=True)
    stored_colour = Colour(BT709, limited=False)
    original, result = ([plane[0] for plane in planes(shape, seed)] for seed in (0, 1))
    pairs = zip([input_colour.luma_table[original[0]], *original[1:]], result, strict=True)
    errors = [a.astype(float) - b for a, b in pairs]
    worst = 0
    for error, side in zip(errors, (16, 8, 8), strict=True):
        patch = side // 4 if is_coarse else 1
        worst = max(worst, by_squares(by_squares(error, patch) ** 2, side // patch).max())
    assert measure_frame_errors(original, result, input_colour, stored_colour, is_coarse) == pytest.approx(
        (np.sum(errors[0] ** 2), worst), 1e-5
    )


def test_a_damaged_frame_is_the_same_however_many_are_held(shared):
    source = Source(shared / "clips/cameras/cabinet.ps", Selection())
    last_lumas = [deque(read_ahead(source, lambda packet: None), held)[-1].planes[0] for held in (1, 10, 80)]
    for length in (9, 36, 57, 70):
        (last_chunk,) = deque(
            split_into_chunks(source, source.format, length, ends_at_keyframes=True), maxlen=1
        )
        last_lumas.append(last_chunk.planes[0][-1])
    assert all(np.array_equal(last_lumas[0], luma) for luma in last_lumas[1:])


def test_an_index_that_skips_idle_frames_has_every_frame_of_something_brief(tmp_path):
    frames = texture(240, 320, 120, 10, 0, 2.5) + np.random.default_rng(1).normal(0, 2, (160, 240, 320))
    for t in range(60, 72):
        frames[t, 100:116, 10 * (t - 59) :][:, :16] += 30
    frames = frames.clip(0, 255).astype(np.uint8)
    spans = []
    for scene in ("full", "coarse"):
        compress(frames, tmp_path / f"{scene}.lrat", scene=scene, effort="fast")
        events = search(tmp_path / f"{scene}.lrat")["events"]
        spans.append([(event["first_frame"], event["last_frame"]) for event in events])
    assert spans[0] == spans[1] == [(60, 71)]


@pytest.mark.parametrize("shape", SHAPES)
def test_evidence_in_one_pass(shape):
    rng = np.random.default_rng(0)
    frame = rng.integers(0, 256, (3, *shape), np.uint8)
    weights = rng.random((6, *shape), np.float32)
    scene = 255 * rng.random(frame.shape, np.float32)
    box = Region(shape[1] // 3, shape[0] // 2, 99, 9)
    in_region = evidence_in_region(box, frame, scene, weights, broad_evidence(frame, scene, weights))
    for measured, expected in zip(
        in_region, evidence_from_differences(background_differences(frame, scene), weights), strict=True
    ):
        np.testing.assert_allclose(measured, expected[box.window], 1e-3, 1e-2)
