"""What a run knows of one recording, from its hash to the file that it was stored in.

A *recording* is the content that one or more of a recorder's files share. ``store_loop.py`` fills in its
state, for ``archive`` and for ``compress`` on a tree, and the run's result is made from that. In ``archive``
and ``info --against``, ``deletion_list.py`` decides by it whether those files are safe to delete.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path

from .catalogue.catalogue import StoredSegment
from .discover import HashedOriginal
from .plan import PlacedClip
from .rules import Coverage, Verdict, not_stored_verdict
from .store import ClipToStore


@dataclass(eq=False)
class RecordingState:
    """One recording, and what this run has done with it so far.

    Attributes:
        copies: The files that have its content. The first seems to be the one that the recorder wrote, and
            is the one that is read. Only ``archive`` gives more than one.
        stored_segments: The runs of frames in .lrat files that may hold it.
        verdict: How much of it those really hold, and what they cannot give back.
        clip: What to read, and what to call its .lrat file. If None, both follow from the first copy.
        placed_clip: Its camera and time. It is set only if the recording was opened in order to store it.
        output: The first .lrat file that this run tried to store it in, or in a dry run would have.
        error: Why it could not be opened or stored.
        is_sound_only: It has no video, and is passed over instead of failing. ``error`` is set all the same.
    """

    copies: list[HashedOriginal]
    stored_segments: list[StoredSegment] = field(default_factory=list)
    verdict: Verdict = field(default_factory=not_stored_verdict)
    clip: ClipToStore | None = None
    placed_clip: PlacedClip | None = None
    output: Path | None = None
    error: str | None = None
    is_sound_only: bool = False
    # How many frames were missing when it was last planned. Infinity stands for the whole recording.
    _missing_at_last_try: float = math.inf

    def mark_planned(self, output: Path) -> None:
        """Note that its missing frames are to be stored in this file."""
        self.output = self.output or output
        self._missing_at_last_try = len(self.verdict.missing_frames) or math.inf

    @property
    def is_folder(self) -> bool:
        """Whether its clip is a folder of pictures. ``copies`` then has only the first picture."""
        return self.clip is not None and self.clip.name != self.copies[0].entry.name

    @property
    def needs_storing(self) -> bool:
        """Whether to store it, or the rest of it, now.

        A .lrat file takes frames of one size, so a recording may need several tries. Another try is made
        only if the last one stored some of the missing frames, but not all. A recording that has an error,
        or whose comparison with the archive failed, is not stored.
        """
        if self.error or self.verdict.coverage not in (Coverage.NONE, Coverage.PARTIAL):
            return False
        if not self.output:
            return True
        return 0 < len(self.verdict.missing_frames) < self._missing_at_last_try
