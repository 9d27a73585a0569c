"""Read the regions of ``--ignore``, which a coarse scene keeps only to its floor, and choose a clip's own.

A region is in pixels of the upright input. It may be tied to one camera, as in ``gate:0,0,1280,200``.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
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
    """Return a camera's regions, cut to the ``selected`` part of its picture and counted from its corner.

    Those that have no part in ignoring a whole cell change nothing, and are left out.
    """
    regions = [_cut_to(selected, region) for name, region in ignored if name in ("", camera)]
    visible = [region for region in regions if region]
    if not visible:
        return ()
    from ..scene.grid import cells_outside, repeat_cells  # These load Numba, which ``--help`` must not.

    is_watched = cells_outside(visible, selected.width, selected.height)
    is_ignored = repeat_cells(~is_watched, (selected.height, selected.width), CELL)
    return tuple(region for region in visible if is_ignored[region.window].any())


def _cut_to(selected: Region, region: Region) -> Region | None:
    """Return the part of a region that lies in ``selected``, counted from its corner, or None for none."""
    left = max(region.x - selected.x, 0)
    top = max(region.y - selected.y, 0)
    right = min(region.x + region.width - selected.x, selected.width)
    bottom = min(region.y + region.height - selected.y, selected.height)
    return Region(left, top, right - left, bottom - top) if right > left and bottom > top else None


def idle_region_warnings(ignored: Sequence[IgnoredRegion], clips: Iterable[tuple[str, Region]]) -> list[str]:
    """Return a warning for each region that changes nothing in any of these clips.

    A clip is given as its camera and the selected part of its picture. A region for another camera than
    theirs gets none: see ``unknown_camera_warnings``.
    """
    has_effect: dict[IgnoredRegion, bool] = {}
    for camera, selected in set(clips) if ignored else ():
        regions = regions_for_clip(ignored, camera, selected)
        for item in ignored:
            if item.camera in ("", camera):
                has_effect[item] = has_effect.get(item, False) or _cut_to(selected, item.region) in regions
    return [
        f"--ignore {','.join(map(str, item.region))} covers no whole cell of {CELL}x{CELL} pixels of the "
        "picture; check its X,Y,W,H."
        for item in sorted(has_effect)
        if not has_effect[item]
    ]


def unknown_camera_warnings(ignored: Sequence[IgnoredRegion], cameras: Collection[str]) -> list[str]:
    """Return a warning for each camera that a region names and that is not among these, if there are any."""
    unknown = {item.camera for item in ignored if cameras} - {"", *cameras}
    return [
        f"--ignore names the camera {name}, which has no recordings here; check its name."
        for name in sorted(unknown)
    ]
