"""Read the regions of ``--ignore``, which a coarse scene keeps only to its floor, and choose a clip's own.

A region is in pixels of the upright input. It may be tied to one camera, as in ``gate:0,0,1280,200``.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ..base.clip import CELL, Region
from ..base.errors import InputError

# A region may reach beyond the picture, since one run can have pictures of several sizes.
_UNLIMITED_SIDE = 1 << 30

# What Python callers may pass: regions for all cameras, texts as on the command line, or regions by camera.
IgnoreArgument = Iterable[Sequence[int] | str] | Mapping[str, Iterable[Sequence[int]]]


class IgnoredRegion(NamedTuple):
    """A region, and the camera that it is for. An empty name stands for every camera."""

    camera: str
    region: Region

    def __str__(self) -> str:
        return f"{self.camera}:{self.region}"


def parse_ignored_regions(ignore: Any) -> tuple[IgnoredRegion, ...]:
    """Return the regions of an ``IgnoreArgument`` in a fixed order, or raise InputError."""
    try:
        if isinstance(ignore, Mapping):
            regions = [_checked(camera, box) for camera, boxes in ignore.items() for box in boxes]
        else:
            regions = list(map(_parse_item, [ignore] if isinstance(ignore, str) else ignore))
    except TypeError:
        raise InputError(f"ignore is {ignore!r}; pass a list of regions, each as X, Y, W, H.") from None
    return tuple(sorted(set(regions)))


def _parse_item(item: Any) -> IgnoredRegion:
    if isinstance(item, IgnoredRegion):
        return item
    if not isinstance(item, str):
        return _checked("", item)
    camera, _, numbers = item.rpartition(":")
    try:
        box = [int(number) for number in numbers.split(",")]
    except ValueError:
        raise InputError(f"{item!r} is no region to ignore; pass X,Y,W,H or CAMERA:X,Y,W,H.") from None
    return _checked(camera, box)


def _checked(camera: str, box: Any) -> IgnoredRegion:
    try:
        return IgnoredRegion(
            str(camera), Region.checked(() if box is None else box, _UNLIMITED_SIDE, _UNLIMITED_SIDE)
        )
    except InputError:
        raise InputError(
            f"{box!r} is no region to ignore; pass four whole numbers X,Y,W,H with W and H above 0."
        ) from None


def regions_for_clip(ignored: Iterable[IgnoredRegion], camera: str, selected: Region) -> tuple[Region, ...]:
    """Return a camera's regions, cut to the ``selected`` part of its picture and counted from its corner."""
    regions = []
    for name, region in ignored:
        left = max(region.x - selected.x, 0)
        top = max(region.y - selected.y, 0)
        right = min(region.x + region.width - selected.x, selected.width)
        bottom = min(region.y + region.height - selected.y, selected.height)
        if name in ("", camera) and right > left and bottom > top:
            regions.append(Region(left, top, right - left, bottom - top))
    return tuple(regions)


def idle_region_warnings(ignored: Sequence[IgnoredRegion], camera: str, selected: Region) -> list[str]:
    """Return warnings of regions that change nothing in the ``selected`` part of this camera's picture."""
    from ..scene.grid import cells_outside  # The command line imports this module, and Numba is slow to load.

    names = {item.camera for item in ignored}
    warnings = [
        f"--ignore names the camera {name}, but this one is {camera}; check its name."
        for name in sorted(names - {"", camera})
    ]
    regions = regions_for_clip(ignored, camera, selected)
    if names & {"", camera} and cells_outside(regions, selected.width, selected.height).all():
        warnings.append(f"--ignore covers no whole cell of {CELL}x{CELL} pixels; check its X,Y,W,H.")
    return warnings
