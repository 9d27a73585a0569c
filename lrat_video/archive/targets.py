"""The clips among the inputs of ``compress``, and their places in the folder that mirrors them."""

import os
import time
from collections import Counter
from pathlib import Path

from ..base.errors import InputError
from ..base.trees import FileStamp
from ..media.inputs import clip_name
from ..media.tree import clips_under, is_tree


def needs_output_folder(inputs: list[str], output: str) -> bool:
    """One clip goes to the file named. Anything more, or a folder as the output, is an archive."""
    if len(inputs) > 1 or os.path.isdir(output) or output.endswith(("/", os.sep)):
        return True
    return not output.lower().endswith(".lrat") and is_tree(Path(inputs[0]))


def is_recent(given: str, seconds: float | None) -> bool:
    """Whether a clip, or any picture of it, was written less than this long ago."""
    if seconds is None or not os.path.exists(given):
        return False
    files = (
        [path for path in Path(given).iterdir() if path.exists()] if os.path.isdir(given) else [Path(given)]
    )
    return any(FileStamp.from_stat(path.stat()).age(time.time()) < seconds for path in files)


def mirror_targets(
    inputs: list[str], avoid: list[Path], passed_over: list[Path], may_be_emptied: bool
) -> dict[str, Path]:
    """Each clip, and its file's name under the output folder. A recorder's folder may have none left."""
    places: dict[Path, str] = {}
    for given in inputs:
        is_walked = is_tree(Path(given)) or (may_be_emptied and os.path.isdir(given))
        for clip in map(str, clips_under(Path(given), avoid, passed_over)) if is_walked else [given]:
            places.setdefault(Path(os.path.abspath(clip)), clip)
    if not places and not may_be_emptied:
        raise InputError(f"{inputs[0]} holds no clips outside the output folder; check the paths.")
    given_paths = [Path(os.path.abspath(given)) for given in inputs]
    one_tree = len(inputs) == 1 and is_tree(given_paths[0])
    parents = [path.parent for path in given_paths if path.parent.is_dir()] or [Path.cwd()]
    root = given_paths[0] if one_tree else Path(os.path.commonpath(parents))

    def named(place: Path, stem: str) -> Path:
        return (place.parent.relative_to(root) if root in place.parents else Path()) / f"{stem}.lrat"

    plain = {place: named(place, clip_name(place)) for place in places}
    uses = Counter(str(name).casefold() for name in plain.values())
    return {
        given: plain[place] if uses[str(plain[place]).casefold()] == 1 else named(place, place.name)
        for place, given in places.items()
    }
