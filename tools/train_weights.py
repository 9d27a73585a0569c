"""Train the entropy model's starting weights, on synthetic scenes only.

    python tools/train_weights.py new-weights.npy

lrat_video/codec/format/weights.npy is part of format version 1 and must never change: new weights need a
new format version.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scenes import scene

from lrat_video.base.blas_threads import one_blas_thread
from lrat_video.base.clip import Region
from lrat_video.base.workers import Workers
from lrat_video.codec.encode.effort import EFFORTS
from lrat_video.codec.encode.low_rank.layer import PlaneFitter
from lrat_video.codec.encode.low_rank.residual import flat_base
from lrat_video.codec.format.arithmetic import ArithmeticCoder
from lrat_video.codec.format.bases import BASES, MAX_BASES
from lrat_video.codec.format.block_syntax import BlockStream
from lrat_video.codec.format.entropy import (
    BASIS_CLASSES,
    FIRST_END_OUTPUT,
    HIDDEN_UNITS,
    INPUT_COUNT,
    MAGNITUDE_OUTPUTS,
    OUTPUT_COUNT,
    SIGN_OUTPUT,
)
from lrat_video.codec.format.grids import cell_grid_shape

SCENES, MOST_ROWS, STEPS, BATCH = 72, 40_000, 30_000, 1024


def trace(seed):
    """The inputs and outcomes of every coefficient that one scene sends through the network."""
    rng = np.random.default_rng([1, seed])
    clip = scene(seed, int(rng.choice([40, 120, 200, 256, 256])), int(rng.choice([96, 120, 128])), 128)
    effort = EFFORTS["normal"]._replace(tile_sides=(32, 16, 8) if seed % 8 == 0 else (32,))
    rows = []
    for log_step in rng.uniform(3, 5), rng.uniform(5, 7):
        with Workers(1) as workers:
            busy = np.full(cell_grid_shape(clip.shape[2], clip.shape[1]), np.inf)
            (model,) = (
                PlaneFitter(clip, clip[0], flat_base(clip), busy, 0, effort, workers)
                .fit(2**log_step)
                .block_terms
            )
        stream = BlockStream(ArithmeticCoder.writer(1 << 24), len(clip), trace_rows=1 << 21)
        stream.code_plane(0, Region(0, 0, clip.shape[2], clip.shape[1]), model)
        rows.append(rng.permutation(stream.model.trace[: stream.model.trace_length[0]])[:MOST_ROWS])
    return np.vstack(rows)


def decisions(rows):
    """For each row and output: how often it was asked, and how often the answer was 1."""
    skipped, rung, flags = (rows[:, INPUT_COUNT + k, None] for k in (1, 2, 3))
    rungs = np.arange(MAGNITUDE_OUTPUTS)
    asked, ones = np.zeros((2, len(rows), OUTPUT_COUNT), np.float32)
    asked[:, :MAGNITUDE_OUTPUTS], ones[:, :MAGNITUDE_OUTPUTS] = (
        (rungs >= skipped) & (rungs <= rung),
        (rungs >= skipped) & (rungs < rung),
    )
    asked[:, SIGN_OUTPUT], ones[:, SIGN_OUTPUT] = rung[:, 0] > 0, flags[:, 0] & 1
    asked[:, FIRST_END_OUTPUT:] = np.minimum(rung, 3) == np.arange(1, 4)
    ones[:, FIRST_END_OUTPUT:] = asked[:, FIRST_END_OUTPUT:] * (flags >> 1)
    return asked, ones


def train(rows):
    """Adam on the code length. Returns the weights in the format's fixed point."""
    rng = np.random.default_rng(0)
    centre = rows[:, :INPUT_COUNT].mean(axis=0, dtype=np.float32) / 32
    weights = [
        rng.normal(0, 0.12, (INPUT_COUNT + BASIS_CLASSES, HIDDEN_UNITS)),
        rng.normal(0, 0.05, (HIDDEN_UNITS, (1 + len(BASES)) * OUTPUT_COUNT)),
    ]
    weights = [part.astype(np.float32) for part in weights]
    moments = [np.zeros((2, *part.shape), np.float32) for part in weights]
    for step in range(1, STEPS + 1):
        batch = rows[rng.integers(len(rows), size=BATCH)]
        inputs = np.hstack(
            [
                batch[:, :INPUT_COUNT] / np.float32(32) - centre,
                np.eye(BASIS_CLASSES, dtype=np.float32)[batch[:, INPUT_COUNT]],
            ]
        )
        hidden = np.clip(inputs @ weights[0], 0, 16)
        hidden[:, 0] = 1
        role = np.arange(BATCH), 1 + batch[:, INPUT_COUNT] // MAX_BASES
        logits = (hidden @ weights[1]).reshape(
            BATCH, -1, OUTPUT_COUNT
        )  # A part for all roles, then one for each.
        asked, ones = decisions(batch)
        slope = np.zeros_like(logits)
        slope[:, 0] = slope[role] = (
            asked / (1 + np.exp(-np.clip(logits[:, 0] + logits[role], -12, 12))) - ones
        )
        slope = slope.reshape(BATCH, -1) / BATCH
        back = slope @ weights[1].T * (hidden > 0) * (hidden < 16)
        back[:, 0] = 0
        rate = 0.006 * min(step / 200, 1 - step / STEPS)
        for part, gradient, (mean, square) in zip(
            weights, (inputs.T @ back, hidden.T @ slope), moments, strict=True
        ):
            mean += 0.1 * (gradient - mean)
            square += 0.005 * (gradient**2 - square)
            part -= rate * (mean / (np.sqrt(square) + 1e-7) + 0.02 * part)
    first, second = weights[0], weights[1].T.reshape(-1, OUTPUT_COUNT, HIDDEN_UNITS)
    first[INPUT_COUNT:] -= centre @ first[:INPUT_COUNT]
    return np.rint(
        np.vstack([first * 1024, (second[0] + second[1:]).reshape(-1, HIDDEN_UNITS) * 256])
    ).astype("<i2")


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        traced = np.vstack(list(pool.map(trace, range(SCENES))))
    print(f"Training on {len(traced):,} coefficients")
    with one_blas_thread():
        np.save(sys.argv[1], train(traced))
