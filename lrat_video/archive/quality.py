"""The quality that a run's flags ask for, to which recordings stored by earlier runs are held too."""

from typing import NamedTuple

from ..base.losses import LossKind, Shortfall
from ..jobs.request import CompressRequest

# A header stores its promises rounded down to this many dB.
_PROMISE_STEP = 0.01


class StoredQuality(NamedTuple):
    """How well a segment that we coded keeps its original. The camera's own packets need no such record.

    Attributes:
        psnr: What its file promises, in dB, or 0.
        worst_cell: In dB, as measured against the original.
        max_error: The largest error of any luma sample in its chunks.
    """

    psnr: float
    worst_cell_psnr: float
    max_error: int
    is_coarse: bool
    has_exact_events: bool


class QualityRequirements(NamedTuple):
    """What a stored recording must reach to be listed, beyond the promises of its own file.

    The defaults ask for nothing, which is what a run without any flag for quality does.
    """

    psnr: float | None = None
    floor: float | None = None
    max_error: int | None = None
    is_full_scene: bool = False
    exact_events: bool = False

    @classmethod
    def from_request(cls, request: CompressRequest) -> "QualityRequirements":
        """Return all that this request would promise. A size promises neither a PSNR nor a floor."""
        settings = request.encoder_settings()
        return cls(
            psnr=None if request.size else settings.psnr,
            floor=None if request.size else settings.floor,
            max_error=request.max_error,
            is_full_scene=request.scene == "full",
            exact_events=request.exact_events,
        )

    def unmet_by(self, stored: StoredQuality) -> list[Shortfall]:
        """Return a shortfall for the first demand that a stored segment misses, if it misses any."""
        if self.is_full_scene and stored.is_coarse:
            text = "It is stored with a coarse scene, and this run asks for a full one"
        elif self.exact_events and not stored.has_exact_events:
            text = "It was stored without --exact-events"
        elif self.max_error is not None and stored.max_error > self.max_error:
            text = f"It is stored with errors of up to {stored.max_error}, which is over --max-error"
        elif self.psnr and stored.psnr < self.psnr - _PROMISE_STEP:
            text = f"It was stored for less than the {self.psnr:g} dB that this run asks for"
        elif self.floor and stored.worst_cell_psnr < self.floor - _PROMISE_STEP:
            text = f"It has a cell at {stored.worst_cell_psnr:.1f} dB, and this run's floor is {self.floor:g}"
        else:
            return []
        return [Shortfall(f"{text}; archive it to another folder to keep it so.", LossKind.DETAIL)]
