// Helpers for all the page's scripts: requests to the server, messages to the user, and times as text.
// Times are in seconds since 1970, and are shown in the camera's zone. Start reading at page.js.
"use strict";

const $ = (id) => document.getElementById(id);
const TOKEN = new URLSearchParams(location.search).get("token");

const sleep = (seconds) => new Promise((done) => setTimeout(done, 1000 * seconds));
const urlFor = (path, values) => `${path}?${new URLSearchParams({ ...values, token: TOKEN })}`;

// Wrap a request, or the reading of its answer, so that a lost connection gives a clear message.
const explainNetworkError = (promise) =>
  promise.catch((error) => {
    throw error instanceof TypeError ? new Error("The server does not answer. Is lrat-video view still running?") : error;
  });

// Fetch a route of app.py with these query values. If it fails, throw the server's message.
async function askServer(path, values = {}, signal = undefined) {
  const response = await explainNetworkError(fetch(urlFor(path, values), { signal }));
  if (!response.ok) throw new Error(await response.text());
  return response;
}

// Show a message over the picture, for so many seconds or else until the next. Empty text hides it.
function showMessage(text, seconds = 0) {
  clearTimeout(showMessage.timer);
  $("message").textContent = text;
  $("message").hidden = !text;
  if (seconds) showMessage.timer = setTimeout(() => showMessage(""), 1000 * seconds);
}

// Show an error, unless it only says that a request was cancelled.
function showError(error) {
  if (error.name !== "AbortError") showMessage(error.message, 10);
}

// The zone of the camera on show, as pairs of a time and the seconds east of UTC from then on.
let utcOffsets = [[0, 0]];
const SECONDS_PER_DAY = 86400;
// Shift a time so that, read as UTC, it gives the camera's local date and time.
const toWallClock = (time) => time + (utcOffsets.findLast(([since]) => since <= time) ?? utcOffsets[0])[1];
const localIsoText = (time) => new Date(Math.round(1000 * toWallClock(time))).toISOString();
const dateText = (time) => localIsoText(time).slice(0, 10);
const clockText = (time) => localIsoText(time).slice(11, 19);
const countText = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const durationText = (seconds) => (seconds < 90 ? `${seconds.toFixed(seconds < 10 ? 1 : 0)} s` : `${Math.round(seconds / 60)} min`);

// Return the time at which the local day of `time` starts, or the day that is `daysOn` later.
function midnight(time, daysOn = 0) {
  const wall = SECONDS_PER_DAY * (Math.floor(toWallClock(time) / SECONDS_PER_DAY) + daysOn);
  return Math.min(...utcOffsets.map(([, offset]) => wall - offset).filter((at) => toWallClock(at) >= wall));
}
