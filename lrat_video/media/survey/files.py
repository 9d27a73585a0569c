"""Survey any original."""

from pathlib import Path

from ...base.losses import Loss
from ..images import ImageReader
from ..layout.file import FileBytes
from ..reader import Reader
from ..video import VideoReader
from .findings import Findings
from .pictures import in_picture
from .video import survey_video

_ANIMATED = ".png", ".apng", ".webp"


def survey(reader: Reader, path: Path, decoded: int | None) -> Findings:
    """``path`` is one of the reader's files, and ``decoded`` the frames that came of all of it, if known."""
    with path.open("rb") as file:
        findings = Findings(str(path), FileBytes(file))
        if isinstance(reader, VideoReader):
            survey_video(reader, findings, decoded)
        elif isinstance(reader, ImageReader):
            for extra in in_picture(path):
                findings.keep(extra)
            if path.suffix.lower() in _ANIMATED and reader.frames_in[path] > 1:
                findings.lose(
                    f"{path} is an animation, and the times of its frames are not kept.", Loss.TIMES
                )
        findings.finish()
    return findings
