"""The syntax of one block's low-rank stream: its planes' shared terms, quadtrees and tiles."""

from collections import Counter
from typing import Any

import numpy as np

from ...base.clip import Region
from ...base.errors import DamagedFileError
from ...base.jit import int64, kernel
from . import limits
from .arithmetic import POSITION, ArithmeticCoder, code_exp_golomb, code_unary, new_contexts
from .bases import MAX_BASES, ROLE_SHARED, ROLE_TEMPORAL, BasisFamily, basis_family
from .entropy import EntropyModel, code_vector, new_level_history
from .grids import quadtree_children
from .terms import (
    FIRST_BASIS,
    IS_CP,
    ROW_BASIS,
    TEMPORAL_BASIS,
    PlaneTerms,
    SharedTerm,
    TileBases,
    TileTerms,
    tile_bases,
)


def write_block(planes: list[PlaneTerms], boxes: list[Region], frames: int) -> bytes:
    if not any(plane.shared or plane.tiles for plane in planes):
        return b""
    numbers = sum(part.size for plane in planes for tile in plane.tiles.values() for part in tile)
    numbers += sum(len(term.picture_levels) + frames for plane in planes for term in plane.shared)
    stream = BlockStream(ArithmeticCoder.writer(4096 + 8 * numbers), frames)
    for index, (plane, box) in enumerate(zip(planes, boxes, strict=True)):
        stream.code_plane(index, box, plane)
    return stream.coder.finish()


def read_block(data: bytes, boxes: list[Region], frames: int, version: int = 2) -> list[PlaneTerms]:
    if not data and version > 1:
        return [PlaneTerms([], {}, {}) for _ in boxes]
    stream = BlockStream(ArithmeticCoder.reader(data), frames, version)
    return [stream.code_plane(index, box) for index, box in enumerate(boxes)]


