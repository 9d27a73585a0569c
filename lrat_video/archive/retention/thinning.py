"""Write a *thinned* copy of a .lrat file: its events with a margin, and a short stretch now and then between.

A *chunk* is the run of frames that a file stores as one unit. Chunks are copied whole or dropped, so nothing
is encoded again, and a frame that is kept decodes exactly as before. It keeps its time too, so what is
dropped becomes a gap. An *event* is any track in the file's activity index. Whatever that index missed is
lost.

A *segment* is the record of one original, the recorder's file. In the copy, each is marked as an excerpt, so
that no original is ever called safe to delete on the strength of a thinned file.
"""

import bisect
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...base.activity import TimeKeyCollector, merge_intervals
from ...base.clip import Region
from ...base.errors import DamagedFileError
from ...base.files import drop_page_cache
from ...base.times import StartTime
from ...base.workers import Workers
from ...codec.container.activity import pack_activity, unpack_activity
from ...codec.container.chunk import ChunkKind
from ...codec.container.header import ChunkEntry
from ...codec.container.origins import Origins, Segment
from ...codec.container.reader import Container
from ...codec.container.sections import ACTIVITY_TAG, all_checksums_match
from ...codec.container.writer import ContainerWriter
from ...codec.format.camera_packets import needs_earlier_chunk, unpack_runs
from ..records.inventory import THINNED_NOTE

# At least this many seconds are kept before and after each event.
EVENT_MARGIN_SECONDS = 5.0
# Between events, a chunk is kept once this many seconds have been dropped.
SAMPLE_SECONDS = 600.0
# Files of earlier formats have no activity index, or one that misses too much.
_FIRST_FORMAT = 3


