"""Find the clips in a tree of recordings, and tell by its name whether a path is footage.

A *clip* is a video file, a .npy file, or a folder with two or more pictures directly in it, not counting
thumbnails. ``compress`` lists the clips when it is given a folder, and ``inputs.py`` asks here whether a
folder is one clip. Commands use ``is_footage_name`` to refuse an output that looks like an input. Nothing is
decoded, and PyAV is not loaded.
"""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from ...base.errors import InputError
from ...base.walker import has_clip_suffix, has_lrat_suffix, is_housekeeping, natural_sort_key, walk_tree
from ..bitstream.boxes import is_init_segment
from .images import IMAGE_SUFFIXES, pictures_among, split_frames_and_auxiliaries

# The suffixes of pictures that cannot be read.
_UNSUPPORTED_PICTURE_SUFFIXES = {".avif", ".dcm", ".dng", ".exr", ".heic", ".heif", ".jxl", ".pbm", ".tga"}


def _is_clip_file(path: Path) -> bool:
    """Whether a path has the suffix of a video or an array."""
    return has_clip_suffix(path.suffix)


def is_named_after_video(path: Path) -> bool:
    """Whether a file is named after a video, as ``a.mp4.thumb`` is."""
    return _is_clip_file(Path(path.stem))


def is_footage_name(path: Path) -> bool:
    """Whether a path has the suffix of a video, an array or a picture."""
    return _is_clip_file(path) or path.suffix.lower() in IMAGE_SUFFIXES


def other_footage(folder: Path) -> list[Path]:
    """Return what a clip of this folder's pictures leaves out: folders, clip files, unsupported pictures."""
    return sorted(
        path
        for path in folder.iterdir()
        if not path.name.startswith(".")
        and not is_housekeeping(path.name)
        and (
            _is_clip_file(path) or path.suffix.lower() in _UNSUPPORTED_PICTURE_SUFFIXES or os.path.isdir(path)
        )
    )


def is_tree(path: Path) -> bool:
    """Whether a path is a folder that holds a clip at any depth, besides its own pictures."""
    if not path.is_dir():
        return False
    return any(clip != path for clip in clips_under(path, avoid=[], passed_over=[]))


def clips_under(root: Path, avoid: Collection[Path], passed_over: list[Path]) -> Iterator[Path]:
    """Yield each video, .npy and folder of pictures in a tree, without the folders in ``avoid``.

    A folder that cannot be listed is yielded too. Other visible files are added to ``passed_over``, except
    .lrat files and init segments, which hold only the header for a recorder's MP4 fragments.
    """
    for folder in walk_tree(root, follow_links=True, avoid=avoid):
        if folder.error:
            yield Path(folder.path)  # Reading it will fail, and say why.
            continue

        files = sorted((Path(entry.path) for entry in folder.files), key=natural_sort_key)
        clips = [path for path in files if _is_clip_file(path) and not is_init_segment(path)]
        frames = _frames_beside(clips, files)
        if frames:
            yield Path(folder.path)
        yield from clips

        passed_over += [
            path
            for path in files
            if path not in frames and not _is_clip_file(path) and not has_lrat_suffix(path.name)
        ]
        passed_over += map(Path, folder.housekeeping)


def _frames_beside(clips: list[Path], files: list[Path]) -> set[Path]:
    """Return the frames among a folder's ``files`` if they make a clip, and otherwise none.

    That takes two frames. Pictures named after one of the folder's ``clips`` are probably its thumbnails, and
    do not count towards the two, though they are returned with the rest.
    """
    try:
        frames, _ = split_frames_and_auxiliaries(files)
    except InputError:  # Reading them will fail, and say why.
        frames = pictures_among(files)
    clip_names = {path.stem for path in clips} | {path.name for path in clips}
    is_a_clip = sum(path.stem not in clip_names for path in frames) > 1
    return set(frames) if is_a_clip else set()
