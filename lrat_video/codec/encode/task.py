"""Everything that decides one chunk's bytes."""

from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from ..container.background import Packed, Reference
from .aims import Settings
from .chunking import Footage
from .residual import flat_base


class SharedBackground(NamedTuple):
    """``lineage`` ends with it, after any that it is a change from."""

    lineage: list[Packed]
    planes: list[np.ndarray]

    @property
    def reference(self) -> Reference:
        return self.lineage[-1].reference


class Task(NamedTuple):
    """``stills`` is each plane's still picture."""

    footage: Footage
    stills: list[np.ndarray]
    background: SharedBackground | None
    clip: ClipFormat
    settings: Settings

    @property
    def planes(self) -> list[np.ndarray]:
        return self.footage.planes

    @property
    def bases(self) -> list[np.ndarray]:
        return self.background.planes if self.background else list(map(flat_base, self.planes))
