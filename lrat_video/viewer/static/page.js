// The page's main script. It ties the controls of viewer.html to the player, the timeline, the list of
// objects and the synopsis, each of which has its own script. It also runs the searches, saves clips and frames,
// and polls for new files. It starts at `openLibrary`, at the end.
// A *synopsis* is a short video in which the day's objects pass together.
// An *event* is one moving object, unless it is the argument of a DOM handler.
"use strict";

// An object is played from this long before it comes. A saved clip of it also goes on as long after it.
const EVENT_MARGIN_SECONDS = 1;
// The length of a saved clip, if no range is marked and no object is on show.
const DEFAULT_CLIP_SECONDS = 10;
// The server is asked this often whether files were added or removed.
const POLL_SECONDS = 5;

const video = $("video");
const timeline = new Timeline($("timeline"), (at) => playFrom(at));
const eventList = new EventList($("events"), playEvent);
const synopsis = new Synopsis($("composite"));

// The answer of /cameras.
let library;
let player;
// The entry in `library` of the camera on show.
let camera;
// The time at which the day on show starts.
let day;
// The region that is searched, as "X,Y,W,H" in pixels, or "" for the whole picture.
let roi = "";
// What `player.now` was when the page was last updated.
let shownFrame;
// The object that the user last chose to play.
let pickedEvent;
// The time back to which a search of all days has come, if it may go on.
let searchedBackTo;
// Cancels the search that is under way.
let searchController = new AbortController();

const visibleVideo = () => (synopsis.places ? synopsis.video : video);
const isAllDays = () => Boolean(roi) && $("all-days").checked && $("day").length > 1;

function playFrom(at, shouldPlay = true) {
  pickedEvent = undefined;
  leaveSynopsis();
  player.start(camera, { at }, shouldPlay);
}

function playEvent(event) {
  if (!event) return showMessage("There is no further object.", 3);
  playFrom(event.start - EVENT_MARGIN_SECONDS);
  pickedEvent = event;
}

// Play the next object if `by` is 1, or the one before if it is -1.
function skipToEvent(by) {
  const events = eventList.withDays ? [...eventList.events].reverse() : eventList.events;
  const time = player.now?.time ?? timeline.now;
  const at = pickedEvent && !(time >= pickedEvent.end) ? events.findIndex((event) => eventId(event) === eventId(pickedEvent)) : -1;
  if (at >= 0) playEvent(events[at + by]);
  else playEvent(by > 0 ? events.find((event) => event.start > time) : events.findLast((event) => event.start < time));
}

// Take the camera from its menu, and fill the menu of days with those on which it recorded.
function listDays() {
  camera = library.cameras[$("camera").selectedIndex];
  utcOffsets = camera.offsets;
  const days = new Set();
  for (const [start, end] of camera.recorded) for (let at = midnight(start); at < end; at = midnight(at, 1)) days.add(at);
  const name = (at) => `${new Date(localIsoText(at)).toLocaleDateString("en", { weekday: "short", timeZone: "UTC" })} ${dateText(at)}`;
  $("day").replaceChildren(...[...days].reverse().map((at) => new Option(name(at), at, false, at === day)));
}

function chooseCamera() {
  listDays();
  setRegion();
  chooseDay();
}

// Show the day that its menu has. `keepPlaying` is for when playing has itself run into that day.
function chooseDay(keepPlaying = false) {
  day = Number($("day").value);
  timeline.bounds = [day, midnight(day, 1)];
  const spans = camera.recorded.filter(([start, end]) => start < timeline.bounds[1] && end > day);
  const first = Math.max(spans[0][0], day);
  const last = Math.min(spans.at(-1)[1], timeline.bounds[1]);
  timeline.data = { recorded: spans, damaged: [], events: [] };
  timeline.show(first - (last - first) / 100, last + (last - first) / 100);
  if (!keepPlaying) {
    timeline.marks = [];
    playFrom(first, false);
  }
  search(!keepPlaying || !isAllDays());
}

