"""Compile on a second core. Numba compiles one kernel at a time, so a first run starts this as a helper.

It calls, on tiny data, the kernels that its command needs last. They reach the command through the cache.
"""

import atexit
import subprocess
import sys
from contextlib import suppress
from fractions import Fraction


def enable_background_compilation(command: str) -> None:
    """Have the helper started if this process turns out to need kernels that are not cached."""
    from ..base.jit import before_compiling
    from ..base.workers import core_count

    def start() -> None:
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, command], stdin=quiet, stdout=quiet, stderr=quiet
            )
            atexit.register(helper.wait)
            atexit.register(helper.kill)

    before_compiling[:] = [start] if core_count() > 1 and sys.platform != "win32" else []


def _warm(command: str) -> None:
    import numpy as np

    from ..base.clip import BT709, ClipFormat, Colour, Region
    from ..base.workers import Workers
    from ..codec.format import block_syntax, colour, deblocking, patches, residual_blocks, terms
    from ..codec.format.terms import PlaneTerms, TileTerms

    box, frames = Region(0, 0, 16, 16), np.random.default_rng(0).integers(0, 256, (4, 16, 16), np.uint8)
    tile = TileTerms.zeros(1, box, len(frames))
    tile.picture_levels[:] = tile.temporal_levels[:] = 2
    plane, workers = PlaneTerms([], {box: tile}, {}), Workers(1)

    def fit_tiles() -> None:
        from ..codec.encode.low_rank.residual import BackgroundResidual
        from ..codec.encode.low_rank.tiles import TileFitter

        fitter = TileFitter(
            BackgroundResidual(frames, frames[0], box), box, 1.0, np.full((1, 4), 0.5, np.float32)
        )
        fitter.quantise(np.full((1, 256), 1 / 16, np.float32), np.ones((1, 4), np.float32), [0])

    def rotate() -> None:
        from ..codec.encode.low_rank.rotation import rotate_for_sparsity
        from ..codec.format.terms import tile_bases

        pictures, courses = np.eye(2, 256, dtype=np.float32), np.eye(2, 4, dtype=np.float32)
        rotate_for_sparsity(pictures, courses, courses[:1], tile_bases(box, 4), 1)

    def measure() -> None:
        from ..codec.encode.measure import ErrorMap

        ErrorMap.blank([frames], Colour()).update([frames], [frames])

    def draw() -> None:
        terms.add_plane_terms(plane, box, 1.0, len(frames), range(len(frames)), frames)

    def write() -> None:
        block_syntax.write_block([plane], [box], len(frames))

    def mend() -> None:
        residual_blocks.apply_residual_blocks(
            residual_blocks.pack_residual_blocks(
                [residual_blocks.ResidualBlocks(np.zeros((1, 3), np.int64), tile.picture_levels)]
            ),
            [frames],
            range(4),
            4,
        )

    def show() -> None:
        deblocking.deblock(frames, False, box, (1, 1), workers)
        colour.to_pixels([frames[0], frames[1, :8, :8], frames[2, :8, :8]], Colour(BT709))

    def mark() -> None:
        patches.pack_patches([patches.Patch(box, frames > 0, frames[:, 0, 0] > 0, (4, 0), [b"0"])])

    def check() -> None:
        from ..archive.verify.frame_error import measure_frame_errors
        from ..codec.container.header import Header, HeaderMetadata, InputInfo

        clip, planes = ClipFormat(16, 16, False, Fraction(1)), [frames[0], frames[1, :8, :8]]
        measure_frame_errors(
            planes,
            planes,
            Colour(),
            Header(clip, InputInfo(0, 0, 0, 0, 0, 0), metadata=HeaderMetadata(is_coarse=True)),
        )

    def draw_coarsely() -> None:
        from ..codec.container.chunk import DeblockThresholds
        from ..codec.decode.scene_layer import CoarseScene, LowRankLayer
        from ..codec.encode.coarse.measure import PackedCellMeter
        from ..codec.encode.coarse.reconstruction import CoarseReconstruction

        planes, places = [frames, frames[:, :8, :8].copy()], np.zeros((1, 3), np.int64)
        smalls, clip = [plane[:, ::4, ::4].copy() for plane in planes], ClipFormat(16, 16, False, Fraction(1))
        stills, bases = ([plane[0] for plane in own] for own in (planes, smalls))
        scene = CoarseScene(LowRankLayer({}, (1, 1), 4, bases), stills, bases, clip)
        cells = CoarseReconstruction(planes, scene, DeblockThresholds(), smalls, workers).scene_cells(
            0, places, workers
        )
        PackedCellMeter(stills[0], np.ones((4, 2)), 0, Colour(), 1).measure(cells, cells, places)

    steps = {
        "archive": (write, mark, check, draw_coarsely, draw, mend, rotate, fit_tiles),
        "compress": (write, mark, draw, measure, mend, rotate, fit_tiles),
        "compare": (fit_tiles, measure, draw, write),
        "decode": (draw, show, mend),
    }
    for step in steps[command]:
        step()


if __name__ == "__main__":
    _warm(sys.argv[1])
