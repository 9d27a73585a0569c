// Ties the controls to the player, the timeline, the objects and the synopsis.
"use strict";

const BEFORE_EVENT = 1, UNMARKED_SECONDS = 10, POLL_SECONDS = 5;
const video = $("video"), timeline = new Timeline($("timeline"), (at) => playFrom(at));
const list = new EventList($("events"), playEvent), synopsis = new Synopsis($("composite"));
let library, player, camera, day, roi = "", shown, picked, before, loading = new AbortController();
const onShow = () => (synopsis.places ? synopsis.video : video);
const isAllDays = () => Boolean(roi) && $("all-days").checked && $("day").length > 1;

function playFrom(at, shouldPlay = true) {
  picked = undefined;
  leaveSynopsis();
  player.start(camera, { at }, shouldPlay);
}

function playEvent(event) {
  if (!event) return say("There is no further object.", 3);
  playFrom(event.start - BEFORE_EVENT);
  picked = event;
}

function passEvent(by) {
  const events = list.withDays ? [...list.events].reverse() : list.events, time = player.now?.time ?? timeline.now;
  const at = picked && !(time >= picked.end) ? events.findIndex((one) => idOf(one) === idOf(picked)) : -1;
  if (at >= 0) playEvent(events[at + by]);
  else playEvent(by > 0 ? events.find((one) => one.start > time) : events.findLast((one) => one.start < time));
}

function listDays() {
  camera = library.cameras[$("camera").selectedIndex];
  offsets = camera.offsets;
  const days = new Set();
  for (const [start, end] of camera.recorded) for (let at = midnight(start); at < end; at = midnight(at, 1)) days.add(at);
  const name = (at) => `${new Date(local(at)).toLocaleDateString("en", { weekday: "short", timeZone: "UTC" })} ${dayOf(at)}`;
  $("day").replaceChildren(...[...days].reverse().map((at) => new Option(name(at), at, false, at === day)));
}

function chooseCamera() {
  listDays();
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
  search(!isPlayingOn || !isAllDays());
}

// Unless it `isNew`, the list is left as it is if it can be. `hasNewFiles` has all days searched again.
async function search(isNew = true, hasNewFiles = false) {
  loading.abort();
  loading = new AbortController();
  if (isNew) $("count").textContent = "Searching…";
  try {
    const [from, to] = timeline.bounds;
    const data = await (await ask("timeline", { camera: camera.name, from, to, roi }, loading.signal)).json();
    timeline.data = data;
    timeline.draw();
    if (!isAllDays()) {
      if (isNew || list.withDays || list.events.length !== data.events.length) list.show(data.events);
      describe(undefined, data.notes);
    } else if (isNew || hasNewFiles || !list.withDays) {
      const found = await (await ask("search", { camera: camera.name, roi }, loading.signal)).json();
      if (!isNew && list.withDays && !list.unknown(found.events).length) return;
      list.show(found.events, true);
      describe(found.before, found.notes);
    }
  } catch (error) {
    complain(error);
  }
}

async function searchOn() {
  $("older").hidden = true;
  const found = await (await ask("search", { camera: camera.name, roi, before }, loading.signal)).json();
  list.append(found.events);
  describe(found.before, found.notes);
}

// `since` is how far back a search of all days has come, if it may go on.
function describe(since, notes) {
  before = since;
  $("older").hidden = !since;
  const where = (roi ? " in the region" : "") + (since ? ` since ${dayOf(since)}` : list.withDays ? ", on all days" : "");
  $("count").textContent = countOf(list.events.length, "object") + where;
  showNotes(notes);
}

function showNotes(notes) {
  const all = [...new Set([...notes, ...library.notes])].slice(0, 20);
  $("notes").replaceChildren(...all.map((textContent) => Object.assign(document.createElement("li"), { textContent })));
}

async function playSynopsis() {
  leaveSynopsis();
  video.pause();
  $("synopsis").textContent = "Leave the synopsis";
  try {
    const [from, to] = timeline.bounds;
    const { count, overlap, notes } = await synopsis.start({ camera: camera.name, from, to, roi, length: $("length").value });
    if (!count) leaveSynopsis();
    else video.pause();
    document.body.classList.toggle("in-synopsis", count > 0);
    showNotes(notes);
    const covered = overlap < 0.05 ? "" : ` ${Math.round(100 * overlap)}% of them is covered by others.`;
    say(count ? `${countOf(count, "object")}. Click one to see its real moment.${covered}` : "Nothing passed on this day.", 5);
  } catch (error) {
    if (error.name !== "AbortError") leaveSynopsis();
    complain(error);
  }
}

function leaveSynopsis() {
  if (synopsis.isOn) say("");
  synopsis.stop();
  document.body.classList.remove("in-synopsis");
  $("synopsis").textContent = "Synopsis of the day";
}

// `box` is left, top, right and bottom, as shares of the picture.
function setRegion(box) {
  $("region").hidden = $("region-choices").hidden = !box;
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
    const time = synopsis.timeAt(...place(down));
    if (isDrag) (leaveSynopsis(), search());
    else if (time) playFrom(time - BEFORE_EVENT);
    else $("play").click();
  };
};

$("composite").onmousemove = ({ offsetX, offsetY, target }) => {
  target.style.cursor = synopsis.timeAt(offsetX / target.clientWidth, offsetY / target.clientHeight) ? "pointer" : "";
};

