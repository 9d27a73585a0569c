"""The pages, in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from lrat_video.report import metrics
from lrat_video.report.savings import savings_table
from tests.footage import scene

NAME = "<img src=x onerror=document.title='run'> &amp;"
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --dump-dom"
PROBE = """<script>addEventListener("load", () => {
  const facts = {
    title: document.title,
    text: document.body.innerText,
    pictures: [...document.images].map(image => image.naturalWidth),
    videos: [...document.querySelectorAll("video")].map(video => [video.videoWidth, video.duration]),
    outside: [...document.querySelectorAll("[src], [href]")].filter(e => !e.src?.startsWith("data:")).length,
  };
  document.body.innerHTML = "<pre></pre>";
  document.body.firstChild.textContent = JSON.stringify(facts);
})</script>"""


@pytest.fixture
def browse(tmp_path):
    browser = os.environ.get("LRAT_TEST_BROWSER") or shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("no Chromium: put it on PATH or set LRAT_TEST_BROWSER")

    def facts(page):
        alone = tmp_path / "alone.html"
        alone.write_text(Path(page).read_text("utf-8") + PROBE, "utf-8")
        root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        command = [browser, *FLAGS.split(), *root, f"--user-data-dir={tmp_path / 'profile'}", alone.as_uri()]
        dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
        return json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", dom, re.DOTALL)[1]))

    return facts


@pytest.mark.parametrize(
    ("arguments", "pictures", "remark"),
    [
        (["compare", "-o", "page", "--max-rank", 100], 5, "larger than the raw pixels"),
        (["compress", "-o", "a.lrat", "--report", "page"], 7, "The worst moving thing"),
    ],
)
def test_pages_stand_alone_play_and_keep_names_as_text(run, browse, arguments, pictures, remark):
    np.save(f"{NAME}.npy", scene(25, 96, 128, traffic=True))
    run(*arguments, f"{NAME}.npy")
    facts = browse("page/report.html")
    assert NAME in facts["title"]
    assert NAME in facts["text"]
    assert remark in facts["text"]
    assert (len(facts["pictures"]), facts["outside"]) == (pictures, 0)
    assert min(facts["pictures"]) > 100
    ((width, seconds),) = facts["videos"]
    assert (width > 600, seconds) == (True, pytest.approx(1))


def test_metrics_on_known_values():
    flat = np.full((2, 16, 16), 100, np.uint8)
    assert metrics.psnr(metrics.frame_errors(flat, flat + 1).sum(), flat.size) == pytest.approx(48.1308)
    assert metrics.ssim(flat, flat + 100) == pytest.approx((40000 + 6.5025) / (50000 + 6.5025))


@pytest.mark.parametrize(("worst", "warned"), [(20, True), (30, False)])
def test_a_poor_worst_cell_is_pointed_out(run, clip, worst, warned):
    result = run("compress", "clip.npy", "-o", "a.lrat") | {"worst_cell_psnr": worst}
    assert any("smeared" in remark for remark in savings_table(result).remarks) == warned