class Thinner:
    """Chooses the chunks of one file to keep, and writes them. A damaged file raises DamagedFileError.

    Attributes:
        kept: The chunks to keep. It is all of them if the file cannot be thinned, because it is of an early
            format, has no activity index, or holds picture files, in which the index finds nothing.
    """

    def __init__(self, path: Path) -> None:
        self.container = Container(path)
        self.kept = self.container.entries
        with self.container.naming_damage():
            payload = self.container.read_payload(ACTIVITY_TAG)
            has_pictures = any(segment.is_picture for segment in self.container.origins.files)
            if payload and not has_pictures and self.container.header.version >= _FIRST_FORMAT:
                self._activity = unpack_activity(payload, self.container.frame_count)
                self.kept = self._with_needed_chunks(list(self._wanted_chunks()))

    @property
    def drops_anything(self) -> bool:
        """Whether there is a chunk that is not kept."""
        return len(self.kept) < len(self.container.entries)

    def _wanted_chunks(self) -> Iterator[int]:
        """Yield the numbers of the first chunk, of those near an event, and of one now and then between."""
        container = self.container
        tick = float(container.header.clip.tick)
        events = self._event_intervals(tick)
        event_ends = [end for _, end in events]

        last_kept_end = -np.inf
        for number, entry in enumerate(container.entries):
            start = entry.time * tick
            end = container.read_chunk(entry).timing.end_time * tick
            next_event = bisect.bisect_right(event_ends, start)
            has_event = next_event < len(events) and events[next_event][0] < end
            if has_event or start - last_kept_end >= SAMPLE_SECONDS:
                last_kept_end = end
                yield number

    def _event_intervals(self, tick: float) -> list[list[float]]:
        """Return the start and the end of each event with its margins, in seconds, in order and apart."""
        intervals = []
        for track in self._activity.split_tracks():
            start, end = self._activity.start_ticks(track.frames[[0, -1]]) * tick
            intervals.append((start - EVENT_MARGIN_SECONDS, end + EVENT_MARGIN_SECONDS))
        return merge_intervals(intervals, max_gap=0)

    def _with_needed_chunks(self, wanted: list[int]) -> list[ChunkEntry]:
        """Return the wanted chunks, and the earlier ones that the camera's own packets in them rest on."""
        entries = self.container.entries
        numbers = set(wanted)
        for number in range(len(entries) - 1, 0, -1):
            if number in numbers and number - 1 not in numbers:
                chunk = self.container.read_chunk(entries[number])
                is_passthrough = chunk.kind is ChunkKind.CAMERA
                if is_passthrough and needs_earlier_chunk(unpack_runs(chunk.camera_runs, chunk.frames)):
                    numbers.add(number - 1)
        return [entries[number] for number in sorted(numbers)]

    def write(self, file: BinaryIO) -> int:
        """Write the thinned copy into a file that is open for reading and writing, and return its size."""
        container = self.container
        writer = ContainerWriter(file, container.header)
        time_keys = TimeKeyCollector()
        for entry in self.kept:
            chunk = container.read_chunk(entry)
            writer.add_chunk(
                chunk._replace(first_frame=writer.totals.frames),
                container.read_packed_backgrounds(chunk, entry),
            )
            for time, duration in chunk.timing:
                time_keys.add(time, duration)

        # The old number of each frame that is kept. Its place here is its new number.
        old_frames = np.concatenate([np.array(entry.span) for entry in self.kept])
        activity = self._activity._replace(
            key_frames=np.searchsorted(old_frames, self._activity.key_frames), time_keys=time_keys.time_keys()
        )
        origins = container.origins
        segments = [self._thinned_segment(segment, old_frames, writer) for segment in origins.segments]
        notes = list(dict.fromkeys([*origins.notes, THINNED_NOTE]))
        return writer.finish(pack_activity(activity), Origins(list(filter(None, segments)), notes))

    def _thinned_segment(
        self, segment: Segment, old_frames: np.ndarray, writer: ContainerWriter
    ) -> Segment | None:
        """Write an original's extras, and return its new record. One with no frame left has neither."""
        first, stop = np.searchsorted(old_frames, [segment.span.start, segment.span.stop]).tolist()
        if first == stop:
            return None
        skipped_seconds = self._seconds_at(int(old_frames[first])) - self._seconds_at(segment.first_frame)
        extras = [
            extra if extra.time is None else extra._replace(time=extra.time - skipped_seconds)
            for extra in self.container.read_extras(segment)
            if extra.time is None or extra.time >= skipped_seconds or not skipped_seconds
        ]
        recorded = segment.recorded
        return segment._replace(
            recorded=recorded and StartTime(recorded.seconds + skipped_seconds, recorded.source),
            first_frame=first,
            frames=stop - first,
            is_excerpt=True,
            track_packet_counts=(),
            extras_offset=writer.add_extras(extras, range(first, stop)),
            tail_offset=0,
        )

    def _seconds_at(self, frame: int) -> float:
        """Return the time of a frame of the old file, from its start."""
        entries = self.container.entries
        entry = entries[bisect.bisect_right(entries, frame, key=lambda entry: entry.first_frame) - 1]
        ticks = self.container.read_chunk(entry).timing.times[frame - entry.first_frame]
        return float(int(ticks) * self.container.header.clip.tick)

    def read_back(self, path: Path) -> None:
        """Read the thinned copy from the disk and decode all of it. Raise DamagedFileError if that fails.

        Each chunk has the hash of its decoded frames, so this shows that they are the old file's.
        """
        from ...codec.decode.player import Player  # This loads Numba, which a dry run does without.

        drop_page_cache(path)
        with path.open("rb") as file:
            if not all_checksums_match(file, self.container.header.version):
                raise DamagedFileError("its thinned copy did not read back")
        copy = Container(path)
        clip = copy.header.clip
        unpack_activity(copy.read_payload(ACTIVITY_TAG) or b"", copy.frame_count)
        with Workers(None) as workers:
            whole_picture = Region(0, 0, clip.width, clip.height)
            batches = Player(copy, workers).decode_chunks(range(copy.frame_count), whole_picture)
            frame_count = sum(len(batch.timing) for batch in batches)
        if frame_count != sum(entry.frames for entry in self.kept):
            raise DamagedFileError("its thinned copy lacks frames")
