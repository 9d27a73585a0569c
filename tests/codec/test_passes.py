"""The quick passes over full-size frames give what plain arithmetic does, at any size."""

from collections import deque
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from lrat_video import compress, search
from lrat_video.archive.verify.frame_error import measure_frame_errors
from lrat_video.base.clip import BT709, Colour, Region, Selection
from lrat_video.base.workers import Workers
from lrat_video.codec.encode.chunking import split_into_chunks
from lrat_video.codec.encode.coarse.measure import (
    PackedCellMeter,
    comparison_parameters,
    lowpass_errors,
    measure_picture_errors,
)
from lrat_video.codec.encode.measure import ErrorMap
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
from lrat_video.scene.grid import cell_maxima, cell_means
from tests.cameras import texture

SHAPES = [(1, 1), (3, 70), (37, 91), (48, 64), (50, 17)]


def planes(shape, seed, frames=3):
    rng, half = np.random.default_rng(seed), tuple(-(-length // 2) for length in shape)
    return [rng.integers(0, 256, (frames, *own), np.uint8) for own in (shape, half, half)]


def by_squares(values, side, join=np.mean):
    rows, columns = (range(0, length, side) for length in values.shape)
    return np.array([[join(values[y : y + side, x : x + side]) for x in columns] for y in rows])


def padded(values):
    return np.pad(values, [(0, -length % 4) for length in values.shape], "edge")


@pytest.mark.parametrize("shape", SHAPES)
def test_reducing(shape):
    given, stills = planes(shape, 0), [plane[0] for plane in planes(shape, 1)]
    found = reduce_to_patches(given, stills, [np.tile(np.float32([1, 0]), (3, 1))] * 3, Workers(1), False)
    for small, plane in zip(found.quarter_planes, given, strict=True):
        np.testing.assert_array_equal(small[2], downsample_4x(plane[2]))
    jumps = by_squares(padded((given[0][2] - given[0][1].astype(float)) ** 2), 4)
    np.testing.assert_array_equal(found.frame_difference_energies[2], jumps.astype(int))
    np.testing.assert_allclose(cell_means(jumps), by_squares(padded(jumps), 4), 1e-5)
    np.testing.assert_array_equal(
        cell_maxima(found.frame_difference_energies)[2],
        by_squares(found.frame_difference_energies[2], 4, np.max),
    )
    means = by_squares(padded(given[0][2] - stills[0].astype(float)), 4)
    light = cv2.medianBlur(by_squares(padded(means), 4).astype(np.float32), 5)
    means -= cv2.resize(light, None, fx=4, fy=4)[: len(means), : means.shape[1]]
    np.testing.assert_allclose(found.smoothed_energies[2], cv2.blur(means, (3, 3)) ** 2, atol=1.1)
    np.testing.assert_array_equal(temporal_order_statistic(given[0], 1), np.median(given[0], axis=0))


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_encoders_errors(shape, limited):
    colour, original, decoded = Colour(BT709, limited), planes(shape, 0), planes(shape, 1)
    errors, wanted = ErrorMap.blank(original, colour), ErrorMap.blank(original, colour)
    wanted.update(original, decoded)
    for number, (a, b) in enumerate(zip(original, decoded, strict=True)):
        broad, patch = np.empty(errors.peak_squared_errors.shape, np.float32), 2 if number else 4
        for t in range(3):
            largest = (
                np.empty_like(errors.peak_squared_errors[t]) if number else errors.peak_squared_errors[t]
            )
            measure_picture_errors(
                a[t],
                b[t],
                *comparison_parameters(number, colour),
                errors.squared_errors[number][t],
                largest,
                broad[t],
            )
        np.testing.assert_array_equal(errors.squared_errors[number], wanted.squared_errors[number])
        areas, options = by_squares(a[2], patch, np.size), []
        for span in [(0, 255), (16, 235)] if limited and not number else [(0, 255)]:
            squares = by_squares(a[2].clip(*span) - b[2].clip(*span).astype(float), patch) ** 2
            options += [by_squares(squares, 4), by_squares(squares * areas, 4) / by_squares(areas, 4)]
        level = 255 / (224 if number else 219) if limited else 1
        np.testing.assert_allclose(broad[2], level**2 * np.max(options, axis=0), 1e-4)
        places = np.argwhere(np.ones(broad.shape))
        packed = [gather_cells(plane, places, 4 * patch) for plane in (a, b)]
        found = PackedCellMeter(a[0], np.tile([1, 0], (3, 1)), number, colour, 9).measure(*packed, places)
        np.testing.assert_array_equal(found.squared_errors, wanted.squared_errors[number].ravel())
        assert found.moving_samples.sum() == (np.abs(a - a[0].astype(int)) > 9).sum()
        assert number or np.array_equal(found.peak_squared_errors, wanted.peak_squared_errors.ravel())
        shown = inside_picture_mask(places, a.shape[1:], 4 * patch)
        np.testing.assert_allclose(lowpass_errors(*packed, shown, number, colour), broad.ravel(), 1e-4)
    np.testing.assert_array_equal(errors.peak_squared_errors, wanted.peak_squared_errors)


@pytest.mark.parametrize("is_coarse", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_archives_errors(shape, is_coarse):
    theirs, ours = Colour(BT709, True), Colour(BT709, False)
    header = SimpleNamespace(clip=SimpleNamespace(colour=ours), metadata=SimpleNamespace(is_coarse=is_coarse))
    original, result = ([plane[0] for plane in planes(shape, seed)] for seed in (0, 1))
    pairs = zip([theirs.luma_table[original[0]], *original[1:]], result, strict=True)
    errors, worst = [a.astype(float) - b for a, b in pairs], 0
    for error, side in zip(errors, (16, 8, 8), strict=True):
        patch = side // 4 if is_coarse else 1
        worst = max(worst, by_squares(by_squares(error, patch) ** 2, side // patch).max())
    assert measure_frame_errors(original, result, theirs, header) == pytest.approx(
        (np.sum(errors[0] ** 2), worst), 1e-5
    )


def test_a_damaged_frame_is_the_same_however_many_are_held(shared):
    source = Source(shared / "clips/cameras/cabinet.ps", Selection())
    found = [deque(read_ahead(source, lambda packet: None), held)[-1].planes[0] for held in (1, 10, 80)]
    for length in (9, 36, 57, 70):
        found.append(deque(split_into_chunks(source, source.format, length, True), 1)[0].planes[0][-1])
    assert all(np.array_equal(found[0], one) for one in found[1:])


def test_the_dozing_index_wakes_for_every_frame_of_something_brief(tmp_path):
    frames = texture(240, 320, 120, 10, 0, 2.5) + np.random.default_rng(1).normal(0, 2, (160, 240, 320))
    for t in range(60, 72):
        frames[t, 100:116, 10 * (t - 59) :][:, :16] += 30
    frames, spans = frames.clip(0, 255).astype(np.uint8), []
    for scene in ("full", "coarse"):
        compress(frames, tmp_path / f"{scene}.lrat", scene=scene, effort="fast")
        spans.append(
            [(one["first_frame"], one["last_frame"]) for one in search(tmp_path / f"{scene}.lrat")["events"]]
        )
    assert spans[0] == spans[1] == [(60, 71)]


@pytest.mark.parametrize("shape", SHAPES)
def test_evidence_in_one_pass(shape):
    rng = np.random.default_rng(0)
    frame, weights = rng.integers(0, 256, (3, *shape), np.uint8), rng.random((6, *shape), np.float32)
    scene, box = 255 * rng.random(frame.shape, np.float32), Region(shape[1] // 3, shape[0] // 2, 99, 9)
    found = evidence_in_region(box, frame, scene, weights, broad_evidence(frame, scene, weights))
    for own, wanted in zip(
        found, evidence_from_differences(background_differences(frame, scene), weights), strict=True
    ):
        np.testing.assert_allclose(own, wanted[box.window], 1e-3, 1e-2)
