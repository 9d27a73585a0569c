"""What a run of frames holds, and the quality that the encoder measured on them decoded."""

from typing import NamedTuple

CELL_ERROR_UNIT = 256
"""A cell's mean squared error is stored times this, rounded up."""


class ErrorStats(NamedTuple):
    """Errors are of luma, apart from the worst cell's, which may be of chroma. Format 1 has the first four.

    In a chunk, frames count from its first. ``cell`` counts in raster order.
    """

    squared_error: int = 0
    worst_frame: int = 0
    worst_squared_error: int = 0
    max_error: int = 0
    worst_cell_error: int = 0
    worst_cell_frame: int = 0
    worst_cell_index: int = 0
    object_squared_error: int = 0
    object_samples: int = 0

    def combined_with(self, later: "ErrorStats", offset: int) -> "ErrorStats":
        """``offset`` is added to the frames of ``later``."""
        later = later._replace(
            worst_frame=later.worst_frame + offset, worst_cell_frame=later.worst_cell_frame + offset
        )
        frame = later if later.worst_squared_error > self.worst_squared_error else self
        cell = later if later.worst_cell_error > self.worst_cell_error else self
        return ErrorStats(
            self.squared_error + later.squared_error,
            frame.worst_frame,
            frame.worst_squared_error,
            max(self.max_error, later.max_error),
            cell.worst_cell_error,
            cell.worst_cell_frame,
            cell.worst_cell_index,
            self.object_squared_error + later.object_squared_error,
            self.object_samples + later.object_samples,
        )


class LayerSizes(NamedTuple):
    """The bytes of each layer, and the luma samples that H.264 holds. Format 1 has the first four."""

    low_rank_bytes: int = 0
    motion_bytes: int = 0
    correction_bytes: int = 0
    motion_samples: int = 0
    residual_bytes: int = 0
    sound_bytes: int = 0
    subtitle_bytes: int = 0
    camera_bytes: int = 0
    camera_frames: int = 0

    def combined_with(self, later: "LayerSizes") -> "LayerSizes":
        return LayerSizes(*(a + b for a, b in zip(self, later, strict=True)))


class Totals(NamedTuple):
    """``end`` is the last frame's time plus its duration, in ticks."""

    frames: int = 0
    end_time: int = 0
    quality: ErrorStats = ErrorStats()
    layer_sizes: LayerSizes = LayerSizes()

    def combined_with(self, later: "Totals", first: int) -> "Totals":
        """With a chunk that starts at frame ``first``."""
        quality = self.quality.combined_with(later.quality, first)
        return Totals(
            self.frames + later.frames,
            later.end_time,
            quality,
            self.layer_sizes.combined_with(later.layer_sizes),
        )
