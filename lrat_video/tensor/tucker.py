"""Reduce a large tensor to a small Tucker core, on which large.py does most of its fitting.

A *fibre* of a mode is a vector of the tensor along that mode. A mode's *leading directions* are the
principal components of its fibres, and its *spectrum* is the energy (sum of squares) along each. The steps:

1. ``leading_directions`` estimates those from a *sketch*, in which fibres are added up in groups with random
   weights. These *sums* have about the same principal components as all the fibres. So would a sample of the
   fibres, but it could miss a small object that is there only briefly.
2. ``TuckerBases`` decides how many directions each mode keeps. That number is its *width*.
3. ``TuckerCore`` is the tensor in those directions. ``PartialCore`` is halfway there, with one mode reduced.

The bases are orthonormal, so terms that are fitted to the core have the same weights in the tensor. Their
squared error there is that in the core, plus the energy that the core leaves out.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.jit import fast_inner_kernel, fast_kernel
from .model import MAX_SLAB_ELEMENTS, CpTerms
from .sliced import SlicedTensor

# A sketch has at least about this many sums.
_MIN_SUMS = 2048
# It has more if a sum would otherwise hold over this many fibres.
_MAX_FIBRES_PER_SUM = 32
# But it has fewer if it would exceed both this share of the tensor's entries and ``MAX_SLAB_ELEMENTS``.
_MAX_SKETCH_SHARE = 1 / 8
# Sums that are converted to float64 at a time, for their Gram matrix.
_SUMS_PER_BATCH = 2048
# No more directions than this are looked for in a mode, or than twice the rank if that is more.
_MAX_DIRECTIONS = 512

# The size that a core aims for is at least this share of the tensor's. A smaller one would save little time.
_MIN_CORE_SHARE = 1 / 64
# An energy that is this many times the next in its spectrum may mark the tensor's true rank.
_SHARP_DROP_RATIO = 4
# Energies under this share of a spectrum's largest count as equal, so that no drop is seen among them.
_SPECTRUM_FLOOR = 1e-12
# A partial core is made only if it has at most this share of the tensor's entries. A larger one would cost
# memory and save little. Chosen on the clips highway, lobby, trees and people.
_MAX_PARTIAL_CORE_SHARE = 1 / 3


class ModeDirections(NamedTuple):
    """The leading directions of one mode.

    Attributes:
        basis: (length, count) float32, with orthonormal columns.
        energies: (count,); about the energy along each, largest first.
    """

    basis: np.ndarray
    energies: np.ndarray


def leading_directions(tensor: SlicedTensor, rank: int, rng: np.random.Generator) -> list[ModeDirections]:
    """Estimate the leading directions of each mode, enough of them for a fit of this rank."""
    sketches = _sketch_modes(tensor, rng)
    mode_rngs = rng.spawn(len(sketches))
    max_directions = max(_MAX_DIRECTIONS, 2 * rank)

    def directions_of(mode: int) -> ModeDirections:
        return _directions_from_sketch(sketches[mode], mode, max_directions, mode_rngs[mode])

    # The longest mode takes the most time, so it starts first.
    modes = sorted(range(len(sketches)), key=lambda mode: -tensor.shape[mode])
    by_mode = dict(zip(modes, tensor.map_in_threads(directions_of, modes), strict=True))
    return [by_mode[mode] for mode in range(len(modes))]


def _sketch_modes(tensor: SlicedTensor, rng: np.random.Generator) -> list[np.ndarray]:
    """Return, for each mode, a smaller tensor whose fibres along that mode are sums of the tensor's.

    One pass gives them all. It sees the tensor as (slices, rows, columns), with all middle modes in the rows.
    The first mode's sketch adds up rows, and the others add up slices.
    """
    slices = tensor.shape[0]
    rows = tensor.middle_size
    columns = tensor.shape[-1]
    slice_groups = _group_count(slices, min(rows, columns), tensor.size)
    row_groups = _group_count(rows, columns, tensor.size)

    first_sketch = np.zeros((slices, row_groups, columns), np.float32)
    middle_sketch, last_sketch = np.zeros((2, slice_groups, rows, columns), np.float32)
    first_weights = _random_weights((rows, columns), rng)
    middle_weights = _random_weights((slices, columns), rng)
    last_weights = _random_weights((slices, rows), rng)

    def add_group(group: int) -> None:
        # Neighbouring slices are alike and could cancel, so they go to different groups.
        for indices in tensor.blocks(group, slices, slice_groups):
            block = np.require(tensor.block(indices), requirements="W").reshape(-1, rows, columns)
            slice_numbers = np.arange(indices.start, indices.stop, slice_groups)
            _add_to_sketches(
                block,
                slice_numbers,
                first_weights,
                middle_weights,
                last_weights,
                first_sketch,
                middle_sketch[group],
                last_sketch[group],
            )

    list(tensor.map_in_threads(add_group, range(slice_groups)))

    shape = slice_groups, *tensor.shape[1:]
    middle_sketches = [middle_sketch.reshape(shape)] * (len(shape) - 2)
    return [first_sketch.reshape(slices, -1), *middle_sketches, last_sketch.reshape(shape)]


def _random_weights(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Return float32 weights within 0.25 of 1 or -1. With exactly those, two equal fibres could cancel."""
    offsets = rng.random(shape, np.float32) - np.float32(0.5)
    return offsets + np.copysign(np.float32(0.75), offsets)


