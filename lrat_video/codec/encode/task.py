"""The input of ``encoder.encode_chunk`` for a full scene: everything that decides the bytes of one chunk.

Tasks are made in the clip's order, by ``backgrounds.BackgroundSelector``. Each is complete in itself, so they
can then be encoded in any order, on any thread or machine. The same holds for the tasks of a *coarse* scene,
whose change is coded at quarter size, which are in ``coarse/planner.py``.

A *still* is a picture of the scene without its moving objects. A *background* is a still that is stored
in the file, for several chunks to share. A *cell* is 16x16 pixels of one frame. Lists of arrays have one for
each plane: Y, then U and V if any.
"""

from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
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


class ChunkTask(NamedTuple):
    """One chunk's frames, with all else that is needed to encode them.

    Attributes:
        stills: The chunk's own still, as (H, W) uint8 planes. It is not stored. Where something hid the scene
            for much of the chunk, its cells may come from an earlier still.
        background: The stored background that the chunk is coded as a difference from, if there is one.
        passthrough: The camera's own packets for these frames, if the encoder may return them in place of
            its own coding. The compression pipeline fills this in.
    """

    chunk_frames: ChunkFrames
    stills: list[np.ndarray]
    background: SharedBackground | None
    clip: ClipFormat
    settings: EncoderSettings
    passthrough: StandalonePassthrough | None = None

    @property
    def planes(self) -> list[np.ndarray]:
        """The frames to encode, as (T, H, W) uint8 planes."""
        return self.chunk_frames.planes

    @property
    def base_planes(self) -> list[np.ndarray]:
        """The picture that the low-rank terms are added to: the background, or else mid-grey."""
        return self.background.planes if self.background else list(map(flat_base, self.planes))
