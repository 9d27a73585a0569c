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


def test_a_chunks_slot_is_given_back_even_if_its_encoder_fails(monkeypatch):
    def encode_chunk(should_fail, workers):
        if should_fail:
            raise ValueError

    monkeypatch.setattr(executors, "encode_chunk", encode_chunk)
    chunks_in_memory = Limit(1)
    for should_fail in (False, True, False):
        assert chunks_in_memory.acquire(timeout=0)
        with suppress(ValueError):
            list(executors.LocalExecutor(1).encode([should_fail], 1000, chunks_in_memory))
    assert chunks_in_memory.acquire(timeout=0)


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
