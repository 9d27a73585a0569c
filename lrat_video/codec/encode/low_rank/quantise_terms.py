"""Quantise a tile's terms one vector at a time, so that later vectors correct the errors of earlier ones.

``tiles.py`` calls this with terms that it has fitted, as does ``research/fit_writer.py``. Each is a picture
times a *temporal factor*. A *plane term* has any picture. In a *CP (canonical polyadic) term*, the picture is
a column times a row. A *sweep* is a round of alternating least squares in which each vector is quantised as
soon as it is solved for: first all the pictures, then all the factors.

Arrays are float32, in quantiser steps. For R terms and T frames:

- ``pictures`` is (R, samples), with rows of unit length. ``factors`` is (R, T), and carries the weights.
- ``free_factors`` is (K, T), with orthonormal rows: temporal factors that the tile shares with the whole
  block around it. The block's pictures for those are fitted later, and cancel whatever a term adds along
  them. So any multiple of them may be added to a term's factor to make it cheaper, and only the rest of the
  factor is *visible*.
- ``data`` is (T, samples), with the span of the free factors already taken out.

A *rate cost* is ``RD_LAMBDA`` times a number of bits. A ``sweep_mode``, one of ``effort.SWEEP_*``, says what
a sweep may change. A term's ``mode`` is something else: whether it is a CP term, and each vector's basis.
The public helpers at the end also serve ``tiles.py`` and ``rotation.py``.
"""

import numpy as np

from ....base.jit import fast_inner_kernel, fast_kernel, int64
from ....tensor.products import dot
from ...format.bases import synthesise, synthesise_unit
from ...format.terms import FIRST_BASIS, IS_CP, ROW_BASIS, TEMPORAL_BASIS, TileBases, TileTerms, unit_picture
from ..effort import SWEEP_CHOOSE_BASES, SWEEP_CHOOSE_KINDS, SWEEP_CHOOSE_OFFSETS
from ..quantiser import ANY_BASIS, RD_LAMBDA, quantise

# Estimated bits for each term, besides those of its vectors.
_TERM_BITS = 4.0
# The picture of a term with no more visible weight than this, in steps, is set to zero.
_MIN_WEIGHT = 1e-3
# Rounds of reweighting in ``sparsify_temporal_factor``.
_SPARSIFY_ITERATIONS = 8
# It adds this many steps to each magnitude before dividing by it, which bounds the weights.
_SPARSIFY_SOFTNESS = 0.2
# Power iterations that find the column and the row nearest to a picture.
_POWER_ITERATIONS = 3


