"""Everything that decides one chunk's bytes."""

from typing import NamedTuple

import numpy as np

from ...base.clip import ClipFormat
from .aims import Settings
from .backgrounds import SharedBackground
from .chunking import Footage
from .residual import flat_base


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
