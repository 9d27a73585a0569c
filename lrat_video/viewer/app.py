"""The viewer's addresses. None changes the archive, and none takes a path: files are known by their keys."""

import json
import math
import tempfile
from pathlib import Path
from typing import Any

import flask
from flask import Response, request
from werkzeug.exceptions import HTTPException

from ..base.clip import Region
from ..base.errors import InputError, LratError, explain
from ..base.workers import Workers
from ..media import pictures
from . import guard, searching, sound, timeline
from .library import Library, offsets_of, text
from .projector import Projector
from .recording import Recording
from .synopses import Order, Synopses

_THUMBNAIL, _LONGEST_SEGMENT = 320, 10.0


def _number(name: str) -> float:
    value = request.args.get(name, math.nan, float)
    if not abs(value) < 1e12:
        raise InputError(f"{name} is missing or is not a number; load the page again.")
    return value


def _region(name: str) -> Region | None:
    if not request.args.get(name):
        return None
    parts = [int(part) if part.isdecimal() else -1 for part in request.args[name][:99].split(",")]
    return Region.checked(parts, 1 << 20, 1 << 20)


def _seconds() -> float:
    return min(max(_number("seconds"), 0.001), 2 * _LONGEST_SEGMENT)


def create_app(library: Library, workers: Workers, host: str, token: str) -> flask.Flask:
    app = flask.Flask(__name__)
    playing, stills, saving = (Projector(workers) for _ in range(3))
    synopses = app.extensions["synopses"] = Synopses(workers)

    def recording() -> Recording:
        if not (found := library.by_key.get(request.args.get("file", ""))):
            raise InputError("There is no such recording; load the page again.")
        return found

    def between(start: float, end: float) -> list[Recording]:
        return library.between(request.args.get("camera", ""), start, end)

    @app.before_request
    def check() -> Any:
        reason = guard.refusal(request, host, token)
        return reason and Response(reason, 403, mimetype="text/plain")

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(guard.HEADERS)
        return response

    @app.errorhandler(Exception)
    def fail(error: Exception) -> Any:
        if isinstance(error, HTTPException):
            return error
        return Response(
            text(explain(error)), 400 if isinstance(error, LratError) else 500, mimetype="text/plain"
        )

    @app.get("/")
    def page() -> str:
        return flask.render_template("viewer.html", token=token)

    @app.get("/cameras")
    def cameras() -> Any:
        """Nothing, if the ``edition`` that the page has still holds."""
        library.refresh()
        if request.args.get("edition") == str(edition := library.edition):
            return Response(status=204)
        rows = [
            {
                "name": name,
                "sound": any(one.summary.has_sound for one in own),
                "offsets": offsets_of(own),
                "recorded": timeline.merged(((one.start, one.end) for one in own), 60),
            }
            for name, own in library.cameras.items()
        ]
        notes = [text(note) for note in library.notes]
        return {"cameras": rows, "notes": notes, "sound_lead": sound.LEAD, "edition": edition}

    @app.get("/timeline")
    def overview() -> Any:
        start, end = _number("from"), _number("to")
        return timeline.overview(between(start, end), start, end, _region("roi"))

    @app.get("/search")
    def search() -> Any:
        before = _number("before") if request.args.get("before") else math.inf
        return searching.newest(between(-math.inf, math.inf), _region("roi"), before)

    @app.get("/synopsis/start")
    def start_synopsis() -> Any:
        start, end, camera = _number("from"), _number("to"), request.args.get("camera", "")
        length = max(_number("length"), 1) if request.args.get("length") else None
        return {"job": synopses.start(Order(camera, between(start, end), start, end, _region("roi"), length))}

    @app.get("/synopsis/state")
    def synopsis_state() -> Any:
        return synopses.job(int(_number("job"))).state

    @app.get("/synopsis/stop")
    def stop_synopsis() -> Response:
        synopses.give_up(int(_number("job")))
        return Response(status=204)

    @app.get("/synopsis/video")
    def synopsis_video() -> Response:
        job = synopses.job(int(_number("job")))
        if not job.state.get("places"):
            raise InputError("That synopsis has no video; ask for it again.")
        return flask.send_file(job.path, "video/mp4")

    @app.get("/video")
    def video() -> Response:
        """From the time ``at``, or from a ``file`` and a ``frame`` in it. ``whole`` asks for a plain MP4."""
        first: int | float
        if "file" in request.args:
            own, given = between(-math.inf, math.inf), recording()
            own, first = own[own.index(given) :] if given in own else [], int(_number("frame"))
        else:
            own, first = between(_number("at"), math.inf), _number("at")
        segment = playing.segment(own, first, _seconds(), "whole" in request.args)
        if segment is None:
            return Response(status=204)
        return Response(segment.data, headers={"Segment": json.dumps(segment.facts)}, mimetype="video/mp4")

    @app.get("/sound")
    def audio() -> Response:
        start = min(max(_number("at") - recording().start, 0), recording().duration)
        return Response(sound.sound_of(recording(), start, _seconds()), mimetype="audio/mp4")

    @app.get("/thumbnail")
    def thumbnail() -> Response:
        clip, box = recording().summary.header.clip, _region("box")
        window = box and pictures.around(box, clip.width, clip.height)
        pixels = stills.picture(recording(), int(_number("frame")), window)
        return Response(pictures.crop(pixels, _THUMBNAIL), mimetype="image/jpeg")

    @app.get("/frame")
    def frame() -> Response:
        pixels = stills.picture(recording(), int(_number("frame")))
        return Response(pictures.png_bytes(pixels), mimetype="image/png")

    @app.get("/clip")
    def clip() -> Response:
        start, end = _number("from"), _number("to")
        folder = tempfile.TemporaryDirectory(prefix="lrat-video-")
        try:
            saving.save(path := Path(folder.name, "clip.mp4"), between(start, end), start, end)
        except BaseException:
            folder.cleanup()
            raise
        response = flask.send_file(path, "video/mp4", conditional=False)
        response.direct_passthrough = False  # Otherwise nothing is called on close.
        response.call_on_close(folder.cleanup)
        return response

    return app