@fast_kernel
def quantise_terms(
    data: np.ndarray,
    free_factors: np.ndarray,
    pictures: np.ndarray,
    factors: np.ndarray,
    tile: TileTerms,
    bases: TileBases,
    sweep_modes: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Run one sweep for each of ``sweep_modes``, and write the modes and levels into ``tile``.

    ``pictures`` and ``factors`` become what those decode to. Returns the squared error that is saved, and
    each term's rate cost, which is zero for a term that was dropped. Such a term may still have levels in
    ``tile``, so the caller must remove it.
    """
    rate_costs = np.zeros(len(factors))
    for sweep_mode in sweep_modes:
        _sweep_pictures(data, free_factors, pictures, factors, tile, bases, sweep_mode, rate_costs)
        projections = np.dot(pictures, data.T)
        _sweep_factors(projections, free_factors, pictures, factors, tile, bases, sweep_mode, rate_costs)

    # |data|^2 - |data - model|^2 = 2 <data, model> - |model|^2
    visible = _visible_parts(factors, free_factors)
    model_energy = dot(np.dot(pictures, pictures.T).ravel(), np.dot(visible, visible.T).ravel())
    return 2 * dot(projections.ravel(), visible.ravel()) - model_energy, rate_costs


@fast_inner_kernel
def _sweep_pictures(
    data: np.ndarray,
    free_factors: np.ndarray,
    pictures: np.ndarray,
    factors: np.ndarray,
    tile: TileTerms,
    bases: TileBases,
    sweep_mode: int,
    rate_costs: np.ndarray,
) -> None:
    """Solve for each picture in turn and quantise it. Each term's rate cost is set to its picture's."""
    # While they are solved for, the pictures carry the weights.
    unit_factors = _visible_parts(factors, free_factors)
    weights = np.empty(len(factors))
    for r in range(len(unit_factors)):
        weights[r] = np.sqrt(dot(unit_factors[r], unit_factors[r]))
        set_scaled(unit_factors[r], 1 / (weights[r] + 1e-20), unit_factors[r])
        set_scaled(pictures[r], weights[r], pictures[r])

    projections = np.dot(unit_factors, data)
    gram = np.dot(unit_factors, unit_factors.T)
    quantised = np.zeros(pictures.shape, np.float32)
    for r in range(len(unit_factors)):
        if weights[r] > _MIN_WEIGHT:
            target = _least_squares_vector(r, projections, gram, pictures)
            rate_costs[r] = _quantise_picture(
                target, bases, sweep_mode, tile.modes[r], tile.picture_levels[r], quantised[r]
            )
            new_weight = dot(target, quantised[r])
            set_scaled(pictures[r], new_weight, quantised[r])
            set_scaled(factors[r], new_weight / weights[r], factors[r])
    set_scaled(pictures.ravel(), amount=1.0, source=quantised.ravel())


@fast_inner_kernel
def _quantise_picture(
    target: np.ndarray,
    bases: TileBases,
    sweep_mode: int,
    mode: np.ndarray,
    levels: np.ndarray,
    out: np.ndarray,
) -> float:
    """Quantise a flattened, weighted picture in the cheapest way that the sweep allows. Return its rate cost.

    Updates the term's ``mode`` (its row of ``TileTerms.modes``) and ``levels``. ``out`` gets the unit
    picture that they decode to.
    """
    best_cost = np.inf
    best_rate_cost = 0.0
    old_mode = mode.copy()
    trial_levels = np.zeros(len(levels), np.int32)
    decoded = np.empty(len(out), np.float32)
    for is_cp in range(2):
        if is_cp != old_mode[IS_CP] and sweep_mode < SWEEP_CHOOSE_KINDS:
            continue
        trial_mode = old_mode.copy()
        trial_mode[IS_CP] = is_cp
        if sweep_mode >= SWEEP_CHOOSE_BASES:
            trial_mode[FIRST_BASIS] = ANY_BASIS
            trial_mode[ROW_BASIS] = ANY_BASIS if is_cp else 0  # A plane term has no row.

        if is_cp:
            rate_cost = _quantise_column_and_row(target, bases, trial_mode, trial_levels)
        else:
            trial_mode[FIRST_BASIS], _, rate_cost = quantise(
                target, bases.picture, int64(trial_mode[FIRST_BASIS]), trial_levels
            )

        unit_picture(trial_mode, trial_levels, bases, decoded)
        cost = rate_cost - dot(target, decoded) ** 2 / max(dot(decoded, decoded), 1e-20)
        if cost < best_cost:
            best_cost = cost
            best_rate_cost = rate_cost
            set_scaled(out, amount=1.0, source=decoded)
            for i in range(len(mode)):
                mode[i] = trial_mode[i]
            for i in range(len(levels)):
                levels[i] = trial_levels[i]
    return best_rate_cost


@fast_inner_kernel
def _quantise_column_and_row(
    target: np.ndarray, bases: TileBases, mode: np.ndarray, levels: np.ndarray
) -> float:
    """Quantise a flattened picture as a column times a row, and return the rate cost.

    ``levels`` gets the column's and then the row's, and ``mode`` their bases.
    """
    height = bases.column.scan_order.shape[1]
    width = bases.row.scan_order.shape[1]
    picture = target.reshape(height, width)

    # Find the best pair by power iteration, from the picture's strongest row.
    strongest_y = 0
    max_energy = 0.0
    for y in range(height):
        if dot(picture[y], picture[y]) > max_energy:
            strongest_y = y
            max_energy = dot(picture[y], picture[y])
    row = picture[strongest_y].copy()
    for _ in range(_POWER_ITERATIONS):
        set_scaled(row, 1 / np.sqrt(dot(row, row) + 1e-20), row)
        column = np.dot(picture, row)
        row = np.dot(column, picture)

    # The row is fitted again, to the column as it will be decoded.
    mode[FIRST_BASIS], _, column_cost = quantise(column, bases.column, int64(mode[FIRST_BASIS]), levels)
    synthesise_unit(levels, bases.column, int64(mode[FIRST_BASIS]), column)
    row = np.dot(column, picture)
    mode[ROW_BASIS], _, row_cost = quantise(row, bases.row, int64(mode[ROW_BASIS]), levels[height:])
    return column_cost + row_cost


@fast_inner_kernel
def _sweep_factors(
    projections: np.ndarray,
    free_factors: np.ndarray,
    pictures: np.ndarray,
    factors: np.ndarray,
    tile: TileTerms,
    bases: TileBases,
    sweep_mode: int,
    rate_costs: np.ndarray,
) -> None:
    """Solve for each temporal factor in turn, quantise it, and add to its term's rate cost.

    ``projections`` is (R, T): the pictures' inner products with the frames of the data. A term that costs
    more than it gains is dropped, by setting its factor and its rate cost to zero.
    """
    gram = np.dot(pictures, pictures.T)
    visible = _visible_parts(factors, free_factors)
    offset_levels = np.empty(factors.shape[1], np.int32)
    for r in range(len(factors)):
        picture_energy = np.float64(gram[r, r])  # 1, or 0 if the picture was quantised to nothing.
        ideal = _least_squares_vector(r, projections, gram, visible)
        set_scaled(ideal, 1 / max(picture_energy, 1e-20), ideal)

        # Add back the multiples of the free factors that the term has had so far.
        target = ideal.copy()
        add_scaled(target, amount=1.0, source=factors[r])
        add_scaled(target, amount=-1.0, source=visible[r])
        basis = ANY_BASIS if sweep_mode >= SWEEP_CHOOSE_BASES else int64(tile.modes[r, TEMPORAL_BASIS])
        basis, saved, rate_cost = quantise(target, bases.temporal, basis, tile.temporal_levels[r])

        # Other multiples of the free factors may be cheaper.
        if sweep_mode >= SWEEP_CHOOSE_OFFSETS and len(free_factors):
            offset = sparsify_temporal_factor(target, free_factors)
            offset_basis, offset_saved, offset_cost = quantise(
                offset, bases.temporal, int64(ANY_BASIS), offset_levels
            )
            if dot(offset, offset) - offset_saved + offset_cost < dot(target, target) - saved + rate_cost:
                basis = offset_basis
                rate_cost = offset_cost
                for t in range(len(offset_levels)):
                    tile.temporal_levels[r, t] = offset_levels[t]

        tile.modes[r, TEMPORAL_BASIS] = basis
        synthesise(tile.temporal_levels[r], bases.temporal, basis, scale=1.0, out=factors[r])
        decoded = _visible_parts(factors[r : r + 1], free_factors)[0]
        rate_costs[r] += rate_cost + RD_LAMBDA * _TERM_BITS

        gain = 2 * dot(ideal, decoded) - dot(decoded, decoded)
        keep = 1.0 if gain > rate_costs[r] and picture_energy > 0.5 else 0.0
        rate_costs[r] *= keep
        set_scaled(factors[r], keep, factors[r])
        set_scaled(visible[r], keep, decoded)


@fast_inner_kernel
def _least_squares_vector(
    r: int, projections: np.ndarray, gram: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Return the best replacement for ``vectors[r]``, with all other vectors held. Zeroes ``gram[r, r]``.

    ``vectors`` is either the pictures or the factors. ``gram`` and ``projections`` come from the opposite
    set, whose vectors have unit length: they are its inner products with itself and with the data.
    """
    gram[r, r] = 0
    target = np.dot(gram[r], vectors)
    for i in range(len(target)):
        target[i] = projections[r, i] - target[i]
    return target


@fast_inner_kernel
def _visible_parts(factors: np.ndarray, free_factors: np.ndarray) -> np.ndarray:
    """Return a copy of the factors with the span of the free factors taken out."""
    out = factors.copy()
    for r in range(len(out)):
        for k in range(len(free_factors)):
            add_scaled(out[r], -dot(factors[r], free_factors[k]), free_factors[k])
    return out


@fast_inner_kernel
def sparsify_temporal_factor(factor: np.ndarray, free_factors: np.ndarray) -> np.ndarray:
    """Return a (T,) factor plus the amounts of the free factors that bring most of it near zero.

    They are found by iteratively reweighted least squares.
    """
    out = factor.copy()
    for _ in range(_SPARSIFY_ITERATIONS):
        for k in range(len(free_factors)):
            numerator = np.float32(0)
            denominator = np.float32(1e-20)
            for t in range(len(out)):
                weighted = free_factors[k, t] / (abs(out[t]) + np.float32(_SPARSIFY_SOFTNESS))
                numerator += weighted * out[t]
                denominator += weighted * free_factors[k, t]
            add_scaled(out, -np.float64(numerator / denominator), free_factors[k])
    return out


@fast_kernel
def subtract_terms(data: np.ndarray, factors: np.ndarray, pictures: np.ndarray) -> float:
    """Subtract ``factors.T @ pictures`` from ``data`` in place, and return the remaining sum of squares."""
    total = 0.0
    for t in range(len(data)):
        frame = data[t]
        frame_energy = np.float32(0)
        for k in range(len(factors)):
            add_scaled(frame, -np.float64(factors[k, t]), pictures[k])
        for i in range(len(frame)):
            frame_energy += frame[i] * frame[i]
        total += np.float64(frame_energy)
    return total


@fast_inner_kernel
def add_scaled(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    """Add ``amount * source`` to the vector ``target``, in float32."""
    scale = np.float32(amount)
    for i in range(len(target)):
        target[i] += scale * source[i]


@fast_inner_kernel
def set_scaled(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    """Set the vector ``target`` to ``amount * source``, in float32. The two may be the same array."""
    scale = np.float32(amount)
    for i in range(len(target)):
        target[i] = scale * source[i]
