"""Write one video again as ordinary H.264, in which only the cells that change are sent anew.

This is the work of ``shrink`` on one file, the *original*. ``archive/shrink/task.py`` calls ``write_shrunk``,
checks the *result*, and gives it its final name or removes it. A *cell* is 16x16 pixels. One that need not
change repeats its pixels from the picture before, and a frame in which no cell changes may be left out.

Four threads form a pipeline, with short queues between them:

1. The first decodes the original, and passes on its *side tracks*, which are its sound and subtitles.
2. The second runs the scene model (``scene/streaming/``), which *marks* the cells that hold objects.
3. The third chooses the cells to send, and encodes them (``codec/encode/replenish/``).
4. The caller's thread shows each frame to an observer, and writes the file (``media/write/h264_file.py``).

A ``Source`` gives its frames upright. They are turned back to how the original *stores* them before they are
encoded, and the result gets the original's rotation for display. The result's first packet carries a
*signature*, an SEI message with the original's size, by which later runs know that it is shrunk already.
"""

from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ...base.clip import BT601, PROGRESSIVE, RGB, ClipFormat, Frame, Region, TrackPacket
from ...base.errors import LratError
from ...base.h26x.packets import with_start_codes
from ...base.orientation import Orientation
from ...base.planes import Planes, orient_planes, rgb_to_planes
from ...base.progress import Progress
from ...base.times import MPEG_WRAP_SECONDS
from ...base.workers import prefetch_in_thread
from ...codec.encode.replenish.encoder import EncodedFrame, Replenisher, ReplenishSettings
from ...codec.encode.replenish.x264 import x264_options
from ...media.read.container_facts import ContainerFacts, signature_unit
from ...media.read.source import Source
from ...media.write.fragments import FragmentLayout, repackage_in_fragments
from ...media.write.h264_file import H264FileSettings, open_h264_file
from ...media.write.side_tracks import SideTracks
from ...media.write.video import insert_before_slice
from ...report.metrics import psnr
from ...scene.streaming.model import SceneModel

Item = TypeVar("Item")

# A result that is larger than this share of its original is not worth the loss of quality.
MAX_SIZE_SHARE = 0.9
# The queue between two threads holds as many frames as have this many pixels, within the next two limits.
_QUEUED_PIXELS = 5_000_000
_MIN_QUEUED_FRAMES = 2
_MAX_QUEUED_FRAMES = 32
# An MP4's unit of time must be coarse enough for the longest gap between two frames. That gap is taken to be
# at most this many seconds, plus all the time that the original's timestamps skip in long jumps.
_MAX_USUAL_GAP_SECONDS = 3600.0
# The highest frame rate that a header states. Only the frames' own times count for playing.
_MAX_NOMINAL_RATE = 240
# The value of a chroma sample with no colour.
_NEUTRAL_CHROMA = 128
# The tags that a muxer writes about itself or its file, and so are not carried over.
_WRITER_TAGS = {"encoder", "major_brand", "minor_version", "compatible_brands", "vendor_id", "duration"}


class NotShrunkError(LratError):
    """Raised to leave a video as it is. This is no failure, and the message gives the user the reason.

    ``is_final`` asks later runs with the same options to pass over the file while it is unchanged
    (``archive/shrink/skip_cache.py``). It is set for lasting reasons that are worth remembering, above all
    those that take an encode to find. A reason that the header shows, such as an odd width, goes without it.
    """

    def __init__(self, reason: str, is_final: bool = False) -> None:
        super().__init__(reason)
        self.is_final = is_final


class Packaging(NamedTuple):
    """The container that a result is written in, and what it takes over from its original.

    Attributes:
        format: FFmpeg's name for the muxer.
        original: The original's container, tags and layout of fragments.
        is_replacement: The result takes the original's place in a recorder's tree. It then keeps the
            original's timestamps, fragments and sound as they are. Otherwise it is made to play anywhere.
    """

    format: str
    original: ContainerFacts
    is_replacement: bool


class EncodedVideo(NamedTuple):
    """What ``write_shrunk`` reports about a result.

    Attributes:
        object_psnr: The quality of the marked cells' luma in dB, or None if nothing was marked.
        converted_codecs: The original codecs of the sound tracks that had to be converted to AAC.
    """

    object_psnr: float | None
    converted_codecs: list[str]


