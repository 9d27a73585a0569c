// Plays a camera's footage, by feeding the video element a little ahead of what is watched.
// `Player` does that through MediaSource, and `PlainMp4Player` stands in where a browser has none.
//
// A *segment* here is a playback segment: a few seconds of MP4 from the route /video. Its fields are those of
// transcoding.py's PlaybackSegmentFacts, and `offset`: where it starts in the video element's own time.
// That time runs on without gaps, so the player's `segments` map it to frames and real times.
// A *position* in the footage is { at }, with a real time, or { file, frame }.
"use strict";

// So much is fetched ahead of what plays, at normal speed.
const AHEAD_SECONDS = 4;
// So much is kept after it has played, for stepping back.
const BEHIND_SECONDS = 20;
// The first segment is short, so that playing starts soon.
const FIRST_SEGMENT_SECONDS = 1;
// Later ones double in length up to this, at normal speed.
const SEGMENT_SECONDS = 4;
// The length that is asked of each file after the first, in a browser without MediaSource.
const PLAIN_MP4_SECONDS = 10;
// This is added to a frame's time, so that rounding does not give the frame before.
const NUDGE_SECONDS = 0.001;
// With less than this in the buffer, playing can go no further.
const MIN_BUFFERED_SECONDS = 0.1;
// Playing has stalled once it has stood still for this long.
const STALL_SECONDS = 0.5;

// Return a promise of the next DOM event of this name.
const waitForEvent = (target, name) => new Promise((done) => target.addEventListener(name, done, { once: true }));
const endOf = (segment) => segment.start + segment.times.at(-1);
const positionAfter = (segment) => ({ file: segment.file, frame: segment.first + segment.times.length - 1 });

class Player {
  // Each piece of sound starts `soundLead` seconds before its segment. `onJump` is called when a segment that
  // follows a gap or damage is loaded, which may be before it plays.
  constructor(video, soundLead, onJump) {
    Object.assign(this, { video, soundLead, onJump, segments: [], maxSegmentSeconds: Infinity, controller: new AbortController() });
  }

  // Drop what is loaded, and load a camera's footage from this position.
  start(camera, position, shouldPlay) {
    this.stop();
    if (camera.name !== this.camera?.name) this.maxSegmentSeconds = Infinity;
    this.camera = camera;
    const source = new MediaSource();
    const { signal } = this.controller;
    URL.revokeObjectURL(this.video.src);
    this.video.src = URL.createObjectURL(source);
    if (shouldPlay) this.video.play().catch(() => {});
    showMessage("Decoding…");
    waitForEvent(source, "sourceopen").then(() => this.feed(source, position, signal)).catch((error) => signal.aborted || showError(error));
    this.watchForHoles(signal);
  }

  stop() {
    this.controller.abort();
    Object.assign(this, { controller: new AbortController(), segments: [] });
    this.video.onended = null;
  }

