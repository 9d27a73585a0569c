"""``--join``: gather each camera's consecutive recordings into groups, each of which becomes one file."""

import os
from collections import defaultdict
from pathlib import Path

from ..base.errors import LratError
from ..base.progress import Progress
from ..jobs.request import Request
from ..media.images import natural_order
from ..media.joined import can_join
from ..media.source import Source
from ..recorders.paths import camera_of


def groups_to_join(
    places: dict[str, str], request: Request, seconds: float, progress: Progress
) -> list[list[str]]:
    """``places`` gives each input's name in the tree."""
    groups = []
    cameras: dict[str, list[Source]] = defaultdict(list)
    for number, given in enumerate(places):
        progress("Finding the segments", number, len(places))
        try:
            cameras[camera_of(Path(os.path.abspath(given)))].append(request.source(given))
        except LratError:  # It fails again in its own row, and the rest are joined without it.
            groups.append([given])
    for sources in cameras.values():
        first = None
        for source in _in_order(sources):
            if (
                first is None
                or not can_join(first, source)
                or not 0 <= _start(source) - _start(first) + _DISORDER < seconds + _DISORDER
            ):
                first = source
                groups.append([])
            groups[-1].append(source.name)
    return sorted(groups, key=lambda group: natural_order(Path(group[0])))


_DISORDER = 60.0
"""Seconds by which copying may have put modification times out of the order of the names."""


def _start(source: Source) -> float:
    return source.recorded.seconds if source.recorded else 0.0


def _in_order(sources: list[Source]) -> list[Source]:
    """By their times if those are a recorder's, and else by their names."""
    by_name = sorted(sources, key=lambda source: natural_order(Path(source.name)))
    is_dated = all(source.recorded and source.recorded.source != "modification time" for source in sources)
    return sorted(by_name, key=_start) if is_dated else by_name
