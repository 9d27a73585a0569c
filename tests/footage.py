"""Small generated clips and files."""

from fractions import Fraction

import av
import cv2
import numpy as np
from av.video.reformatter import Interpolation

from lrat_video.codec.container.reader import Container

ACCURATE = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


def scene(frames=24, height=48, width=64, colour=False, seed=0, traffic=False):
    """Texture, flicker, noise and a passer-by. With ``traffic``, the top 32 rows scroll."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((height, width + 3 * frames, 1)) + 0.3 * rng.standard_normal((height, 1, 3))
    texture = 128 + 150 * cv2.GaussianBlur(noise, (0, 0), 1.3)
    clip = texture[:, :width] * (1 + 0.03 * np.sin(np.arange(frames) / 3))[:, None, None, None]
    for t, frame in enumerate(clip):
        frame[height // 2 : height // 2 + 9, t % width : t % width + 6] = (200, 40, 60)
        if traffic:
            frame[:32] = texture[:32, 3 * t : 3 * t + width]
    clip = np.rint(clip + rng.standard_normal((*clip.shape[:3], 1))).clip(0, 255).astype(np.uint8)
    return clip if colour else gray(clip)


def street(frames=48, height=96, width=128, walks=None, seed=0):
    """A quiet colour scene that a figure in red crosses in the frames ``walks``, and the figure's pixels."""
    rng, walks = np.random.default_rng(seed), walks or range(frames // 3, 2 * frames // 3)
    still = (
        120
        + 260 * cv2.GaussianBlur(rng.standard_normal((height, width)), (0, 0), 2.5)[..., None]
        + (8, 0, -8)
    )
    coat = (200, 40, 50) + 70 * cv2.GaussianBlur(rng.standard_normal((height // 3, 12)), (0, 0), 0.9)[
        ..., None
    ]
    clip, where = np.repeat(still[None], frames, axis=0), np.zeros((frames, height, width), bool)
    for t, x in zip(walks, np.linspace(0, width - 12, len(walks)).astype(int), strict=True):
        window = t, slice(height // 2, height // 2 + len(coat)), slice(x, x + 12)
        clip[window], where[window] = (
            coat * (1 + 0.1 * np.sin(t + np.arange(len(coat)) / 3))[:, None, None],
            True,
        )
    return np.rint(clip + rng.standard_normal((*clip.shape[:3], 1))).clip(0, 255).astype(np.uint8), where


def gray(frames):
    return frames if frames.ndim == 3 else np.stack([cv2.cvtColor(one, cv2.COLOR_RGB2GRAY) for one in frames])


def psnr(original, result):
    error = np.mean((gray(original).astype(float) - gray(result)) ** 2)
    return 10 * np.log10(255**2 / error) if error else np.inf


def numbered(count=20, height=48, width=64):
    """Frame t has the mean grey level 20 + 7t, under a fixed pattern."""
    pattern = 12 * np.sin(np.add.outer(np.arange(height), np.arange(width)) * np.pi / 4)
    return np.rint(20 + 7 * np.arange(count)[:, None, None] + pattern).astype(np.uint8)


def numbers_of(frames):
    return [round((np.mean(frame) - 20) / 7) for frame in frames]


def write(path, frames, codec="libx264", layout="yuv420p", times=None, prepare=None, muxer=None, **options):
    """Write grey frames, 10 a second unless ``times`` gives milliseconds. ``prepare`` may edit the stream."""
    with av.open(f"file:{path}", "w", options=muxer) as container:
        stream = container.add_stream(codec, 10, options)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *frames[0].shape[:2], layout
        tick = stream.codec_context.time_base = Fraction(1, 1000 if times else 10)
        if prepare:
            prepare(stream)
        for index, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels, "gray" if pixels.dtype == np.uint8 else "gray16le")
            frame = frame.reformat(
                format=layout, dst_color_range=0 if layout.startswith(("gray", "yuvj")) else 1
            )
            frame.pts, frame.time_base = times[index] if times else index, tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def read(path):
    """A video's grey frames, their times and its pixel aspect, as FFmpeg sees them."""
    with av.open(f"file:{path}") as container:
        frames = list(container.decode(video=0))
        aspect = container.streams.video[0].sample_aspect_ratio or 1
        pixels = np.stack([frame.to_ndarray(format="rgb24", interpolation=ACCURATE) for frame in frames])
        return gray(pixels), [round(frame.time, 3) for frame in frames], aspect


def write_planes(path, planes, codec="ffv1", options=None, **tags):
    """Write (T, H, W) planes as they are, 10 a second, with these colour tags."""
    layout = "gray" if len(planes) == 1 else "yuv420p"
    with av.open(f"file:{path}", "w") as container:
        stream = container.add_stream(codec, 10, options)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *planes[0].shape[1:], layout
        for t, own in enumerate(zip(*planes, strict=True)):
            stacked = np.concatenate([plane.ravel() for plane in own]).reshape(-1, context.width)
            frame = av.VideoFrame.from_ndarray(stacked, layout)
            frame.pts = t
            for key, value in tags.items():
                setattr(frame, key, value)
                if not t:
                    setattr(context, key, value)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def record(path, frames, sound="aac", rate=8000, subtitles=(), **tags):
    """RGB frames at 10 a second, with a rising tone and a line each second."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(f"file:{path}", "w") as container:
        container.metadata.update(tags)
        video = container.add_stream("libx264", 10, {"crf": "12"})
        video.codec_context.height, video.codec_context.width = frames.shape[1:3]
        audio = sound and container.add_stream(sound, rate, layout="mono")
        if subtitles:
            text = container.add_stream("subrip")
            text.time_base = text.codec_context.time_base = Fraction(1, 1000)
            text.codec_context.subtitle_header = b"[Script Info]\n"
        for t, pixels in enumerate(frames):
            container.mux(video.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
            if audio:
                seconds = (t + np.arange(rate // 10) * 10 / rate) / 10
                tone = (9000 * np.sin(2 * np.pi * (200 + 100 * seconds) * seconds)).astype(np.int16)
                samples = av.AudioFrame.from_ndarray(tone[None], "s16", "mono")
                samples.sample_rate, samples.pts, samples.time_base = rate, t * rate // 10, Fraction(1, rate)
                container.mux(audio.encode(samples))
            if t % 10 == 0 and t // 10 < len(subtitles):
                line = av.Packet(subtitles[t // 10].encode())
                line.stream, line.time_base, line.pts, line.dts = text, Fraction(1, 1000), 100 * t, 100 * t
                line.duration = 1000
                container.mux(line)
        container.mux([*video.encode(None), *(audio.encode(None) if audio else ())])
    return path


def packets(path, kind="audio"):
    """The time and bytes of each packet of a file's sound or subtitles."""
    with av.open(f"file:{path}") as container:
        streams = getattr(container.streams, kind)
        found = container.demux(streams[0]) if streams else ()
        return [(round(float(one.pts * one.time_base), 2), bytes(one)) for one in found if one.size]


def spoil_chunk(path, number):
    data = bytearray(path.read_bytes())
    data[Container(path).entries[number].offset + 40] ^= 0xFF
    path.write_bytes(data)


def lanes(walks, frames, height=144, width=256, seed=0):
    """Figures in coats of their own. A walk is a first frame, a count, one of three lanes, and 1 or -1."""
    rng, (tall, wide) = np.random.default_rng(seed), (height // 4, width // 20)
    still = 120 + 200 * cv2.GaussianBlur(rng.standard_normal((height, width, 1)), (0, 0), 2.5)[..., None]
    clip = np.repeat(
        np.broadcast_to(still, (height, width, 3)).clip(0, 255).astype(np.uint8)[None], frames, 0
    )
    for number, (first, count, lane, way) in enumerate(walks):
        top, stripes = height // 20 + lane * (height * 3 // 10), 20 * np.sin(np.arange(tall))[:, None, None]
        for t, x in enumerate(np.linspace(0, width - wide, count).astype(int)[::way], first):
            clip[t, top : top + tall, x : x + wide] = coat_of(number) + stripes
    for frame in clip:
        frame[:] = cv2.add(frame, rng.integers(0, 3, frame.shape, np.uint8))
    return clip


def coat_of(number):
    return cv2.cvtColor(np.uint8([[[15 * number % 180, 215, 200]]]), cv2.COLOR_HSV2RGB)[0, 0]


TWELVE = [
    (20, 50, 0, 1),
    (20, 50, 1, -1),
    (25, 50, 2, 1),
    (100, 50, 1, 1),
    (100, 50, 1, -1),
    (120, 60, 0, -1),
]
TWELVE += [
    (200, 70, 2, 1),
    (225, 30, 2, 1),
    (210, 50, 0, 1),
    (300, 50, 0, 1),
    (315, 50, 0, 1),
    (310, 40, 0, -1),
]
"""Some at once in three lanes, two that meet, one that overtakes, and one that meets two."""
