"""Give up coding a chunk as soon as the camera's own packets are seen to be far smaller."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ...base.camera import NalUnits
from ...base.errors import DamagedFileError
from ..container.chunk import Chunk
from ..decode.camera import CameraDecoder
from ..format.camera import pack_runs
from ..format.checksum import sample_hash
from .offers import StandalonePassthrough
from .task import ChunkTask

_FIRST, _FEWEST, _LEAST_SHARE = 2, 24, 0.1
"""The first pictures cost more than the rest. So many more, with this share of the marks, are a sample."""
_MARGIN = 1.2
"""Times the camera's bytes, which the sample must foretell. A closer race is run to its end."""


class EarlyExitError(Exception):
    """It never leaves the encoder."""


class EarlyExitCheck:
    """Follows one patch's bytes as x264 gives them."""

    def __init__(self, rival: StandalonePassthrough | None, marks: np.ndarray) -> None:
        self._most = _MARGIN * rival.size_bytes if rival else np.inf
        self._cells = np.cumsum(marks.sum(axis=(1, 2)))

    def check(self, sizes: list[int], times: list[int]) -> None:
        """``sizes`` are those of the packets so far, and ``times`` the frames of the pictures given."""
        if len(sizes) < _FIRST + _FEWEST:
            return
        share = (self._cells[times[len(sizes) - 1]] - self._cells[times[_FIRST - 1]]) / self._cells[-1]
        if share >= _LEAST_SHARE and sum(sizes[_FIRST:]) > share * self._most:
            raise EarlyExitError


def verified_passthrough_chunk(task: ChunkTask, rival: StandalonePassthrough) -> Chunk | None:
    """The camera's chunk, if a fresh decoder gives the very frames from it."""
    footage, wanted = task.chunk_frames, rival.sample_hash
    with suppress(DamagedFileError):
        decoder = CameraDecoder(task.clip, 1, is_trial=True)
        planes = decoder.decode(0, rival.runs, range(len(footage.timing)), _Alone())
        if sample_hash(planes) == wanted:
            return Chunk.from_camera_runs(footage.first_frame, footage.timing, pack_runs(rival.runs), wanted)
    return None


class _Alone:
    """A chunk with no neighbours."""

    def before(self, count: int) -> Iterable[NalUnits]:
        return ()

    def after(self) -> Iterable[NalUnits]:
        return ()
