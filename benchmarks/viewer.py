"""Time the viewer in Chromium: opening, seeking, playing and searching.

    python benchmarks/viewer.py

There is no peer. The browser shares the cores with the server. A click's time runs until the video element
has a picture. Pace is the seconds of footage played in 8 s, over 8. A search covers all days of one camera,
and is timed until the page lists what it found. archives.py describes the long archives.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager

from archives import BUSY_REGION, QUIET_REGION, hourly_archive
from common import CLIPS, print_table, save
from playwright.sync_api import sync_playwright

from lrat_video import compress

# Conditions on the page, in JavaScript.
HAS_OBJECTS = "/object/.test($('count').textContent)"
HAS_PICTURE = "video.readyState >= 2"
# Pace is measured over this long.
PLAY_SECONDS = 8


def seconds_until(page, condition, began):
    """Wait until a condition holds on the page, and return the seconds since ``began``."""
    while not page.evaluate(condition):
        time.sleep(0.02)
    return time.perf_counter() - began


@contextmanager
def open_viewer(page, path):
    """Serve a file or an archive with ``view``, and show it on the page.

    Yields the seconds from the command's start until the timeline has its objects.
    """
    command = [sys.executable, "-m", "lrat_video", "view", path, "--json"]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            page.goto(json.loads(server.stdout.readline())["url"])
            yield seconds_until(page, HAS_OBJECTS, began)
        finally:
            server.terminate()


def playback_row(page, name):
    """Compress an HD clip, click on five places in its timeline, play from the last, and return its row."""
    compress(CLIPS / "hd" / f"{name}.mp4", f"{name}.lrat")
    with open_viewer(page, f"{name}.lrat") as opening_seconds:
        click_seconds = []
        width = page.locator("#timeline").bounding_box()["width"]
        for share in (0.9, 0.7, 0.5, 0.3, 0.02):
            began = time.perf_counter()
            page.click("#timeline", position={"x": share * width, "y": 20})
            click_seconds.append(seconds_until(page, HAS_PICTURE, began))

        position_before = page.evaluate("video.currentTime")
        time.sleep(PLAY_SECONDS)
        pace = (page.evaluate("video.currentTime") - position_before) / PLAY_SECONDS
        return [name, f"{opening_seconds:.1f}", f"{max(click_seconds):.1f}", f"{pace:.2f}"]


def search_row(page, label, days):
    """Open an archive of so many days, search a quiet and a busy region in it, and return its row."""
    with open_viewer(page, hourly_archive(days)) as opening_seconds:
        seconds_until(page, HAS_PICTURE, began=0)  # Only waits.
        row = [label, f"{opening_seconds:.1f}"]
        for region in (QUIET_REGION, BUSY_REGION):
            began = time.perf_counter()
            page.evaluate(f"roi = '{region}'; search()")
            row.append(f"{time.perf_counter() - began:.2f}: {page.inner_text('#count')}")
        return row


def main():
    """Time the viewer on three clips and two long archives, and print and save the tables."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        os.chdir(folder)
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tables = {
            "clips": (
                ["Archive", "Opens in, s", "Longest of five clicks, s", "Pace"],
                [playback_row(page, name) for name in ("lane", "motorway", "sheds")],
            ),
            "archives": (
                ["Eight cameras", "Opens in, s", "A quiet region, s", "A busy region, s"],
                [search_row(page, label, days) for label, days in (("A month", 30), ("A year", 365))],
            ),
        }
    for table in tables.values():
        print_table(*table)
    save("viewer", tables)


if __name__ == "__main__":
    main()
