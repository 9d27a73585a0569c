// Ties the controls to the player, the timeline and the events.
"use strict";

const BEFORE_EVENT = 1, UNMARKED_SECONDS = 10;
const video = $("video"), timeline = new Timeline($("timeline"), (at) => playFrom(at));
const list = new EventList($("events"), playEvent);
let library, player, camera, day, roi = "", shown, picked, loading = new AbortController();

function playFrom(at, shouldPlay = true) {
  picked = undefined;
  player.start(camera, { at }, shouldPlay);
}

function playEvent(event) {
  if (!event) return say("There is no further event on this day.", 3);
  playFrom(event.start - BEFORE_EVENT);
  picked = event;
}

function passEvent(by) {
  const { events } = timeline.data, time = player.now?.time ?? timeline.now;
  const at = picked && !(time >= picked.end) ? events.findIndex((one) => one.start === picked.start) : -1;
  if (at >= 0) playEvent(events[at + by]);
  else playEvent(by > 0 ? events.find((one) => one.start > time) : events.findLast((one) => one.start < time));
}

function chooseCamera() {
  camera = library.cameras[$("camera").selectedIndex];
  offsets = camera.offsets;
  const days = new Set();
  for (const [start, end] of camera.recorded) for (let at = midnight(start); at < end; at = midnight(at, 1)) days.add(at);
  const name = (at) => `${new Date(local(at)).toLocaleDateString("en", { weekday: "short", timeZone: "UTC" })} ${dayOf(at)}`;
  $("day").replaceChildren(...[...days].reverse().map((at) => new Option(name(at), at, false, at === day)));
  setRegion();
  chooseDay();
}

function chooseDay(isPlayingOn = false) {
  day = Number($("day").value);
  timeline.bounds = [day, midnight(day, 1)];
  const spans = camera.recorded.filter(([start, end]) => start < timeline.bounds[1] && end > day);
  const first = Math.max(spans[0][0], day), last = Math.min(spans.at(-1)[1], timeline.bounds[1]);
  timeline.data = { recorded: spans, damaged: [], events: [] };
  timeline.show(first - (last - first) / 100, last + (last - first) / 100);
  if (!isPlayingOn) {
    timeline.marks = [];
    playFrom(first, false);
  }
  search();
}

async function search(isNew = true) {
  loading.abort();
  loading = new AbortController();
  if (isNew) $("count").textContent = "Searching…";
  try {
    const [from, to] = timeline.bounds;
    const data = await (await ask("timeline", { camera: camera.name, from, to, roi }, loading.signal)).json();
    timeline.data = data;
    timeline.draw();
    if (isNew || list.events.length !== data.events.length) list.show(data.events);
    $("count").textContent = `${data.events.length} event${data.events.length === 1 ? "" : "s"}${roi ? " in the region" : ""}`;
    const notes = [...data.notes, ...library.notes.slice(0, 20)];
    $("notes").replaceChildren(...notes.map((textContent) => Object.assign(document.createElement("li"), { textContent })));
  } catch (error) {
    complain(error);
  }
}

// `box` is left, top, right and bottom, as shares of the picture.
function setRegion(box) {
  $("region").hidden = $("clear").hidden = !box;
  roi = "";
  if (!box) return;
  const [left, top, right, bottom] = box, [width, height] = shown.segment.size, share = (value) => `${100 * value}%`;
  Object.assign($("region").style, { left: share(left), top: share(top), width: share(right - left), height: share(bottom - top) });
  roi = [Math.floor(left * width), Math.floor(top * height), Math.ceil((right - left) * width) || 1, Math.ceil((bottom - top) * height) || 1].join();
}

$("screen").onpointerdown = (down) => {
  if (down.button || !shown) return;
  const screen = $("screen"), { left, top, width, height } = screen.getBoundingClientRect();
  const within = (value) => Math.min(Math.max(value, 0), 1);
  const place = (event) => [within((event.clientX - left) / width), within((event.clientY - top) / height)];
  let isDrag = false;
  screen.setPointerCapture(down.pointerId);
  screen.onpointermove = (move) => {
    const [x, y] = place(down), [u, v] = place(move);
    isDrag ||= Math.hypot(move.clientX - down.clientX, move.clientY - down.clientY) > 6;
    if (isDrag) setRegion([Math.min(x, u), Math.min(y, v), Math.max(x, u), Math.max(y, v)]);
  };
  screen.onpointerup = () => {
    screen.onpointermove = screen.onpointerup = null;
    if (isDrag) search();
    else $("play").click();
  };
};

