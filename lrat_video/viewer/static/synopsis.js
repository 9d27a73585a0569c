// Has the server make a synopsis, plays it, and tells which real moment is under the pointer.
"use strict";

const NEAR = 0.03, SLACK = 0.3;

class Synopsis {
  constructor(video) {
    Object.assign(this, { video, places: undefined, run: undefined });
  }

  get isOn() {
    return Boolean(this.run);
  }

  // Resolves to the server's last answer, once the video plays or there turns out to be none.
  async start(order) {
    const { signal } = (this.run = new AbortController());
    const job = await (await ask("synopsis/start", order)).json();
    const giveUp = () => fetch(addressOf("synopsis/stop", job), { keepalive: true }).catch(() => {});
    if (signal.aborted) giveUp();
    signal.onabort = window.onpagehide = giveUp;
    for (;;) {
      const state = await (await ask("synopsis/state", job, signal)).json();
      if (state.error) throw new Error(state.error);
      say(state.progress ?? "");
      if (state.places) {
        this.places = state.places;
        if (state.count) Object.assign(this.video, { src: addressOf("synopsis/video", job), hidden: false }).play().catch(() => {});
        return state;
      }
      await pause(0.3);
    }
  }

  stop() {
    if (!this.run) return;
    this.run.abort();
    Object.assign(this, { run: undefined, places: undefined });
    this.video.removeAttribute("src");
    this.video.load();
    this.video.hidden = true;
  }

  // The real time of the object at this place, in shares of the picture, or undefined.
  timeAt(x, y) {
    const now = this.video.currentTime;
    let best;
    for (const rows of this.places ?? []) {
      if (!rows.length || now < rows[0][0] - SLACK || now > rows.at(-1)[0] + SLACK) continue;
      const a = rows.findLast(([at]) => at <= now) ?? rows[0], b = rows.find(([at]) => at > now) ?? a;
      const share = a === b ? 0 : (now - a[0]) / (b[0] - a[0]);
      const [, time, left, top, right, bottom] = a.map((value, k) => value + share * (b[k] - value));
      const away = Math.hypot(x - (left + right) / 2, y - (top + bottom) / 2);
      const isOnIt = x > left - NEAR && x < right + NEAR && y > top - NEAR && y < bottom + NEAR;
      if (isOnIt && !(best?.away < away)) best = { away, time };
    }
    return best?.time;
  }
}
