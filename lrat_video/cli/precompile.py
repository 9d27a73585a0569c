"""Shorten a first run by compiling Numba kernels on a second core.

Numba compiles one kernel at a time in each process. So when ``archive``, ``compress``, ``decompress`` or
``compare`` meets its first kernel that is not cached, it runs this module as a child process. The child
calls, on tiny data, kernels that the command will need later on. They reach the command through the kernel
cache on disk. The command never waits for the child, and itself compiles any kernel that is not cached yet.
"""

import atexit
import subprocess
import sys
from contextlib import suppress


def enable_background_compilation(command: str) -> None:
    """Have the child process started if this process turns out to need kernels that are not cached.

    ``command`` chooses the kernels. It is "archive", "compress", "compare", or "decode" for ``decompress``.
    No child is started on Windows, or on a single core. ``base/jit.py`` runs the callbacks in its list
    ``before_compiling`` at most once, and not at all if the kernel cache cannot be used.
    """
    from ..base.jit import before_compiling
    from ..base.workers import core_count

    def start_child() -> None:
        with suppress(OSError):
            # -P keeps the working folder off the child's import path.
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, command],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            # Exit handlers run in reverse order: the child is killed, and then waited for.
            atexit.register(child.wait)
            atexit.register(child.kill)

    # The list belongs to ``base/jit.py``, so it is changed in place.
    before_compiling[:] = [start_child] if core_count() > 1 and sys.platform != "win32" else []


def _compile_kernels(command: str) -> None:
    """Compile this command's kernels, by running parts of the codec on four 16x16 frames of noise.

    The values and the results mean nothing. What matters is that the arguments have the types, dtypes and
    layouts of a real run, since Numba compiles a kernel for each combination of those.
    """
    import numpy as np

    from ..base.clip import BT709, Colour, Region
    from ..base.workers import Workers
    from ..codec.format import block_syntax, colour, deblocking, patches, residual_blocks, terms
    from ..codec.format.terms import BlockTerms, TileTerms

    box = Region(0, 0, 16, 16)
    frames = np.random.default_rng(0).integers(0, 256, (4, 16, 16), np.uint8)
    # A plane with one tile, a rectangle that is coded by itself. The tile has one low-rank term, which is a
    # picture times a temporal factor.
    tile = TileTerms.zeros(count=1, box=box, frames=len(frames))
    tile.picture_levels[:] = 2
    tile.temporal_levels[:] = 2
    block_terms = BlockTerms(shared=[], tiles={box: tile}, fineness={})
    workers = Workers(1)

    def fit_tiles() -> None:
        from ..codec.encode.effort import SWEEP_KEEP_BASES
        from ..codec.encode.low_rank.residual import BackgroundResidual
        from ..codec.encode.low_rank.tiles import TileFitter

        residual = BackgroundResidual(frames, frames[0], box)
        fitter = TileFitter(residual, box, step=1.0, shared_factors=np.full((1, 4), 0.5, np.float32))
        pictures = np.full((1, 256), 1 / 16, np.float32)
        fitter.quantise(pictures, factors=np.ones((1, 4), np.float32), sweeps=[SWEEP_KEEP_BASES])

    def rotate_terms() -> None:
        from ..codec.encode.low_rank.rotation import rotate_for_sparsity
        from ..codec.format.terms import tile_bases

        pictures = np.eye(2, 256, dtype=np.float32)
        temporal_factors = np.eye(2, 4, dtype=np.float32)
        bases = tile_bases(box, len(frames))
        rotate_for_sparsity(pictures, temporal_factors, temporal_factors[:1], bases, passes=1)

    def measure_errors() -> None:
        from ..codec.encode.measure import ErrorMap

        ErrorMap.blank([frames], Colour()).update([frames], [frames])

    def decode_terms() -> None:
        terms.add_block_terms(
            block_terms, box, step=1.0, frames=len(frames), span=range(len(frames)), pixels=frames
        )

    def write_terms() -> None:
        block_syntax.write_block([block_terms], [box], len(frames))

    def code_residuals() -> None:
        blocks = residual_blocks.ResidualBlocks(np.zeros((1, 3), np.int64), tile.picture_levels)
        packed = residual_blocks.pack_residual_blocks([blocks])
        residual_blocks.apply_residual_blocks(packed, [frames], span=range(len(frames)), frames=len(frames))

    def deblock_and_convert() -> None:
        deblocking.deblock(frames, is_chroma=False, area=box, thresholds=(1, 1), workers=workers)
        colour.to_pixels([frames[0], frames[1, :8, :8], frames[2, :8, :8]], Colour(BT709))

    def pack_objects() -> None:
        patch = patches.Patch(
            cell_box=box,
            marks=frames > 0,
            has_new_picture=frames[:, 0, 0] > 0,
            primer_bits=patches.SliceFieldBits(frame_num=4, pic_order_cnt_lsb=0),
            units=[b"0"],
        )
        patches.pack_patches([patch])

    def verify_frame() -> None:
        from ..archive.verify.frame_error import measure_frame_errors

        planes = [frames[0], frames[1, :8, :8]]
        measure_frame_errors(planes, planes, Colour(), Colour(), is_coarse=True)

    def draw_coarse_scene() -> None:
        from ..codec.format.upsampling import upsample_onto_still

        quarter_still = frames[0, ::4, ::4].copy()
        upsample_onto_still(quarter_still, quarter_still, frames[0], box, out=frames[1])

    # The order affects only how much time is saved. A step helps if it ends before the command needs it.
    steps_by_command = {
        "archive": (
            write_terms,
            pack_objects,
            verify_frame,
            draw_coarse_scene,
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