def _group_count(count: int, sums_per_group: int, tensor_size: int) -> int:
    """Return into how many groups a sketch adds up ``count`` slices or rows."""
    wanted = max(-(-_MIN_SUMS // sums_per_group), count // _MAX_FIBRES_PER_SUM)
    affordable = int(count * max(_MAX_SKETCH_SHARE, MAX_SLAB_ELEMENTS / tensor_size))
    return max(min(wanted, count, affordable), 1)


@fast_kernel
def _add_to_sketches(
    block: np.ndarray,
    slice_numbers: np.ndarray,
    first_weights: np.ndarray,
    middle_weights: np.ndarray,
    last_weights: np.ndarray,
    first_sketch: np.ndarray,
    middle_sums: np.ndarray,
    last_sums: np.ndarray,
) -> None:
    """Add a (some slices, rows, columns) block, all of one group, to the three sketches.

    ``slice_numbers`` are its slices' indices in the tensor. Each array of weights has one for each fibre
    along its mode. ``middle_sums`` and ``last_sums`` are the group's (rows, columns) parts of their sketches.
    """
    for in_block, i in enumerate(slice_numbers):
        for j in range(block.shape[1]):
            row = block[in_block, j]
            weight = last_weights[i, j]
            _add_weighted(first_sketch[i, j % first_sketch.shape[1]], first_weights[j], row)
            _add_weighted(middle_sums[j], middle_weights[i], row)
            total = last_sums[j]
            for k in range(len(row)):
                total[k] += weight * row[k]


@fast_inner_kernel
def _add_weighted(total: np.ndarray, weights: np.ndarray, row: np.ndarray) -> None:
    for k in range(len(row)):
        total[k] += weights[k] * row[k]


def _directions_from_sketch(
    sketch: np.ndarray, mode: int, max_directions: int, rng: np.random.Generator
) -> ModeDirections:
    """Return the eigenvectors and eigenvalues of the Gram matrix of a sketch's fibres along one mode."""
    sums = np.moveaxis(sketch, mode, -1).reshape(-1, sketch.shape[mode])

    # A long mode is first reduced to the subspace that some random mixes of the sums span.
    subspace = None
    subspace_size = min(max_directions, len(sums))
    if sums.shape[1] > subspace_size:
        mixes = rng.standard_normal((subspace_size, len(sums)), np.float32)
        subspace = np.linalg.qr((mixes @ sums).T).Q
        sums = sums @ subspace

    # This is in float64, as the first direction may have a million times a late one's energy.
    starts = range(0, len(sums), _SUMS_PER_BATCH)
    batches = (sums[start : start + _SUMS_PER_BATCH].astype(np.float64) for start in starts)
    energies, basis = np.linalg.eigh(sum(batch.T @ batch for batch in batches))
    basis = basis[:, ::-1].astype(np.float32)
    return ModeDirections(basis if subspace is None else subspace @ basis, energies[::-1].clip(0))


class TuckerBases(NamedTuple):
    """The directions that a core keeps.

    Attributes:
        columns: For each mode, a (length, width) matrix with orthonormal columns.
        has_low_rank: Whether the spectra suggest that the tensor is noise plus a CP model of about the rank
            that is to be fitted. The bases are then wide enough for all of that model.
    """

    columns: list[np.ndarray]
    has_low_rank: bool

    @classmethod
    def from_tensor(
        cls,
        tensor: SlicedTensor,
        rank: int,
        core_entries: int,
        rng: np.random.Generator,
        max_lost_energy: float = 0,
    ) -> "TuckerBases":
        """Choose the bases for a core of about ``core_entries``, to which ``rank`` terms will be fitted.

        The core has fewer entries if those leave out no more than ``max_lost_energy``. It has more if
        ``_MIN_CORE_SHARE`` asks for that, or to hold all of a tensor of low rank.
        """
        directions = leading_directions(tensor, rank, rng)
        spectra = [mode.energies for mode in directions]
        widths = _choose_widths(spectra, max(core_entries, _MIN_CORE_SHARE * tensor.size), max_lost_energy)

        # The tensor has low rank if two modes or more have an apparent rank of over half of ``rank``.
        mode_ranks = [_apparent_rank(spectrum, rank) for spectrum in spectra]
        has_low_rank = sum(2 * mode_rank > rank for mode_rank in mode_ranks) > 1
        if has_low_rank:
            widths = list(map(max, widths, mode_ranks))

        columns = [
            np.ascontiguousarray(mode.basis[:, :width])
            for mode, width in zip(directions, widths, strict=True)
        ]
        return cls(columns, has_low_rank)


def _choose_widths(spectra: list[np.ndarray], core_entries: float, max_lost_energy: float) -> list[int]:
    """Return how many directions each mode keeps.

    Each starts with one. The rest are taken in the order of their energies, whatever their modes, until the
    core is large enough or leaves out little enough.
    """
    modes = np.concatenate([np.full(len(spectrum) - 1, mode) for mode, spectrum in enumerate(spectra)])
    energies = np.concatenate([spectrum[1:] for spectrum in spectra])
    order = np.argsort(-energies, kind="stable")

    widths = [1] * len(spectra)
    lost_energy = float(energies.sum())
    for mode, energy in zip(modes[order].tolist(), energies[order].tolist(), strict=True):
        if math.prod(widths) >= core_entries or (max_lost_energy and lost_energy <= max_lost_energy):
            break
        widths[mode] += 1
        lost_energy -= energy
    return widths


def _apparent_rank(spectrum: np.ndarray, max_rank: int) -> int:
    """Return how many directions come before the last sharp drop within ``max_rank``, or 0 if none does."""
    energies = np.maximum(spectrum[: max_rank + 1], _SPECTRUM_FLOOR * spectrum[0])
    drops = np.flatnonzero(energies[:-1] > _SHARP_DROP_RATIO * energies[1:])
    return int(np.max(drops + 1, initial=0))


class TuckerCore(NamedTuple):
    """A tensor in the leading directions of all its modes.

    Attributes:
        tensor: The core, with its modes sorted from the shortest to the longest.
        bases: For each of the core's modes, its (length in the full tensor, width) basis.
        modes: For each of the core's modes, which of the full tensor's it is.
        lost_energy: The energy of the full tensor that the core leaves out.
    """

    tensor: SlicedTensor
    bases: list[np.ndarray]
    modes: list[int]
    lost_energy: float

    @classmethod
    def from_tensor(cls, tensor: SlicedTensor, bases: list[np.ndarray]) -> "TuckerCore":
        """Project a tensor onto an orthonormal (length, width) basis for each mode."""
        modes = np.argsort([basis.shape[1] for basis in bases], kind="stable").tolist()
        array = np.ascontiguousarray(tensor.projected(bases).transpose(modes))
        core = SlicedTensor(array, scale=1, threads=tensor.threads)
        return cls(
            tensor=core,
            bases=[bases[mode] for mode in modes],
            modes=modes,
            lost_energy=max(tensor.energy - core.energy, 0),
        )

    @property
    def noise_energy(self) -> float:
        """The energy of the noise inside the core, supposing that all that it leaves out is such noise."""
        entries_left_out = math.prod(map(len, self.bases)) - self.tensor.size
        return self.lost_energy * self.tensor.size / max(entries_left_out, 1)

    def lift_terms(self, terms: CpTerms) -> CpTerms:
        """Turn terms of the core into terms of the full tensor."""
        factors = [basis @ factor for basis, factor in zip(self.bases, terms.factors, strict=True)]
        return CpTerms.from_modes(terms.weights, factors, self.modes)

    def project_terms(self, terms: CpTerms) -> CpTerms:
        """Turn terms of the full tensor into terms of the core, dropping what lies outside the bases."""
        factors = [basis.T @ terms.factors[mode] for basis, mode in zip(self.bases, self.modes, strict=True)]
        return CpTerms.pack(terms.weights, factors)


class PartialCore(NamedTuple):
    """A tensor with just one mode in its leading directions, which for video is usually time.

    Video has few directions in time, so most of what a core leaves out is lost by reducing height and width.
    An iteration of the solver on a partial core therefore gains nearly as much as one on the full tensor, at
    a fraction of the cost.

    Attributes:
        tensor: The partial core. The reduced mode is first, and the others follow from the shortest.
        basis: The (length, width) basis of the reduced mode.
        modes: For each of its modes, which of the full tensor's it is.
        lost_energy: The energy of the full tensor that it leaves out.
        core_bases: The bases that reduce it further, to the full tensor's core.
    """

    tensor: SlicedTensor
    basis: np.ndarray
    modes: list[int]
    lost_energy: float
    core_bases: list[np.ndarray]

    @staticmethod
    def is_worth_it(bases: list[np.ndarray]) -> bool:
        """Whether the partial core for these bases would be much smaller than the tensor."""
        length, width = bases[_narrowest_mode(bases)].shape
        return width <= _MAX_PARTIAL_CORE_SHARE * length

    @classmethod
    def from_tensor(cls, tensor: SlicedTensor, bases: list[np.ndarray]) -> "PartialCore":
        """Project a tensor onto one of its core's bases: the narrowest of those that reduce their mode."""
        reduced_mode = _narrowest_mode(bases)
        array = tensor.projected_along(reduced_mode, bases[reduced_mode])
        modes = [reduced_mode, *(mode for mode in range(len(bases)) if mode != reduced_mode)]

        order = [0, *(1 + np.argsort(array.shape[1:], kind="stable")).tolist()]
        partial = SlicedTensor(np.ascontiguousarray(array.transpose(order)), scale=1, threads=tensor.threads)
        modes = [modes[axis] for axis in order]
        core_bases = [np.eye(len(array), dtype=array.dtype), *(bases[mode] for mode in modes[1:])]
        return cls(
            tensor=partial,
            basis=bases[reduced_mode],
            modes=modes,
            lost_energy=max(tensor.energy - partial.energy, 0),
            core_bases=core_bases,
        )

    def lift_terms(self, terms: CpTerms) -> CpTerms:
        """Turn terms of the partial core into terms of the full tensor."""
        factors = [self.basis @ terms.factors[0], *terms.factors[1:]]
        return CpTerms.from_modes(terms.weights, factors, self.modes)


def _narrowest_mode(bases: list[np.ndarray]) -> int:
    """Return the mode of least width, leaving out any whose width is its full length, such as colour."""
    return int(np.argmin([width if width < length else np.inf for length, width in map(np.shape, bases)]))
