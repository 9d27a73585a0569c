"""The viewer's page, driven in Chromium against a real server."""

import json
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from tests.footage import packets, read

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser_and_url(archive, chromium):
    """The browser, and the address of a viewer that serves the archive."""
    command = [sys.executable, "-m", "lrat_video", "view", str(archive), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            yield chromium, json.loads(server.stdout.readline())["url"]
        finally:
            server.terminate()


@pytest.fixture
def page(browser_and_url, request):
    """The viewer's page, once it has loaded. An indirect parameter is a script that runs before the page's.

    Afterwards, it checks that no script failed, and that nothing was asked of any other server.
    """
    browser, url = browser_and_url
    page = browser.new_page(timezone_id="Asia/Tokyo")
    script_errors = []
    requested_urls = []
    page.on("pageerror", lambda error: script_errors.append(error))
    page.on("request", lambda request: requested_urls.append(request.url))
    page.add_init_script(getattr(request, "param", ""))
    page.goto(url)
    expect(page.locator("#clock")).to_have_text("2024-03-05 12:07:00.00")
    yield page
    assert script_errors == []
    server_url = url.partition("?")[0]
    assert all(requested.removeprefix("blob:").startswith(server_url) for requested in requested_urls)
    page.close()


def wait_until(page, condition):
    """Wait until a JavaScript expression is true in the page, and fail after a minute."""
    for _ in range(1200):
        if page.evaluate(condition):
            return
        page.wait_for_timeout(50)
    pytest.fail(condition)


def test_it_plays_with_sound_steps_and_seeks(page):
    wait_until(page, "video.readyState >= 2")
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
    def drag(start, end):
        """Drag the mouse between two points, whose x and y are shares of the screen's size."""
        box = page.locator("#screen").bounding_box()
        for (x, y), act in zip((start, end), (page.mouse.down, page.mouse.up), strict=True):
            page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"], steps=3)
            act()

    wait_until(page, "video.videoWidth > 0")
    drag((0.1, 0.05), (0.9, 0.2))
    expect(page.locator("#count")).to_have_text("0 objects in the region")
    drag((0.6, 0.5), (0.9, 0.9))
    expect(page.locator("#count")).to_have_text("2 objects in the region")
    wait_until(page, "[...document.images].every((image) => image.naturalWidth > 0)")
    page.locator("#events button").last.click()
    page.keyboard.press("Space")
    expect(page.locator("#clock")).to_contain_text("12:07:22")
    with page.expect_download() as saved:
        page.click("#save-clip")
    saved.value.save_as(tmp_path / "saved.mp4")
    frames = read(tmp_path / "saved.mp4")[0]
    assert frames.shape[1:] == (96, 128)
    assert 38 <= len(frames) <= 42
    assert packets(tmp_path / "saved.mp4")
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
    wait_until(page, "video.ended")
    expect(page.locator("#notes")).to_contain_text("no activity index")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_click_in_the_synopsis_goes_to_the_real_moment(page):
    page.keyboard.press("s")
    wait_until(page, "synopsis.video.readyState >= 2")
    page.keyboard.press("Space")
    page.evaluate("synopsis.video.currentTime = synopsis.places[1][0][0] + 0.5")
    box = page.locator("#screen").bounding_box()
    page.mouse.click(box["x"] + 0.29 * box["width"], box["y"] + 0.66 * box["height"])
    expect(page.locator("#name")).to_contain_text("2.lrat")
    expect(page.locator("#composite")).to_be_hidden()


@pytest.mark.parametrize("page", ["delete window.MediaSource"], indirect=True)
def test_it_plays_on_with_sound_where_there_is_no_media_source(page):
    page.select_option("#speed", "4")
    page.click("#play")
    wait_until(page, "video.webkitAudioDecodedByteCount > 0")
    expect(page.locator("#name")).to_have_text("2.lrat, frame 79")


# Makes the browser refuse media beyond LIMIT seconds in its buffer, and counts the refusals.
SMALL_BUFFER = """
const append = SourceBuffer.prototype.appendBuffer;
window.refused = 0;
SourceBuffer.prototype.appendBuffer = function (data) {
  const { buffered } = this, last = buffered.length - 1;
  const held = last < 0 ? 0 : buffered.end(last) - buffered.start(0);
  const isFull = held + player.segments.at(-1)?.times.at(-1) > LIMIT;
  if (isFull) throw (refused++, new DOMException("", "QuotaExceededError"));
  append.call(this, data);
};
"""


@pytest.mark.parametrize(
    "page", [SMALL_BUFFER.replace("LIMIT", seconds) for seconds in ("4.5", "1.9")], indirect=True, ids="ab"
)
@pytest.mark.slow
def test_it_plays_on_when_the_buffer_is_full(page):
    page.select_option("#speed", "4")
    page.click("#play")
    expect(page.locator("#name")).to_have_text("2.lrat, frame 79")
    assert page.evaluate("refused") > 0


# Makes the browser refuse the second piece of media once, just as playing reaches it.
REFUSED_LATE = """
const append = SourceBuffer.prototype.appendBuffer;
window.refused = 0;
SourceBuffer.prototype.appendBuffer = function (data) {
  if (refused || player.segments.length < 2) return append.call(this, data);
  video.currentTime = player.segments[1].offset;
  throw (refused++, new DOMException("", "QuotaExceededError"));
};
"""


@pytest.mark.parametrize("page", [REFUSED_LATE], indirect=True, ids="a")
@pytest.mark.slow
def test_it_plays_on_when_all_but_the_refused_segment_has_been_watched(page):
    page.select_option("#speed", "4")
    page.click("#play")
    expect(page.locator("#name")).to_have_text("2.lrat, frame 79")
    assert page.evaluate("refused") == 1


def evict(page, start, end):
    """Drop buffered media, as a browser may by itself. ``start`` and ``end`` are JavaScript for seconds."""
    wait_until(page, "buffers.every((buffer) => !buffer.updating)")
    page.evaluate(f"buffers.at(-2).remove({start}, {end})")
    wait_until(page, f"!player.holds({start} + 0.6)")


# Lists the page's source buffers in ``buffers``, for ``evict``.
KNOWN_BUFFERS = """
const add = MediaSource.prototype.addSourceBuffer;
window.buffers = [];
MediaSource.prototype.addSourceBuffer = function (kind) {
  buffers.push(add.call(this, kind));
  return buffers.at(-1);
};
"""


@pytest.mark.parametrize("page", [KNOWN_BUFFERS], indirect=True, ids="a")
@pytest.mark.slow
def test_it_steps_and_plays_over_what_the_browser_has_dropped(page):
    page.click("#play")
    wait_until(page, "player.segments.length > 2 && video.currentTime > 1")
    page.keyboard.press("Space")
    page.evaluate("video.currentTime = player.segments[1].offset + 0.001")
    frame = page.evaluate("player.now.frame")
    evict(page, 0, "player.segments[1].offset - 0.001")
    page.keyboard.press("ArrowLeft")
    wait_until(page, f"player.now?.frame === {frame - 1} && !video.seeking && video.readyState >= 2")
    page.keyboard.press("Space")
    wait_until(page, "player.segments.length > 2")
    evict(page, "player.segments[2].offset", "player.segments[2].offset + 2")
    expect(page.locator("#name")).to_contain_text("2.lrat")
