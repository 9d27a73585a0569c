"""No fault leaves a half-written result, and --resume gives the same file."""

import errno
import os
import signal
import stat
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from lrat_video import OutputError, compress, open_lrat
from lrat_video.base.files import resumable_output
from lrat_video.codec.container.writer import ContainerWriter
from tests.footage import scene

COMMAND = [sys.executable, "-m", "lrat_video"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits and locks")


def stop_after(monkeypatch, chunks):
    """Interrupt the next run once it has written so many chunks, and leave a torn one after them."""
    real = ContainerWriter.add_chunk
    done = []

    def add(writer, *chunk):
        if len(done) == chunks:
            monkeypatch.setattr(ContainerWriter, "add_chunk", real)
            writer.file.write(b"CHNK torn")
            raise KeyboardInterrupt
        done.append(real(writer, *chunk))

    monkeypatch.setattr(ContainerWriter, "add_chunk", add)


@pytest.mark.parametrize("goal", [["--psnr", 36], ["--size", "6kB"]])
def test_resume_gives_the_same_file(clip, run, monkeypatch, goal):
    command = ["compress", "clip.npy", "--chunk-frames", 6, *goal, "-o"]
    run(*command, "whole.lrat")
    stop_after(monkeypatch, 2)
    assert "--resume" in run(*command, "a.lrat", status=1)["error"]
    assert not Path("a.lrat").exists()
    assert run(*command, "a.lrat", "--resume")["resumed_frames"] == 12
    assert Path("a.lrat").read_bytes() == Path("whole.lrat").read_bytes()
    assert sorted(os.listdir()) == ["a.lrat", "clip.npy", "whole.lrat"]


@pytest.mark.parametrize("change", ["settings", "input"])
def test_resume_never_mixes_two_runs(clip, run, monkeypatch, change):
    command = ["compress", "clip.npy", "--chunk-frames", 6, "-o", "a.lrat"]
    stop_after(monkeypatch, 2)
    run(*command, status=1)
    np.save("clip.npy", clip[::-1] if change == "input" else clip)
    assert run(*command, "--resume", "--psnr", 38 + (change == "settings"))["resumed_frames"] == 0


@pytest.mark.slow
@posix
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_a_stopped_process_can_be_resumed(tmp_path, run, name):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job passes it on as ignored.
    np.save(tmp_path / "long.npy", scene(240))
    arguments = ["compress", "long.npy", "--chunk-frames", "8", "-o"]
    run(*arguments, "whole.lrat")
    part = tmp_path / ".a.lrat.part"
    with subprocess.Popen([*COMMAND, *arguments, "a.lrat"], stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (part.exists() and part.stat().st_size > 2000):
            time.sleep(0.005)
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert not Path("a.lrat").exists()
    assert run(*arguments, "a.lrat", "--resume")["resumed_frames"] > 0
    assert Path("a.lrat").read_bytes() == Path("whole.lrat").read_bytes()


@posix
@pytest.mark.parametrize("output", ["out.lrat", "out.npy", "out.mkv", "out.mp4"])
def test_a_full_disk_leaves_the_old_result(tmp_path, clip, run, output):
    """A limit on file size stands in for a full disk."""
    import resource

    run("compress", "clip.npy", "-o", "a.lrat")
    Path(output).write_text("old")
    arguments = ["compress", "clip.npy"] if output == "out.lrat" else ["decompress", "a.lrat"]
    done = subprocess.run(
        [*COMMAND, *arguments, "-o", output, "--force"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("Error: Cannot write")
    assert Path(output).read_text() == "old"
    assert sorted(os.listdir()) == ["a.lrat", "clip.npy", output]


@pytest.mark.parametrize("where", [["-o", "clip.npy/a.lrat"], ["-o", "a.lrat", "--report", "clip.npy/page"]])
def test_an_unwritable_place_is_found_before_the_work(clip, run, monkeypatch, where):
    monkeypatch.setattr(
        "lrat_video.jobs.compression.pipeline.CompressionPipeline.run_pass",
        lambda *_: pytest.fail("the work began"),
    )
    assert "Cannot write" in run("compress", "clip.npy", *where, status=1)["error"]


def test_nothing_is_overwritten_unasked_and_inputs_never(clip, run):
    Path("a.lrat").write_text("old")
    assert "--force" in run("compress", "clip.npy", "-o", "a.lrat", status=1)["error"]
    assert "also an input" in run("compress", "clip.npy", "-o", "clip.npy", "--force", status=1)["error"]
    assert Path("a.lrat").read_text() == "old"
    run("compress", "clip.npy", "-o", "a.lrat", "--force")
    assert "--force" in run("decompress", "a.lrat", "-o", "clip.npy", status=1)["error"]
    assert open_lrat("a.lrat").shape == np.load("clip.npy").shape


@posix
def test_two_runs_cannot_write_one_file(tmp_path):
    with resumable_output(tmp_path / "a.lrat", force=False), pytest.raises(OutputError, match="Another run"):
        compress(scene(), tmp_path / "a.lrat")


@posix
def test_the_lock_is_held_through_the_rename_and_the_folder_is_synced(tmp_path, monkeypatch):
    steps = []
    replace = Path.replace
    fsync = os.fsync

    def rename(path, target):
        with pytest.raises(OutputError, match="Another run"), resumable_output(target, force=True):
            pass
        steps.append("rename")
        replace(path, target)

    monkeypatch.setattr(Path, "replace", rename)
    monkeypatch.setattr(os, "fsync", lambda fd: steps.append(stat.S_ISDIR(os.fstat(fd).st_mode)) or fsync(fd))
    with resumable_output(tmp_path / "a.lrat", force=False) as part:
        part.file.write(b"whole")
    assert (steps, (tmp_path / "a.lrat").read_bytes()) == ([False, "rename", True], b"whole")


@posix
@pytest.mark.parametrize("trouble", ["EACCES", "ENOLCK", "published"])
def test_only_a_system_without_locks_goes_on_without_one(tmp_path, monkeypatch, trouble):
    def flock(file, how):
        if trouble != "published":
            raise OSError(getattr(errno, trouble), trouble)
        (tmp_path / ".a.lrat.part").rename(tmp_path / "other")

    monkeypatch.setattr("fcntl.flock", flock)
    outcome = nullcontext() if trouble == "ENOLCK" else pytest.raises(OutputError, match="Another run")
    with outcome, resumable_output(tmp_path / "a.lrat", force=False):
        pass
    assert (tmp_path / "a.lrat").exists() == (trouble == "ENOLCK")
