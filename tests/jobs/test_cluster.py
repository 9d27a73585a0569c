"""A real scheduler and three workers, started here on loopback."""

import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from lrat_video import compress
from lrat_video.archive import task_runner
from lrat_video.archive.shrink import task
from lrat_video.archive.verify import verifier
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.jobs.compression import pipeline
from tests.footage import scene
from tests.recordings import contents, rewrite, segment, stored_codes
from tests.shrinking import recording

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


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
            start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".") for _ in range(3)
        ]
        with distributed.Client(scheduler_file=folder / "scheduler.json", timeout=90) as client:
            client.wait_for_workers(3, timeout=90)
            yield json.loads((folder / "scheduler.json").read_text())["address"], workers, client


@pytest.mark.parametrize("shared_disk", [True, False])
def test_an_archive_is_the_same_as_a_local_one(cluster, run, monkeypatch, shared_disk):
    for seed in range(3):
        np.save(f"{seed}.npy", scene(20, seed=seed))
    command = ["compress", "0.npy", "1.npy", "2.npy", "--chunk-frames", 8, "--size", "3kB", "-o"]
    run(*command, "here")
    real_split = pipeline.split_into_chunks
    read_here = []
    monkeypatch.setattr(
        pipeline, "split_into_chunks", lambda *arguments: read_here.append(1) or real_split(*arguments)
    )
    if not shared_disk:  # The workers find other files under these names.
        monkeypatch.setattr(task_runner, "_view_of_files", lambda *_: (True, 0, 0))
    run(*command, "there", "--scheduler", cluster[0])
    for seed in range(3):
        assert Path(f"there/{seed}.lrat").read_bytes() == Path(f"here/{seed}.lrat").read_bytes()
    assert bool(read_here) != shared_disk


@pytest.mark.parametrize("shared_disk", [True, False])
def test_a_night_is_stored_and_read_back_on_the_workers(cluster, run, monkeypatch, shared_disk):
    paths = [str(segment(f"rec/cam{n % 2}/20240305_14000{n}.mp4", range(8 * n, 8 * n + 8))) for n in range(4)]
    rewrite("rec/cam0/20240305_140005.mp4", b"no video")
    compare = verifier.compare_with_segment
    compared_here = []
    monkeypatch.setattr(
        verifier, "compare_with_segment", lambda *arguments: compared_here.append(1) or compare(*arguments)
    )
    if not shared_disk:
        monkeypatch.setattr(task_runner, "_view_of_files", lambda *_: (True, 0, 0))
    result = run("archive", "rec", "arc", "--scheduler", cluster[0], status=1)
    assert (result["kept"], stored_codes("arc")) == (sorted(paths), list(range(32)))
    assert result["files"] == ["arc/cam0/20240305_140000.lrat", "arc/cam1/20240305_140001.lrat"]
    assert bool(compared_here) != shared_disk


def test_workers_read_times_in_the_zone_of_the_client(cluster, run, set_zone):
    paths = [str(segment(f"rec/cam/20240305_14070{n}.mp4", range(8 * n, 8 * n + 8))) for n in (0, 3)]
    set_zone("<-0437>4:37")  # The workers, which have started, have another.
    result = run("archive", "rec", "arc", "--scheduler", cluster[0])
    assert result["kept"] == paths
    assert [recording["start"] for recording in result["recordings"]] == [
        f"2024-03-05T14:07:0{n}-04:37" for n in (0, 3)
    ]
    assert run("info", result["files"][0])["recorded"] == "2024-03-05T14:07:00-04:37"


def test_a_tree_is_shrunk_by_the_workers_as_it_is_here(cluster, run, monkeypatch):
    for name in ("gate/a.mp4", "yard/a.mp4"):
        recording(f"rec/{name}")
    here = run("shrink", "rec", "-o", "here")
    monkeypatch.setattr(task, "write_shrunk", None)  # The workers still have theirs.
    there = run("shrink", "rec", "-o", "there", "--scheduler", cluster[0])
    assert [row["output"] for row in there["files"]] == ["there/gate/a.mp4", "there/yard/a.mp4"]
    assert list(contents("there").values()) == list(contents("here").values())
    assert run("shrink", "rec", "--in-place", "--scheduler", cluster[0])["bytes"] == here["bytes"]


def test_few_chunks_are_in_flight_and_a_killed_worker_changes_nothing(cluster, tmp_path, monkeypatch):
    address, workers, client = cluster
    frames = scene(160, 64, 96, colour=True, traffic=True)
    compress(frames, tmp_path / "here.lrat", chunk_frames=10)
    real_split = pipeline.split_into_chunks
    real_add = ContainerWriter.add_chunk
    read = []
    ahead = []

    def counted(*arguments):
        for chunk in real_split(*arguments):
            read.append(chunk.first_frame)
            yield chunk

    def add_and_kill(writer, *chunk):
        real_add(writer, *chunk)
        ahead.append(len(read) - len(writer.entries))
        if len(writer.entries) == 3:
            workers[0].kill()

    monkeypatch.setattr(pipeline, "split_into_chunks", counted)
    monkeypatch.setattr(ContainerWriter, "add_chunk", add_and_kill)
    monkeypatch.setattr("lrat_video.jobs.executors.LocalExecutor", None)
    compress(frames, tmp_path / "there.lrat", chunk_frames=10, scheduler=address)
    assert (tmp_path / "there.lrat").read_bytes() == (tmp_path / "here.lrat").read_bytes()
    assert max(ahead) == 4
    deadline = time.monotonic() + 30
    while len(client.nthreads()) > 2 and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(client.nthreads()) == 2


def test_a_recording_whose_worker_is_killed_is_resumed_by_another(cluster, run):
    address, workers, _ = cluster
    for seed in range(2):
        np.save(f"{seed}.npy", scene(400, 64, 96, seed=seed))
    command = ["compress", "0.npy", "1.npy", "--chunk-frames", 8, "-o"]
    run(*command, "here")

    def kill():
        deadline = time.monotonic() + 120
        while (
            sum(p.stat().st_size > 5000 for p in Path("there").glob(".?.lrat.part")) < 2
            and time.monotonic() < deadline
        ):
            time.sleep(0.005)
        workers[1].kill()

    (killer := threading.Thread(target=kill)).start()
    rows = run(*command, "there", "--scheduler", address)["files"]
    killer.join()
    assert sorted(row["resumed_frames"] > 0 for row in rows) == [False, True]
    for seed in range(2):
        assert Path(f"there/{seed}.lrat").read_bytes() == Path(f"here/{seed}.lrat").read_bytes()
