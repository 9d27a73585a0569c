"""One pass over a clip: read it, choose its backgrounds, have its chunks encoded, and write them."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.activity import FULL, Activity
from ..base.clip import Packet, overlap
from ..base.errors import blaming
from ..base.progress import Progress
from ..base.workers import Workers, rationed
from ..base.zones import DAY, Zone
from ..codec.container.activity import pack_activity
from ..codec.container.background import Packed
from ..codec.container.chunk import Kind
from ..codec.container.header import About, Header, Origin
from ..codec.container.tracks import pack_packets, pack_tags
from ..codec.container.writer import Writer
from ..codec.encode.aims import Settings
from ..codec.encode.backgrounds import Backgrounds
from ..codec.encode.choosing import Candidate, Chooser
from ..codec.encode.chunking import Footage, chunk_length, gather
from ..codec.encode.coarse.watching import CoarseScenes
from ..codec.encode.offers import Offer, Offers
from ..codec.encode.task import Task
from ..codec.format.checksum import sample_hash
from ..media.composites import TITLE
from ..media.joined import Joined, joint_checksum
from ..scene.lookout import Lookout
from ..scene.watcher import FOR_BOXES
from ..tensor.threads import one_blas_thread
from .exact_events import watch
from .executors import Executor
from .provenance import write_origins
from .request import Request

_WORKING_FRAMES = 8
"""The memory that a chunk needs beside its own frames, counted in frames."""
_LONGEST_PART = 400 * DAY
"""The changes of the clocks are stored for so long after it starts, as for a year's time lapse."""


class _Beside(NamedTuple):
    """What stays here while a chunk is encoded."""

    lineage: Sequence[Packed]
    sound: bytes
    subtitles: bytes
    offer: Offer | None
    original_hash: int


class _Read(NamedTuple):
    """A chunk as it was read."""

    footage: Footage
    beside: _Beside


