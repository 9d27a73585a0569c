"""Recorders' files whose frames can be told apart, and the odd things that such files carry."""

import os
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from lrat_video import open_lrat
from tests.footage import gray, write

FRAGMENTED = {"movflags": "frag_keyframe+empty_moov+default_base_moof"}
LONG_AGO = 1_709_647_200


def coded(codes):
    """A 64x64 frame for each number under 4096: twelve squares for its bits, and four that check them."""
    words = [code | (code * 7 + code // 16 + 5) % 16 << 12 for code in codes]
    bits = (np.array(words)[:, None] >> np.arange(16) & 1).reshape(-1, 4, 4)
    return (50 + 150 * bits).repeat(16, 1).repeat(16, 2).astype(np.uint8)


def codes_in(frames):
    """Marred frames are left out."""
    found = []
    for frame in gray(np.asarray(frames)) if len(frames) else ():
        bits = frame.reshape(4, 16, 4, 16).mean((1, 3)).ravel() > 125
        code = int(bits[:12] @ (1 << np.arange(12)))
        found += [code] if np.abs(frame.astype(int) - coded([code])[0]).mean() < 10 else []
    return found


def segment(path, codes, muxer=None, modified=LONG_AGO, **options):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    write(path, coded(codes), muxer=muxer, **{"g": "2", "bf": "0", "preset": "ultrafast"} | options)
    return aged(path, modified)


def aged(path, modified=LONG_AGO):
    os.utime(path, (modified, modified))
    return path


def rewrite(path, data):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return aged(path)


def stored_codes(folder):
    """Sorted. A frame that is stored twice is there twice."""
    return sorted(code for path in Path(folder).rglob("*.lrat") for code in codes_in(open_lrat(path)[:]))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def box(kind, body):
    return (8 + len(body)).to_bytes(4) + kind + body


def remux(source, target, edit=lambda number, data: data, shift=0, extra=None):
    """Copy the video, with each packet edited and ``shift`` seconds added. ``extra`` may add to the file."""
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    with av.open(f"file:{source}") as given, av.open(f"file:{target}", "w") as container:
        stream = container.add_stream_from_template(given.streams.video[0])
        more = extra(container) if extra else []
        for number, old in enumerate(one for one in given.demux(video=0) if one.size):
            packet, ticks = av.Packet(edit(number, bytes(old))), round(shift / old.time_base)
            packet.stream, packet.time_base, packet.duration = stream, old.time_base, old.duration
            packet.pts, packet.dts, packet.is_keyframe = old.pts + ticks, old.dts + ticks, old.is_keyframe
            container.mux(packet)
        container.mux(more)
    return aged(target)


def beeping(
    path, codes, codec="aac", rate=8000, beep=1.0, sound_from=0.0, muxer=None, shown=None, **settings
):
    """Ten frames a second, and silence but for a tone of 0.2 s at ``beep``. ``shown`` picks the frames."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(f"file:{path}", "w", options=muxer) as container:
        video = container.add_stream("libx264", 10, {"g": "10", "bf": "0", "preset": "ultrafast"})
        video.codec_context.height = video.codec_context.width = 64
        audio = container.add_stream(
            codec, rate, {"aac_coder": "fast"} if codec == "aac" else {}, layout="mono"
        )
        for name, value in settings.items():
            setattr(audio.codec_context, name, value)
        for number, pixels in enumerate(coded(codes)):
            picture = av.VideoFrame.from_ndarray(np.dstack([pixels] * 3), "rgb24")
            picture.pts, picture.time_base = number, Fraction(1, 10)
            container.mux(video.encode(picture) if shown is None or number in shown else [])
            seconds = (number * rate // 10 + np.arange(rate // 10)) / rate
            tone = 12000 * np.sin(2000 * np.pi * seconds) * ((beep <= seconds) & (seconds < beep + 0.2))
            frame = av.AudioFrame.from_ndarray(tone.astype(np.int16)[None], "s16", "mono")
            frame.sample_rate, frame.pts, frame.time_base = rate, number * rate // 10, Fraction(1, rate)
            container.mux(audio.encode(frame) if seconds[0] >= sound_from else [])
        container.mux([*video.encode(None), *audio.encode(None)])
    return aged(path)


def beeps_in(path):
    """When each tone starts, in seconds from the first picture, for a player that never pauses the sound."""
    with av.open(f"file:{path}") as container:
        zero = next(container.decode(video=0)).time
    with av.open(f"file:{path}") as container:
        frames, resampler = list(container.decode(audio=0)), av.AudioResampler("flt", "mono")
        samples = np.concatenate([part.to_ndarray()[0] for one in frames for part in resampler.resample(one)])
    loud, rate = np.flatnonzero(np.abs(samples) > 0.2), frames[0].sample_rate
    return (frames[0].time - zero + loud[np.diff(loud, prepend=-rate) > rate / 4] / rate).tolist()
