"""Generated footage as a camera writes it: noisy, with leaves and a clock, in H.264 or HEVC."""

from fractions import Fraction

import av
import cv2
import numpy as np

from lrat_video.base.clip import Region
from lrat_video.codec.container.reader import Container
from lrat_video.codec.decode.player import play

CLOCK = np.s_[:24, :130]


def texture(height, width, level, spread, seed, blur=1.5):
    grain = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal((height, width)), (0, 0), blur)
    return (level + spread * grain / grain.std()).astype(np.float32)


def garden(count, height=144, width=256, rate=10, noise=2.0, seed=0):
    """Grey frames: gravel, leaves that sway over the right quarter and behind the clock, and noise."""
    rng, ground = np.random.default_rng(seed), texture(height, width, 100, 12, seed)
    leaves, (ys, xs) = texture(height, width, 120, 35, seed + 1), np.indices((height, width), np.float32)
    is_leaf, frames = (xs >= 0.75 * width) | (ys < 24), []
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


def put(frames, masks, thing, corners):
    """Draw a thing at its corner in each frame that has one."""
    for t, (x, y) in corners.items():
        window = t, slice(y, y + len(thing)), slice(x, x + thing.shape[1])
        frames[window], masks[window] = thing[:, : frames.shape[2] - x], True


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
    """``parameters`` are the encoder's own. Raw streams are chosen by the path's ending."""
    assert codec != "libx265" or len(frames) > 2, "x265 leaves the decoding times of fewer frames unset"
    # x265 now and then writes a wrong stream if a picture is only one block wide, so its blocks are small.
    key, quiet = (
        ("x264-params", "scenecut=0")
        if codec == "libx264"
        else ("x265-params", "scenecut=0:ctu=32:info=0:log-level=none")
    )
    options = {"crf": str(crf), "preset": "veryfast", key: ":".join(filter(None, [quiet, parameters]))}
    with av.open(f"file:{path}", "w", options=muxer) as container:
        stream = container.add_stream(codec, rate, options)
        context = stream.codec_context
        (context.height, context.width), context.color_range = frames[0].shape, 2
        if prepare:
            prepare(stream)
        for t, luma in enumerate(frames):
            frame = av.VideoFrame(context.width, context.height, "yuv420p")
            for plane, values in zip(frame.planes, (luma, 120, 135), strict=True):
                np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width] = values
            frame.pts, frame.time_base = t, Fraction(1, rate)
            if t in forced_keyframes:
                frame.pict_type = av.video.frame.PictureType.I
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def luma_of(path):
    """A video's or a .lrat file's first plane, as it is stored."""
    if str(path).endswith(".lrat"):
        container = Container(path)
        whole = Region(0, 0, container.header.clip.width, container.header.clip.height)
        return np.array(
            [one.planes[0] for one in play(container, range(container.frame_count), whole, as_planes=True)]
        )
    with av.open(f"file:{path}") as container:
        planes = (frame.planes[0] for frame in container.decode(video=0))
        return np.array(
            [np.frombuffer(one, np.uint8).reshape(one.height, -1)[:, : one.width] for one in planes]
        )


def video_packets(path):
    with av.open(f"file:{path}") as container:
        return [bytes(one) for one in container.demux(video=0) if one.size]


def kinds(path):
    """A letter for each chunk: c for the camera's packets, and o for ours."""
    container = Container(path)
    return "".join("oc"[bool(container.read_chunk(entry).camera_runs)] for entry in container.entries)
