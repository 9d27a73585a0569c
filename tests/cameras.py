"""Generated footage as a camera writes it: noisy, with leaves and a clock, in H.264 or HEVC."""

from fractions import Fraction

import av
import cv2
import numpy as np

from lrat_video.base.clip import Region
from lrat_video.codec.container.reader import Container
from lrat_video.codec.decode.player import play

# The rows and columns of ``garden`` that hold its on-screen clock.
CLOCK = np.s_[:24, :130]


def texture(height, width, level, spread, seed, blur=1.5):
    """Return a float32 (H, W) picture of blurred noise, of mean ``level`` and deviation ``spread``."""
    grain = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal((height, width)), (0, 0), blur)
    return (level + spread * grain / grain.std()).astype(np.float32)


def garden(count, height=144, width=256, rate=10, noise=2.0, seed=0):
    """Return uint8 (T, H, W) frames of gravel, swaying leaves, noise and an on-screen clock.

    The leaves fill the right quarter and the strip behind the clock. The clock ticks every ``rate`` frames.
    """
    rng = np.random.default_rng(seed)
    ground = texture(height, width, 100, 12, seed)
    leaves = texture(height, width, 120, 35, seed + 1)
    ys, xs = np.indices((height, width), np.float32)
    is_leaf = (xs >= 0.75 * width) | (ys < 24)

    frames = []
    for t in range(count):
        wind = 0.7 * np.sin(0.9 * t + ys / 17) + 0.4 * np.sin(2.3 * t + xs / 11)
        frame = np.where(
            is_leaf, cv2.remap(leaves, xs + wind, ys, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT), ground
        )
        frame = np.rint(frame + noise * rng.standard_normal(frame.shape)).clip(0, 255).astype(np.uint8)
        seconds = 55 + t // rate
        cv2.putText(
            frame, f"14:{seconds // 60:02}:{seconds % 60:02}", (4, 17), cv2.FONT_HERSHEY_SIMPLEX, 0.55, 255
        )
        frames.append(frame)
    return np.array(frames)


def put(frames, masks, picture, corners):
    """Draw ``picture`` into ``frames``, and set its pixels in the boolean ``masks`` of the same shape.

    ``corners`` maps a frame's number to the (x, y) of the picture's top left. The right edge may cut it off.
    """
    for t, (x, y) in corners.items():
        window = t, slice(y, y + len(picture)), slice(x, x + picture.shape[1])
        frames[window] = picture[:, : frames.shape[2] - x]
        masks[window] = True


def film(
    path,
    frames,
    codec="libx264",
    rate=10,
    parameters="",
    crf=30,
    prepare=None,
    muxer=None,
    forced_keyframes=(),
):
    """Encode grey frames as full-range H.264 or HEVC with a constant tint, and return ``path``.

    The path's ending chooses the container, or a raw stream. ``parameters`` are the encoder's own, such as
    "keyint=12:bframes=0". ``prepare`` may edit the stream before the first frame, and ``muxer`` has the
    container's options. ``forced_keyframes`` are frame numbers.
    """
    assert codec != "libx265" or len(frames) > 2, "x265 leaves the decoding times of fewer frames unset"
    # x265 now and then writes a wrong stream if a picture is only one block wide, so its blocks are small.
    parameters_option, base_parameters = (
        ("x264-params", "scenecut=0")
        if codec == "libx264"
        else ("x265-params", "scenecut=0:ctu=32:info=0:log-level=none")
    )
    options = {
        "crf": str(crf),
        "preset": "veryfast",
        parameters_option: ":".join(filter(None, [base_parameters, parameters])),
    }

    with av.open(f"file:{path}", "w", options=muxer) as container:
        stream = container.add_stream(codec, rate, options)
        context = stream.codec_context
        context.height, context.width = frames[0].shape
        context.color_range = 2  # Full range.
        if prepare:
            prepare(stream)
        for t, luma in enumerate(frames):
            frame = av.VideoFrame(context.width, context.height, "yuv420p")
            for plane, values in zip(frame.planes, (luma, 120, 135), strict=True):
                np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width] = values
            frame.pts = t
            frame.time_base = Fraction(1, rate)
            if t in forced_keyframes:
                frame.pict_type = av.video.frame.PictureType.I
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def luma_of(path):
    """Return the (T, H, W) luma of a video or a .lrat file as it is stored, with no conversion of range."""
    if str(path).endswith(".lrat"):
        container = Container(path)
        whole = Region(0, 0, container.header.clip.width, container.header.clip.height)
        return np.array(
            [
                frame.planes[0]
                for frame in play(container, range(container.frame_count), whole, as_planes=True)
            ]
        )
    with av.open(f"file:{path}") as container:
        planes = (frame.planes[0] for frame in container.decode(video=0))
        return np.array(
            [np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width] for plane in planes]
        )


def video_packets(path):
    """Return the bytes of each video packet, in decoding order."""
    with av.open(f"file:{path}") as container:
        return [bytes(packet) for packet in container.demux(video=0) if packet.size]


def kinds(path):
    """Return a letter for each chunk of a .lrat file: "c" if it holds the camera's packets, else "o"."""
    container = Container(path)
    return "".join("oc"[bool(container.read_chunk(entry).camera_runs)] for entry in container.entries)
