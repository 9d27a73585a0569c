"""The viewer's web server: its routes, and ``serve``, which ``lrat-video view`` calls.

The page in ``static/`` asks these routes for lists, video and pictures. Each reads its arguments from the
query string, and leaves the work to ``library.py``, ``timeline.py``, ``transcoding.py`` or
``synopsis_jobs.py``. ``access_control.py`` checks each request first. No route changes the archive, and none
takes the path of a recording. An *object* is one moving thing that was tracked through the footage.

Arguments that several routes take:

    token           The secret that every request must carry.
    camera          A name from ``/cameras``.
    file            A recording's key, which is a hash of its path. A recording is one .lrat file.
    from, to, at    Times, in seconds since 1970.
    roi             X,Y,W,H in pixels: only the objects that entered this region. It may be left out.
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

from ..base.activity import merge_intervals
from ..base.clip import Region
from ..base.errors import InputError, LratError, explain
from ..base.workers import Workers
from ..finding.query import parse_region
from ..media.write import drawing
from . import access_control, timeline, transcoding
from .library import RecordingLibrary, ViewerRecording, escape_non_utf8, utc_offset_changes
from .synopsis_jobs import SynopsisJobs, SynopsisRequest
from .transcoding import Transcoder

# A small thumbnail is enlarged until its longer side has this many pixels. None is shrunk.
_THUMBNAIL_SIDE = 320
# A request for fewer seconds of video or sound than this is raised to it.
_MIN_REQUEST_SECONDS = 0.001
# A request for more seconds than this is cut to it.
_MAX_REQUEST_SECONDS = 20.0
# A synopsis that is asked to be shorter than this many seconds is allowed this many.
_MIN_SYNOPSIS_SECONDS = 1
# Numbers in a query must be smaller than this in magnitude.
_MAX_QUERY_NUMBER = 1e12
# Only this many characters of a region are read.
_MAX_REGION_CHARACTERS = 99
# In the list of cameras, recordings at most this many seconds apart count as one interval.
_MAX_LISTED_GAP_SECONDS = 60
# The random bytes in the token.
_TOKEN_BYTES = 24
# How many requests are handled at the same time.
_SERVER_THREADS = 8
# The most bytes in a request's body. No route reads one.
_MAX_BODY_BYTES = 1024

log = logging.getLogger(__name__)


def serve(path: Path, host: str, port: int, announce: Callable[[str], None]) -> None:
    """Serve a .lrat file or a tree of them until interrupted.

    Port 0 is any that is free. Once the server listens, ``announce`` is called with the page's address,
    which holds the token that every request must carry.
    """
    library = RecordingLibrary(path)
    token = secrets.token_urlsafe(_TOKEN_BYTES)
    listener = _listen(host, port)
    if not access_control.is_loopback(listener.getsockname()[0]):
        log.warning("Other machines can reach this viewer, and the footage and its token travel unencrypted.")
    url_host = _host_for_url(host)

    with listener, Workers() as workers:
        app = create_app(library, workers, host, token)
        server = create_server(
            app, sockets=[listener], threads=_SERVER_THREADS, max_request_body_size=_MAX_BODY_BYTES
        )
        announce(f"http://{url_host}:{listener.getsockname()[1]}/?token={token}")
        with closing(app.extensions["synopses"]):
            server.run()


def _listen(host: str, port: int) -> socket.socket:
    """Return a socket that listens at this address, or raise InputError."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except (OSError, UnicodeError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot listen on {host}, port {port}: {cause}. Try another --port or --host."
        ) from error


def _host_for_url(host: str) -> str:
    """Return the name by which a browser reaches a server that listens on ``host``."""
    if access_control.is_wildcard_address(host):
        return socket.gethostname()
    return f"[{host}]" if ":" in host else host


def create_app(library: RecordingLibrary, workers: Workers, host: str, token: str) -> flask.Flask:
    """Return the Flask application for a server that listens on ``host`` and requires ``token``.

    The caller must close ``app.extensions["synopses"]`` at the end, which deletes the temporary videos.
    """
    app = flask.Flask(__name__)
    synopses = SynopsisJobs(workers)
    app.extensions["synopses"] = synopses

    @app.get("/")
    def page() -> str:
        """Return the page."""
        return flask.render_template("viewer.html", token=token)

    _add_request_hooks(app, host, token)
    _add_listing_routes(app, library)
    _add_synopsis_routes(app, library, synopses)
    _add_media_routes(app, library, workers)
    return app


