"""The times of a video's frames."""

import av


class Clock:
    """Rising times from 0, whether the file's own are missing, repeat or jump back."""

    def __init__(self, usual: int) -> None:
        self.usual = usual
        self.offset: int | None = None
        self.time, self.duration = -usual, usual

    def stamp(self, frame: av.VideoFrame | None) -> tuple[int, int]:
        given = None if frame is None else frame.best_effort_timestamp
        expected, before = self.time + self.duration, self.time
        if given is not None and (self.offset is None or given + self.offset <= self.time):
            self.offset = expected - given
        self.time = expected if given is None or self.offset is None else given + self.offset
        # Some formats give every frame one tick, however far apart they are.
        is_believable = frame is not None and frame.duration > (min(self.usual, self.time - before) > 4)
        self.duration = frame.duration if frame is not None and is_believable else self.usual
        return self.time, self.duration
