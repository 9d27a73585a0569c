"""Tag pictures with offsets from x264's quantiser (QP), for the whole picture or for regions of it.

PyAV cannot set a picture's QP. FFmpeg's ``addroi`` filter can: it tags a picture with *regions of interest*,
each with an offset from the stream's QP. x264 heeds those only at a constant rate factor (CRF) with adaptive
quantisation on, so its parameters must include ``X264_PARAMS``.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import av
from av.filter import Graph

from ...base.clip import Region

# Adaptive quantisation is on, but too weak to vary the QP by itself.
X264_PARAMS = "aq-mode=1:aq-strength=0.0001"
# FFmpeg takes a region's offset as a share of this range of QPs.
_QP_RANGE = 51


class RegionOffset(NamedTuple):
    """A region of a picture, and how many steps to add to the QP there."""

    region: Region
    offset: int


class RegionTagger:
    """Tags pictures of one size, and copies no pixels."""

    def __init__(self) -> None:
        # The filter graph that tagged the last picture, and its regions. It serves until they change.
        self._graph = Graph()
        self._regions: Sequence[RegionOffset] | None = None

    def tag(self, picture: av.VideoFrame, regions: Sequence[RegionOffset]) -> av.VideoFrame:
        """Return the picture with these regions. Where they overlap, the first counts."""
        if regions != self._regions:
            self._graph = _tagging_graph(picture, regions)
            self._regions = regions
        self._graph.push(picture)
        tagged = self._graph.pull()
        assert isinstance(tagged, av.VideoFrame)
        return tagged


def _tagging_graph(picture: av.VideoFrame, regions: Sequence[RegionOffset]) -> Graph:
    graph = Graph()
    graph.threads = 1
    source = graph.add_buffer(
        width=picture.width, height=picture.height, format=picture.format, time_base=Fraction(1)
    )
    taggers = [
        graph.add("addroi", f"x={x}:y={y}:w={width}:h={height}:qoffset={offset}/{_QP_RANGE}")
        for (x, y, width, height), offset in regions
    ]
    graph.link_nodes(source, *taggers, graph.add("buffersink")).configure()
    return graph
