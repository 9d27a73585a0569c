"""Shorten a first run by compiling Numba kernels on a second core.

Numba compiles one kernel at a time in each process. So when a command meets its first kernel that is not
cached, it runs this module as a child process. The child calls, on tiny data, the kernels that the command
will need last. They reach the command through the kernel cache on disk.
"""

import atexit
import subprocess
import sys
from contextlib import suppress
from fractions import Fraction


def enable_background_compilation(command: str) -> None:
    """Have the child process started if this process turns out to need kernels that are not cached.

    ``command`` is "archive", "compress", "compare" or "decode", and chooses the kernels. No child is
    started on Windows, or on a single core.
    """
    from ..base.jit import before_compiling
    from ..base.workers import core_count

    def start_child() -> None:
        with suppress(OSError):
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, command],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            # Exit handlers run in reverse order: the child is killed, and then waited for.
            atexit.register(child.wait)
            atexit.register(child.kill)

    before_compiling[:] = [start_child] if core_count() > 1 and sys.platform != "win32" else []


def _compile_kernels(command: str) -> None:
    """Compile this command's kernels, by running parts of the codec on four 16x16 frames of noise.

    The values and the results mean nothing. What matters is that the arguments have the types, dtypes and
    layouts of a real run, since Numba compiles a kernel for each combination of those.
    """
    import numpy as np

    from ..base.clip import BT709, ClipFormat, Colour, Region
    from ..base.workers import Workers
    from ..codec.format import block_syntax, colour, deblocking, patches, residual_blocks, terms
    from ..codec.format.terms import PlaneTerms, TileTerms

    box = Region(0, 0, 16, 16)
    clip = ClipFormat(width=16, height=16, gray=False, tick=Fraction(1))
    frames = np.random.default_rng(0).integers(0, 256, (4, 16, 16), np.uint8)
    # A plane with one tile, which has one low-rank term.
    tile = TileTerms.zeros(1, box, len(frames))
    tile.picture_levels[:] = 2
    tile.temporal_levels[:] = 2
    plane_terms = PlaneTerms([], {box: tile}, {})
    workers = Workers(1)

    def fit_tiles() -> None:
        from ..codec.encode.low_rank.residual import BackgroundResidual
        from ..codec.encode.low_rank.tiles import TileFitter

        residual = BackgroundResidual(frames, frames[0], box)
        fitter = TileFitter(residual, box, 1.0, np.full((1, 4), 0.5, np.float32))
        fitter.quantise(np.full((1, 256), 1 / 16, np.float32), np.ones((1, 4), np.float32), [0])

    def rotate_terms() -> None:
        from ..codec.encode.low_rank.rotation import rotate_for_sparsity
        from ..codec.format.terms import tile_bases

        pictures = np.eye(2, 256, dtype=np.float32)
        temporal_factors = np.eye(2, 4, dtype=np.float32)
        rotate_for_sparsity(pictures, temporal_factors, temporal_factors[:1], tile_bases(box, 4), 1)

    def measure_errors() -> None:
        from ..codec.encode.measure import ErrorMap

        ErrorMap.blank([frames], Colour()).update([frames], [frames])

    def decode_terms() -> None:
        terms.add_plane_terms(plane_terms, box, 1.0, len(frames), range(len(frames)), frames)

    def write_terms() -> None:
        block_syntax.write_block([plane_terms], [box], len(frames))

    def code_residuals() -> None:
        blocks = residual_blocks.ResidualBlocks(np.zeros((1, 3), np.int64), tile.picture_levels)
        packed = residual_blocks.pack_residual_blocks([blocks])
        residual_blocks.apply_residual_blocks(packed, [frames], range(4), 4)

    def deblock_and_convert() -> None:
        deblocking.deblock(frames, False, box, (1, 1), workers)
        colour.to_pixels([frames[0], frames[1, :8, :8], frames[2, :8, :8]], Colour(BT709))

    def pack_objects() -> None:
        patches.pack_patches([patches.Patch(box, frames > 0, frames[:, 0, 0] > 0, (4, 0), [b"0"])])

    def verify_frame() -> None:
        from ..archive.verify.frame_error import measure_frame_errors
        from ..codec.container.header import Header, HeaderMetadata, InputInfo

        planes = [frames[0], frames[1, :8, :8]]
        header = Header(clip, InputInfo(), metadata=HeaderMetadata(is_coarse=True))
        measure_frame_errors(planes, planes, Colour(), header)

    def reconstruct_coarse_scene() -> None:
        from ..codec.container.chunk import DeblockThresholds
        from ..codec.decode.scene_layer import CoarseScene, LowRankLayer
        from ..codec.encode.coarse.measure import PackedCellMeter
        from ..codec.encode.coarse.reconstruction import CoarseReconstruction

        planes = [frames, frames[:, :8, :8].copy()]
        quarter_planes = [plane[:, ::4, ::4].copy() for plane in planes]
        stills = [plane[0] for plane in planes]
        quarter_stills = [plane[0] for plane in quarter_planes]
        cell_positions = np.zeros((1, 3), np.int64)

        scene = CoarseScene(LowRankLayer({}, (1, 1), 4, quarter_stills), stills, quarter_stills, clip)
        reconstruction = CoarseReconstruction(planes, scene, DeblockThresholds(), quarter_planes, workers)
        cells = reconstruction.scene_cells(0, cell_positions, workers)
        PackedCellMeter(stills[0], np.ones((4, 2)), 0, Colour(), 1).measure(cells, cells, cell_positions)

    steps_by_command = {
        "archive": (
            write_terms,
            pack_objects,
            verify_frame,
            reconstruct_coarse_scene,
            decode_terms,
            code_residuals,
            rotate_terms,
            fit_tiles,
        ),
        "compress": (
            write_terms,
            pack_objects,
            decode_terms,
            measure_errors,
            code_residuals,
            rotate_terms,
            fit_tiles,
        ),
        "compare": (fit_tiles, measure_errors, decode_terms, write_terms),
        "decode": (decode_terms, deblock_and_convert, code_residuals),
    }
    for step in steps_by_command[command]:
        step()


if __name__ == "__main__":
    _compile_kernels(sys.argv[1])
