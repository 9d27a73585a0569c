"""Run the scene model over a clip for the coarse encoder, while another thread decodes it."""

from collections.abc import Generator, Iterator
from contextlib import closing

import numpy as np

from ...base.clip import ClipFormat, Frame
from ...base.planes import rgb_to_planes
from ...codec.format.limits import MID_GREY
from ...media.read.prefetch import ReadableSource, read_ahead
from ...media.read.reader import PacketSink
from ...scene.streaming.model import AnalysedFrame, SceneModel


def analyse_source(source: ReadableSource, sink: PacketSink) -> Generator[AnalysedFrame, None, None]:
    """Yield a clip's frames as 4:2:0 planes, with their marks. ``sink`` gets the sound and the subtitles.

    It is called on the caller's thread, some frames ahead of those that are yielded.
    """
    with closing(read_ahead(source, sink)) as frames:
        yield from SceneModel().analyse(_with_chroma(frames, source.format), float(source.format.tick))


def _with_chroma(frames: Iterator[Frame], clip: ClipFormat) -> Iterator[Frame]:
    """Yield frames as 4:2:0 planes. The scene model needs chroma, so a grey frame gets some that is flat."""
    flat_chroma = np.full((-(-clip.height // 2), -(-clip.width // 2)), MID_GREY, np.uint8)
    for frame in frames:
        planes = [*frame.planes, flat_chroma, flat_chroma] if clip.gray else rgb_to_planes(frame.planes)
        yield frame._replace(planes=planes)