class Passes:
    """``names`` are what the file is to call its inputs, if it is to name them."""

    def __init__(
        self, source: Joined, names: list[str], request: Request, executor: Executor, progress: Progress
    ) -> None:
        self.source, self.names, self.executor, self.progress = source, names, executor, progress
        self.length = chunk_length(source.format, request.chunk_frames)
        self.request = request
        self._activity: Activity | None = None
        self._exact: list[range] = []
        contents = []
        for part in source.parts:
            with blaming(part.name):
                contents.append(part.content)
        # A part has other frames with a lead-in than without, so an unfinished file is not resumed then.
        continued = [number for number, part in enumerate(source.parts) if part.reading.link.has_pictures]
        origin = Origin(
            *source.region[:2],
            source.parts[0].selection.start,
            sum(one.bytes for one in contents),
            joint_checksum([content.check for content in contents] + continued),
            request.checksum,
        )
        psnr, floor = (None, None) if request.size else request.settings()[:2]
        tags = pack_tags(source.title, source.tracks)
        about = About(source.recorded, psnr, floor, tags, request.scene == "coarse", request.exact_events)
        if source.recorded:
            about = about._replace(camera=source.placing.camera, zone=_zone_during(source))
        self.header = Header(source.format, origin, about=about)

    def write(self, writer: Writer, settings: Settings, label: str = "Compressing") -> int:
        """Add the chunks that the writer lacks, and the index. Returns the file's size."""
        clip, waiting = self.source.format, deque[_Beside]()
        samples = (self.length + _WORKING_FRAMES) * clip.width * clip.height
        reading = rationed(self._read(settings), self.executor.most_held(samples, settings.is_coarse))
        with one_blas_thread(), Workers(self.executor.jobs) as workers, reading as (chunks, done):
            if self.request.exact_events and self._activity is None:
                self._activity, self._exact = watch(self.source, self.progress)
            self.progress(label, writer.totals.frames, self.source.count_hint)
            chooser = Chooser(writer, workers.jobs)
            tasks = self._tasks(chunks, done, settings, writer.totals.frames, waiting, workers)
            for chunk in self.executor.encode(tasks, samples, done):
                beside, span = waiting.popleft(), range(chunk.first, chunk.first + chunk.frames)
                chunk = chunk._replace(sound=beside.sound, subtitles=beside.subtitles)
                is_event = self._is_event(span)
                chooser.add(Candidate(chunk, beside.lineage, beside.offer, beside.original_hash, is_event))
                self.progress(label, span.stop, self.source.count_hint)
            chooser.finish()
        self._note_inexact_events(writer)
        origins = write_origins(writer, self.source, self.names, self.request)
        return writer.finish(self._index_of(self._searchable(), writer), origins)

    def _read(self, settings: Settings) -> Generator[_Read, None, None]:
        """This runs on a thread of its own. The encoder works in the frames, so they are hashed first."""
        packets, offers = list[Packet](), Offers()
        is_elastic = settings.motion and not self.request.chunk_frames
        cuts = [edge for span in self._exact for edge in (span.start, span.stop)]
        isolates_damage = is_elastic and (not settings.is_coarse or self.request.exact_events)
        frames = self.source.read(packets.append)
        for footage in gather(frames, self.source.format, self.length, is_elastic, cuts, isolates_damage):
            offer = offers.next(footage.coded) if settings.motion else None
            original_hash = sample_hash(footage.planes) if offer else 0
            yield _Read(footage, _Beside((), *self._packed(packets, footage), offer, original_hash))
            del footage

    def _tasks(
        self,
        chunks: Iterator[_Read],
        done: Callable[[], None],
        settings: Settings,
        written: int,
        waiting: deque[_Beside],
        workers: Workers,
    ) -> Iterator[Task]:
        """The first ``written`` frames are looked at all the same, as later chunks depend on them."""
        clip = self.source.format
        lookout = Lookout(clip, FOR_BOXES)
        scenes = CoarseScenes(settings, clip) if settings.is_coarse else Backgrounds(settings, clip)
        for footage, beside in chunks:
            is_event = self._is_event(range(footage.first, footage.first + len(footage.timing)))
            rival = beside.offer and beside.offer.as_rival(is_event, beside.original_hash)
            task = scenes.task_for(footage, workers)._replace(footage=footage._replace(coded=()), rival=rival)
            smalls, timings = [] if self._activity else _smalls_of(task, lookout), footage.timing.tolist()
            if footage.first >= written:
                waiting.append(beside._replace(lineage=task.background.lineage if task.background else ()))
                yield task
            else:
                done()
            del footage, task
            for small, timing in zip(smalls, timings, strict=False):
                deque(lookout.add_small(small, *timing), 0)
        self._activity = self._activity or lookout.activity()

    def _searchable(self) -> Activity:
        """Nobody in a synopsis was there at its time, so it has no tracks."""
        assert self._activity
        is_synopsis = all(one.title == TITLE for one in self.source.parts)
        return Activity.of(self._activity.unit, [], self._activity.clock) if is_synopsis else self._activity

    def _index_of(self, activity: Activity, writer: Writer) -> bytes:
        """With boxes for outlines, if those would make the camera's packets grow by more than is promised."""
        packed = pack_activity(activity)
        if len(packed) <= writer.room or Kind.CAMERA not in writer.kinds:
            return packed
        return pack_activity(activity._replace(shapes=np.full_like(activity.shapes, FULL)))

    def _is_event(self, span: range) -> bool:
        return any(overlap(span, one) for one in self._exact)

    def _note_inexact_events(self, writer: Writer) -> None:
        chunks = zip(writer.entries, writer.kinds, strict=True)
        if inexact := [one for one, kind in chunks if kind is not Kind.CAMERA and self._is_event(one.span)]:
            self.source.note(
                f"{sum(one.frames for one in inexact)} frames of events, from frame {inexact[0].first}, "
                "are not exact: --exact-events needs intact H.264 or HEVC, from a keyframe on."
            )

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


def _zone_during(source: Joined) -> Zone:
    """The header is written first, when only the starts of the parts are known."""
    starts = [part.recorded.seconds for part in source.parts if part.recorded]
    return source.placing.zone.between(min(starts) - 2 * DAY, max(starts) + _LONGEST_PART)


def _smalls_of(task: Task, lookout: Lookout) -> list[np.ndarray]:
    if task.quarter:
        seconds = task.footage.timing[:, 1] * float(task.clip.tick)
        return lookout.dozing(task.planes, task.quarter.smalls, task.quarter.unusual.stirs, seconds)
    return [lookout.small([plane[t] for plane in task.planes]) for t in range(len(task.planes[0]))]