// Fetch the day's timeline and the objects. Unless the search `isNew`, the list is left as it is if it
// can be. `hasNewFiles` has all days searched again.
async function search(isNew = true, hasNewFiles = false) {
  searchController.abort();
  searchController = new AbortController();
  if (isNew) $("count").textContent = "Searching…";
  try {
    const [from, to] = timeline.bounds;
    const data = await (await askServer("timeline", { camera: camera.name, from, to, roi }, searchController.signal)).json();
    timeline.data = data;
    timeline.draw();
    if (!isAllDays()) {
      if (isNew || eventList.withDays || eventList.events.length !== data.events.length) eventList.show(data.events);
      describeResults(undefined, data.notes);
    } else if (isNew || hasNewFiles || !eventList.withDays) {
      const results = await (await askServer("search", { camera: camera.name, roi }, searchController.signal)).json();
      if (!isNew && eventList.withDays && !eventList.notListed(results.events).length) return;
      eventList.show(results.events, true);
      describeResults(results.before, results.notes);
    }
  } catch (error) {
    showError(error);
  }
}

// Add the next page of a search of all days.
async function searchOlder() {
  $("older").hidden = true;
  const results = await (await askServer("search", { camera: camera.name, roi, before: searchedBackTo }, searchController.signal)).json();
  eventList.append(results.events);
  describeResults(results.before, results.notes);
}

// Show the count of objects, and the notes. `since` becomes `searchedBackTo`.
function describeResults(since, notes) {
  searchedBackTo = since;
  $("older").hidden = !since;
  const where = (roi ? " in the region" : "") + (since ? ` since ${dateText(since)}` : eventList.withDays ? ", on all days" : "");
  $("count").textContent = countText(eventList.events.length, "object") + where;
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
    showMessage(count ? `${countText(count, "object")}. Click one to see its real moment.${covered}` : "Nothing passed on this day.", 5);
  } catch (error) {
    if (error.name !== "AbortError") leaveSynopsis();
    showError(error);
  }
}

function leaveSynopsis() {
  if (synopsis.isOn) showMessage("");
  synopsis.stop();
  document.body.classList.remove("in-synopsis");
  $("synopsis").textContent = "Synopsis of the day";
}

// Set and outline the region, or with no `box`, clear it. `box` is left, top, right and bottom, as shares
// of the picture.
function setRegion(box) {
  $("region").hidden = $("region-choices").hidden = !box;
  roi = "";
  if (!box) return;
  const [left, top, right, bottom] = box;
  const [width, height] = shownFrame.segment.size;
  const share = (value) => `${100 * value}%`;
  Object.assign($("region").style, { left: share(left), top: share(top), width: share(right - left), height: share(bottom - top) });
  roi = [Math.floor(left * width), Math.floor(top * height), Math.ceil((right - left) * width) || 1, Math.ceil((bottom - top) * height) || 1].join();
}

// A drag searches a region. A click on an object of the synopsis plays its real moment, and any other
// click plays or pauses.
$("screen").onpointerdown = (down) => {
  if (down.button || !shownFrame) return;
  const screen = $("screen");
  const { left, top, width, height } = screen.getBoundingClientRect();
  const within = (value) => Math.min(Math.max(value, 0), 1);
  const pointerShares = (event) => [within((event.clientX - left) / width), within((event.clientY - top) / height)];
  let isDrag = false;
  screen.setPointerCapture(down.pointerId);
  screen.onpointermove = (move) => {
    const [x, y] = pointerShares(down);
    const [u, v] = pointerShares(move);
    isDrag ||= Math.hypot(move.clientX - down.clientX, move.clientY - down.clientY) > 6;
    if (isDrag) setRegion([Math.min(x, u), Math.min(y, v), Math.max(x, u), Math.max(y, v)]);
  };
  screen.onpointerup = () => {
    screen.onpointermove = screen.onpointerup = null;
    const time = synopsis.timeAt(...pointerShares(down));
    if (isDrag) (leaveSynopsis(), search());
    else if (time) playFrom(time - EVENT_MARGIN_SECONDS);
    else $("play").click();
  };
};

$("composite").onmousemove = ({ offsetX, offsetY, target }) => {
  target.style.cursor = synopsis.timeAt(offsetX / target.clientWidth, offsetY / target.clientHeight) ? "pointer" : "";
};

