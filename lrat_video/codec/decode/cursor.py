"""Runs of a file's frames, one after another, without decoding a chunk again for each."""

import bisect
from collections.abc import Iterator

from ...base.clip import Frame, Region
from .player import Player


class FrameCursor:
    """Whole chunks are decoded, so each is checked against its hash. The player must not salvage."""

    def __init__(self, player: Player, as_planes: bool = True) -> None:
        self.player, self._as_planes = player, as_planes
        self._frames: Iterator[Frame] | None = None
        self._at = 0
        self._ends = {entry.span.stop for entry in player.container.entries}
        """A chunk's last frame is copied, so that whoever still has it does not keep the whole chunk."""

    def frames(self, span: range) -> Iterator[Frame]:
        container, clip = self.player.container, self.player.clip
        entry = container.entries[
            bisect.bisect_right(container.entries, span.start, key=lambda one: one.first_frame) - 1
        ]
        if self._frames is None or not entry.first_frame <= self._at <= span.start:
            whole, self._at = Region(0, 0, clip.width, clip.height), entry.first_frame
            self._frames = self.player.frames(
                range(entry.first_frame, container.frame_count), whole, self._as_planes
            )
        while self._at < span.stop:
            frames, self._frames = self._frames, None  # After an error, it starts again.
            frame = next(frames)
            self._frames, self._at = frames, self._at + 1
            if self._at > span.start:
                yield frame.with_copied_planes() if self._at in self._ends else frame
            del frame
