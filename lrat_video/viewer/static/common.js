// Asking the server, and writing times. Times are seconds since 1970, shown in the camera's zone.
"use strict";

const $ = (id) => document.getElementById(id);
const TOKEN = new URLSearchParams(location.search).get("token");

const pause = (seconds) => new Promise((done) => setTimeout(done, 1000 * seconds));
const addressOf = (path, values) => `${path}?${new URLSearchParams({ ...values, token: TOKEN })}`;

// For a request, or the reading of its answer.
const fromServer = (promise) =>
  promise.catch((error) => {
    throw error instanceof TypeError ? new Error("The server does not answer. Is lrat-video view still running?") : error;
  });

async function ask(path, values = {}, signal = undefined) {
  const response = await fromServer(fetch(addressOf(path, values), { signal }));
  if (!response.ok) throw new Error(await response.text());
  return response;
}

function say(text, seconds = 0) {
  clearTimeout(say.timer);
  $("message").textContent = text;
  $("message").hidden = !text;
  if (seconds) say.timer = setTimeout(() => say(""), 1000 * seconds);
}

function complain(error) {
  if (error.name !== "AbortError") say(error.message, 10);
}

// Since when the clocks of the camera on show are how many seconds east of UTC.
let offsets = [[0, 0]];
const DAY = 86400;
const wallOf = (time) => time + (offsets.findLast(([since]) => since <= time) ?? offsets[0])[1];
const local = (time) => new Date(Math.round(1000 * wallOf(time))).toISOString();
const dayOf = (time) => local(time).slice(0, 10);
const clockOf = (time) => local(time).slice(11, 19);
const countOf = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const lengthOf = (seconds) => (seconds < 90 ? `${seconds.toFixed(seconds < 10 ? 1 : 0)} s` : `${Math.round(seconds / 60)} min`);

function midnight(time, daysOn = 0) {
  const wall = DAY * (Math.floor(wallOf(time) / DAY) + daysOn);
  return Math.min(...offsets.map(([, offset]) => wall - offset).filter((at) => wallOf(at) >= wall));
}