class EncodingObserver(Protocol):
    """An object that sees each frame and side packet as it is written, so that it can check the result."""

    def add_frame(self, encoded: EncodedFrame) -> None:
        """Take the next frame of the original, with the picture that a player will show at its time."""

    def add_side_packet(self, packet: TrackPacket) -> None:
        """Take the original's next packet of sound or subtitles. The decoding thread calls this."""


def stored_format(source: Source) -> ClipFormat:
    """Return the format in which a video's pictures are encoded: as it stores them, and with RGB as YCbCr.

    Raise NotShrunkError if it is interlaced, or has an odd width or height.
    """
    clip = source.format
    if clip.width % 2 or clip.height % 2:
        raise NotShrunkError("Its width or height is odd, which ordinary H.264 cannot hold; use compress.")
    if clip.field_order != PROGRESSIVE:
        raise NotShrunkError("It is interlaced, which not every phone can play as H.264; use compress.")
    if source.orientation.transpose:
        clip = replace(clip, width=clip.height, height=clip.width, aspect=1 / clip.aspect)
    if clip.colour.matrix == RGB:
        clip = replace(clip, colour=clip.colour._replace(matrix=BT601, limited=False))
    return clip


def stored_planes(planes: Planes, orientation: Orientation) -> Planes:
    """Return an upright RGB, grey or 4:2:0 frame as 4:2:0, turned back to how its video stores it."""
    planes = rgb_to_planes(planes)
    if len(planes) == 1:
        chroma = np.full(planes[0][::2, ::2].shape, _NEUTRAL_CHROMA, np.uint8)
        planes = [planes[0], chroma, chroma]
    return orient_planes(planes, orientation.inverse)


def stored_settings(settings: ReplenishSettings, source: Source) -> ReplenishSettings:
    """Return the settings with their ignored regions moved from the upright picture to the stored one.

    Each region is first checked against the upright picture's size.
    """
    width = source.format.width
    height = source.format.height
    regions = []
    for region in settings.ignored:
        x, y, region_width, region_height = Region.checked(region, width, height)
        if source.orientation.mirror:
            x = width - x - region_width
        if source.orientation.flip:
            y = height - y - region_height
        if source.orientation.transpose:
            regions.append(Region(y, x, region_height, region_width))
        else:
            regions.append(Region(x, y, region_width, region_height))
    return settings._replace(ignored=tuple(regions))


def little_gain_error() -> NotShrunkError:
    """Return the error for a video whose result would be over ``MAX_SIZE_SHARE`` of its size."""
    return NotShrunkError(
        f"Shrinking would save less than {1 - MAX_SIZE_SHARE:.0%} of its bytes.", is_final=True
    )


