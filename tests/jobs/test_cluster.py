"""A real scheduler and two workers, started here on loopback."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from lrat_video import compress
from lrat_video.codec.container.writer import Writer
from lrat_video.jobs import passes
from tests.footage import scene

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, three_chunks):  # The file is wanted only so that the kernels are compiled.
    folder = tmp_path_factory.mktemp("dask")
    with ExitStack() as stack:

        def start(*arguments):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", "scheduler.json"]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = [
            start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".") for _ in range(2)
        ]
        with distributed.Client(scheduler_file=folder / "scheduler.json", timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
            yield json.loads((folder / "scheduler.json").read_text())["address"], workers, client


def test_an_archive_is_the_same_as_a_local_one(cluster, run):
    for seed in range(3):
        np.save(f"{seed}.npy", scene(20, seed=seed))
    command = ["compress", "0.npy", "1.npy", "2.npy", "--chunk-frames", 8, "--size", "3kB", "-o"]
    run(*command, "here")
    run(*command, "there", "--scheduler", cluster[0])
    for seed in range(3):
        assert Path(f"there/{seed}.lrat").read_bytes() == Path(f"here/{seed}.lrat").read_bytes()


def test_few_chunks_are_in_flight_and_a_killed_worker_changes_nothing(cluster, tmp_path, monkeypatch):
    address, workers, client = cluster
    frames = scene(160, 64, 96, colour=True, traffic=True)
    compress(frames, tmp_path / "here.lrat", chunk_frames=10)
    gather, add, read, ahead = passes.gather, Writer.add, [], []

    def counted(*arguments):
        for footage in gather(*arguments):
            read.append(footage.first)
            yield footage

    def add_and_kill(writer, *chunk):
        add(writer, *chunk)
        ahead.append(len(read) - len(writer.entries))
        if len(writer.entries) == 3:
            workers[0].kill()

    monkeypatch.setattr(passes, "gather", counted)
    monkeypatch.setattr(Writer, "add", add_and_kill)
    monkeypatch.setattr("lrat_video.jobs.placement.LocalExecutor", None)
    compress(frames, tmp_path / "there.lrat", chunk_frames=10, scheduler=address)
    assert (tmp_path / "there.lrat").read_bytes() == (tmp_path / "here.lrat").read_bytes()
    assert max(ahead) == 3
    deadline = time.monotonic() + 30
    while len(client.nthreads()) > 1 and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(client.nthreads()) == 1
