"""How the executors bound the chunks in memory, with stand-ins for the encoder and for Dask."""

import threading
from concurrent.futures import Future
from contextlib import suppress
from types import SimpleNamespace

import pytest

from lrat_video import LratError
from lrat_video.archive.task_runner import TaskRunner
from lrat_video.base.progress import no_progress
from lrat_video.base.workers import Limit
from lrat_video.jobs import executors


@pytest.mark.parametrize(
    ("samples", "expected"), [(200_000_000, [1, 0, 1, 1, 1, 2, 1]), (1000, [1, 1, 1, 1, 1, 1, 1])]
)
def test_one_large_chunk_fewer_is_read_while_x264_has_much_to_do(monkeypatch, samples, expected):
    def encode_chunk(marked_cells, workers, on_frames_freed):
        if marked_cells is None:
            raise ValueError
        on_frames_freed(marked_cells)

    monkeypatch.setattr(executors, "encode_chunk", encode_chunk)
    chunks_in_memory = Limit(2)

    def take_all_slots():
        return sum(chunks_in_memory.acquire(timeout=0) for _ in range(3))

    assert take_all_slots() == 2
    slots_freed = []
    for marked_cells in (300, 900, 900, None, 300, 10, 300):
        with suppress(ValueError):
            list(executors.LocalExecutor(1).encode([marked_cells], samples, chunks_in_memory))
        slots_freed.append(take_all_slots())
    assert slots_freed == expected


def test_a_clip_that_waits_for_room_on_the_cluster_notices_a_lost_scheduler(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_POLL_SECONDS", 0)
    client = SimpleNamespace(status="closed", nthreads=dict, submit=lambda function, key: Future())
    cluster = executors.ClusterExecutor(client, in_flight=1)

    def one_task_and_then_an_error():
        yield "a task that never ends"
        raise KeyError

    with pytest.raises(KeyError):
        list(cluster.encode(one_task_and_then_an_error(), 1000, Limit()))
    with pytest.raises(LratError, match="scheduler was lost"):
        list(cluster.encode(["a task of another clip"], 1000, Limit()))


def test_a_slow_first_clip_holds_up_no_other(tmp_path):
    last_has_run = threading.Event()

    def task(number):
        def run(executor, progress):
            if number == 0:
                assert last_has_run.wait(timeout=30)
            if number == 9:
                last_has_run.set()
            return number

        return SimpleNamespace(run=run, failure_result=str)

    runner = TaskRunner(SimpleNamespace(clips_at_once=2), tmp_path)
    assert list(runner.run([task(number) for number in range(10)], no_progress)) == list(range(10))