def write_shrunk(
    source: Source,
    path: Path,
    packaging: Packaging,
    settings: ReplenishSettings,
    model: SceneModel,
    observer: EncodingObserver,
    progress: Progress,
) -> EncodedVideo:
    """Encode a video and write it to ``path``. Raise NotShrunkError if it is unsuitable, or saves too little.

    Whether the result reaches the qualities in ``settings`` is for the caller to check.

    Args:
        path: A name in a temporary folder. If this raises, the caller must remove whatever was written there.
        model: It may have seen the camera's earlier videos, and goes on to learn from this one.
    """
    file_settings = _file_settings(source, packaging)
    clip = file_settings.clip
    side_tracks = SideTracks(
        tracks=source.tracks,
        recorded=_date_to_add(source, file_settings.tags),
        # Extras are the original's bytes that are neither pictures nor tracks, such as a maker's own MP4
        # boxes. The writer puts back those that it can.
        extras=sorted(source.extras(), key=lambda extra: extra.time or 0),
        copies_any_sound=packaging.is_replacement,
    )
    frames_that_fit = _QUEUED_PIXELS // (clip.width * clip.height)
    queue_length = min(max(frames_that_fit, _MIN_QUEUED_FRAMES), _MAX_QUEUED_FRAMES)
    max_bytes = MAX_SIZE_SHARE * source.input_bytes

    with ExitStack() as stack:
        writer = stack.enter_context(open_h264_file(path, file_settings, x264_options(clip), side_tracks))
        encoder = Replenisher(writer.encoder, clip, stored_settings(settings, source))

        def take_side_packet(packet: TrackPacket) -> None:
            observer.add_side_packet(packet)
            writer.add_side_packet(packet)

        def on_its_own_thread(items: Generator[Item, None, None]) -> Generator[Item, None, None]:
            return stack.enter_context(closing(prefetch_in_thread(items, queue_length)))

        frames = on_its_own_thread(_as_stored(source.read(take_side_packet), source, progress))
        analysed_frames = on_its_own_thread(model.analyse(frames, float(clip.tick)))
        for encoded in on_its_own_thread(encoder.encode(analysed) for analysed in analysed_frames):
            observer.add_frame(encoded)
            if packet := encoded.packet:  # A frame that is left out has none.
                if not writer.video_bytes:  # This is the first packet.
                    signature = with_start_codes([signature_unit(source.input_bytes)])
                    packet = packet._replace(data=insert_before_slice(packet.data, signature))
                writer.write_picture(packet)
                if writer.video_bytes > max_bytes:
                    raise little_gain_error()

    original = packaging.original
    if packaging.is_replacement and original.fragmented:
        layout = FragmentLayout(original.fragmented, original.video_position, original.decoding_lead)
        repackage_in_fragments(path, layout)
    if path.stat().st_size > max_bytes:
        raise little_gain_error()
    object_error = encoder.mean_object_error
    object_psnr = None if object_error is None else psnr(object_error, samples=1)
    return EncodedVideo(object_psnr, writer.side_tracks.converted_codecs)


def _date_to_add(source: Source, tags: dict[str, str]) -> float | None:
    """Return the recording date to write into a result, in seconds since 1970, or None if none is needed.

    One is needed if the original states its date other than in a ``creation_time`` tag, which is copied with
    the other ``tags``. A date that comes only from the name or the modification time is not written.
    """
    states_a_date = source.file_metadata(source.name).tagged_time is not None
    if "creation_time" in tags or not states_a_date or not source.recorded:
        return None
    return source.recorded.seconds


def _nominal_rate(source: Source) -> Fraction:
    """Return a video's mean frames a second, rounded, so that a camera's segments get the same header."""
    rate = float(source.selection.fps or source.file_metadata(source.name).rate)
    return Fraction(min(max(round(rate), 1), _MAX_NOMINAL_RATE))


def _file_settings(source: Source, packaging: Packaging) -> H264FileSettings:
    """Return the settings of a result's file. Only a replacement starts at its original's first timestamp."""
    original = packaging.original
    metadata = source.file_metadata(source.name)
    first_timestamp = metadata.first_timestamp or 0.0
    # FFmpeg gives a negative start for a transport stream whose 33-bit clock is about to wrap.
    if first_timestamp < 0:
        first_timestamp = first_timestamp % MPEG_WRAP_SECONDS if packaging.format == "mpegts" else 0.0
    return H264FileSettings(
        format=packaging.format,
        clip=stored_format(source),
        orientation=source.orientation,
        rate=_nominal_rate(source),
        longest_gap=metadata.jumped_seconds + _MAX_USUAL_GAP_SECONDS,
        start=first_timestamp if packaging.is_replacement else original.video_delay,
        identities=original.identities,
        tags={key: value for key, value in original.tags.items() if key not in _WRITER_TAGS},
        video_tags={key: value for key, value in original.video_tags.items() if key not in _WRITER_TAGS},
    )


def _as_stored(frames: Iterable[Frame], source: Source, progress: Progress) -> Generator[Frame, None, None]:
    """Yield a source's frames as 4:2:0 in their stored orientation, and report progress.

    The original's compressed packets, which a ``Frame`` may carry, are not needed and are dropped.
    """
    label = f"Shrinking {Path(source.name).name}"
    metadata = source.file_metadata(source.name)
    total = round(metadata.rate * source.input_seconds)
    for number, frame in enumerate(frames):
        progress(label, number, total)
        yield Frame(stored_planes(frame.planes, source.orientation), frame.time, frame.duration)
