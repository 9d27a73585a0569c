"""Tell by their names which files are footage: the clips in a tree, and the frames in a folder of pictures.

A *clip* is a video file, a .npy file, or a folder with two or more frames directly in it. A folder's *frames*
are its pictures, without the *auxiliary* ones that recorders put among them: thumbnails, the latest snapshot
and marked-up copies. Nothing is decoded, and PyAV is not loaded.

``compress`` lists the clips when it is given a folder, and ``inputs.py`` asks here whether a folder is one
clip, and for its frames. Commands use ``is_footage_name`` and ``check_not_input_folder`` to refuse an output
that would be taken for footage.
"""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from ...base.errors import InputError, OutputError
from ...base.walker import has_clip_suffix, has_lrat_suffix, is_housekeeping, natural_sort_key, walk_tree
from ..bitstream.boxes import is_init_segment
from .images import IMAGE_SUFFIXES

# The suffixes of pictures that cannot be read.
_UNSUPPORTED_PICTURE_SUFFIXES = {".avif", ".dcm", ".dng", ".exr", ".heic", ".heif", ".jxl", ".pbm", ".tga"}
# The name of an auxiliary picture, without its suffix.
_AUXILIARY_NAME = re.compile(
    r"(alarm|cover|folder|lastsnap|latest|objdetect|poster|preview|snapshot|thumb(nail)?)([-_][0-9]+x[0-9]+)?"
    r"|.+[-_.](analyse|analyze|diag-[dr]|thumb|thumbnail)",
    re.IGNORECASE,
)


def _is_clip_file(path: Path) -> bool:
    """Whether a path has the suffix of a video or an array."""
    return has_clip_suffix(path.suffix)


def is_named_after_video(path: Path) -> bool:
    """Whether a file is named after a video, as ``a.mp4.thumb`` is."""
    return _is_clip_file(Path(path.stem))


def is_footage_name(path: Path) -> bool:
    """Whether a path has the suffix of a video, an array or a picture."""
    return _is_clip_file(path) or path.suffix.lower() in IMAGE_SUFFIXES


def is_auxiliary_picture(stem: str) -> bool:
    """Whether a picture's name is that of a recorder's thumbnail, latest snapshot or marked-up copy."""
    return bool(_AUXILIARY_NAME.fullmatch(stem))


def pictures_among(paths: Iterable[Path]) -> list[Path]:
    """Return the picture files among some paths, in natural order and without hidden ones."""
    named = (
        path for path in paths if path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith(".")
    )
    return sorted((path for path in named if not path.is_dir()), key=natural_sort_key)


def split_frames_and_auxiliaries(paths: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """Return the frames among a folder's files, in order, and its other pictures.

    The others are the auxiliary pictures, links to frames, and broken links. A broken link with a digit in
    its name is taken for a missing frame, and is an error.
    """
    pictures = pictures_among(paths)
    frames = [path for path in pictures if not is_auxiliary_picture(path.stem) and path.exists()]
    real_frames = {path.resolve() for path in frames if not path.is_symlink()}
    frames = [path for path in frames if not (path.is_symlink() and path.resolve() in real_frames)]

    for path in pictures:
        if not path.exists() and not is_auxiliary_picture(path.stem) and re.search("[0-9]", path.stem):
            raise InputError(f"{path} is a link to nothing; replace it or move it out of the folder.")
    return frames, sorted(set(pictures) - set(frames))


def check_not_input_folder(folder: Path, inputs: Iterable[Path]) -> None:
    """Raise OutputError if two or more input pictures are in ``folder``, as new ones would join them."""
    picture_counts = Counter(path.parent for path in inputs if path.suffix.lower() in IMAGE_SUFFIXES)
    if any(count > 1 and parent.resolve() == folder.resolve() for parent, count in picture_counts.items()):
        raise OutputError(
            f"Pictures written to {folder} would join the input's frames; choose another folder."
        )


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