async function save(button, path, values, time, ending) {
  button.disabled = true;
  say("Saving…");
  try {
    const name = `${camera.name.replaceAll("/", " ")} ${dayOf(time)} ${clockOf(time).replaceAll(":", ".")}.${ending}`;
    const href = URL.createObjectURL(await (await ask(path, values)).blob());
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
    const isCut = timeline.data.damaged.some(([start, end]) => start < values.to && values.from < end);
    say(isCut ? "Saved, without the frames that are damaged." : "Saved.", 4);
  } catch (error) {
    complain(error);
  }
  button.disabled = false;
}

function rangeToSave() {
  const marks = timeline.marks.filter(Boolean), { time } = shown;
  if (marks.length) return [Math.min(...marks, marks[1] ?? time), Math.max(...marks, marks[1] ?? time) + NUDGE];
  const event = timeline.data.events.find((one) => one.start - BEFORE_EVENT <= time + 0.2 && time < one.end);
  return event ? [event.start - BEFORE_EVENT, event.end + BEFORE_EVENT] : [time, time + UNMARKED_SECONDS];
}

function mark(which) {
  timeline.marks[which] = shown?.time;
  timeline.draw();
}

function changeSpeed(by) {
  $("speed").selectedIndex = Math.min(Math.max($("speed").selectedIndex + by, 0), $("speed").length - 1);
  video.playbackRate = video.defaultPlaybackRate = Number($("speed").value);
}

const ACTIONS = {
  play: () => (video.ended ? chooseDay() : video.paused ? video.play().catch(() => {}) : video.pause()),
  back: () => player.step(-1),
  forward: () => player.step(1),
  "last-event": () => passEvent(-1),
  "next-event": () => passEvent(1),
  mute: () => ($("mute").textContent = (video.muted = !video.muted) ? "Unmute" : "Mute"),
  "mark-in": () => mark(0),
  "mark-out": () => mark(1),
  "zoom-in": () => timeline.zoom(1 / 3),
  "zoom-out": () => timeline.zoom(3),
  earlier: () => timeline.pan(-0.5),
  later: () => timeline.pan(0.5),
  clear: () => (setRegion(), search()),
  "save-frame": () => shown && save($("save-frame"), "frame", { file: shown.segment.file, frame: shown.frame }, shown.time, "png"),
  "save-clip": () => {
    if (!shown) return;
    const [from, to] = rangeToSave();
    save($("save-clip"), "clip", { camera: camera.name, from, to }, from, "mp4");
  },
};
const KEYS = { " ": "play", arrowleft: "back", ",": "back", arrowright: "forward", ".": "forward" };
Object.assign(KEYS, { p: "last-event", n: "next-event", m: "mute", i: "mark-in", o: "mark-out" });

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select")) return;
  if (event.key === " " && event.target.matches("button")) return;
  const speed = { ArrowUp: 1, ArrowDown: -1 }[event.key], action = ACTIONS[KEYS[event.key.toLowerCase()]];
  if (speed) changeSpeed(speed);
  else action?.();
  if (speed || action) event.preventDefault();
}

function refresh() {
  requestAnimationFrame(refresh);
  const { now } = player, label = video.paused ? "Play" : "Pause";
  if ($("play").textContent !== label) $("play").textContent = label;
  if (!now || (now.segment === shown?.segment && now.index === shown.index)) return;
  const from = now.segment.jumpedFrom;
  if (from && now.segment !== shown?.segment) {
    const isDamage = timeline.data.damaged.some(([start, end]) => start < now.time && from < end);
    if (isDamage || now.time - from > 2) say(`${isDamage ? "Damaged" : "No recording"}: ${lengthOf(now.time - from)} passed over.`, 4);
  }
  shown = now;
  $("clock").textContent = `${dayOf(now.time)} ${local(now.time).slice(11, 22)}`;
  $("name").textContent = `${now.segment.name}, frame ${now.frame}`;
  if (midnight(now.time) !== day) {
    $("day").value = midnight(now.time);
    chooseDay(true);
  }
  timeline.follow(now.time);
  list.mark(now.time);
}

async function openLibrary() {
  library = await (await ask("cameras")).json();
  player = new Player(video, library.sound_lead, () => search(false));
  $("camera").replaceChildren(...library.cameras.map((one) => new Option(one.name)));
  for (const [id, action] of Object.entries(ACTIONS)) $(id).onclick = action;
  for (const [id, action] of Object.entries({ camera: chooseCamera, day: () => chooseDay(), speed: () => changeSpeed(0) })) {
    $(id).onchange = () => (action(), $(id).blur());
  }
  // After a click of the mouse, the space bar still pauses.
  document.addEventListener("click", (event) => event.detail && event.target.closest("button")?.blur());
  document.addEventListener("keydown", onKey);
  video.onresize = () => video.videoWidth && $("screen").style.setProperty("--shape", video.videoWidth / video.videoHeight);
  video.onerror = () => say("This browser cannot play the video. It needs H.264 and AAC.");
  chooseCamera();
  refresh();
}

openLibrary().catch(complain);
