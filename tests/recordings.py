"""Recorders' files whose frames can be told apart, and helpers that alter them and read them back.

Each frame shows a number, its *code*, which survives lossy coding. So a test can tell exactly which frames
were stored, and how often.
"""

import os
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from lrat_video import open_lrat
from tests.footage import gray, write

# The muxer's options for a fragmented MP4, with a fragment for each keyframe.
FRAGMENTED = {"movflags": "frag_keyframe+empty_moov+default_base_moof"}
# 2024-03-05 at 14:00 UTC. A file of that date is old enough for ``archive`` to take.
LONG_AGO = 1_709_647_200


def coded(codes):
    """Return a 64x64 grey frame for each code under 4096: twelve squares for its bits, and four checks."""
    words = [code | (code * 7 + code // 16 + 5) % 16 << 12 for code in codes]
    bits = (np.array(words)[:, None] >> np.arange(16) & 1).reshape(-1, 4, 4)
    return (50 + 150 * bits).repeat(16, 1).repeat(16, 2).astype(np.uint8)


def codes_in(frames):
    """Return the code that each frame shows. Frames that show none clearly are left out."""
    codes = []
    for frame in gray(np.asarray(frames)) if len(frames) else ():
        bits = frame.reshape(4, 16, 4, 16).mean((1, 3)).ravel() > 125
        code = int(bits[:12] @ (1 << np.arange(12)))
        codes += [code] if np.abs(frame.astype(int) - coded([code])[0]).mean() < 10 else []
    return codes


def segment(path, codes, muxer=None, modified=LONG_AGO, **options):
    """Write a recorder's file with a frame for each code, and return its path.

    It is H.264 at 10 frames a second. Every second frame is a keyframe, unless the encoder's ``options`` say
    otherwise.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    write(path, coded(codes), muxer=muxer, **{"g": "2", "bf": "0", "preset": "ultrafast"} | options)
    return aged(path, modified)


def aged(path, modified=LONG_AGO):
    """Set a file's modification time, in epoch seconds, and return ``path``."""
    os.utime(path, (modified, modified))
    return path


def rewrite(path, data):
    """Write these bytes to a file that is dated ``LONG_AGO``, and return its path."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return aged(path)


def stored_codes(folder):
    """Return the sorted codes in all .lrat files under a folder. A frame stored twice is there twice."""
    return sorted(code for path in Path(folder).rglob("*.lrat") for code in codes_in(open_lrat(path)[:]))


def contents(folder):
    """Return the bytes of each file under a folder, by its path."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def box(kind, body):
    """Return an MP4 box of the four-byte type ``kind``."""
    return (8 + len(body)).to_bytes(4) + kind + body


def remux(source, target, edit=lambda number, data: data, shift=0, extra=None):
    """Copy a file's video to ``target``, which is dated ``LONG_AGO`` and returned.

    ``edit(number, data)`` returns each packet's new bytes. ``shift`` is added to the times, in seconds: in an
    MP4, an edit list then hides the frames before zero. ``extra(container)`` may add streams or tags, and
    returns the packets to write after the video.
    """
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    with av.open(f"file:{source}") as original, av.open(f"file:{target}", "w") as container:
        stream = container.add_stream_from_template(original.streams.video[0])
        extra_packets = extra(container) if extra else []
        for number, old_packet in enumerate(demuxed for demuxed in original.demux(video=0) if demuxed.size):
            packet = av.Packet(edit(number, bytes(old_packet)))
            ticks = round(shift / old_packet.time_base)
            packet.stream = stream
            packet.time_base = old_packet.time_base
            packet.duration = old_packet.duration
            packet.pts = old_packet.pts + ticks
            packet.dts = old_packet.dts + ticks
            packet.is_keyframe = old_packet.is_keyframe
            container.mux(packet)
        container.mux(extra_packets)
    return aged(target)


def beeping(
    path, codes, codec="aac", rate=8000, beep=1.0, sound_from=0.0, muxer=None, shown=None, **settings
):
    """Write a recorder's file with sound, and with a frame for each code, 10 a second. Return its path.

    The sound starts at ``sound_from`` seconds, and is silent but for a tone of 0.2 s at ``beep`` seconds.
    ``codec``, ``rate`` and ``settings`` are the sound's. If ``shown`` is given, only the frames at those
    positions are written, so that the sound reaches beyond them.
    """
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
            picture.pts = number
            picture.time_base = Fraction(1, 10)
            container.mux(video.encode(picture) if shown is None or number in shown else [])
            seconds = (number * rate // 10 + np.arange(rate // 10)) / rate
            tone = 12000 * np.sin(2000 * np.pi * seconds) * ((beep <= seconds) & (seconds < beep + 0.2))
            frame = av.AudioFrame.from_ndarray(tone.astype(np.int16)[None], "s16", "mono")
            frame.sample_rate = rate
            frame.pts = number * rate // 10
            frame.time_base = Fraction(1, rate)
            container.mux(audio.encode(frame) if seconds[0] >= sound_from else [])
        container.mux([*video.encode(None), *audio.encode(None)])
    return aged(path)


def beeps_in(path):
    """Return when each tone starts, in seconds from the first picture, if the sound plays without a pause."""
    with av.open(f"file:{path}") as container:
        first_picture_time = next(container.decode(video=0)).time
    with av.open(f"file:{path}") as container:
        frames = list(container.decode(audio=0))
        resampler = av.AudioResampler("flt", "mono")
        samples = np.concatenate(
            [part.to_ndarray()[0] for frame in frames for part in resampler.resample(frame)]
        )
    loud = np.flatnonzero(np.abs(samples) > 0.2)
    rate = frames[0].sample_rate
    return (
        frames[0].time - first_picture_time + loud[np.diff(loud, prepend=-rate) > rate / 4] / rate
    ).tolist()
