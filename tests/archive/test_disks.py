"""Archives work on file systems other than a local Linux one, which these tests simulate."""

import errno
import fcntl
import os
import sqlite3
from contextlib import closing
from pathlib import Path, PurePosixPath, PureWindowsPath

import numpy as np
import pytest

from lrat_video import archive
from lrat_video.archive.catalogue import database
from lrat_video.archive.catalogue.database import CATALOGUE_NAME, sqlite_uri
from lrat_video.base import files
from lrat_video.base.walker import FileStamp
from tests.recordings import aged, coded, segment, stored_codes

CLIP = "rec/gate/2024-03-05/14:00:00.mp4"


@pytest.fixture
def gate(run):
    """Write one recording, ``CLIP``, whose name has colons."""
    segment(CLIP, range(10))


@pytest.mark.parametrize("output", ["arc", "arc/gate"])
def test_compress_join_takes_the_archives_lock(gate, run, output):
    run("archive", "rec", "arc")
    with files.lock_folder(Path("arc")):
        assert "Another run" in run("compress", "rec", "-o", output, "--join", "1h", status=1)["error"]


@pytest.mark.parametrize("lock", ["EXCLUSIVE", "IMMEDIATE"])
def test_a_catalogue_that_another_process_has_locked_is_left_as_it_is(gate, run, monkeypatch, lock):
    monkeypatch.setattr(database, "LOCK_TIMEOUT", 0.01)
    run("archive", "rec", "arc")
    path = Path("arc", CATALOGUE_NAME)
    before = path.stat().st_ino, path.read_bytes()
    with closing(sqlite3.connect(path)) as other_connection:
        other_connection.execute(f"BEGIN {lock}")
        result = run("archive", "rec", "arc")
    assert (result["kept"], result["files"]) == ([CLIP], [])
    assert "database is locked" in result["stderr"]
    assert (path.stat().st_ino, path.read_bytes()) == before


def test_on_fat_a_file_that_is_written_again_with_its_size_and_time_is_another_recording(run, monkeypatch):
    # FAT has no change time, so the modification time stands in for it.
    monkeypatch.setattr(
        FileStamp,
        "from_stat",
        lambda status: FileStamp(status.st_size, status.st_mtime_ns, status.st_mtime_ns),
    )
    os.mkdir("rec")
    for first_code in (0, 5):
        np.save("rec/a.npy", coded(range(first_code, first_code + 5)))
        aged("rec/a.npy")
        assert archive("rec", "arc")["done"] == 1
    assert stored_codes("arc") == list(range(10))


@pytest.mark.parametrize(
    ("name", "portable"),
    [
        ("a/14:00:00.lrat", "a/14-00-00.lrat"),
        ('cam./a?"*.mp4', "cam-/a---.mp4"),
        ("aux/con.mp4", "-aux/-con.mp4"),
        ("Tür 1/a.b", "Tür 1/a.b"),
    ],
)
def test_names_that_some_disks_refuse_are_made_portable(name, portable):
    assert files.portable_path(PurePosixPath(name)) == Path(portable)


def test_a_colon_comes_back_only_where_the_disk_takes_it(gate, run, monkeypatch):
    assert run("archive", "rec", "arc")["files"] == ["arc/gate/2024-03-05/14-00-00.lrat"]
    assert run("decompress", "arc", "-o", "ext4", "--split")["files"][0]["output"].endswith("14:00:00.mp4")

    def refusing_colons(real_function):
        def call(*arguments, **options):
            if any(":" in os.fspath(path) for path in arguments[:2] if isinstance(path, str | Path)):
                raise OSError(errno.EINVAL, "Invalid argument")
            return real_function(*arguments, **options)

        return call

    for name in ("open", "replace", "rename", "mkdir"):
        monkeypatch.setattr(os, name, refusing_colons(getattr(os, name)))
    assert run("decompress", "arc", "-o", "fat", "--split")["files"][0]["output"].endswith("14-00-00.mp4")
    assert run("compress", "rec", "-o", "card")["files"][0]["output"].endswith("14-00-00.lrat")


@pytest.mark.parametrize("is_supported", [True, False])
def test_macos_is_asked_for_a_full_sync(gate, run, monkeypatch, is_supported):
    full_syncs = []
    plain_syncs = []

    def fake_fcntl(descriptor, command):
        if not is_supported:
            raise OSError(errno.ENOTSUP, "Operation not supported")
        full_syncs.append((command, os.fstat(descriptor).st_ino))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", fake_fcntl)
    monkeypatch.setattr(os, "fsync", lambda descriptor: plain_syncs.append(os.fstat(descriptor).st_ino))
    file = Path(archive("rec", "arc")["files"][0])
    for path in (file, file.parent):
        assert ((51, path.stat().st_ino) in full_syncs) == is_supported
        assert (path.stat().st_ino in plain_syncs) != is_supported


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\nas\video\a b\catalogue.sqlite"), "file:////nas/video/a%20b/catalogue.sqlite"),
        (PureWindowsPath(r"D:\arc\catalogue.sqlite"), "file:///D:/arc/catalogue.sqlite"),
        (PurePosixPath("/mnt/a?b#c%/catalogue.sqlite"), "file:///mnt/a%3Fb%23c%25/catalogue.sqlite"),
    ],
)
def test_a_uri_never_has_a_host(path, uri):
    assert sqlite_uri(path) == uri


def test_sqlite_opens_a_path_with_two_leading_slashes_and_search_tells_of_a_failure(gate, run):
    run("archive", "rec", "arc")
    with closing(database.connect_existing(Path(f"/{Path('arc', CATALOGUE_NAME).absolute()}"))) as catalogue:
        assert catalogue.execute("SELECT count(*) FROM files").fetchone() == (1,)
    Path("arc", CATALOGUE_NAME).write_bytes(b"?" * 5000)
    assert f"{CATALOGUE_NAME}: file is not a database" in run("search", "arc")["stderr"]


def test_a_disk_without_locks_is_mentioned_once(gate, run, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    result = run("archive", "rec", "arc", "--quiet")
    assert (result["kept"], result["stderr"].count("does not support locks")) == ([CLIP], 1)
