"""The quick passes over full-size frames give what plain arithmetic does, at any size."""

from collections import deque

import cv2
import numpy as np
import pytest

from lrat_video import compress, search
from lrat_video.archive.verify.frame_error import measure_frame_errors
from lrat_video.base.clip import BT709, Colour, Region, Selection
from lrat_video.base.workers import Workers
from lrat_video.codec.encode.chunking import split_into_chunks
from lrat_video.codec.encode.coarse.measure import (
    comparison_parameters,
    lowpass_errors,
    measure_picture_errors,
)
from lrat_video.codec.encode.measure import CellMeter, ErrorMap
from lrat_video.codec.format.packed_cells import gather_cells, inside_picture_mask
from lrat_video.codec.format.upsampling import downsample_4x
from lrat_video.media.read.prefetch import read_ahead
from lrat_video.media.read.source import Source
from lrat_video.scene.background import temporal_order_statistic
from lrat_video.scene.change.reduction import reduce_to_patches
from lrat_video.scene.detect.foreground import (
    background_differences,
    broad_evidence,
    evidence_from_differences,
    evidence_in_region,
)
from lrat_video.scene.grid import maxima_4x4, means_4x4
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
def test_reducing(shape):
    original = planes(shape, 0)
    stills = [plane[0] for plane in planes(shape, 1)]
    reduced = reduce_to_patches(
        original, stills, [np.tile(np.float32([1, 0]), (3, 1))] * 3, Workers(1), may_relight=False
    )
    for small, plane in zip(reduced.quarter_planes, original, strict=True):
        np.testing.assert_array_equal(small[2], downsample_4x(plane[2]))
    jumps = by_squares(padded((original[0][2] - original[0][1].astype(float)) ** 2), 4)
    np.testing.assert_array_equal(reduced.frame_difference_energies[2], jumps.astype(int))
    np.testing.assert_allclose(means_4x4(jumps), by_squares(padded(jumps), 4), 1e-5)
    np.testing.assert_array_equal(
        maxima_4x4(reduced.frame_difference_energies)[2],
        by_squares(reduced.frame_difference_energies[2], 4, np.max),
    )
    means = by_squares(padded(original[0][2] - stills[0].astype(float)), 4)
    light = cv2.medianBlur(by_squares(padded(means), 4).astype(np.float32), 5)
    means -= cv2.resize(light, None, fx=4, fy=4)[: len(means), : means.shape[1]]
    np.testing.assert_allclose(reduced.smoothed_energies[2], cv2.blur(means, (3, 3)) ** 2, atol=1.1)
    np.testing.assert_array_equal(temporal_order_statistic(original[0], 1), np.median(original[0], axis=0))


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_encoders_errors(shape, limited):
    colour = Colour(BT709, limited)
    original = planes(shape, 0)
    decoded = planes(shape, 1)
    errors = ErrorMap.blank(original, colour)
    expected = ErrorMap.blank(original, colour)
    expected.update(original, decoded)
    for number, (original_plane, decoded_plane) in enumerate(zip(original, decoded, strict=True)):
        lowpass = np.empty(errors.peak_squared_errors.shape, np.float32)
        patch = 2 if number else 4
        for t in range(3):
            peaks = np.empty_like(errors.peak_squared_errors[t]) if number else errors.peak_squared_errors[t]
            measure_picture_errors(
                original_plane[t],
                decoded_plane[t],
                *comparison_parameters(number, colour),
                errors.squared_errors[number][t],
                peaks,
                lowpass[t],
            )
        np.testing.assert_array_equal(errors.squared_errors[number], expected.squared_errors[number])
        areas = by_squares(original_plane[2], patch, np.size)
        options = []
        for span in [(0, 255), (16, 235)] if limited and not number else [(0, 255)]:
            difference = original_plane[2].clip(*span) - decoded_plane[2].clip(*span).astype(float)
            squares = by_squares(difference, patch) ** 2
            options += [by_squares(squares, 4), by_squares(squares * areas, 4) / by_squares(areas, 4)]
        level = 255 / (224 if number else 219) if limited else 1
        np.testing.assert_allclose(lowpass[2], level**2 * np.max(options, axis=0), 1e-4)
        places = np.argwhere(np.ones(lowpass.shape))
        packed = [gather_cells(plane, places, 4 * patch) for plane in (original_plane, decoded_plane)]
        lighting = np.tile([1, 0], (3, 1))
        meter = CellMeter(original_plane[0], lighting, number, colour, threshold=9, takes_packed_cells=True)
        measured = meter.measure(*packed, places)
        np.testing.assert_array_equal(measured.squared_errors, expected.squared_errors[number].ravel())
        is_moving = np.abs(original_plane - original_plane[0].astype(int)) > 9
        assert measured.moving_samples.sum() == is_moving.sum()
        assert number or np.array_equal(measured.peak_squared_errors, expected.peak_squared_errors.ravel())
        is_inside = inside_picture_mask(places, original_plane.shape[1:], 4 * patch)
        np.testing.assert_allclose(lowpass_errors(*packed, is_inside, number, colour), lowpass.ravel(), 1e-4)
    np.testing.assert_array_equal(errors.peak_squared_errors, expected.peak_squared_errors)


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
