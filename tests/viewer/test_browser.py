"""The page, in Chromium."""

import json
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from tests.footage import packets, read

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def opened(archive, chromium):
    command = [sys.executable, "-m", "lrat_video", "view", str(archive), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            yield chromium, json.loads(server.stdout.readline())["url"]
        finally:
            server.terminate()


@pytest.fixture
def page(opened):
    browser, url = opened
    page, faults, asked = browser.new_page(timezone_id="Asia/Tokyo"), [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: asked.append(request.url))
    page.goto(url)
    expect(page.locator("#clock")).to_have_text("2024-03-05 12:07:00.00")
    yield page
    assert faults == []
    assert all(one.removeprefix("blob:").startswith(url.partition("?")[0]) for one in asked)
    page.close()


def until(page, condition):
    for _ in range(1200):
        if page.evaluate(condition):
            return
        page.wait_for_timeout(50)
    pytest.fail(condition)


def test_it_plays_with_sound_steps_and_seeks(page):
    until(page, "video.readyState >= 2")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#name")).to_have_text("1.lrat, frame 1")
    page.keyboard.press("ArrowUp")
    page.keyboard.press("Space")
    expect(page.locator("#name")).to_contain_text("2.lrat")
    assert page.evaluate("video.webkitAudioDecodedByteCount > 0 && video.playbackRate === 2")
    timeline = page.locator("#timeline")
    timeline.click(position={"x": timeline.bounding_box()["width"] * 5 / 28, "y": 20})
    page.keyboard.press("Space")
    expect(page.locator("#clock")).to_contain_text("12:07:0")
    frame = page.evaluate("player.now.frame")
    assert 44 <= frame <= 60
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#name")).to_have_text(f"1.lrat, frame {frame - 1}")


def test_a_region_is_searched_and_an_event_saved(page, tmp_path):
    def drag(*shares):
        box = page.locator("#screen").bounding_box()
        for (x, y), act in zip(shares, (page.mouse.down, page.mouse.up), strict=True):
            page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"], steps=3)
            act()

    until(page, "video.videoWidth > 0")
    drag((0.1, 0.05), (0.9, 0.2))
    expect(page.locator("#count")).to_have_text("0 events in the region")
    drag((0.6, 0.5), (0.9, 0.9))
    expect(page.locator("#count")).to_have_text("2 events in the region")
    until(page, "[...document.images].every((image) => image.naturalWidth > 0)")
    page.locator("#events button").last.click()
    page.keyboard.press("Space")
    expect(page.locator("#clock")).to_contain_text("12:07:23")
    with page.expect_download() as saved:
        page.click("#save-clip")
    saved.value.save_as(tmp_path / "saved.mp4")
    frames = read(tmp_path / "saved.mp4")[0]
    assert frames.shape[1:] == (96, 128) and 25 <= len(frames) <= 40 and packets(tmp_path / "saved.mp4")
    with page.expect_download() as saved:
        page.click("#save-frame")
    assert saved.value.suggested_filename.startswith("a gate 2024-03-05 12.07.2")
    page.keyboard.press("p")
    expect(page.locator("#name")).to_contain_text("1.lrat")


def test_damage_is_passed_over_and_old_files_play_in_a_narrow_window(page):
    page.set_viewport_size({"width": 360, "height": 700})
    page.select_option("#camera", "b <i>yard&")
    page.click("#play")
    expect(page.locator("#message")).to_have_text("Damaged: 2.0 s passed over.")
    assert page.locator("i").count() == 0
    page.select_option("#camera", "c old")
    page.click("#play")
    until(page, "video.ended")
    expect(page.locator("#notes")).to_contain_text("no activity index")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