def _add_request_hooks(app: flask.Flask, host: str, token: str) -> None:
    """Add what holds for every request: access control, security headers, and exceptions as plain text."""

    @app.before_request
    def refuse_strangers() -> Response | None:
        reason = access_control.refusal_reason(request, host, token)
        return Response(reason, 403, mimetype="text/plain") if reason else None

    @app.after_request
    def add_security_headers(response: Response) -> Response:
        response.headers.update(access_control.SECURITY_HEADERS)
        return response

    @app.errorhandler(Exception)
    def explain_error(error: Exception) -> Any:
        if isinstance(error, HTTPException):
            return error
        status = 400 if isinstance(error, LratError) else 500
        return Response(escape_non_utf8(explain(error)), status, mimetype="text/plain")


def _add_listing_routes(app: flask.Flask, library: RecordingLibrary) -> None:
    """Add the routes that tell, in JSON, what was recorded and what moved."""

    @app.get("/cameras")
    def cameras() -> Any:
        """Look for changed files, and return the cameras and the intervals in which they recorded.

        The page sends the ``edition`` that it last got, which counts the changes that the library has seen.
        If there has been none since, the status is 204.
        """
        library.refresh()
        edition = library.edition
        if request.args.get("edition") == str(edition):
            return Response(status=204)
        return {
            "cameras": [_describe_camera(name, recordings) for name, recordings in library.cameras.items()],
            "notes": [escape_non_utf8(note) for note in library.notes],
            "sound_lead": transcoding.SOUND_PADDING_SECONDS,
            "edition": edition,
        }

    @app.get("/timeline")
    def overview() -> Any:
        """Return a camera's intervals of footage and of damage, and its objects, from ``from`` to ``to``."""
        start = _number_argument("from")
        end = _number_argument("to")
        recordings = _camera_recordings(library, start, end)
        return timeline.build_overview(recordings, start, end, _region_argument("roi"))

    @app.get("/search")
    def search() -> Any:
        """Return a camera's newest objects, of any day. Each answer has the ``before`` that asks for more.

        Files that store no activity index are left out.
        """
        before = _number_argument("before") if request.args.get("before") else math.inf
        return timeline.search_newest_objects(_camera_recordings(library), _region_argument("roi"), before)


def _describe_camera(name: str, recordings: list[ViewerRecording]) -> dict[str, Any]:
    """Return a camera's entry in ``/cameras``."""
    intervals = [(recording.start, recording.end) for recording in recordings]
    return {
        "name": name,
        "sound": any(recording.summary.has_sound for recording in recordings),
        "offsets": utc_offset_changes(recordings),
        "recorded": merge_intervals(intervals, _MAX_LISTED_GAP_SECONDS),
    }


def _add_synopsis_routes(app: flask.Flask, library: RecordingLibrary, synopses: SynopsisJobs) -> None:
    """Add the routes for a synopsis: a short video of many objects at once, made in the background."""

    @app.get("/synopsis/start")
    def start_synopsis() -> Any:
        """Start a synopsis of at most ``length`` seconds, if that is given, and return its ``job`` number."""
        start = _number_argument("from")
        end = _number_argument("to")
        length = (
            max(_number_argument("length"), _MIN_SYNOPSIS_SECONDS) if request.args.get("length") else None
        )
        synopsis_request = SynopsisRequest(
            camera=request.args.get("camera", ""),
            recordings=_camera_recordings(library, start, end),
            start=start,
            end=end,
            region=_region_argument("roi"),
            length=length,
        )
        return {"job": synopses.start(synopsis_request)}

    @app.get("/synopsis/state")
    def synopsis_state() -> Any:
        """Return a job's progress, its error or its result."""
        return synopses.job(int(_number_argument("job"))).state

    @app.get("/synopsis/stop")
    def stop_synopsis() -> Response:
        """Cancel a job, unless it has succeeded."""
        synopses.cancel_unfinished(int(_number_argument("job")))
        return Response(status=204)

    @app.get("/synopsis/video")
    def synopsis_video() -> Response:
        """Return a finished job's MP4."""
        job = synopses.job(int(_number_argument("job")))
        # ``places`` has the objects' positions. It is missing unless the job has succeeded, and empty if
        # there was no object to show.
        if not job.state.get("places"):
            raise InputError("That synopsis has no video; ask for it again.")
        return flask.send_file(job.path, "video/mp4")