class BlockStream:
    """Writes the planes it is given, or reads those it is not.

    ``sizes`` counts the bytes that each luma tile took; the key None is for everything else.
    """

    def __init__(self, coder: ArithmeticCoder, frames: int, version: int = 2, trace_rows: int = 0) -> None:
        self.coder, self.frames, self.model = coder, frames, EntropyModel.initial(trace_rows)
        self.version = version
        self.tile_bytes: Counter[Region] = Counter()
        self._tables: dict[Any, np.ndarray] = {}
        self._memories: dict[tuple[int, int, int], np.ndarray] = {}
        self._kinds = new_contexts(4, MAX_BASES + 1, MAX_BASES)
        self._numbers, self._last_count = 0, 0

    def code_plane(self, index: int, box: Region, given: PlaneTerms | None = None) -> PlaneTerms:
        self._numbers = 0
        count = self._number("shared", len(given.shared) if given else 0)
        self._allow(count, limits.MAX_SHARED_TERMS, box)
        plane = PlaneTerms(
            [self._shared(box, given.shared[k] if given else None) for k in range(count)], {}, {}
        )
        self._node(
            Region(0, 0, box.width, box.height),
            limits.BLOCK_SIDE >> (index > 0),
            given or PlaneTerms([], {}, {}),
            plane,
        )
        return plane

    def _choice(self, context: Any, choices: int, value: int) -> int:
        if context not in self._tables:
            self._tables[context] = new_contexts(choices)
        return code_unary(*self.coder, self._tables[context], choices, int(value))

    def _number(self, context: Any, value: int) -> int:
        if context not in self._tables:
            self._tables[context] = new_contexts(13)
        return code_exp_golomb(*self.coder, self._tables[context], value)

    def _memory(self, bases: BasisFamily) -> np.ndarray:
        key = bases.role, bases.vertical.shape[1], bases.horizontal.shape[1]
        if key not in self._memories:
            self._memories[key] = new_level_history(bases)
        return self._memories[key]

    def _allow(self, count: int, most: int, box: Region) -> None:
        self.coder.check_overrun()
        self._numbers += count * (box.width * box.height + self.frames)
        if count > most or self._numbers > limits.MAX_BLOCK_NUMBERS:
            raise DamagedFileError("a block has more terms than the format allows")

    def _vector(
        self, bases: BasisFamily, basis: int, levels: np.ndarray | None, hint: int
    ) -> tuple[int, np.ndarray, int]:
        basis = self._choice(("basis", bases.role), len(bases.scan_order), basis)
        levels = np.zeros(bases.scan_order.shape[1], np.int32) if levels is None else levels
        hint = code_vector(self.coder, self.model, bases, basis, self._memory(bases), hint, 0, levels)
        self.coder.check_overrun()
        return basis, levels, hint

    def _shared(self, box: Region, term: SharedTerm | None) -> SharedTerm:
        picture_basis, picture, course_basis, course = term or (0, None, 0, None)
        hint = 0
        if self._choice("varies", 2, course is not None):
            course_basis, course, hint = self._vector(
                basis_family(ROLE_TEMPORAL, 1, self.frames), course_basis, course, 0
            )
        picture_basis, picture, _ = self._vector(
            basis_family(ROLE_SHARED, box.height, box.width), picture_basis, picture, hint
        )
        return SharedTerm(picture_basis, picture, course_basis, course)

    def _node(self, box: Region, side: int, given: PlaneTerms, found: PlaneTerms) -> None:
        inside = {
            place: tile
            for place, tile in given.tiles.items()
            if box.x <= place.x < box.x + box.width and box.y <= place.y < box.y + box.height
        }
        while side > limits.MIN_TILE_SIDE and max(box.width, box.height) <= side // 2:
            side //= 2
        if side > limits.MIN_TILE_SIDE and self._choice(
            ("split", side), 2, bool(inside) and box not in inside
        ):
            for child in quadtree_children(box, side):
                self._node(child, side // 2, given._replace(tiles=inside), found)
            return
        began, tile = self.coder.state[POSITION], inside.get(box)
        count = self._number(("terms", min(self._last_count.bit_length(), 4)), tile.rank if tile else 0)
        self._last_count = count
        self._allow(count, limits.MAX_TILE_TERMS, box)
        if count:
            if self.version > 1:
                found.fineness[box] = self._choice(
                    "fineness", limits.MAX_FINENESS + 1, given.fineness.get(box, 0)
                )
            found.tiles[box] = tile = tile.as_int32() if tile else TileTerms.zeros(count, box, self.frames)
            bases = tile_bases(box, self.frames)
            _code_tile(self.coder, self.model, self._kinds, bases, tuple(map(self._memory, bases)), tile)
            self.coder.check_overrun()
            self.tile_bytes[box] += int(self.coder.state[POSITION] - began)


@kernel
def _code_tile(
    coder: ArithmeticCoder,
    model: EntropyModel,
    tables: np.ndarray,
    bases: TileBases,
    memories: tuple[np.ndarray, ...],
    tile: TileTerms,
) -> None:
    """Each choice about a term is coded given the same choice for the term before."""
    before, hint = np.full(4, MAX_BASES, np.int64), int64(0)
    for r in range(len(tile.modes)):
        kind = tile.modes[r]
        kind[IS_CP] = before[3] = code_unary(
            coder.state, coder.data, tables[3, before[3]], int64(2), int64(kind[IS_CP])
        )
        for part in range(4):
            if part < 3 and (part > 0) != (kind[IS_CP] == 1):
                continue
            own = (bases.picture, bases.column, bases.row, bases.temporal)[part]
            slot = (FIRST_BASIS, FIRST_BASIS, ROW_BASIS, TEMPORAL_BASIS)[part]
            table = tables[own.role, before[own.role]]
            basis = code_unary(coder.state, coder.data, table, len(own.scan_order), int64(kind[slot]))
            kind[slot] = before[own.role] = basis
            levels = (
                tile.temporal_levels[r]
                if part == 3
                else tile.picture_levels[r, bases.column.scan_order.shape[1] if part == 2 else 0 :]
            )
            hint = code_vector(coder, model, own, basis, memories[part], hint, r + 1, levels)
        if coder.state[POSITION] > len(coder.data) + 3:
            return