  // Fetch segments and their sound into the source's buffers, until the footage ends or `signal` aborts.
  async feed(source, position, signal) {
    const { video, camera, segments } = this;
    const pictures = source.addSourceBuffer('video/mp4; codecs="avc1.640033"');
    const sound = camera.sound && source.addSourceBuffer('audio/mp4; codecs="mp4a.40.2"');
    for (let end = 0, count = 0, expectedStart = position.at; !signal.aborted; count++) {
      const seconds = Math.min(FIRST_SEGMENT_SECONDS * 2 ** count, SEGMENT_SECONDS * Math.max(video.playbackRate, 1), this.maxSegmentSeconds);
      const response = await askServer("video", { camera: camera.name, seconds, ...position }, signal);
      if (response.status === 204) {
        if (count) source.endOfStream();
        else showMessage("Nothing that plays was recorded after this.");
        return;
      }
      const segment = { ...JSON.parse(response.headers.get("Segment")), offset: end };
      const length = segment.times.at(-1);
      const data = await explainNetworkError(response.arrayBuffer());
      let fits = true;
      if (sound) {
        const soundResponse = await askServer("sound", { file: segment.file, at: segment.start, seconds: length }, signal);
        sound.appendWindowEnd = end + length;
        sound.appendWindowStart = end;
        fits = await this.append(sound, await explainNetworkError(soundResponse.arrayBuffer()), end - this.soundLead, end, signal);
      }
      segments.push(segment);
      if (!(fits && await this.append(pictures, data, end, end, signal))) return this.restartWithShorterSegments(segment, !count);
      if (!count) showMessage("");
      this.noteJump(segment, expectedStart);
      expectedStart = endOf(segment);
      end += length;
      position = positionAfter(segment);
      while (segments.length > 2 && segments[1].offset < video.currentTime - BEHIND_SECONDS) {
        segments.shift();
        for (const buffer of source.sourceBuffers) {
          buffer.remove(0, segments[0].offset - NUDGE_SECONDS);
          await waitForEvent(buffer, "updateend");
        }
      }
      while (!signal.aborted && end - video.currentTime > (video.paused ? 0.5 : AHEAD_SECONDS * video.playbackRate)) {
        await sleep(0.05);
      }
    }
  }

  // Whether this time of the video element is buffered. A browser that is short of room may drop what it
  // was given, and say nothing.
  holds(time) {
    const { buffered } = this.video;
    return Array.from({ length: buffered.length }, (_, k) => buffered.start(k) <= time && time < buffered.end(k)).includes(true);
  }

  // Playing does not cross a hole in the buffer, so start again there, with shorter segments.
  async watchForHoles(signal) {
    for (let stalledSeconds = 0; !signal.aborted; await sleep(0.1)) {
      const { video, now } = this;
      const isStalled = now && !video.paused && video.readyState < video.HAVE_FUTURE_DATA;
      const lacksTheRest = now?.segment !== this.segments.at(-1) && !this.holds(video.currentTime + 2 * MIN_BUFFERED_SECONDS);
      stalledSeconds = isStalled && (video.buffered.length > 1 || lacksTheRest) ? stalledSeconds + 0.1 : 0;
      if (stalledSeconds <= 2 * STALL_SECONDS) continue;
      this.shortenSegments(now.segment, FIRST_SEGMENT_SECONDS / 2);
      this.start(this.camera, { file: now.segment.file, frame: now.frame }, true);
    }
  }

  // Ask from now on for a third of a segment that was too long, but for at least `minSeconds`.
  shortenSegments(segment, minSeconds) {
    this.maxSegmentSeconds = Math.min(this.maxSegmentSeconds, Math.max(segment.times.at(-1) / 3, minSeconds));
  }

  // Start again with empty buffers, from the frame that is due, after a segment did not fit. Segments get
  // very short only if they do not fit even alone.
  restartWithShorterSegments(segment, wasAlone) {
    const { now } = this;
    const isBehind = now && now.segment !== segment;
    if (wasAlone && segment.times.length <= 2) throw new Error("This browser has no room for even one picture.");
    this.shortenSegments(segment, wasAlone ? 0 : FIRST_SEGMENT_SECONDS / 2);
    const position = isBehind ? { file: now.segment.file, frame: now.frame + (this.video.paused ? 0 : 1) } : { file: segment.file, frame: segment.first };
    this.start(this.camera, position, !this.video.paused);
  }

  // Add data to a buffer that is filled up to `end`. If it is full, wait for playing to make room.
  // Resolves to false if there is none even when it can play no further.
  async append(buffer, data, offset, end, signal) {
    for (let stalledSeconds = 0; ; ) {
      signal.throwIfAborted();
      try {
        buffer.timestampOffset = offset;
        buffer.appendBuffer(data);
        return await waitForEvent(buffer, "updateend");
      } catch (error) {
        if (error.name !== "QuotaExceededError") throw error;
      }
      if (await this.dropWatched(buffer)) continue;
      const before = this.video.currentTime;
      if (end - before < MIN_BUFFERED_SECONDS || stalledSeconds >= STALL_SECONDS) return false;
      await sleep(0.1);
      stalledSeconds = this.video.paused || this.video.currentTime !== before ? 0 : stalledSeconds + 0.1;
    }
  }

