// The objects as pictures. Only those in view are fetched, one at a time, so that playing comes first.
"use strict";

const PAGE = 60;
const idOf = ({ picture }) => `${picture.file} ${picture.frame} ${picture.box}`;

class EventList {
  constructor(holder, onPick) {
    Object.assign(this, { holder, onPick, events: [], inView: new Set(), isFetching: false });
    this.watcher = new IntersectionObserver((entries) => {
      for (const { target, isIntersecting } of entries) {
        this.inView[isIntersecting ? "add" : "delete"](target);
        if (isIntersecting && target === holder.lastChild) this.extend();
      }
      this.fetchPictures();
    });
  }

  show(events, withDays = false) {
    Object.assign(this, { events, withDays });
    this.watcher.disconnect();
    this.inView.clear();
    this.holder.replaceChildren();
    this.extend();
  }

  // An object that runs through several files may be in two answers.
  unknown(events) {
    const known = new Set(this.events.map(idOf));
    return events.filter((one) => !known.has(idOf(one)));
  }

  append(events) {
    this.events = [...this.events, ...this.unknown(events)];
    this.extend();
  }

  extend() {
    for (const event of this.events.slice(this.holder.children.length, this.holder.children.length + PAGE)) {
      const card = Object.assign(document.createElement("button"), { event, onclick: () => this.onPick(event) });
      const day = this.withDays ? `${dayOf(event.start)}\n` : "";
      card.append(Object.assign(new Image(), { alt: "" }), `${day}${clockOf(event.start)} · ${lengthOf(event.end - event.start)}`);
      this.holder.append(card);
      this.watcher.observe(card);
    }
  }

  mark(time) {
    for (const card of this.holder.children) card.classList.toggle("current", card.event.start <= time && time < card.event.end);
  }

  async fetchPictures() {
    if (this.isFetching) return;
    this.isFetching = true;
    for (const card of this.inView) {
      const image = card.firstChild;
      this.inView.delete(card);
      if (image.src) continue;
      try {
        image.src = URL.createObjectURL(await (await ask("thumbnail", card.event.picture)).blob());
        image.onload = () => URL.revokeObjectURL(image.src);
      } catch {
        image.alt = "No picture";
      }
    }
    this.isFetching = false;
  }
}
