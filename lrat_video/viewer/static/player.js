// Feeds the video element short segments, a little ahead of what is watched.
// The element's time runs on without gaps; `segments` maps it to frames and times of day.
"use strict";

const AHEAD = 4, BEHIND = 20, FIRST_SECONDS = 1, SECONDS = 4, PIECE_SECONDS = 10, NUDGE = 0.001, DRY = 0.1, STALLED = 0.5;
const once = (target, name) => new Promise((done) => target.addEventListener(name, done, { once: true }));
const endOf = (segment) => segment.start + segment.times.at(-1);
const placeAfter = (segment) => ({ file: segment.file, frame: segment.first + segment.times.length - 1 });

class Player {
  constructor(video, soundLead, onJump) {
    Object.assign(this, { video, soundLead, onJump, segments: [], longest: Infinity, run: new AbortController() });
  }

  // `place` is { at } or { file, frame }.
  start(camera, place, shouldPlay) {
    this.stop();
    if (camera.name !== this.camera?.name) this.longest = Infinity;
    this.camera = camera;
    const source = new MediaSource(), { signal } = this.run;
    URL.revokeObjectURL(this.video.src);
    this.video.src = URL.createObjectURL(source);
    if (shouldPlay) this.video.play().catch(() => {});
    say("Decoding…");
    once(source, "sourceopen").then(() => this.feed(source, place, signal)).catch((error) => signal.aborted || complain(error));
    this.watchForHoles(signal);
  }

  stop() {
    this.run.abort();
    Object.assign(this, { run: new AbortController(), segments: [] });
    this.video.onended = null;
  }

  async feed(source, place, signal) {
    const { video, camera, segments } = this;
    const pictures = source.addSourceBuffer('video/mp4; codecs="avc1.640033"');
    const sound = camera.sound && source.addSourceBuffer('audio/mp4; codecs="mp4a.40.2"');
    for (let end = 0, count = 0, asked = place.at; !signal.aborted; count++) {
      const seconds = Math.min(FIRST_SECONDS * 2 ** count, SECONDS * Math.max(video.playbackRate, 1), this.longest);
      const response = await ask("video", { camera: camera.name, seconds, ...place }, signal);
      if (response.status === 204) {
        if (count) source.endOfStream();
        else say("Nothing that plays was recorded after this.");
        return;
      }
      const segment = { ...JSON.parse(response.headers.get("Segment")), offset: end };
      const length = segment.times.at(-1), data = await fromServer(response.arrayBuffer());
      let fits = true;
      if (sound) {
        const heard = await ask("sound", { file: segment.file, at: segment.start, seconds: length }, signal);
        sound.appendWindowEnd = end + length;
        sound.appendWindowStart = end;
        fits = await this.append(sound, await fromServer(heard.arrayBuffer()), end - this.soundLead, end, signal);
      }
      segments.push(segment);
      if (!(fits && await this.append(pictures, data, end, end, signal))) return this.startAfresh(segment, !count);
      if (!count) say("");
      this.noteJump(segment, asked);
      asked = endOf(segment);
      end += length;
      place = placeAfter(segment);
      while (segments.length > 2 && segments[1].offset < video.currentTime - BEHIND) {
        segments.shift();
        for (const buffer of source.sourceBuffers) {
          buffer.remove(0, segments[0].offset - NUDGE);
          await once(buffer, "updateend");
        }
      }
      while (!signal.aborted && end - video.currentTime > (video.paused ? 0.5 : AHEAD * video.playbackRate)) {
        await pause(0.05);
      }
    }
  }

  // A browser that is short of room may drop what it was given, and say nothing.
  holds(time) {
    const { buffered } = this.video;
    return Array.from({ length: buffered.length }, (_, k) => buffered.start(k) <= time && time < buffered.end(k)).includes(true);
  }

  // Playing does not cross a hole, so it starts again there, with shorter segments.
  async watchForHoles(signal) {
    for (let stood = 0; !signal.aborted; await pause(0.1)) {
      const { video, now } = this, isStalled = now && !video.paused && video.readyState < video.HAVE_FUTURE_DATA;
      const lacksTheRest = now?.segment !== this.segments.at(-1) && !this.holds(video.currentTime + 2 * DRY);
      stood = isStalled && (video.buffered.length > 1 || lacksTheRest) ? stood + 0.1 : 0;
      if (stood <= 2 * STALLED) continue;
      this.shorten(now.segment, FIRST_SECONDS / 2);
      this.start(this.camera, { file: now.segment.file, frame: now.frame }, true);
    }
  }