// Download what a route gives, as a file that is named after the camera and `time`.
async function save(button, path, values, time, extension) {
  button.disabled = true;
  showMessage("Saving…");
  try {
    const name = `${camera.name.replaceAll("/", " ")} ${dateText(time)} ${clockText(time).replaceAll(":", ".")}.${extension}`;
    const href = URL.createObjectURL(await explainNetworkError((await askServer(path, values)).blob()));
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
    const isCut = timeline.data.damaged.some(([start, end]) => start < values.to && values.from < end);
    showMessage(isCut ? "Saved, without the frames that are damaged." : "Saved.", 4);
  } catch (error) {
    showError(error);
  }
  button.disabled = false;
}

// Return the start and end of the marked range, or else of the object on show, or else of the next seconds.
// With only one mark, the other end is the frame on show.
function rangeToSave() {
  const marks = timeline.marks.filter(Boolean);
  const { time } = shownFrame;
  if (marks.length) return [Math.min(...marks, marks[1] ?? time), Math.max(...marks, marks[1] ?? time) + NUDGE_SECONDS];
  const event = timeline.data.events.find((candidate) => candidate.start - EVENT_MARGIN_SECONDS <= time + 0.2 && time < candidate.end);
  return event ? [event.start - EVENT_MARGIN_SECONDS, event.end + EVENT_MARGIN_SECONDS] : [time, time + DEFAULT_CLIP_SECONDS];
}

// Put the start (0) or the end (1) of the marked range at the frame on show.
function mark(which) {
  timeline.marks[which] = shownFrame?.time;
  timeline.draw();
}

// Move so many entries along the menu of speeds, and apply its speed.
function changeSpeed(by) {
  $("speed").selectedIndex = Math.min(Math.max($("speed").selectedIndex + by, 0), $("speed").length - 1);
  for (const element of [video, synopsis.video]) element.playbackRate = element.defaultPlaybackRate = Number($("speed").value);
}

function playOrPause() {
  if (visibleVideo() === video && video.ended) chooseDay();
  else if (visibleVideo().paused) visibleVideo().play().catch(() => {});
  else visibleVideo().pause();
}

// Go so many frames on, or in the synopsis so many seconds.
function step(by) {
  if (synopsis.places) synopsis.video.currentTime += by;
  else player.step(by);
}

// What a click does, by the element's id.
const BUTTON_ACTIONS = {
  play: playOrPause,
  back: () => step(-1),
  forward: () => step(1),
  synopsis: () => (synopsis.isOn ? leaveSynopsis() : playSynopsis()),
  older: () => searchOlder().catch(showError),
  "all-days": () => search(),
  "last-event": () => skipToEvent(-1),
  "next-event": () => skipToEvent(1),
  mute: () => ($("mute").textContent = (video.muted = !video.muted) ? "Unmute" : "Mute"),
  "mark-in": () => mark(0),
  "mark-out": () => mark(1),
  "zoom-in": () => timeline.zoom(1 / 3),
  "zoom-out": () => timeline.zoom(3),
  earlier: () => timeline.pan(-0.5),
  later: () => timeline.pan(0.5),
  clear: () => (setRegion(), leaveSynopsis(), search()),
  "save-frame": () => shownFrame && save($("save-frame"), "frame", { file: shownFrame.segment.file, frame: shownFrame.frame }, shownFrame.time, "png"),
  "save-clip": () => {
    if (synopsis.places) return Object.assign(document.createElement("a"), { href: synopsis.video.src, download: `${camera.name} ${dateText(day)} synopsis.mp4` }).click();
    if (!shownFrame) return;
    const [from, to] = rangeToSave();
    save($("save-clip"), "clip", { camera: camera.name, from, to }, from, "mp4");
  },
};
// What a change of its value does, by the element's id.
const CHANGE_ACTIONS = {
  camera: chooseCamera,
  day: () => chooseDay(),
  speed: () => changeSpeed(0),
  length: () => synopsis.isOn && playSynopsis(),
  position: () => {},
};
// The id of the button that each key presses.
const KEY_BUTTONS = { " ": "play", arrowleft: "back", ",": "back", arrowright: "forward", ".": "forward" };
Object.assign(KEY_BUTTONS, { p: "last-event", n: "next-event", m: "mute", i: "mark-in", o: "mark-out", s: "synopsis" });

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select")) return;
  if (event.key === " " && event.target.matches("button, input")) return;
  const speed = { ArrowUp: 1, ArrowDown: -1 }[event.key];
  const action = BUTTON_ACTIONS[KEY_BUTTONS[event.key.toLowerCase()]];
  if (speed) changeSpeed(speed);
  else action?.();
  if (speed || action) event.preventDefault();
}

