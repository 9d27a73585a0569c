// Feeds the video element short segments, a little ahead of what is watched.
// The element's time runs on without gaps; `segments` maps it to frames and times of day.
"use strict";

const AHEAD = 4, BEHIND = 20, FIRST_SECONDS = 1, SECONDS = 4, NUDGE = 0.001;
const once = (target, name) => new Promise((done) => target.addEventListener(name, done, { once: true }));

class Player {
  constructor(video, soundLead, onJump) {
    Object.assign(this, { video, soundLead, onJump, segments: [], run: new AbortController() });
  }

  // `place` is { at } or { file, frame }.
  start(camera, place, shouldPlay) {
    this.run.abort();
    this.run = new AbortController();
    Object.assign(this, { camera, segments: [] });
    const source = new MediaSource(), { signal } = this.run;
    URL.revokeObjectURL(this.video.src);
    this.video.src = URL.createObjectURL(source);
    if (shouldPlay) this.video.play().catch(() => {});
    say("Decoding…");
    once(source, "sourceopen").then(() => this.feed(source, place, signal)).catch((error) => signal.aborted || complain(error));
  }

  async feed(source, place, signal) {
    const { video, camera, segments } = this;
    const pictures = source.addSourceBuffer('video/mp4; codecs="avc1.640033"');
    const sound = camera.sound && source.addSourceBuffer('audio/mp4; codecs="mp4a.40.2"');
    for (let end = 0, count = 0; !signal.aborted; count++) {
      const seconds = Math.min(FIRST_SECONDS * 2 ** count, SECONDS * Math.max(video.playbackRate, 1));
      const response = await ask("video", { camera: camera.name, seconds, ...place }, signal);
      if (response.status === 204) {
        if (count) source.endOfStream();
        else say("Nothing that plays was recorded after this.");
        return;
      }
      const segment = { ...JSON.parse(response.headers.get("Segment")), offset: end };
      const length = segment.times.at(-1), data = await response.arrayBuffer();
      if (sound) {
        const heard = await ask("sound", { file: segment.file, at: segment.start, seconds: length }, signal);
        sound.appendWindowEnd = end + length;
        sound.appendWindowStart = end;
        await this.append(sound, await heard.arrayBuffer(), end - this.soundLead);
      }
      segments.push(segment);
      await this.append(pictures, data, end);
      if (!count) say("");
      const asked = count ? segments.at(-2).start + segments.at(-2).times.at(-1) : place.at;
      if (segment.start - asked > 0.25) {
        segment.jumpedFrom = asked;
        this.onJump();
      }
      end += length;
      place = { file: segment.file, frame: segment.first + segment.times.length - 1 };
      while (segments.length > 2 && segments[1].offset < video.currentTime - BEHIND) {
        segments.shift();
        for (const buffer of source.sourceBuffers) {
          buffer.remove(0, segments[0].offset - NUDGE);
          await once(buffer, "updateend");
        }
      }
      while (!signal.aborted && end - video.currentTime > (video.paused ? 0.5 : AHEAD * video.playbackRate)) {
        await new Promise((done) => setTimeout(done, 50));
      }
    }
  }

  async append(buffer, data, offset) {
    buffer.timestampOffset = offset;
    buffer.appendBuffer(data);
    await once(buffer, "updateend");
  }

  // The frame on show, or undefined while there is none.
  get now() {
    const time = this.video.currentTime + NUDGE / 2;
    const segment = this.segments.findLast((one) => one.offset <= time);
    if (!segment) return undefined;
    const index = Math.min(segment.times.findLastIndex((one) => segment.offset + one <= time), segment.times.length - 2);
    return { segment, index, frame: segment.first + index, time: segment.start + segment.times[index] };
  }

  step(by) {
    const { now, video } = this;
    if (!now) return;
    video.pause();
    const frames = this.segments.flatMap((one) => one.times.slice(0, -1).map((time) => one.offset + time));
    const wanted = frames[frames.indexOf(now.segment.offset + now.segment.times[now.index]) + by];
    if (wanted !== undefined) video.currentTime = wanted + NUDGE;
    else if (by > 0 || now.frame) this.start(this.camera, { file: now.segment.file, frame: now.frame + by }, false);
    else this.start(this.camera, { at: now.time - 0.01 }, false);
  }
}
