"""The viewer's addresses. None changes the archive, and none takes a path: files are known by their keys.

Listen, tell the address, and serve until interrupted.
"""

import json
import logging
import math
import secrets
import socket
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import flask
from flask import Response, request
from waitress.server import create_server
from werkzeug.exceptions import HTTPException

from ..base.clip import Region
from ..base.errors import InputError, LratError, explain
from ..base.workers import Workers
from ..media.write import drawing
from . import access_control, timeline, transcoding
from .library import RecordingLibrary, ViewerRecording, escape_non_utf8, utc_offset_changes
from .synopsis_jobs import SynopsisJobs, SynopsisRequest
from .transcoding import Transcoder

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


def create_app(library: RecordingLibrary, workers: Workers, host: str, token: str) -> flask.Flask:
    app = flask.Flask(__name__)
    playing, stills, saving = (Transcoder(workers) for _ in range(3))
    synopses = app.extensions["synopses"] = SynopsisJobs(workers)

    def recording() -> ViewerRecording:
        if not (found := library.recordings_by_key.get(request.args.get("file", ""))):
            raise InputError("There is no such recording; load the page again.")
        return found

    def between(start: float, end: float) -> list[ViewerRecording]:
        return library.recordings_between(request.args.get("camera", ""), start, end)

    @app.before_request
    def check() -> Any:
        reason = access_control.refusal_reason(request, host, token)
        return reason and Response(reason, 403, mimetype="text/plain")

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(access_control.SECURITY_HEADERS)
        return response

    @app.errorhandler(Exception)
    def fail(error: Exception) -> Any:
        if isinstance(error, HTTPException):
            return error
        return Response(
            escape_non_utf8(explain(error)),
            400 if isinstance(error, LratError) else 500,
            mimetype="text/plain",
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
                "offsets": utc_offset_changes(own),
                "recorded": timeline.merge_time_intervals(((one.start, one.end) for one in own), 60),
            }
            for name, own in library.cameras.items()
        ]
        notes = [escape_non_utf8(note) for note in library.notes]
        return {
            "cameras": rows,
            "notes": notes,
            "sound_lead": transcoding.SOUND_PADDING_SECONDS,
            "edition": edition,
        }

    @app.get("/timeline")
    def overview() -> Any:
        start, end = _number("from"), _number("to")
        return timeline.build_overview(between(start, end), start, end, _region("roi"))

    @app.get("/search")
    def search() -> Any:
        before = _number("before") if request.args.get("before") else math.inf
        return timeline.search_newest_objects(between(-math.inf, math.inf), _region("roi"), before)

    @app.get("/synopsis/start")
    def start_synopsis() -> Any:
        start, end, camera = _number("from"), _number("to"), request.args.get("camera", "")
        length = max(_number("length"), 1) if request.args.get("length") else None
        return {
            "job": synopses.start(
                SynopsisRequest(camera, between(start, end), start, end, _region("roi"), length)
            )
        }

    @app.get("/synopsis/state")
    def synopsis_state() -> Any:
        return synopses.job(int(_number("job"))).state

    @app.get("/synopsis/stop")
    def stop_synopsis() -> Response:
        synopses.cancel_unfinished(int(_number("job")))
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
        segment = playing.transcode_segment(own, first, _seconds(), "whole" in request.args)
        if segment is None:
            return Response(status=204)
        return Response(segment.data, headers={"Segment": json.dumps(segment.facts)}, mimetype="video/mp4")

    @app.get("/sound")
    def audio() -> Response:
        start = min(max(_number("at") - recording().start, 0), recording().duration)
        return Response(transcoding.transcode_sound(recording(), start, _seconds()), mimetype="audio/mp4")

    @app.get("/thumbnail")
    def thumbnail() -> Response:
        clip, box = recording().summary.header.clip, _region("box")
        window = box and drawing.crop_region_around(box, clip.width, clip.height)
        pixels = stills.decode_picture(recording(), int(_number("frame")), window)
        return Response(drawing.crop_jpeg(pixels, _THUMBNAIL), mimetype="image/jpeg")

    @app.get("/frame")
    def frame() -> Response:
        pixels = stills.decode_picture(recording(), int(_number("frame")))
        return Response(drawing.png_bytes(pixels), mimetype="image/png")

    @app.get("/clip")
    def clip() -> Response:
        start, end = _number("from"), _number("to")
        folder = tempfile.TemporaryDirectory(prefix="lrat-video-")
        try:
            saving.save_clip(path := Path(folder.name, "clip.mp4"), between(start, end), start, end)
        except BaseException:
            folder.cleanup()
            raise
        response = flask.send_file(path, "video/mp4", conditional=False)
        response.direct_passthrough = False  # Otherwise nothing is called on close.
        response.call_on_close(folder.cleanup)
        return response

    return app


log = logging.getLogger(__name__)


def serve(path: Path, host: str, port: int, announce: Callable[[str], None]) -> None:
    """Port 0 is any that is free."""
    library, token = RecordingLibrary(path), secrets.token_urlsafe(24)
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except (OSError, UnicodeError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot listen on {host}, port {port}: {cause}. Try another --port or --host."
        ) from error
    if not access_control.is_loopback(listener.getsockname()[0]):
        log.warning("Other machines can reach this viewer, and the footage and its token travel unencrypted.")
    name = (
        socket.gethostname()
        if access_control.is_wildcard_address(host)
        else f"[{host}]"
        if ":" in host
        else host
    )
    with listener, Workers() as workers:
        app = create_app(library, workers, host, token)
        server = create_server(app, sockets=[listener], threads=8, max_request_body_size=1024)
        announce(f"http://{name}:{listener.getsockname()[1]}/?token={token}")
        with closing(app.extensions["synopses"]):
            server.run()
