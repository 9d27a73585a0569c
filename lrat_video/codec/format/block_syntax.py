"""The syntax of one block's low-rank stream (docs/format.md, "Low-rank layer", "Syntax").

A block is a square of 256x256 luma samples that is coded apart from the other blocks. Its stream has the
*planes* in order: luma, and in a colour clip Cb and Cr, which always have half the width and height (4:2:0).
Each plane has shared terms, which cover the block, and then a quadtree whose leaves, the *tiles*, have terms
of their own. The plane's quantiser step is not in this stream, but in the chunk or background that holds it.
A tile's *fineness* refines that step: every two units of fineness halve it.

A term (``terms.py``) is a picture times a temporal factor. In a *CP term* (canonical polyadic, or rank one)
the picture is a column times a row. In what the format calls a *plane term*, the picture is any 2-D array.
That name has nothing to do with the colour planes.

Each factor is stored as a *vector*: the index of a *basis*, and the factor's *levels*, which are its
quantised coefficients in that basis. A basis is a DCT over segments of some length. A vector's *role*
(temporal factor, column or row, tile's picture, or shared picture) decides which bases it may use
(``bases.py``). ``entropy.py`` codes the levels. A vector's energy, the sum of its squared levels, is passed
on as a hint for coding the next vector of the same tile or the same shared term.

The encoder calls ``write_block`` and the decoder ``read_block``. Both run the same ``BlockStream``. Two other
things use this syntax. A stored background, the still picture to which terms are added, uses it with one
frame. A coarse chunk, which keeps the scene at a quarter of the width and height, uses it for that small
scene, with all of the chunk's frames.
"""

from collections import Counter
from typing import Any

import numpy as np

from ...base.clip import Region
from ...base.errors import DamagedFileError
from ...base.jit import int64, kernel
from . import limits
from .arithmetic import (
    MAX_OVERRUN_BYTES,
    POSITION,
    ArithmeticCoder,
    code_exp_golomb,
    code_unary,
    new_contexts,
)
from .bases import MAX_BASES, ROLE_SHARED, ROLE_TEMPORAL, BasisFamily, basis_family
from .entropy import EntropyModel, code_vector, new_level_history
from .grids import quadtree_children
from .terms import (
    FIRST_BASIS,
    IS_CP,
    ROW_BASIS,
    TEMPORAL_BASIS,
    BlockTerms,
    SharedTerm,
    TileBases,
    TileTerms,
    tile_bases,
)

# A writer's buffer has this many bytes for each level, and some spare ones for all else.
_BUFFER_BYTES_PER_LEVEL = 8
_BUFFER_SPARE_BYTES = 4096
# The contexts of the Exp-Golomb code for a count of terms. They allow counts below 2^13 - 1.
_COUNT_CONTEXTS = 13
# The contexts for a tile's count of terms are chosen by the bit length of the last tile's count, up to this.
_MAX_COUNT_CLASS = 4

# A tile's terms make four kinds of choice. Kinds 0 to 2 choose a basis, and are numbered as the vector's
# role: ROLE_TEMPORAL, ROLE_LINE (a column or a row) and ROLE_PICTURE. Kind 3 is whether a term is CP.
_CHOICE_KINDS = 4
_IS_CP_CHOICE = 3
# The vectors of a tile's term are numbered as the fields of TileBases: picture, column, row and temporal.
_VECTOR_KINDS = 4
_PICTURE_VECTOR = 0
_ROW_VECTOR = 2
_TEMPORAL_VECTOR = 3


def write_block(planes: list[BlockTerms], boxes: list[Region], frames: int) -> bytes:
    """Return the stream of a block's planes, which lie at ``boxes``. It is empty if they have no terms."""
    if not any(plane.shared or plane.tiles for plane in planes):
        return b""
    level_count = sum(array.size for plane in planes for tile in plane.tiles.values() for array in tile)
    level_count += sum(len(term.picture_levels) + frames for plane in planes for term in plane.shared)
    capacity = _BUFFER_SPARE_BYTES + _BUFFER_BYTES_PER_LEVEL * level_count

    stream = BlockStream(ArithmeticCoder.writer(capacity), frames)
    for plane_number, (plane, box) in enumerate(zip(planes, boxes, strict=True)):
        stream.code_plane(plane_number, box, plane)
    return stream.coder.finish()


def read_block(data: bytes, boxes: list[Region], frames: int, version: int = 2) -> list[BlockTerms]:
    """Return the terms of each plane in a block's stream. ``boxes`` has the block's place in each plane."""
    if not data and version > 1:
        return [BlockTerms.empty() for _ in boxes]
    stream = BlockStream(ArithmeticCoder.reader(data), frames, version)
    return [stream.code_plane(plane_number, box) for plane_number, box in enumerate(boxes)]


