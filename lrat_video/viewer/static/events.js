// The list of moving objects beside the video. An *event* is one object, as timeline.py's TimelineObject.
// Each gets a *card*: a button with its thumbnail and time. Only the thumbnails in view are fetched, one
// at a time, so that playing comes first.
"use strict";

// So many cards are added whenever the last one comes into view.
const CARDS_PER_BATCH = 60;
const eventId = ({ picture }) => `${picture.file} ${picture.frame} ${picture.box}`;

class EventList {
  // The cards go into the element `container`. `onPick` gets the event of a card that is clicked.
  constructor(container, onPick) {
    Object.assign(this, { container, onPick, events: [], inView: new Set(), isFetching: false });
    this.observer = new IntersectionObserver((entries) => {
      for (const { target, isIntersecting } of entries) {
        this.inView[isIntersecting ? "add" : "delete"](target);
        if (isIntersecting && target === container.lastChild) this.addCards();
      }
      this.fetchPictures();
    });
  }

  // Replace the list. `withDays` is for a search of all days: each card then shows its date too.
  show(events, withDays = false) {
    Object.assign(this, { events, withDays });
    this.observer.disconnect();
    this.inView.clear();
    this.container.replaceChildren();
    this.addCards();
  }

  // Return the events that are not in the list yet. One that runs through several files may come twice.
  notListed(events) {
    const known = new Set(this.events.map(eventId));
    return events.filter((event) => !known.has(eventId(event)));
  }

  append(events) {
    this.events = [...this.events, ...this.notListed(events)];
    this.addCards();
  }

  // Make cards for the next batch of events.
  addCards() {
    for (const event of this.events.slice(this.container.children.length, this.container.children.length + CARDS_PER_BATCH)) {
      const card = Object.assign(document.createElement("button"), { event, onclick: () => this.onPick(event) });
      const day = this.withDays ? `${dateText(event.start)}\n` : "";
      card.append(Object.assign(new Image(), { alt: "" }), `${day}${clockText(event.start)} · ${durationText(event.end - event.start)}`);
      this.container.append(card);
      this.observer.observe(card);
    }
  }

  // Highlight the cards of the objects that are there at this time.
  mark(time) {
    for (const card of this.container.children) card.classList.toggle("current", card.event.start <= time && time < card.event.end);
  }

  // Fetch the missing thumbnails of the cards in view, unless that is under way already.
  async fetchPictures() {
    if (this.isFetching) return;
    this.isFetching = true;
    for (const card of this.inView) {
      const image = card.firstChild;
      this.inView.delete(card);
      if (image.src) continue;
      try {
        image.src = URL.createObjectURL(await (await askServer("thumbnail", card.event.picture)).blob());
        image.onload = () => URL.revokeObjectURL(image.src);
      } catch {
        image.alt = "No picture";
      }
    }
    this.isFetching = false;
  }
}
