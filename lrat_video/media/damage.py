"""Notes on where a video is damaged."""

from pathlib import Path

from ..base.losses import LossKind
from .reader import NoteCallback


class DamageReporter:
    """Says where the first few faults are, and how many more there were."""

    MAX_PLACES_REPORTED = 3

    def __init__(self, path: Path, note: NoteCallback) -> None:
        self.path, self.note = path, note
        self.frames, self.seconds, self.skipped_seconds = 0, 0.0, 0.0
        self.place_count, self.last_damaged_frame = 0, -10

    def report_missing_start(self, times: list[int | None], first: int | None, tick: float) -> None:
        """``times`` are those of the packets that went in before the first picture came out."""
        if first is not None and (lost := [time for time in times if time is not None and time < first]):
            self.skipped_seconds = (first - min(lost)) * tick
            self.note(
                f"The start of {self.path} is missing: its first {len(lost)} frames ({self.skipped_seconds:.1f} s) "
                "need a keyframe that is not in the file, and cannot be decoded.",
                LossKind.DAMAGE,
            )

    def report_damage(self) -> None:
        if self.frames > self.last_damaged_frame + 3:
            self.place_count += 1
            if self.place_count <= self.MAX_PLACES_REPORTED:
                self.note(
                    f"{self.path} is damaged near frame {self.frames} ({self.seconds:.1f} s); "
                    "frames there may be missing or marred.",
                    LossKind.DAMAGE,
                )
        self.last_damaged_frame = self.frames

    def summarise(self) -> None:
        if self.place_count > self.MAX_PLACES_REPORTED:
            self.note(
                f"{self.path} is damaged in {self.place_count} places, the last near frame {self.last_damaged_frame}.",
                LossKind.DAMAGE,
            )
