"""Train the entropy model's starting weights, on synthetic scenes only.

    python tools/train_weights.py new-weights.npy

Scenes from scenes.py are fitted and coded, while the entropy coder records what its network is given and what
it has to predict. A floating-point copy of the network of codec/format/entropy.py is then trained on that.

lrat_video/codec/format/weights.npy is part of format version 1 and must never change: new weights need a
new format version.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scenes import random_scene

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

SCENE_COUNT = 72
# At most this many coefficients are kept from one fit of a scene, so that no busy scene outweighs the rest.
MAX_ROWS_PER_FIT = 40_000
TRAINING_STEPS = 30_000
BATCH_SIZE = 1024
# The learning rate rises towards this over the first steps, and then falls in a line to zero.
LEARNING_RATE = 0.006
WARM_UP_STEPS = 200
WEIGHT_DECAY = 0.02

# A row of a trace has the network's inputs, and then these columns.
BASIS_CLASS_COLUMN = INPUT_COUNT
FIRST_RUNG_COLUMN = INPUT_COUNT + 1
LAST_RUNG_COLUMN = INPUT_COUNT + 2
# Bit 0 is set if the level is negative, and bit 1 if the vector ends with it.
FLAGS_COLUMN = INPUT_COUNT + 3

# The format's integers are the floating-point network's values times these.
INPUT_SCALE = 32
HIDDEN_WEIGHT_SCALE = 1024
OUTPUT_WEIGHT_SCALE = 256
# The format's limits on a hidden unit and on a logit, in floating point.
MAX_HIDDEN = 16
MAX_LOGIT = 12


def trace_scene(seed):
    """Code one random scene at a fine and a coarse step, and return a sample of the entropy coder's trace.

    It has a row for each coefficient that went through the network.
    """
    rng = np.random.default_rng([1, seed])
    frames = int(rng.choice([40, 120, 200, 256, 256]))
    height = int(rng.choice([96, 120, 128]))
    clip = random_scene(seed, frames, height, width=128)
    effort = EFFORTS["normal"]._replace(tile_sides=(32, 16, 8) if seed % 8 == 0 else (32,))
    rows = []
    for log_step in rng.uniform(3, 5), rng.uniform(5, 7):
        with Workers(1) as workers:
            # With infinite energy, every cell counts as busy.
            cell_energies = np.full(cell_grid_shape(clip.shape[2], clip.shape[1]), np.inf)
            (terms,) = (
                PlaneFitter(clip, clip[0], flat_base(clip), cell_energies, 0, effort, workers)
                .fit(2**log_step)
                .block_terms
            )
        stream = BlockStream(ArithmeticCoder.writer(1 << 24), len(clip), trace_rows=1 << 21)
        stream.code_plane(0, Region(0, 0, clip.shape[2], clip.shape[1]), terms)
        rows.append(rng.permutation(stream.model.trace[: stream.model.trace_length[0]])[:MAX_ROWS_PER_FIT])
    return np.vstack(rows)


def binary_decisions(rows):
    """Return which of the network's decisions were coded for each row of a trace, and which came out as 1.

    Both are float32 arrays of zeros and ones, of shape (rows, OUTPUT_COUNT).
    """
    first_rung = rows[:, FIRST_RUNG_COLUMN, None]
    last_rung = rows[:, LAST_RUNG_COLUMN, None]
    flags = rows[:, FLAGS_COLUMN, None]
    rungs = np.arange(MAGNITUDE_OUTPUTS)
    asked, ones = np.zeros((2, len(rows), OUTPUT_COUNT), np.float32)

    # Does the index lie above this rung? It does for all that were asked but the last.
    asked[:, :MAGNITUDE_OUTPUTS] = (rungs >= first_rung) & (rungs <= last_rung)
    ones[:, :MAGNITUDE_OUTPUTS] = (rungs >= first_rung) & (rungs < last_rung)
    # Is a level that is not zero negative?
    asked[:, SIGN_OUTPUT] = last_rung[:, 0] > 0
    ones[:, SIGN_OUTPUT] = flags[:, 0] & 1
    # Does the vector end here, after an index of 1, of 2, or of more?
    asked[:, FIRST_END_OUTPUT:] = np.minimum(last_rung, 3) == np.arange(1, 4)
    ones[:, FIRST_END_OUTPUT:] = asked[:, FIRST_END_OUTPUT:] * (flags >> 1)
    return asked, ones


def train(rows):
    """Minimise the code length of a trace with Adam, and return the weights in the format's fixed point.

    The inputs are centred, and joined by the one-hot basis class, whose weights are the hidden biases.
    The output layer is trained as one part that all roles share, plus one part for each role.
    """
    rng = np.random.default_rng(0)
    input_means = rows[:, :INPUT_COUNT].mean(axis=0, dtype=np.float32) / INPUT_SCALE
    hidden_weights = rng.normal(0, 0.12, (INPUT_COUNT + BASIS_CLASSES, HIDDEN_UNITS)).astype(np.float32)
    output_weights = rng.normal(0, 0.05, (HIDDEN_UNITS, (1 + len(BASES)) * OUTPUT_COUNT)).astype(np.float32)
    layers = (hidden_weights, output_weights)
    moments = [np.zeros((2, *weights.shape), np.float32) for weights in layers]

    for step in range(1, TRAINING_STEPS + 1):
        # Forward.
        batch = rows[rng.integers(len(rows), size=BATCH_SIZE)]
        inputs = np.hstack(
            [
                batch[:, :INPUT_COUNT] / np.float32(INPUT_SCALE) - input_means,
                np.eye(BASIS_CLASSES, dtype=np.float32)[batch[:, BASIS_CLASS_COLUMN]],
            ]
        )
        hidden = np.clip(inputs @ hidden_weights, 0, MAX_HIDDEN)
        hidden[:, 0] = 1  # This unit gives each output its bias.
        # Along the middle axis come the shared part, and then each role's. role_part indexes each row's own.
        logits = (hidden @ output_weights).reshape(BATCH_SIZE, -1, OUTPUT_COUNT)
        role_part = np.arange(BATCH_SIZE), 1 + batch[:, BASIS_CLASS_COLUMN] // MAX_BASES
        total_logits = np.clip(logits[:, 0] + logits[role_part], -MAX_LOGIT, MAX_LOGIT)

        # Backward.
        asked, ones = binary_decisions(batch)
        logit_gradient = np.zeros_like(logits)
        logit_gradient[:, 0] = logit_gradient[role_part] = asked / (1 + np.exp(-total_logits)) - ones
        logit_gradient = logit_gradient.reshape(BATCH_SIZE, -1) / BATCH_SIZE
        hidden_gradient = logit_gradient @ output_weights.T * (hidden > 0) * (hidden < MAX_HIDDEN)
        hidden_gradient[:, 0] = 0
        gradients = (inputs.T @ hidden_gradient, hidden.T @ logit_gradient)

        # Adam's update, in place.
        rate = LEARNING_RATE * min(step / WARM_UP_STEPS, 1 - step / TRAINING_STEPS)
        for weights, gradient, (mean, mean_square) in zip(layers, gradients, moments, strict=True):
            mean += 0.1 * (gradient - mean)
            mean_square += 0.005 * (gradient**2 - mean_square)
            weights -= rate * (mean / (np.sqrt(mean_square) + 1e-7) + WEIGHT_DECAY * weights)

    # The format neither centres its inputs nor has a shared part, so fold both into the weights.
    hidden_weights[INPUT_COUNT:] -= input_means @ hidden_weights[:INPUT_COUNT]
    parts = output_weights.T.reshape(-1, OUTPUT_COUNT, HIDDEN_UNITS)
    role_weights = (parts[0] + parts[1:]).reshape(-1, HIDDEN_UNITS)
    scaled = np.vstack([hidden_weights * HIDDEN_WEIGHT_SCALE, role_weights * OUTPUT_WEIGHT_SCALE])
    return np.rint(scaled).astype("<i2")


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        traced = np.vstack(list(pool.map(trace_scene, range(SCENE_COUNT))))
    print(f"Training on {len(traced):,} coefficients")
    with one_blas_thread():
        np.save(sys.argv[1], train(traced))
