// Has the server make a synopsis, plays it, and tells which real moment is under the pointer.
// A *synopsis* is a short video in which objects of different times pass together. page.js drives this.
"use strict";

// A click may miss an object's box by this share of the picture.
const CLICK_MARGIN = 0.03;
// It may come this long before the object appears, or after it has gone.
const CLICK_SLACK_SECONDS = 0.3;

// While a video is loaded, `places` has a list of rows for each object, or part of one. A row is [second of the
// synopsis, real time, left, top, right, bottom], with the edges as shares of the picture.
class Synopsis {
  constructor(video) {
    Object.assign(this, { video, places: undefined, controller: undefined });
  }

  // Whether a synopsis is being made or shown.
  get isOn() {
    return Boolean(this.controller);
  }

  // Start a job on the server, and poll it. Resolves to its last state, once the video is told to play or there
  // turns out to be none. Rejects with the job's error, or with an AbortError after `stop`.
  async start(request) {
    const { signal } = (this.controller = new AbortController());
    const job = await (await askServer("synopsis/start", request)).json();
    const cancelJob = () => fetch(urlFor("synopsis/stop", job), { keepalive: true }).catch(() => {});
    if (signal.aborted) cancelJob();
    signal.onabort = window.onpagehide = cancelJob;
    for (;;) {
      const state = await (await askServer("synopsis/state", job, signal)).json();
      if (state.error) throw new Error(state.error);
      showMessage(state.progress ?? "");
      if (state.places) {
        this.places = state.places;
        if (state.count) Object.assign(this.video, { src: urlFor("synopsis/video", job), hidden: false }).play().catch(() => {});
        return state;
      }
      await sleep(0.3);
    }
  }

  stop() {
    if (!this.controller) return;
    this.controller.abort();
    Object.assign(this, { controller: undefined, places: undefined });
    this.video.removeAttribute("src");
    this.video.load();
    this.video.hidden = true;
  }

  // Return the real time of the object at this point, or undefined. `x` and `y` are shares of the picture.
  timeAt(x, y) {
    const now = this.video.currentTime;
    let best;
    for (const rows of this.places ?? []) {
      if (!rows.length || now < rows[0][0] - CLICK_SLACK_SECONDS || now > rows.at(-1)[0] + CLICK_SLACK_SECONDS) continue;
      // Interpolate between the rows before and after now.
      const earlier = rows.findLast(([at]) => at <= now) ?? rows[0];
      const later = rows.find(([at]) => at > now) ?? earlier;
      const share = earlier === later ? 0 : (now - earlier[0]) / (later[0] - earlier[0]);
      const [, time, left, top, right, bottom] = earlier.map((value, k) => value + share * (later[k] - value));
      const distance = Math.hypot(x - (left + right) / 2, y - (top + bottom) / 2);
      const isOnIt = x > left - CLICK_MARGIN && x < right + CLICK_MARGIN && y > top - CLICK_MARGIN && y < bottom + CLICK_MARGIN;
      if (isOnIt && !(best?.distance < distance)) best = { distance, time };
    }
    return best?.time;
  }
}
