"""Find the clips in a tree of recordings."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from ..base.errors import InputError
from ..base.trees import CLIP_SUFFIXES, is_housekeeping
from .images import IMAGE_SUFFIXES, frames_among, natural_order, pictures_among
from .layout.boxes import is_init

_UNREAD_PICTURES = {".avif", ".dcm", ".dng", ".exr", ".heic", ".heif", ".jxl", ".pbm", ".tga"}


def _is_clip(path: Path) -> bool:
    return path.suffix[1:].lower() in CLIP_SUFFIXES


def is_sidecar(path: Path) -> bool:
    """Whether it is named after a video, as ``a.mp4.thumb`` is."""
    return _is_clip(Path(path.stem))


def is_footage_name(path: Path) -> bool:
    """By its ending, a video, an array or a picture."""
    return _is_clip(path) or path.suffix.lower() in IMAGE_SUFFIXES


def other_footage(folder: Path) -> list[Path]:
    """Folders, videos and unknown kinds of picture, which a clip of this folder's pictures leaves out."""
    return sorted(
        path
        for path in folder.iterdir()
        if not path.name.startswith(".")
        and not is_housekeeping(path.name)
        and (_is_clip(path) or path.suffix.lower() in _UNREAD_PICTURES or os.path.isdir(path))
    )


def is_tree(path: Path) -> bool:
    """False for a file, and for a folder that is one clip of pictures and holds no other."""
    return path.is_dir() and list(walk(path, [], [])) not in ([path], [])


def walk(folder: Path, avoid: Collection[Path], passed_over: list[Path]) -> Iterator[Path]:
    """Each video, .npy and folder of pictures. Other visible files are added to ``passed_over``.

    Folders in ``avoid``, given resolved, are left out. So is a link back to a folder above.
    """
    try:
        children = sorted(
            (path for path in folder.iterdir() if not path.name.startswith(".")), key=natural_order
        )
    except OSError:
        yield folder  # Reading it will fail, and say why.
        return
    files = [path for path in children if not os.path.isdir(path)]
    clips = [path for path in files if _is_clip(path) and not is_init(path)]
    try:
        frames = frames_among(files)[0]
    except InputError:  # Reading it will fail, and say why.
        frames = pictures_among(files)
    stems = {path.stem for path in clips} | {path.name for path in clips}
    if sum(path.stem not in stems for path in frames) > 1:  # A picture named after a video is its thumbnail.
        clips.insert(0, folder)
    else:
        frames = []
    yield from clips
    taken = {*clips, *frames}
    passed_over += [
        path for path in files if path not in taken and not _is_clip(path) and path.suffix.lower() != ".lrat"
    ]
    for child in children:
        if is_housekeeping(child.name):
            passed_over.append(child)
        elif os.path.isdir(child) and child.resolve() not in (*avoid, folder.resolve()):
            yield from walk(child, [*avoid, folder.resolve()], passed_over)
