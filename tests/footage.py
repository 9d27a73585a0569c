"""Small generated clips, and helpers that write them as video files and read them back."""

from fractions import Fraction

import av
import cv2
import numpy as np
from av.video.reformatter import Interpolation

from lrat_video.codec.container.reader import Container

# FFmpeg's flags for converting to RGB without its fast approximations.
ACCURATE = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


def scene(frames=24, height=48, width=64, colour=False, seed=0, traffic=False):
    """Return uint8 frames of a flickering texture, with noise and a small red passer-by.

    They are (T, H, W), or RGB with ``colour``. With ``traffic``, the top 32 rows scroll.
    """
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
    """Return RGB frames of a quiet scene that a figure in red crosses, and the figure's (T, H, W) mask.

    ``walks`` is the range of frames that the crossing takes. The default is the middle third.
    """
    rng = np.random.default_rng(seed)
    walks = walks or range(frames // 3, 2 * frames // 3)
    still = (
        120
        + 260 * cv2.GaussianBlur(rng.standard_normal((height, width)), (0, 0), 2.5)[..., None]
        + (8, 0, -8)
    )
    coat = (200, 40, 50) + 70 * cv2.GaussianBlur(rng.standard_normal((height // 3, 12)), (0, 0), 0.9)[
        ..., None
    ]

    clip = np.repeat(still[None], frames, axis=0)
    figure_mask = np.zeros((frames, height, width), bool)
    for t, x in zip(walks, np.linspace(0, width - 12, len(walks)).astype(int), strict=True):
        window = t, slice(height // 2, height // 2 + len(coat)), slice(x, x + 12)
        clip[window] = coat * (1 + 0.1 * np.sin(t + np.arange(len(coat)) / 3))[:, None, None]
        figure_mask[window] = True
    noisy = np.rint(clip + rng.standard_normal((*clip.shape[:3], 1))).clip(0, 255).astype(np.uint8)
    return noisy, figure_mask


def gray(frames):
    """Return (T, H, W) frames as they are, and RGB frames converted to grey."""
    return frames if frames.ndim == 3 else np.stack([cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY) for rgb in frames])


def psnr(original, result):
    """Return the PSNR in dB between two clips, measured in grey."""
    error = np.mean((gray(original).astype(float) - gray(result)) ** 2)
    return 10 * np.log10(255**2 / error) if error else np.inf


def numbered(count=20, height=48, width=64):
    """Return grey frames that show their numbers: frame t has the mean level 20 + 7t, under a pattern."""
    pattern = 12 * np.sin(np.add.outer(np.arange(height), np.arange(width)) * np.pi / 4)
    return np.rint(20 + 7 * np.arange(count)[:, None, None] + pattern).astype(np.uint8)


def numbers_of(frames):
    """Return the number that ``numbered`` gave to each of these frames."""
    return [round((np.mean(frame) - 20) / 7) for frame in frames]


def write(path, frames, codec="libx264", layout="yuv420p", times=None, prepare=None, muxer=None, **options):
    """Encode 8-bit or 16-bit grey frames in the pixel format ``layout``, and return ``path``.

    There are 10 frames a second, unless ``times`` gives milliseconds. ``prepare`` may edit the stream before
    the first frame. ``muxer`` has the container's options, and ``options`` are the encoder's.
    """
    with av.open(f"file:{path}", "w", options=muxer) as container:
        stream = container.add_stream(codec, 10, options)
        context = stream.codec_context
        context.height, context.width = frames[0].shape[:2]
        context.pix_fmt = layout
        tick = stream.codec_context.time_base = Fraction(1, 1000 if times else 10)
        if prepare:
            prepare(stream)
        for index, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels, "gray" if pixels.dtype == np.uint8 else "gray16le")
            frame = frame.reformat(
                format=layout, dst_color_range=0 if layout.startswith(("gray", "yuvj")) else 1
            )
            frame.pts = times[index] if times else index
            frame.time_base = tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def read(path):
    """Return a video's grey frames, their times in seconds and its pixel aspect, as FFmpeg sees them."""
    with av.open(f"file:{path}") as container:
        frames = list(container.decode(video=0))
        aspect = container.streams.video[0].sample_aspect_ratio or 1
        pixels = np.stack([frame.to_ndarray(format="rgb24", interpolation=ACCURATE) for frame in frames])
        return gray(pixels), [round(frame.time, 3) for frame in frames], aspect


def write_planes(path, planes, codec="ffv1", options=None, **tags):
    """Encode one (T, H, W) plane, or three in 4:2:0, unconverted and at 10 frames a second.

    ``tags`` are colour tags, under PyAV's names. Returns ``path``.
    """
    layout = "gray" if len(planes) == 1 else "yuv420p"
    with av.open(f"file:{path}", "w") as container:
        stream = container.add_stream(codec, 10, options)
        context = stream.codec_context
        context.height, context.width = planes[0].shape[1:]
        context.pix_fmt = layout
        for t, frame_planes in enumerate(zip(*planes, strict=True)):
            stacked = np.concatenate([plane.ravel() for plane in frame_planes]).reshape(-1, context.width)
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
    """Encode RGB frames at 10 a second, with a rising tone, and return ``path``.

    ``sound`` is the tone's codec, or None for no sound, and ``rate`` is its sample rate. Each of
    ``subtitles`` shows for one second. ``tags`` are the container's metadata.
    """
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
                samples.sample_rate = rate
                samples.pts = t * rate // 10
                samples.time_base = Fraction(1, rate)
                container.mux(audio.encode(samples))
            if t % 10 == 0 and t // 10 < len(subtitles):
                line = av.Packet(subtitles[t // 10].encode())
                line.stream = text
                line.time_base = Fraction(1, 1000)
                line.pts = 100 * t
                line.dts = 100 * t
                line.duration = 1000
                container.mux(line)
        container.mux([*video.encode(None), *(audio.encode(None) if audio else ())])
    return path


def packets(path, kind="audio"):
    """Return (seconds, bytes) for each packet of the first "audio", "subtitles" or "video" stream."""
    with av.open(f"file:{path}") as container:
        streams = getattr(container.streams, kind)
        demuxed = container.demux(streams[0]) if streams else ()
        return [
            (round(float(packet.pts * packet.time_base), 2), bytes(packet))
            for packet in demuxed
            if packet.size
        ]


def spoil_chunk(path, number):
    """Flip one byte inside a chunk of a .lrat file, in place. Chunks are numbered from 0."""
    data = bytearray(path.read_bytes())
    data[Container(path).entries[number].offset + 40] ^= 0xFF
    path.write_bytes(data)


def lanes(walks, frames, height=144, width=256, seed=0):
    """Return RGB frames in which figures cross a still scene. Figure n wears ``coat_of(n)``.

    Each walk is (first frame, count of frames, lane, direction). The lanes are 0 to 2 from the top. The
    direction is 1 for left to right, and -1 for right to left.
    """
    rng = np.random.default_rng(seed)
    figure_height = height // 4
    figure_width = width // 20
    still = 120 + 200 * cv2.GaussianBlur(rng.standard_normal((height, width, 1)), (0, 0), 2.5)[..., None]
    clip = np.repeat(
        np.broadcast_to(still, (height, width, 3)).clip(0, 255).astype(np.uint8)[None], frames, 0
    )

    for number, (first_frame, count, lane, direction) in enumerate(walks):
        top = height // 20 + lane * (height * 3 // 10)
        stripes = 20 * np.sin(np.arange(figure_height))[:, None, None]
        lefts = np.linspace(0, width - figure_width, count).astype(int)[::direction]
        for t, x in enumerate(lefts, first_frame):
            clip[t, top : top + figure_height, x : x + figure_width] = coat_of(number) + stripes

    for frame in clip:
        frame[:] = cv2.add(frame, rng.integers(0, 3, frame.shape, np.uint8))
    return clip


def coat_of(number):
    """Return the RGB colour of a figure in ``lanes``. Twelve in a row have different hues."""
    return cv2.cvtColor(np.uint8([[[15 * number % 180, 215, 200]]]), cv2.COLOR_HSV2RGB)[0, 0]


# Twelve walks for ``lanes``: three at once, two that meet, one that overtakes, and one that meets two.
TWELVE = [
    (20, 50, 0, 1),
    (20, 50, 1, -1),
    (25, 50, 2, 1),
    (100, 50, 1, 1),
    (100, 50, 1, -1),
    (120, 60, 0, -1),
    (200, 70, 2, 1),
    (225, 30, 2, 1),
    (210, 50, 0, 1),
    (300, 50, 0, 1),
    (315, 50, 0, 1),
    (310, 40, 0, -1),
]