  // Free the segments before the one on show, or resolve to false if there are none. Only whole segments
  // can go, as each starts with a keyframe.
  async dropWatched(buffer) {
    const until = this.now?.segment.offset;
    if (!buffer.buffered.length || !(buffer.buffered.start(0) < until - MIN_BUFFERED_SECONDS)) return false;
    this.segments.splice(0, this.segments.indexOf(this.now.segment));
    buffer.remove(0, until - NUDGE_SECONDS);
    return waitForEvent(buffer, "updateend");
  }

  // If a segment starts well after it was expected, record that in its `jumpedFrom`, and call `onJump`.
  noteJump(segment, expectedStart) {
    if (!(segment.start - expectedStart > 0.25)) return;
    segment.jumpedFrom = expectedStart;
    this.onJump();
  }

  // The frame on show: its segment, its index there, its number in the file and its real time. It is
  // undefined while there is none.
  get now() {
    const time = this.video.currentTime + NUDGE_SECONDS / 2;
    const segment = this.segments.findLast((segment) => segment.offset <= time);
    if (!segment) return undefined;
    const index = Math.min(segment.times.findLastIndex((seconds) => segment.offset + seconds <= time), segment.times.length - 2);
    return { segment, index, frame: segment.first + index, time: segment.start + segment.times[index] };
  }

  // Pause, and go so many frames on, or back if that is negative.
  step(by) {
    const { now, video } = this;
    if (!now) return;
    video.pause();
    const frames = this.segments.flatMap((segment) => segment.times.slice(0, -1).map((time) => segment.offset + time));
    const wanted = frames[frames.indexOf(now.segment.offset + now.segment.times[now.index]) + by];
    if (wanted !== undefined && this.holds(wanted + NUDGE_SECONDS)) video.currentTime = wanted + NUDGE_SECONDS;
    else if (by > 0 || now.frame) this.start(this.camera, { file: now.segment.file, frame: now.frame + by }, false);
    else this.start(this.camera, { at: now.time - 0.01 }, false);
  }
}

// For a browser without MediaSource, as on an iPhone: plain MP4 files, each fetched while the last one plays.
class PlainMp4Player extends Player {
  start(camera, position, shouldPlay) {
    this.stop();
    this.camera = camera;
    const { signal } = this.controller;
    this.video.pause();
    showMessage("Decoding…");
    this.play(position, shouldPlay, signal).catch((error) => signal.aborted || showError(error));
  }

  async play(position, shouldPlay, signal) {
    const { video } = this;
    let download = await this.fetch(position, SEGMENT_SECONDS, signal);
    let expectedStart = position.at;
    showMessage(download ? "" : "Nothing that plays was recorded after this.");
    while (download && !signal.aborted) {
      const { segment, blob } = download;
      const ended = new Promise((done) => (video.onended = done));
      URL.revokeObjectURL(video.src);
      video.src = URL.createObjectURL(blob);
      this.segments = [segment];
      this.noteJump(segment, expectedStart);
      if (shouldPlay) video.play().catch(() => {});
      [download] = await Promise.all([this.fetch(positionAfter(segment), PLAIN_MP4_SECONDS, signal), ended]);
      [expectedStart, shouldPlay] = [endOf(segment), true];
    }
  }

  holds() {
    return true;
  }

  async fetch(position, seconds, signal) {
    const response = await askServer("video", { camera: this.camera.name, seconds, whole: 1, ...position }, signal);
    if (response.status === 204) return undefined;
    return { segment: { ...JSON.parse(response.headers.get("Segment")), offset: 0 }, blob: await explainNetworkError(response.blob()) };
  }
}
