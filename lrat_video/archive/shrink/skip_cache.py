"""Remember which files of a tree ``shrink`` has finished with, so that a nightly run passes over them.

``run.py`` adds the files that it found to be shrunk already, and those that it tried and left for a lasting
reason, such as too little gain. Without the cache, each run would encode the latter again. An entry is the
reason as the user reads it. It counts only for the same options and the same version of lrat-video, and while
the file keeps its size and times. A file that has an entry is never replaced.

The cache is a JSON file in the user's cache folder, as a recorder's tree must hold nothing of ours. It may be
deleted at any time, and a cache that cannot be read or written is no error.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

from ... import __version__
from ...base.files import staged_outputs
from ...base.walker import FileEntry
from .task import ShrinkOptions

# The hexadecimal digits of the hash in a cache file's name.
_NAME_HASH_DIGITS = 32


class SkipCache:
    """The reasons for which earlier runs left a tree's files.

    Only the entries that this run looks up or adds are saved, so those of deleted files drop out.
    """

    def __init__(self, tree: Path, options: ShrinkOptions) -> None:
        # Each tree, version and set of options has its own file. A dry run and ``force`` do not change why a
        # video is left. The accepted losses are sorted, because a set's order differs between runs.
        key_options = options._replace(is_dry_run=False, force=False, accepted_losses=frozenset())
        key = repr([os.path.realpath(tree), __version__, key_options, sorted(options.accepted_losses)])
        digest = hashlib.sha256(key.encode()).hexdigest()[:_NAME_HASH_DIGITS]
        self._path = _cache_folder() / f"shrink-{digest}.json"
        self._old_reasons: dict[str, str] = {}
        self._reasons: dict[str, str] = {}
        with suppress(OSError, ValueError, TypeError):
            self._old_reasons = dict(json.loads(self._path.read_bytes()))

    def reason_for(self, entry: FileEntry) -> str | None:
        """Return why an earlier run left this unchanged file, or None. The entry is kept for the next run."""
        reason = self._old_reasons.get(_key_of(entry))
        if not isinstance(reason, str):
            return None
        self.add(entry, reason)
        return reason

    def add(self, entry: FileEntry, reason: str) -> None:
        """Record that later runs are to leave this file, for as long as it is unchanged."""
        self._reasons[_key_of(entry)] = reason

    def save(self) -> None:
        """Write the entries for the next run, if they have changed."""
        if self._reasons != self._old_reasons:
            with suppress(OSError), staged_outputs(self._path.parent, [], force=True) as stage:
                (stage / self._path.name).write_text(json.dumps(self._reasons))


def _cache_folder() -> Path:
    """Return the folder that LRAT_CACHE_DIR names, or else ours in the user's cache folder."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("LRAT_CACHE_DIR") or os.path.join(user_cache, "lrat-video"))


def _key_of(entry: FileEntry) -> str:
    """Return a file's key in the cache: its size, modification and change times, and path under the tree."""
    return f"{entry.stamp} {entry.name}"
