// Draws a day's recordings, gaps, damage and events, and turns clicks into times.
"use strict";

const STEPS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200];

class Timeline {
  constructor(canvas, onPick) {
    Object.assign(this, { canvas, from: 0, to: 1, bounds: [0, 1], marks: [], data: { recorded: [], damaged: [], events: [] } });
    const timeAt = (event) => this.from + (event.offsetX / canvas.clientWidth) * (this.to - this.from);
    canvas.addEventListener("click", (event) => onPick(timeAt(event)));
    canvas.addEventListener("mousemove", (event) => (canvas.title = clockOf(timeAt(event))));
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(event.deltaY / 400), timeAt(event));
      this.pan(event.deltaX / canvas.clientWidth);
    });
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  show(from, to) {
    const [low, high] = this.bounds, length = Math.min(Math.max(to - from, 1), high - low);
    this.from = Math.min(Math.max(from, low), high - length);
    this.to = this.from + length;
    this.draw();
  }

  zoom(by, around = this.now >= this.from && this.now <= this.to ? this.now : (this.from + this.to) / 2) {
    this.show(around - by * (around - this.from), around + by * (this.to - around));
  }

  pan(share) {
    const by = share * (this.to - this.from);
    this.show(this.from + by, this.to + by);
  }

  // Turns the page when playing runs off it.
  follow(time) {
    const isOff = (one) => one < this.from || one > this.to;
    if (isOff(time) && !isOff(this.now)) this.pan((time - this.from) / (this.to - this.from) - 0.1);
    this.now = time;
    this.draw();
  }

  draw() {
    const { canvas, from, to, data } = this, width = canvas.clientWidth, style = getComputedStyle(canvas);
    [canvas.width, canvas.height] = [width * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
    const pen = canvas.getContext("2d"), x = (time) => ((time - from) / (to - from)) * width;
    pen.scale(devicePixelRatio, devicePixelRatio);
    const bars = (spans, colour, top, height) => {
      pen.fillStyle = style.getPropertyValue(`--${colour}`);
      for (const [a, b] of spans) if (b >= from && a <= to) pen.fillRect(x(a), top, Math.max(x(b) - x(a), 2), height);
    };
    bars([[from, to]], "panel", 6, 34);
    bars(data.recorded, "recorded", 6, 34);
    bars(data.events.map((one) => [one.start, one.end]), "activity", 15, 16);
    bars(data.damaged, "damaged", 6, 34);
    const marks = this.marks.filter(Boolean);
    if (marks.length) bars([[Math.min(...marks), Math.max(...marks)]], "text", 0, 4);
    bars([[this.now, this.now]], "text", 0, 44);
    const step = STEPS.find((one) => x(from + one) > 84) ?? STEPS.at(-1), origin = midnight(from);
    pen.font = "12px system-ui, sans-serif";
    pen.fillStyle = style.getPropertyValue("--faint");
    for (let time = origin + Math.ceil((from - origin) / step) * step; time < to; time += step) {
      pen.fillRect(x(time), 40, 1, 18);
      if (x(time) < width - 56) pen.fillText(clockOf(time).slice(0, step < 60 ? 8 : 5), x(time) + 4, 57);
    }
  }
}