async function save(button, path, values, time, ending) {
  button.disabled = true;
  say("Saving…");
  try {
    const name = `${camera.name.replaceAll("/", " ")} ${dayOf(time)} ${clockOf(time).replaceAll(":", ".")}.${ending}`;
    const href = URL.createObjectURL(await fromServer((await ask(path, values)).blob()));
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
  for (const one of [video, synopsis.video]) one.playbackRate = one.defaultPlaybackRate = Number($("speed").value);
}

function playOrPause() {
  if (onShow() === video && video.ended) chooseDay();
  else if (onShow().paused) onShow().play().catch(() => {});
  else onShow().pause();
}

function step(by) {
  if (synopsis.places) synopsis.video.currentTime += by;
  else player.step(by);
}

const ACTIONS = {
  play: playOrPause,
  back: () => step(-1),
  forward: () => step(1),
  synopsis: () => (synopsis.isOn ? leaveSynopsis() : playSynopsis()),
  older: () => searchOn().catch(complain),
  "all-days": () => search(),
  "last-event": () => passEvent(-1),
  "next-event": () => passEvent(1),
  mute: () => ($("mute").textContent = (video.muted = !video.muted) ? "Unmute" : "Mute"),
  "mark-in": () => mark(0),
  "mark-out": () => mark(1),
  "zoom-in": () => timeline.zoom(1 / 3),
  "zoom-out": () => timeline.zoom(3),
  earlier: () => timeline.pan(-0.5),
  later: () => timeline.pan(0.5),
  clear: () => (setRegion(), leaveSynopsis(), search()),
  "save-frame": () => shown && save($("save-frame"), "frame", { file: shown.segment.file, frame: shown.frame }, shown.time, "png"),
  "save-clip": () => {
    if (synopsis.places) return Object.assign(document.createElement("a"), { href: synopsis.video.src, download: `${camera.name} ${dayOf(day)} synopsis.mp4` }).click();
    if (!shown) return;
    const [from, to] = rangeToSave();
    save($("save-clip"), "clip", { camera: camera.name, from, to }, from, "mp4");
  },
};
const CHOICES = {
  camera: chooseCamera,
  day: () => chooseDay(),
  speed: () => changeSpeed(0),
  length: () => synopsis.isOn && playSynopsis(),
  position: () => {},
};
const KEYS = { " ": "play", arrowleft: "back", ",": "back", arrowright: "forward", ".": "forward" };
Object.assign(KEYS, { p: "last-event", n: "next-event", m: "mute", i: "mark-in", o: "mark-out", s: "synopsis" });

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select")) return;
  if (event.key === " " && event.target.matches("button, input")) return;
  const speed = { ArrowUp: 1, ArrowDown: -1 }[event.key], action = ACTIONS[KEYS[event.key.toLowerCase()]];
  if (speed) changeSpeed(speed);
  else action?.();
  if (speed || action) event.preventDefault();
}

function refresh() {
  requestAnimationFrame(refresh);
  const { now } = player, label = onShow().paused ? "Play" : "Pause";
  if ($("play").textContent !== label) $("play").textContent = label;
  if (synopsis.places && !$("position").matches(":active")) $("position").value = synopsis.video.currentTime / synopsis.video.duration || 0;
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

// Files that are added or removed show without disturbing what plays.
async function watchLibrary() {
  for (;;) {
    await pause(POLL_SECONDS);
    const response = document.hidden ? undefined : await ask("cameras", { edition: library.edition }).catch(() => {});
    const fresh = response?.status === 200 && (await response.json());
    if (!fresh?.cameras?.length) continue;
    const [name, [from, to], end] = [camera.name, timeline.bounds, camera.recorded.at(-1)[1]];
    library = fresh;
    $("camera").replaceChildren(...library.cameras.map((one) => new Option(one.name, one.name, false, one.name === name)));
    listDays();
    if (camera.name !== name) chooseCamera();
    else if (Number($("day").value) !== day) chooseDay();
    else {
      if (timeline.to >= end && end > from) timeline.show(timeline.from, Math.max(timeline.to, Math.min(camera.recorded.at(-1)[1], to)));
      search(false, true);
    }
  }
}

async function openLibrary() {
  library = await (await ask("cameras")).json();
  player = new (window.MediaSource ? Player : PiecePlayer)(video, library.sound_lead, () => search(false));
  $("camera").replaceChildren(...library.cameras.map((one) => new Option(one.name)));
  for (const [id, action] of Object.entries(ACTIONS)) $(id).onclick = action;
  for (const [id, action] of Object.entries(CHOICES)) $(id).onchange = () => (action(), $(id).blur());
  $("position").oninput = () => (synopsis.video.currentTime = $("position").value * synopsis.video.duration || 0);
  // After a click of the mouse, the space bar still pauses.
  document.addEventListener("click", (event) => event.detail && event.target.closest("button, input")?.blur());
  document.addEventListener("keydown", onKey);
  video.onresize = () => video.videoWidth && $("screen").style.setProperty("--shape", video.videoWidth / video.videoHeight);
  video.onerror = () => say("This browser cannot play the video. It needs H.264 and AAC.");
  synopsis.video.onerror = () => (leaveSynopsis(), say("The synopsis does not play. Ask for it again.", 10));
  chooseCamera();
  refresh();
  watchLibrary();
}

openLibrary().catch(complain);
