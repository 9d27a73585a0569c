"""The input of ``encoder.encode_chunk``: everything that decides the bytes of one chunk of frames.

Tasks are made in the clip's order, by ``backgrounds.BackgroundSelector`` for a full scene and by
``coarse.analysis.CoarseAnalyser`` for a *coarse* one, whose change is coded at quarter size. Each is complete
in itself, so they can then be encoded in any order, on any thread or machine.

A *still* is a picture of the scene without its moving objects. A *background* is a still that is stored
in the file, for several chunks to share. A *cell* is 16x16 pixels of one frame. Lists of arrays have one for
each plane: Y, then U and V if any.
"""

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
    """A stored background, both as bytes and decoded.

    Attributes:
        background_chain: All that is needed to decode it, oldest first and itself last. Only a coarse scene
            codes a background as a change to the one before, so a full scene's chain has one entry.
        planes: What it decodes to, as (H, W) uint8.
    """

    background_chain: list[PackedBackground]
    planes: list[np.ndarray]

    @property
    def reference(self) -> BackgroundRef:
        """What a chunk stores to name this background."""
        return self.background_chain[-1].reference


class CoarseAnalysis(NamedTuple):
    """What ``CoarseAnalyser`` found in a chunk whose scene is to be coded at quarter size.

    Attributes:
        quarter_planes: The frames at a quarter of their width and height.
        lights: For each plane, (T, 2): the gain and offset that fit the still to each frame.
        unusual: The cells that change more than they usually do, and so must be coded at full size, with
            the measurements that showed it.
        noise_rms: The noise in a typical part of the picture, in luma levels.
    """

    quarter_planes: list[np.ndarray]
    lights: list[np.ndarray]
    unusual: ChangeMarks
    noise_rms: float


class ChunkTask(NamedTuple):
    """One chunk's frames, with all else that is needed to encode them.

    Attributes:
        stills: The chunk's own still, as (H, W) uint8 planes. It is not stored. Where something hid the scene
            for much of the chunk, its cells may come from an earlier still.
        background: The stored background that the chunk is coded as a difference from. A coarse chunk
            always has one, and a full one may have none.
        coarse_analysis: Set if the scene is to be coarse.
        passthrough: The camera's own packets for these frames, if the encoder may return them in place of
            its own coding. The compression pipeline fills this in.
    """

    chunk_frames: ChunkFrames
    stills: list[np.ndarray]
    background: SharedBackground | None
    clip: ClipFormat
    settings: EncoderSettings
    coarse_analysis: CoarseAnalysis | None = None
    passthrough: StandalonePassthrough | None = None

    @property
    def planes(self) -> list[np.ndarray]:
        """The frames to encode, as (T, H, W) uint8 planes. The coarse encoder empties this list."""
        return self.chunk_frames.planes

    @property
    def base_planes(self) -> list[np.ndarray]:
        """The picture that the low-rank terms are added to: the background, or else mid-grey."""
        return self.background.planes if self.background else list(map(flat_base, self.planes))