  // Ask from now on for a third of a segment that was too long, but for no fewer seconds than `least`.
  shorten(segment, least) {
    this.longest = Math.min(this.longest, Math.max(segment.times.at(-1) / 3, least));
  }

  // With empty buffers, from the frame that is due. Segments get very short only if they do not fit even alone.
  startAfresh(segment, wasAlone) {
    const { now } = this, isBehind = now && now.segment !== segment;
    if (wasAlone && segment.times.length <= 2) throw new Error("This browser has no room for even one picture.");
    this.shorten(segment, wasAlone ? 0 : FIRST_SECONDS / 2);
    const place = isBehind ? { file: now.segment.file, frame: now.frame + (this.video.paused ? 0 : 1) } : { file: segment.file, frame: segment.first };
    this.start(this.camera, place, !this.video.paused);
  }

  // A full buffer makes room as playing goes on. False if there is none even when it can play no further.
  async append(buffer, data, offset, end, signal) {
    for (let stood = 0; ; ) {
      signal.throwIfAborted();
      try {
        buffer.timestampOffset = offset;
        buffer.appendBuffer(data);
        return await once(buffer, "updateend");
      } catch (error) {
        if (error.name !== "QuotaExceededError") throw error;
      }
      if (await this.dropWatched(buffer)) continue;
      const before = this.video.currentTime;
      if (end - before < DRY || stood >= STALLED) return false;
      await pause(0.1);
      stood = this.video.paused || this.video.currentTime !== before ? 0 : stood + 0.1;
    }
  }

  // Only whole segments can go, as each has one keyframe.
  async dropWatched(buffer) {
    const until = this.now?.segment.offset;
    if (!buffer.buffered.length || !(buffer.buffered.start(0) < until - DRY)) return false;
    this.segments.splice(0, this.segments.indexOf(this.now.segment));
    buffer.remove(0, until - NUDGE);
    return once(buffer, "updateend");
  }

  noteJump(segment, asked) {
    if (!(segment.start - asked > 0.25)) return;
    segment.jumpedFrom = asked;
    this.onJump();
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
    if (wanted !== undefined && this.holds(wanted + NUDGE)) video.currentTime = wanted + NUDGE;
    else if (by > 0 || now.frame) this.start(this.camera, { file: now.segment.file, frame: now.frame + by }, false);
    else this.start(this.camera, { at: now.time - 0.01 }, false);
  }
}

// For a browser without MediaSource, as on an iPhone: plain MP4 files, each fetched while the last one plays.
class PiecePlayer extends Player {
  start(camera, place, shouldPlay) {
    this.stop();
    this.camera = camera;
    const { signal } = this.run;
    this.video.pause();
    say("Decoding…");
    this.play(place, shouldPlay, signal).catch((error) => signal.aborted || complain(error));
  }

  async play(place, shouldPlay, signal) {
    const { video } = this;
    let piece = await this.fetch(place, SECONDS, signal), asked = place.at;
    say(piece ? "" : "Nothing that plays was recorded after this.");
    while (piece && !signal.aborted) {
      const { segment, blob } = piece, ended = new Promise((done) => (video.onended = done));
      URL.revokeObjectURL(video.src);
      video.src = URL.createObjectURL(blob);
      this.segments = [segment];
      this.noteJump(segment, asked);
      if (shouldPlay) video.play().catch(() => {});
      [piece] = await Promise.all([this.fetch(placeAfter(segment), PIECE_SECONDS, signal), ended]);
      [asked, shouldPlay] = [endOf(segment), true];
    }
  }

  holds() {
    return true;
  }

  async fetch(place, seconds, signal) {
    const response = await ask("video", { camera: this.camera.name, seconds, whole: 1, ...place }, signal);
    if (response.status === 204) return undefined;
    return { segment: { ...JSON.parse(response.headers.get("Segment")), offset: 0 }, blob: await fromServer(response.blob()) };
  }
}
