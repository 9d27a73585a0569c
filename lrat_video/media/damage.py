"""Notes on where a video is damaged."""

from pathlib import Path

from ..base.losses import Loss
from .reader import Note


class Damage:
    """Says where the first few faults are, and how many more there were."""

    SHOWN = 3

    def __init__(self, path: Path, note: Note) -> None:
        self.path, self.note = path, note
        self.frames, self.seconds, self.skipped = 0, 0.0, 0.0
        self.places, self.last = 0, -10

    def began(self, times: list[int | None], first: int | None, tick: float) -> None:
        """``times`` are those of the packets that went in before the first picture came out."""
        if first is not None and (lost := [time for time in times if time is not None and time < first]):
            self.skipped = (first - min(lost)) * tick
            self.note(
                f"The start of {self.path} is missing: its first {len(lost)} frames ({self.skipped:.1f} s) "
                "need a keyframe that is not in the file, and cannot be decoded.",
                Loss.DAMAGE,
            )

    def found(self) -> None:
        if self.frames > self.last + 3:
            self.places += 1
            if self.places <= self.SHOWN:
                self.note(
                    f"{self.path} is damaged near frame {self.frames} ({self.seconds:.1f} s); "
                    "frames there may be missing or marred.",
                    Loss.DAMAGE,
                )
        self.last = self.frames

    def summarise(self) -> None:
        if self.places > self.SHOWN:
            self.note(
                f"{self.path} is damaged in {self.places} places, the last near frame {self.last}.",
                Loss.DAMAGE,
            )
