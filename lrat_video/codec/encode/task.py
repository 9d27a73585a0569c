"""Everything that decides one chunk's bytes."""

from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from ...scene.change.marking import ChangeMarks
from ..container.background import BackgroundRef, PackedBackground
from .chunking import ChunkFrames
from .low_rank.residual import flat_base
from .passthrough.candidates import StandalonePassthrough
from .targets import EncoderSettings


class SharedBackground(NamedTuple):
    """``lineage`` ends with it, after any that it is a change from."""

    lineage: list[PackedBackground]
    planes: list[np.ndarray]

    @property
    def reference(self) -> BackgroundRef:
        return self.lineage[-1].reference


class CoarseAnalysis(NamedTuple):
    """What was found of a chunk whose scene is to be coarse.

    Attributes:
        smalls, lights: For each plane, the frames at quarter size, and their gains and offsets on the still.
        noise: The rms of a typical part of the picture.
    """

    quarter_planes: list[np.ndarray]
    lights: list[np.ndarray]
    unusual: ChangeMarks
    noise_rms: float


class ChunkTask(NamedTuple):
    """``stills`` is each plane's still picture."""

    chunk_frames: ChunkFrames
    stills: list[np.ndarray]
    background: SharedBackground | None
    clip: ClipFormat
    settings: EncoderSettings
    coarse_analysis: CoarseAnalysis | None = None
    passthrough: StandalonePassthrough | None = None

    @property
    def planes(self) -> list[np.ndarray]:
        return self.chunk_frames.planes

    @property
    def base_planes(self) -> list[np.ndarray]:
        return self.background.planes if self.background else list(map(flat_base, self.planes))
