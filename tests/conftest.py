"""Fixtures that many test files use."""

import compileall
import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from playwright.sync_api import sync_playwright

import lrat_video
from lrat_video import compress
from lrat_video.cli.main import _trim_overheads, cli
from tests.footage import scene

ROOT = Path(__file__).resolve().parent.parent


def pytest_configure():
    """Spare the many processes of a run some work. Those started from this one inherit its environment."""
    _trim_overheads()
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # Idle threads would spin on another test's core.
    compileall.compile_dir(Path(lrat_video.__file__).parent, quiet=1)


@pytest.hookimpl(tryfirst=True)  # Before -m selects by the marks.
def pytest_collection_modifyitems(items):
    """Mark every test that needs real clips or a browser as slow."""
    for item in items:
        if {"shared", "chromium"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of real clips and recorders' trees. Skips the test if there is none."""
    folder = Path(os.environ.get("LRAT_TEST_DATA", ROOT.parent / "shared"))
    if not (folder / "clips").is_dir():
        pytest.skip("no real clips: set LRAT_TEST_DATA to the folder that holds clips/")
    return folder


@pytest.fixture(scope="module")
def chromium():
    """A headless browser, driven by Playwright. Skips the test if none is installed."""
    browser = os.environ.get("LRAT_TEST_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("no Chromium: put it on PATH or set LRAT_TEST_BROWSER")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=browser)


@pytest.fixture(autouse=True)
def ordinary_priority():
    """Restore the ordinary scheduling policy after each test.

    As root, SVT-AV1 makes its caller a real-time process. A browser started from one can hang.
    """
    yield
    if hasattr(os, "sched_getscheduler") and os.sched_getscheduler(0) == os.SCHED_FIFO:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


@pytest.fixture
def run(tmp_path, tmp_path_factory, monkeypatch):
    """A function that runs a command with --json, and checks that it exits with ``status``.

    It returns the JSON object, with the command's messages added under "stderr". The fixture also makes
    ``tmp_path`` the working folder, which is all that some tests take it for.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LRAT_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))

    def invoke(*arguments, status=0):
        result = CliRunner().invoke(cli, [*map(str, arguments), "--json"], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) | {"stderr": result.stderr}

    return invoke


@pytest.fixture
def clip(tmp_path):
    """24 colour frames, saved as clip.npy."""
    frames = scene(24, 48, 64, colour=True)
    np.save(tmp_path / "clip.npy", frames)
    return frames


@pytest.fixture(scope="session")
def three_chunks(tmp_path_factory):
    """A colour file of 30 frames in chunks of 10, wide enough for two blocks."""
    path = tmp_path_factory.mktemp("lrat") / "three.lrat"
    compress(scene(30, 37, 291, colour=True), path, psnr=36, chunk_frames=10)
    return path


@pytest.fixture
def set_zone():
    """A function that sets this process's time zone by name, until the test ends."""
    with pytest.MonkeyPatch.context() as patch:
        yield lambda name: (patch.setenv("TZ", name), time.tzset())
    time.tzset()
