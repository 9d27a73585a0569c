"""One pass over a clip: read it, choose its backgrounds, have its chunks encoded, and write them."""

from collections import deque
from collections.abc import Iterator

from ..base.clip import Packet
from ..base.errors import blaming
from ..base.progress import Progress
from ..base.workers import Workers
from ..codec.container.activity import pack_activity
from ..codec.container.header import About, Header, Origin
from ..codec.container.tracks import pack_packets, pack_tags
from ..codec.container.writer import Writer
from ..codec.encode.aims import Settings
from ..codec.encode.backgrounds import Backgrounds
from ..codec.encode.chunking import Footage, chunk_length, gather
from ..codec.encode.task import Task
from ..media.joined import Joined, joint_checksum
from ..scene.lookout import Lookout
from ..scene.watcher import FOR_BOXES
from ..tensor.threads import one_blas_thread
from .executors import Executor
from .provenance import write_origins
from .request import Request

_WORKING_FRAMES = 8
"""The memory that a chunk needs beside its own frames, counted in frames."""


class Passes:
    """``names`` are what the file is to call its inputs, if it is to name them."""

    def __init__(
        self, source: Joined, names: list[str], request: Request, executor: Executor, progress: Progress
    ) -> None:
        self.source, self.names, self.executor, self.progress = source, names, executor, progress
        self.length = chunk_length(source.format, request.chunk_frames)
        self.request = request
        self._activity: bytes | None = None
        contents = []
        for part in source.parts:
            with blaming(part.name):
                contents.append(part.content)
        origin = Origin(
            *source.region[:2],
            source.parts[0].selection.start,
            sum(one.bytes for one in contents),
            joint_checksum([one.check for one in contents]),
            request.checksum,
        )
        promised = (None, None) if request.size else request.settings()[:2]
        about = About(source.recorded, promised[0], promised[1], pack_tags(source.title, source.tracks))
        self.header = Header(source.format, origin, about=about)

    def write(self, writer: Writer, settings: Settings, label: str = "Compressing") -> int:
        """Add the chunks that the writer lacks, and the index. Returns the file's size.

        The chunks that it has are read and looked at all the same, as later backgrounds depend on them.
        """
        clip, done = self.source.format, writer.totals.frames
        packets, waiting = list[Packet](), deque[tuple[bytes, bytes, bytes]]()
        lookout = Lookout(clip, FOR_BOXES)

        def tasks(workers: Workers) -> Iterator[Task]:
            backgrounds = Backgrounds(settings, clip.colour)
            for footage in gather(self.source.read(packets.append), clip, self.length):
                stills, background = backgrounds.next(footage.planes, footage.is_last, workers)
                sound, subtitles = self._packed(packets, footage)
                # The encoder works in the frames themselves, so the lookout's copies are made first.
                timings = footage.timing.tolist() if self._activity is None else []
                smalls = [lookout.small([plane[t] for plane in footage.planes]) for t in range(len(timings))]
                if footage.first >= done:
                    waiting.append((background.packed if background else b"", sound, subtitles))
                    yield Task(footage, stills, background, clip, settings)
                del footage
                for small, timing in zip(smalls, timings, strict=True):
                    deque(lookout.add_small(small, *timing), 0)
            self._activity = self._activity or pack_activity(lookout.activity())

        samples = (self.length + _WORKING_FRAMES) * clip.width * clip.height
        self.progress(label, done, self.source.count_hint)
        with one_blas_thread(), Workers(self.executor.jobs) as workers:
            for chunk in self.executor.encode(tasks(workers), samples):
                background, sound, subtitles = waiting.popleft()
                writer.add(chunk._replace(sound=sound, subtitles=subtitles), background)
                self.progress(label, chunk.first + chunk.frames, self.source.count_hint)
        origins = write_origins(writer, self.source, self.names, self.request)
        return writer.finish(self._activity or b"", origins.pack())

    def _packed(self, packets: list[Packet], footage: Footage) -> tuple[bytes, bytes]:
        """Take from ``packets`` the sound and the subtitles that start before this chunk ends."""
        tracks, end = self.source.tracks, int(footage.timing[-1].sum()) * self.source.format.tick
        own, later, waiting = list[Packet](), list[Packet](), set[int]()
        for packet in packets:  # Each track keeps its order, in which the joins of segments show.
            if not footage.is_last and packet.time * tracks[packet.track].tick >= end:
                waiting.add(packet.track)
            (later if packet.track in waiting else own).append(packet)
        packets[:] = later
        sound, subtitles = (
            pack_packets([one for one in own if tracks[one.track].is_sound == kind]) for kind in (True, False)
        )
        return sound, subtitles
