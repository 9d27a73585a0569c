"""The pages, in headless Chromium."""

import re
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest

from lrat_video.report import metrics
from lrat_video.report.file_tables import compress_table
from tests.footage import lanes, scene

# A file name that would run as a script if a page did not escape it.
NAME = "<img src=x onerror=document.title='run'> &amp;"
# JavaScript that collects what a page shows, and counts its references to other files.
PROBE = """({
  title: document.title,
  text: document.body.innerText,
  pictures: [...document.images].map(image => image.naturalWidth),
  videos: [...document.querySelectorAll("video")].map(video => [video.videoWidth, video.duration]),
  outside: [...document.querySelectorAll("[src], [href]")].filter(e => !e.src?.startsWith("data:")).length,
})"""


@pytest.fixture
def browse(tmp_path, chromium):
    """A function that opens a page away from the files beside it, and returns what ``PROBE`` finds."""

    def facts(path):
        with chromium.new_page() as page:
            page.goto(Path(shutil.copy(path, tmp_path / "alone.html")).as_uri())
            return page.evaluate(PROBE)

    return facts


@pytest.mark.parametrize(
    ("arguments", "pictures", "remark"),
    [
        (["compare", "-o", "page", "--max-rank", 100], 5, "larger than the raw pixels"),
        (["compress", "-o", "a.lrat", "--report", "page"], 8, "The largest passer"),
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
    assert width > 600
    assert seconds == pytest.approx(1)


def test_metrics_on_known_values():
    flat = np.full((2, 16, 16), 100, np.uint8)
    squared_error = metrics.frame_squared_errors(flat, flat + 1).sum()
    assert metrics.psnr(squared_error, flat.size) == pytest.approx(48.1308)
    assert metrics.ssim(flat, flat + 100) == pytest.approx((40000 + 6.5025) / (50000 + 6.5025))


@pytest.mark.parametrize(("worst_cell_psnr", "warned"), [(20, True), (30, False)])
def test_a_poor_worst_cell_is_pointed_out(run, clip, worst_cell_psnr, warned):
    result = run("compress", "clip.npy", "-o", "a.lrat") | {"worst_cell_psnr": worst_cell_psnr}
    assert any("smeared" in remark for remark in compress_table(result).remarks) == warned


def test_the_report_shows_the_passer_and_the_clock_and_names_the_inputs_camera(run):
    frames = lanes([(30, 40, 1, 1)], frames=100)
    for t, frame in enumerate(frames):
        frame[:16, :64] = 0
        cv2.putText(frame, f"12:0{t // 25}", (2, 13), cv2.FONT_HERSHEY_PLAIN, 1, (255, 255, 255))
    np.save("porch.npy", frames)
    result = run("compress", "porch.npy", "-o", "small.lrat", "--scene", "coarse", "--report", "page")
    page = Path("page/report.html").read_text()
    for subject in ("The largest passer", "The worst passer, at its worst"):
        assert 30 <= int(re.search(f"{subject}: frame (\\d+)", page)[1]) < 70
    assert "The clock" in page
    assert "The worst piece of scene" in page
    assert result["camera"] == "porch"
