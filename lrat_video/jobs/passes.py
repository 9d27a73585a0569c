"""The passes over a clip that write its chunks: one for a quality, two or more for a size."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from ..codec.container import sections
from ..codec.container.chunk import Chunk, Totals
from ..codec.container.header import Entry, Header, Index, Origin
from ..codec.container.writer import Writer, opening
from ..codec.encode import budget
from ..codec.encode.chunking import chunk_length, gather
from ..codec.encode.encoder import Footage, encode_chunk
from ..errors import InputError
from ..files import Part
from ..media.source import Source
from ..progress import Progress
from .executors import Executor
from .request import Request

_MOST_CORRECTIONS = 3


class Passes:
    def __init__(self, source: Source, request: Request, executor: Executor, progress: Progress) -> None:
        self.source, self.request, self.executor, self.progress = source, request, executor, progress
        self.length = chunk_length(source.format, request.chunk_frames)
        self.samples = self.length * source.format.width * source.format.height
        checks = source.checksum(), request.checksum
        origin = Origin(*source.region[:2], request.selection.start, source.input_bytes, *checks)
        self.header = Header(source.format, origin)

    def write(self, writer: Writer, part: Part) -> None:
        """Add the chunks that the writer lacks, and the index."""
        if self.request.size:
            self._write_to_size(writer, part, self.request.size)
        else:
            for chunk in self._encoded(self._footage(writer.totals.frames), lambda number: None):
                writer.add(chunk)
        writer.finish()

    def _footage(self, first: int = 0) -> Iterator[Footage]:
        self.progress("Compressing", first, self.source.count_hint)
        return gather(self.source, self.source.format, self.length, first)

    def _encoded(self, footage: Iterable[Footage], size_of: Callable[[int], int | None]) -> Iterator[Chunk]:
        tasks = map(lambda one: (one, self.request.settings(size_of(one.first // self.length))), footage)  # noqa: C417
        for chunk in self.executor.run(encode_chunk, tasks, self.samples):
            yield chunk
            self.progress("Compressing", chunk.first + chunk.frames, self.source.count_hint)

    def _write_to_size(self, writer: Writer, part: Part, size: int) -> None:
        budgets = self._plan(size)
        for chunk in self._encoded(self._footage(writer.totals.frames), budgets.__getitem__):
            writer.add(chunk)
        for _ in range(_MOST_CORRECTIONS):
            sizes = (
                np.diff([entry.offset for entry in writer.entries], append=writer.size) - sections.OVERHEAD
            )
            if budget.LEAST_SHARE * size <= writer.final_size <= size:
                return
            changes = budget.reshared(
                budgets, sizes.tolist(), size - writer.final_size + int(sizes.sum()) - 4
            )
            if not changes:
                break
            budgets = [changes.get(number, old) for number, old in enumerate(budgets)]
            self._rewrite(writer, part, changes)
        if writer.final_size > size:
            part.is_worth_keeping = lambda: False
            advice = "raise --size or --max-error" if self.request.max_error is not None else "raise --size"
            raise InputError(
                f"{self.source.name} does not fit in {size:,} bytes; the smallest file found takes "
                f"{writer.final_size:,}, so {advice}."
            )
        if writer.final_size < budget.LEAST_SHARE * size:
            cause = "no step came nearer" if writer.totals.squared_error else "its luma is already exact"
            self.source.note(f"The file takes {writer.final_size:,} of the {size:,} bytes allowed: {cause}.")

    def _plan(self, size: int) -> list[int]:
        """Each chunk's bytes. A clip of several chunks is read once for this."""
        demands = [budget.Demand(1.0, 1.0)]
        if sum(1 for _ in islice(self.source, self.length + 1)) > self.length:
            tasks = map(lambda one: (one, self.request.settings()), self._footage())  # noqa: C417
            demands = []
            for demand in self.executor.run(budget.demand, tasks, self.samples):
                demands.append(demand)
                self.progress("Planning the size", len(demands) * self.length, self.source.count_hint)
        entries = [Entry(size, 0, self.length, 1 << 20)] * len(demands)
        index = Index(self.header, Totals(*[size] * len(Totals._fields)), entries).pack()
        overhead = len(opening(self.header)) + len(index) + sections.OVERHEAD * (len(demands) + 1)
        return budget.shares(demands, size - overhead)

    def _rewrite(self, writer: Writer, part: Part, budgets: dict[int, int]) -> None:
        """Encode some chunks again. What is on disk meanwhile is not a run that could be resumed."""
        wanted = filter(lambda one: one.first // self.length in budgets, self._footage())
        fresh = self._encoded(wanted, budgets.__getitem__)
        with tempfile.TemporaryFile(dir=part.path.parent) as file:
            other = Writer(file, self.header)
            for number in range(len(writer.entries)):
                other.add(next(fresh) if number in budgets else writer.chunk(number))
            writer.restart(resumable=False)
            for number in range(len(other.entries)):
                writer.add(other.chunk(number))
