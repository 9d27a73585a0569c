"""Read and set which field of an interlaced frame comes first. PyAV reaches that only through filters."""

from fractions import Fraction

import av
from av.filter import Graph

from ..base.clip import BOTTOM_FIRST, PROGRESSIVE, TOP_FIRST

# FFmpeg's AVFieldOrder, for a stream's header.
STREAM_FIELD_ORDERS = {TOP_FIRST: 2, BOTTOM_FIRST: 3}


def field_order_of(frame: av.VideoFrame) -> str:
    """Return a decoded frame's field order. A stream's header may say otherwise, or nothing."""
    if not frame.interlaced_frame:
        return PROGRESSIVE
    graph = _graph_for(frame, "select", "eq(interlace_type,TOPFIRST)")
    graph.push(frame)
    try:
        graph.pull()
    except (BlockingIOError, EOFError):
        return BOTTOM_FIRST
    return TOP_FIRST


class InterlaceMarker:
    """Marks frames of one size as interlaced, for an encoder."""

    def __init__(self, field_order: str) -> None:
        self._field_order = field_order
        self._graph: Graph | None = None

    def mark(self, frame: av.VideoFrame) -> av.VideoFrame:
        if self._field_order == PROGRESSIVE:
            return frame
        self._graph = self._graph or _graph_for(frame, "setfield", self._field_order)
        self._graph.push(frame)
        marked = self._graph.pull()
        assert isinstance(marked, av.VideoFrame)
        return marked


def _graph_for(frame: av.VideoFrame, name: str, arguments: str) -> Graph:
    graph = Graph()
    source = graph.add_buffer(
        width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1)
    )
    graph.link_nodes(source, graph.add(name, arguments), graph.add("buffersink")).configure()
    return graph