def _add_media_routes(app: flask.Flask, library: RecordingLibrary, workers: Workers) -> None:
    """Add the routes that decode footage."""
    # A transcoder answers one request at a time. With three, thumbnails and saving do not hold up playing.
    playback_transcoder = Transcoder(workers)
    picture_transcoder = Transcoder(workers)
    saving_transcoder = Transcoder(workers)

    @app.get("/video")
    def video() -> Response:
        """Return a playback segment of about ``seconds``, from the time ``at`` or a ``frame`` of a ``file``.

        The MP4 is fragmented, unless ``whole`` asks for a plain one with sound. The header ``Segment``
        says in JSON which frames it has. If the camera has no more footage, the status is 204.
        """
        position: int | float  # A frame's number, or a time.
        if "file" in request.args:
            recordings = _camera_recordings(library)
            first = _requested_recording(library)
            recordings = recordings[recordings.index(first) :] if first in recordings else []
            position = int(_number_argument("frame"))
        else:
            position = _number_argument("at")
            recordings = _camera_recordings(library, start=position)

        segment = playback_transcoder.transcode_segment(
            recordings, position, _seconds_argument(), is_plain_mp4="whole" in request.args
        )
        if segment is None:
            return Response(status=204)
        return Response(segment.data, headers={"Segment": json.dumps(segment.facts)}, mimetype="video/mp4")

    @app.get("/sound")
    def audio() -> Response:
        """Return ``seconds`` of a ``file``'s sound from the time ``at``, and a little more at both ends.

        ``/cameras`` tells the page how much more, as ``sound_lead``.
        """
        time = _number_argument("at")
        recording = _requested_recording(library)
        start = min(max(time - recording.start, 0), recording.duration)
        data = transcoding.transcode_sound(recording, start, _seconds_argument())
        return Response(data, mimetype="audio/mp4")

    @app.get("/thumbnail")
    def thumbnail() -> Response:
        """Return a JPEG of the surroundings of ``box`` in a ``frame`` of a ``file``, or of all the frame."""
        recording = _requested_recording(library)
        clip_format = recording.summary.header.clip
        box = _region_argument("box")
        crop = drawing.crop_region_around(box, clip_format.width, clip_format.height) if box else None
        pixels = picture_transcoder.decode_picture(recording, int(_number_argument("frame")), crop)
        return Response(drawing.crop_jpeg(pixels, _THUMBNAIL_SIDE), mimetype="image/jpeg")

    @app.get("/frame")
    def frame() -> Response:
        """Return a ``frame`` of a ``file`` as a PNG."""
        recording = _requested_recording(library)
        pixels = picture_transcoder.decode_picture(recording, int(_number_argument("frame")))
        return Response(drawing.png_bytes(pixels), mimetype="image/png")

    @app.get("/clip")
    def clip() -> Response:
        """Return an MP4 of a camera between ``from`` and ``to``. Its file is deleted once it is sent."""
        start = _number_argument("from")
        end = _number_argument("to")
        folder = tempfile.TemporaryDirectory(prefix="lrat-video-")
        path = Path(folder.name, "clip.mp4")
        try:
            saving_transcoder.save_clip(path, _camera_recordings(library, start, end), start, end)
        except BaseException:
            folder.cleanup()
            raise

        response = flask.send_file(path, "video/mp4", conditional=False)
        response.direct_passthrough = False  # Otherwise nothing is called on close.
        response.call_on_close(folder.cleanup)
        return response


def _requested_recording(library: RecordingLibrary) -> ViewerRecording:
    """Return the recording that the request's ``file`` names."""
    recording = library.recordings_by_key.get(request.args.get("file", ""))
    if not recording:
        raise InputError("There is no such recording; load the page again.")
    return recording


def _camera_recordings(
    library: RecordingLibrary, start: float = -math.inf, end: float = math.inf
) -> list[ViewerRecording]:
    """Return the recordings of the request's ``camera`` between two times, or by default all of them."""
    return library.recordings_between(request.args.get("camera", ""), start, end)


def _number_argument(name: str) -> float:
    """Return the request's argument of this name as a finite number, or raise InputError."""
    value = request.args.get(name, math.nan, float)
    if math.isnan(value) or abs(value) >= _MAX_QUERY_NUMBER:
        raise InputError(f"{name} is missing or is not a number; load the page again.")
    return value


def _region_argument(name: str) -> Region | None:
    """Return the request's argument X,Y,W,H of this name, or None if it is missing or empty."""
    if not request.args.get(name):
        return None
    parts = request.args[name][:_MAX_REGION_CHARACTERS].split(",")
    numbers = [int(part) if part.isdecimal() else -1 for part in parts]  # The check below refuses -1.
    return parse_region(numbers)


def _seconds_argument() -> float:
    """Return the request's ``seconds``, brought within the limits."""
    return min(max(_number_argument("seconds"), _MIN_REQUEST_SECONDS), _MAX_REQUEST_SECONDS)
