"""Everything that decides one chunk's bytes."""

from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from ...scene.unusual import Unusual
from ..container.background import Packed, Reference
from .aims import Settings
from .chunking import Footage
from .offers import Rival
from .residual import flat_base


class SharedBackground(NamedTuple):
    """``lineage`` ends with it, after any that it is a change from."""

    lineage: list[Packed]
    planes: list[np.ndarray]

    @property
    def reference(self) -> Reference:
        return self.lineage[-1].reference


class Quarter(NamedTuple):
    """What was found of a chunk whose scene is to be coarse.

    Attributes:
        smalls, lights: For each plane, the frames at quarter size, and their gains and offsets on the still.
        noise: The rms of a typical part of the picture.
    """

    smalls: list[np.ndarray]
    lights: list[np.ndarray]
    unusual: Unusual
    noise: float


class Task(NamedTuple):
    """``stills`` is each plane's still picture."""

    footage: Footage
    stills: list[np.ndarray]
    background: SharedBackground | None
    clip: ClipFormat
    settings: Settings
    quarter: Quarter | None = None
    rival: Rival | None = None

    @property
    def planes(self) -> list[np.ndarray]:
        return self.footage.planes

    @property
    def bases(self) -> list[np.ndarray]:
        return self.background.planes if self.background else list(map(flat_base, self.planes))
