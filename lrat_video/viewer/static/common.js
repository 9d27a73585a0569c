// Asking the server, and writing times. Times are seconds since 1970, shown in the browser's zone.
"use strict";

const $ = (id) => document.getElementById(id);
const TOKEN = new URLSearchParams(location.search).get("token");

async function ask(path, values = {}, signal = undefined) {
  const response = await fetch(`${path}?${new URLSearchParams({ ...values, token: TOKEN })}`, { signal });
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
  if (error.name === "AbortError") return;
  say(error instanceof TypeError ? "The server does not answer. Is lrat-video view still running?" : error.message, 10);
}

function local(time) {
  const moment = new Date(Math.round(1000 * time));
  return new Date(moment - 60000 * moment.getTimezoneOffset()).toISOString();
}
const dayOf = (time) => local(time).slice(0, 10);
const clockOf = (time) => local(time).slice(11, 19);
const lengthOf = (seconds) => (seconds < 90 ? `${seconds.toFixed(seconds < 10 ? 1 : 0)} s` : `${Math.round(seconds / 60)} min`);

function midnight(time, daysOn = 0) {
  const moment = new Date(1000 * time);
  return new Date(moment.getFullYear(), moment.getMonth(), moment.getDate() + daysOn) / 1000;
}
