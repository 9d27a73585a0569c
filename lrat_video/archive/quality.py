"""Check that each stored recording has the quality that a run's flags ask for, whichever run stored it.

Comparing a stored recording with its *original*, the recorder's file, gives its ``StoredQuality``
(``verify/comparison.py``), which is cached. At the end of a run of ``archive``, ``rules.apply_requirements``
checks that against the run's ``QualityRequirements``. What is not met becomes a *shortfall*, so that the
original is not listed as safe to delete, unless ``--drop detail`` accepts it. A recording that is stored as
the camera's own packets has no ``StoredQuality``, and so always passes.

``api.py`` calls ``from_request`` only if the run has ``--psnr``, ``--floor`` or ``--exact-events``, or has a
full scene, which ``--max-error`` and ``--motion off`` bring about too. Any other run requires nothing here.

A *cell* is a block of 16x16 pixels. A *coarse* scene, the default of ``archive``, stores moving objects in
detail, but not noise or stirring leaves. A *full* scene stores the whole picture at the same quality.
"""

from typing import NamedTuple

from ..base.losses import LossKind, Shortfall
from ..jobs.request import CompressRequest

# A header stores the PSNR and the floor that it promises rounded down to a multiple of this many dB.
_PROMISE_STEP_DB = 0.01


class StoredQuality(NamedTuple):
    """How close a stored recording is to its original.

    One that is stored as the camera's own packets loses nothing, and so has no such record. The catalogue
    stores these fields as a JSON list, so their order matters.

    Attributes:
        psnr: The target that its .lrat file was made for, in dB, or 0 if it states none. It is no
            measurement, and only a full scene promises it as the mean over the file.
        worst_cell_psnr: The PSNR of its worst cell, in dB, as measured against the original. For a coarse
            scene, it is measured on the means of 4x4 pixels. If it was made of this very original, frames
            that are damaged in the original are not measured.
        max_error: The largest error of any luma sample in its chunks, in levels, as the encoder measured it.
            In a coarse scene, it measures only some frames.
        is_coarse: It was stored with ``--scene coarse``.
        has_exact_events: It was stored with ``--exact-events``, which keeps the camera's own packets around
            each event.
    """

    psnr: float
    worst_cell_psnr: float
    max_error: int
    is_coarse: bool
    has_exact_events: bool


class QualityRequirements(NamedTuple):
    """What a stored recording must reach for its original to be listed as safe to delete.

    This comes on top of what its own .lrat file promises. The defaults ask for nothing.

    Attributes:
        psnr: The lowest PSNR that its file may have been made for, in dB.
        floor: The lowest PSNR that any cell may have, in dB.
        max_error: The largest error that any luma sample may have, in levels.
        is_full_scene: A coarse scene is not good enough.
        exact_events: It must have been stored with ``--exact-events``.
    """

    psnr: float | None = None
    floor: float | None = None
    max_error: int | None = None
    is_full_scene: bool = False
    exact_events: bool = False

    @classmethod
    def from_request(cls, request: CompressRequest) -> "QualityRequirements":
        """Return what this request promises of a new file.

        That includes the default PSNR and floor if the user stated none. With ``--size``, it has neither.
        """
        settings = request.encoder_settings()
        return cls(
            psnr=None if request.size else settings.psnr,
            floor=None if request.size else settings.floor,
            max_error=request.max_error,
            is_full_scene=request.scene == "full",
            exact_events=request.exact_events,
        )

    def unmet_by(self, stored: StoredQuality) -> list[Shortfall]:
        """Return a list with one shortfall, for the first requirement that is missed, or an empty list."""
        if self.is_full_scene and stored.is_coarse:
            text = "It is stored with a coarse scene, and this run asks for a full one"
        elif self.exact_events and not stored.has_exact_events:
            text = "It was stored without --exact-events"
        elif self.max_error is not None and stored.max_error > self.max_error:
            text = f"It is stored with errors of up to {stored.max_error}, which is over --max-error"
        elif self.psnr and stored.psnr < self.psnr - _PROMISE_STEP_DB:
            text = f"It was stored for less than the {self.psnr:g} dB that this run asks for"
        elif self.floor and stored.worst_cell_psnr < self.floor - _PROMISE_STEP_DB:
            text = f"It has a cell at {stored.worst_cell_psnr:.1f} dB, and this run's floor is {self.floor:g}"
        else:
            return []
        return [Shortfall(f"{text}; archive it to another folder to keep it so.", LossKind.DETAIL)]