class BlockStream:
    """Writes or reads the planes of one block in turn, and keeps the adaptive state that they share.

    Attributes:
        frames: The length of every temporal factor.
        model: The entropy model. With ``trace_rows``, it records that many rows of training data.
        version: 1 for the syntax of format 1, whose tiles have no fineness. Later formats share that of 2.
        tile_bytes: The bytes that each tile has taken so far, by its place in the block. Tiles of different
            planes at the same place are added together, so read it before Cb is coded to get luma alone.
    """

    def __init__(self, coder: ArithmeticCoder, frames: int, version: int = 2, trace_rows: int = 0) -> None:
        self.coder = coder
        self.frames = frames
        self.model = EntropyModel.initial(trace_rows)
        self.version = version
        self.tile_bytes: Counter[Region] = Counter()
        # The contexts of each syntax element by its name, made at its first use.
        self._contexts: dict[Any, np.ndarray] = {}
        # The history of levels for each (role, height, width).
        self._histories: dict[tuple[int, int, int], np.ndarray] = {}
        # The contexts for the choices of a tile's terms. They are indexed by the kind of choice, and then by
        # the previous choice of that kind in the tile, or by MAX_BASES if there was none.
        self._mode_contexts = new_contexts(_CHOICE_KINDS, MAX_BASES + 1, MAX_BASES)
        # The sum of (area + frames) over the terms of the current plane so far, which the format limits.
        self._factor_samples = 0
        self._last_term_count = 0

    def code_plane(self, plane_number: int, box: Region, source: BlockTerms | None = None) -> BlockTerms:
        """Write the terms ``source``, or read a plane if that is None. Return the terms either way."""
        self._factor_samples = 0
        count = self._code_count("shared", len(source.shared) if source else 0)
        self._check_term_count(count, limits.MAX_SHARED_TERMS, box)
        shared = [self._code_shared_term(box, source.shared[k] if source else None) for k in range(count)]

        coded = BlockTerms(shared, tiles={}, fineness={})
        root = Region(0, 0, box.width, box.height)
        root_side = limits.BLOCK_SIDE // 2 if plane_number > 0 else limits.BLOCK_SIDE
        self._code_node(root, root_side, source or BlockTerms.empty(), coded)
        return coded

    def _code_choice(self, name: Any, choices: int, value: int) -> int:
        """Code a value below ``choices`` in unary, with the contexts of this name."""
        if name not in self._contexts:
            self._contexts[name] = new_contexts(choices)
        # The coder is a named tuple of its state and its data, which the kernel takes as two arguments.
        return code_unary(*self.coder, self._contexts[name], choices, int(value))

    def _code_flag(self, name: Any, value: bool) -> bool:
        """Code a yes or no, with the context of this name."""
        return bool(self._code_choice(name, choices=2, value=value))

    def _code_count(self, name: Any, value: int) -> int:
        """Code a count of terms in Exp-Golomb, with the contexts of this name."""
        if name not in self._contexts:
            self._contexts[name] = new_contexts(_COUNT_CONTEXTS)
        return code_exp_golomb(*self.coder, self._contexts[name], value)

    def _history_for(self, bases: BasisFamily) -> np.ndarray:
        key = bases.role, bases.vertical.shape[1], bases.horizontal.shape[1]
        if key not in self._histories:
            self._histories[key] = new_level_history(bases)
        return self._histories[key]

    def _check_term_count(self, count: int, max_count: int, box: Region) -> None:
        """Count these further terms over this box, and raise DamagedFileError if they exceed a limit."""
        self.coder.check_overrun()
        self._factor_samples += count * (box.width * box.height + self.frames)
        if count > max_count or self._factor_samples > limits.MAX_FACTOR_SAMPLES:
            raise DamagedFileError("a block has more terms than the format allows")

    def _code_shared_vector(
        self, bases: BasisFamily, basis: int, levels: np.ndarray | None, hint: int
    ) -> tuple[int, np.ndarray, int]:
        """Code a vector of a shared term. Return its basis, its levels, and their energy as the next hint."""
        basis = self._code_choice(("basis", bases.role), len(bases.scan_order), basis)
        levels = np.zeros(bases.scan_order.shape[1], np.int32) if levels is None else levels
        history = self._history_for(bases)
        hint = code_vector(self.coder, self.model, bases, basis, history, hint, term_number=0, levels=levels)
        self.coder.check_overrun()
        return basis, levels, hint

    def _code_shared_term(self, box: Region, term: SharedTerm | None) -> SharedTerm:
        """Code a shared term: its temporal factor, unless that is constant, and then its picture."""
        picture_basis, picture_levels, temporal_basis, temporal_levels = term or (0, None, 0, None)
        hint = 0
        if self._code_flag("varies", temporal_levels is not None):
            temporal_basis, temporal_levels, hint = self._code_shared_vector(
                basis_family(ROLE_TEMPORAL, 1, self.frames), temporal_basis, temporal_levels, hint=0
            )
        picture_basis, picture_levels, _ = self._code_shared_vector(
            basis_family(ROLE_SHARED, box.height, box.width), picture_basis, picture_levels, hint
        )
        return SharedTerm(picture_basis, picture_levels, temporal_basis, temporal_levels)

    def _code_node(self, box: Region, side: int, source: BlockTerms, coded: BlockTerms) -> None:
        """Code a quadtree node and all below it, and add its tiles to ``coded``.

        ``side`` is the node's nominal side, and ``box`` is what the picture's edge leaves of it.
        """
        tiles_inside = {
            tile_box: tile
            for tile_box, tile in source.tiles.items()
            if box.x <= tile_box.x < box.x + box.width and box.y <= tile_box.y < box.y + box.height
        }
        # If the box fits in the node's top left child, go down to that child without coding a flag.
        while side > limits.MIN_TILE_SIDE and max(box.width, box.height) <= side // 2:
            side //= 2

        has_smaller_tiles = bool(tiles_inside) and box not in tiles_inside
        if side > limits.MIN_TILE_SIDE and self._code_flag(("split", side), has_smaller_tiles):
            for child in quadtree_children(box, side):
                self._code_node(child, side // 2, source._replace(tiles=tiles_inside), coded)
        else:
            self._code_leaf(box, tiles_inside.get(box), source.fineness.get(box, 0), coded)

    def _code_leaf(self, box: Region, tile: TileTerms | None, fineness: int, coded: BlockTerms) -> None:
        """Code a tile's count of terms. If it has any, code its fineness and terms too, into ``coded``."""
        start_position = self.coder.state[POSITION]
        count_class = min(self._last_term_count.bit_length(), _MAX_COUNT_CLASS)
        count = self._code_count(("terms", count_class), tile.rank if tile else 0)
        self._last_term_count = count
        self._check_term_count(count, limits.MAX_TILE_TERMS, box)
        if not count:
            return

        if self.version > 1:
            coded.fineness[box] = self._code_choice("fineness", limits.MAX_FINENESS + 1, fineness)
        tile = tile.as_int32() if tile else TileTerms.zeros(count, box, self.frames)
        coded.tiles[box] = tile
        bases = tile_bases(box, self.frames)
        histories = tuple(map(self._history_for, bases))
        _code_tile_terms(self.coder, self.model, self._mode_contexts, bases, histories, tile)
        self.coder.check_overrun()
        self.tile_bytes[box] += int(self.coder.state[POSITION] - start_position)


@kernel
def _code_tile_terms(
    coder: ArithmeticCoder,
    model: EntropyModel,
    mode_contexts: np.ndarray,
    bases: TileBases,
    histories: tuple[np.ndarray, ...],
    tile: TileTerms,
) -> None:
    """Write a tile's terms, or read them into its zeroed arrays. ``histories`` goes with ``bases``.

    The context of each choice is the previous choice of its kind in the tile. A column and a row are of one
    kind, so the context of a row's basis is its column's basis. The function returns early if it runs past
    the end of the stream, which the caller must check.
    """
    previous = np.full(_CHOICE_KINDS, MAX_BASES, np.int64)
    hint = int64(0)
    for r in range(len(tile.modes)):
        # A term's mode is four numbers: whether the term is CP, and the bases of its vectors.
        mode = tile.modes[r]
        mode[IS_CP] = previous[_IS_CP_CHOICE] = code_unary(
            coder.state,
            coder.data,
            mode_contexts[_IS_CP_CHOICE, previous[_IS_CP_CHOICE]],
            choices=int64(2),
            value=int64(mode[IS_CP]),
        )
        is_cp = mode[IS_CP] == 1
        for vector in range(_VECTOR_KINDS):
            # A CP term has no picture, and a plane term has no column and no row.
            is_picture = vector == _PICTURE_VECTOR
            is_column_or_row = _PICTURE_VECTOR < vector < _TEMPORAL_VECTOR
            if (is_cp and is_picture) or (not is_cp and is_column_or_row):
                continue
            family = (bases.picture, bases.column, bases.row, bases.temporal)[vector]
            # Where the mode holds this vector's basis. A picture and a column share a slot, as no term has
            # both.
            slot = (FIRST_BASIS, FIRST_BASIS, ROW_BASIS, TEMPORAL_BASIS)[vector]
            contexts = mode_contexts[family.role, previous[family.role]]
            basis = code_unary(coder.state, coder.data, contexts, len(family.scan_order), int64(mode[slot]))
            mode[slot] = previous[family.role] = basis

            # The levels of a CP term's row follow those of its column.
            start = bases.column.scan_order.shape[1] if vector == _ROW_VECTOR else 0
            levels = tile.temporal_levels[r] if vector == _TEMPORAL_VECTOR else tile.picture_levels[r, start:]
            hint = code_vector(coder, model, family, basis, histories[vector], hint, r + 1, levels)
        if coder.state[POSITION] > len(coder.data) + MAX_OVERRUN_BYTES:
            return
