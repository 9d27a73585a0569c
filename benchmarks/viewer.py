"""The viewer in Chromium, which shares the cores with the server.

    python benchmarks/viewer.py

A click's time runs until the video element has a picture. Pace is the footage played in 8 s, over 8 s.
A search is of all days of one camera, and is timed until the page lists what it found. archives.py describes
the long archives.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager

from archives import BUSY, RARE, hourly_archive
from common import CLIPS, print_table, save
from playwright.sync_api import sync_playwright

from lrat_video import compress


def seconds_until(page, condition, began):
    while not page.evaluate(condition):
        time.sleep(0.02)
    return time.perf_counter() - began


@contextmanager
def viewing(page, path):
    """Gives the seconds from the command's start until the timeline has its objects."""
    command, began = [sys.executable, "-m", "lrat_video", "view", path, "--json"], time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            page.goto(json.loads(server.stdout.readline())["url"])
            yield seconds_until(page, "/object/.test($('count').textContent)", began)
        finally:
            server.terminate()


def watch(page, name):
    compress(CLIPS / "hd" / f"{name}.mp4", f"{name}.lrat")
    with viewing(page, f"{name}.lrat") as opening:
        waits, width = [], page.locator("#timeline").bounding_box()["width"]
        for share in (0.9, 0.7, 0.5, 0.3, 0.02):
            began = time.perf_counter()
            page.click("#timeline", position={"x": share * width, "y": 20})
            waits.append(seconds_until(page, "video.readyState >= 2", began))
        before = page.evaluate("video.currentTime")
        time.sleep(8)
        return [
            name,
            f"{opening:.1f}",
            f"{max(waits):.1f}",
            f"{(page.evaluate('video.currentTime') - before) / 8:.2f}",
        ]


def searched(page, label, days):
    with viewing(page, hourly_archive(days)) as opening:
        seconds_until(page, "video.readyState >= 2", 0)
        row = [label, f"{opening:.1f}"]
        for region in (RARE, BUSY):
            began = time.perf_counter()
            page.evaluate(f"roi = '{region}'; search()")
            row.append(f"{time.perf_counter() - began:.2f}: {page.inner_text('#count')}")
        return row


def main():
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        os.chdir(folder)
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tables = {
            "clips": (
                ["Archive", "Opens in, s", "Longest of five clicks, s", "Pace"],
                [watch(page, name) for name in ("lane", "motorway", "sheds")],
            ),
            "archives": (
                ["Eight cameras", "Opens in, s", "A quiet region, s", "A busy region, s"],
                [searched(page, *one) for one in (("A month", 30), ("A year", 365))],
            ),
        }
    for table in tables.values():
        print_table(*table)
    save("viewer", tables)


if __name__ == "__main__":
    main()
