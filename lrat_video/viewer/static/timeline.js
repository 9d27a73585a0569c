// The timeline under the video: it draws a day's recordings, gaps, damage and moving objects (*events*), zooms
// and pans, and passes the time of a click to `onPick`. Times are in seconds since 1970. page.js drives it.
"use strict";

// The seconds that may lie between two labelled ticks. The least that leaves room for a label is used.
const TICK_STEPS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200];

// `from` and `to` are the times in view, which stay within the day's `bounds`. `now` is the time that plays,
// `marks` has the ends of the range that the user marked, and `data` is timeline.py's TimelineOverview.
class Timeline {
  constructor(canvas, onPick) {
    Object.assign(this, { canvas, from: 0, to: 1, bounds: [0, 1], marks: [], data: { recorded: [], damaged: [], events: [] } });
    const timeAt = (event) => this.from + (event.offsetX / canvas.clientWidth) * (this.to - this.from);
    canvas.addEventListener("click", (event) => onPick(timeAt(event)));
    canvas.addEventListener("mousemove", (event) => (canvas.title = clockText(timeAt(event))));
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(event.deltaY / 400), timeAt(event));
      this.pan(event.deltaX / canvas.clientWidth);
    });
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  // Bring these times into view, as far as the bounds allow.
  show(from, to) {
    const [low, high] = this.bounds;
    const length = Math.min(Math.max(to - from, 1), high - low);
    this.from = Math.min(Math.max(from, low), high - length);
    this.to = this.from + length;
    this.draw();
  }

  // Make the stretch in view `by` times as long, with the time `around` staying in its place.
  zoom(by, around = this.now >= this.from && this.now <= this.to ? this.now : (this.from + this.to) / 2) {
    this.show(around - by * (around - this.from), around + by * (this.to - around));
  }

  // Move the view later by this share of its length.
  pan(share) {
    const by = share * (this.to - this.from);
    this.show(this.from + by, this.to + by);
  }

  // Move the cursor to the time that plays. If that has just left the view, the view follows.
  follow(time) {
    const isOff = (moment) => moment < this.from || moment > this.to;
    if (isOff(time) && !isOff(this.now)) this.pan((time - this.from) / (this.to - this.from) - 0.1);
    this.now = time;
    this.draw();
  }

  draw() {
    const { canvas, from, to, data } = this;
    const width = canvas.clientWidth;
    const style = getComputedStyle(canvas);
    [canvas.width, canvas.height] = [width * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
    const context = canvas.getContext("2d");
    const x = (time) => ((time - from) / (to - from)) * width;
    context.scale(devicePixelRatio, devicePixelRatio);
    const bars = (spans, colour, top, height) => {
      context.fillStyle = style.getPropertyValue(`--${colour}`);
      for (const [start, end] of spans) if (end >= from && start <= to) context.fillRect(x(start), top, Math.max(x(end) - x(start), 2), height);
    };
    bars([[from, to]], "panel", 6, 34);
    bars(data.recorded, "recorded", 6, 34);
    bars(data.events.map((event) => [event.start, event.end]), "activity", 15, 16);
    bars(data.damaged, "damaged", 6, 34);
    const marks = this.marks.filter(Boolean);
    if (marks.length) bars([[Math.min(...marks), Math.max(...marks)]], "text", 0, 4);
    bars([[this.now, this.now]], "text", 0, 44);
    const step = TICK_STEPS.find((seconds) => x(from + seconds) > 84) ?? TICK_STEPS.at(-1);
    const origin = midnight(from);
    context.font = "12px system-ui, sans-serif";
    context.fillStyle = style.getPropertyValue("--faint");
    for (let time = origin + Math.ceil((from - origin) / step) * step; time < to; time += step) {
      context.fillRect(x(time), 40, 1, 18);
      if (x(time) < width - 56) context.fillText(clockText(time).slice(0, step < 60 ? 8 : 5), x(time) + 4, 57);
    }
  }
}
