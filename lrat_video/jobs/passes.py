"""One pass over a clip: read it, choose its backgrounds, have its chunks encoded, and write them."""

from collections import deque
from collections.abc import Iterator

from ..codec.container.header import Header, Origin
from ..codec.container.writer import Writer
from ..codec.encode.aims import Settings
from ..codec.encode.backgrounds import Backgrounds
from ..codec.encode.chunking import chunk_length, gather
from ..codec.encode.task import Task
from ..media.source import Source
from ..progress import Progress
from ..tensor.threads import one_blas_thread
from ..workers import Workers
from .executors import Executor
from .request import Request

_WORKING_FRAMES = 8
"""The memory that a chunk needs beside its own frames, counted in frames."""


class Passes:
    def __init__(self, source: Source, request: Request, executor: Executor, progress: Progress) -> None:
        self.source, self.executor, self.progress = source, executor, progress
        self.length = chunk_length(source.format, request.chunk_frames)
        checks = source.checksum(), request.checksum
        origin = Origin(*source.region[:2], request.selection.start, source.input_bytes, *checks)
        self.header = Header(source.format, origin)

    def write(self, writer: Writer, settings: Settings, label: str = "Compressing") -> int:
        """Add the chunks that the writer lacks, and the index. Returns the file's size.

        The chunks that it has are read and looked at all the same, as later backgrounds depend on them.
        """
        clip, done, waiting = self.source.format, writer.totals.frames, deque[bytes]()

        def tasks(workers: Workers) -> Iterator[Task]:
            backgrounds = Backgrounds(settings, clip.colour)
            for footage in gather(self.source, clip, self.length):
                stills, background = backgrounds.next(footage.planes, footage.is_last, workers)
                if footage.first >= done:
                    waiting.append(background.packed if background else b"")
                    yield Task(footage, stills, background, clip, settings)
                del footage

        samples = (self.length + _WORKING_FRAMES) * clip.width * clip.height
        self.progress(label, done, self.source.count_hint)
        with one_blas_thread(), Workers(self.executor.jobs) as workers:
            for chunk in self.executor.encode(tasks(workers), samples):
                writer.add(chunk, waiting.popleft())
                self.progress(label, chunk.first + chunk.frames, self.source.count_hint)
        return writer.finish()