// Bring the controls, the clock, the day and the timeline up to the frame on show, and tell of any gap that playing
// has just passed over. It runs at every repaint.
function refresh() {
  requestAnimationFrame(refresh);
  const { now } = player;
  const label = visibleVideo().paused ? "Play" : "Pause";
  if ($("play").textContent !== label) $("play").textContent = label;
  if (synopsis.places && !$("position").matches(":active")) $("position").value = synopsis.video.currentTime / synopsis.video.duration || 0;
  if (!now || (now.segment === shownFrame?.segment && now.index === shownFrame.index)) return;
  const from = now.segment.jumpedFrom;
  if (from && now.segment !== shownFrame?.segment) {
    const isDamage = timeline.data.damaged.some(([start, end]) => start < now.time && from < end);
    if (isDamage || now.time - from > 2) showMessage(`${isDamage ? "Damaged" : "No recording"}: ${durationText(now.time - from)} passed over.`, 4);
  }
  shownFrame = now;
  $("clock").textContent = `${dateText(now.time)} ${localIsoText(now.time).slice(11, 22)}`;
  $("name").textContent = `${now.segment.name}, frame ${now.frame}`;
  if (midnight(now.time) !== day) {
    $("day").value = midnight(now.time);
    chooseDay(true);
  }
  timeline.follow(now.time);
  eventList.mark(now.time);
}

// Poll for files that are added or removed, and show them without disturbing what plays.
async function watchLibrary() {
  for (;;) {
    await sleep(POLL_SECONDS);
    const response = document.hidden ? undefined : await askServer("cameras", { edition: library.edition }).catch(() => {});
    const fresh = response?.status === 200 && (await response.json());
    if (!fresh?.cameras?.length) continue;
    const [name, [from, to], end] = [camera.name, timeline.bounds, camera.recorded.at(-1)[1]];
    library = fresh;
    $("camera").replaceChildren(...library.cameras.map((entry) => new Option(entry.name, entry.name, false, entry.name === name)));
    listDays();
    if (camera.name !== name) chooseCamera();
    else if (Number($("day").value) !== day) chooseDay();
    else {
      if (timeline.to >= end && end > from) timeline.show(timeline.from, Math.max(timeline.to, Math.min(camera.recorded.at(-1)[1], to)));
      search(false, true);
    }
  }
}

// Load the list of cameras, connect the controls, and show the first camera's latest day.
async function openLibrary() {
  library = await (await askServer("cameras")).json();
  player = new (window.MediaSource ? Player : PlainMp4Player)(video, library.sound_lead, () => search(false));
  $("camera").replaceChildren(...library.cameras.map((entry) => new Option(entry.name)));
  for (const [id, action] of Object.entries(BUTTON_ACTIONS)) $(id).onclick = action;
  for (const [id, action] of Object.entries(CHANGE_ACTIONS)) $(id).onchange = () => (action(), $(id).blur());
  $("position").oninput = () => (synopsis.video.currentTime = $("position").value * synopsis.video.duration || 0);
  // After a click of the mouse, the space bar still pauses.
  document.addEventListener("click", (event) => event.detail && event.target.closest("button, input")?.blur());
  document.addEventListener("keydown", onKey);
  video.onresize = () => video.videoWidth && $("screen").style.setProperty("--shape", video.videoWidth / video.videoHeight);
  video.onerror = () => showMessage("This browser cannot play the video. It needs H.264 and AAC.");
  synopsis.video.onerror = () => (leaveSynopsis(), showMessage("The synopsis does not play. Ask for it again.", 10));
  chooseCamera();
  refresh();
  watchLibrary();
}

openLibrary().catch(showError);
