"""Survey any original."""

from pathlib import Path

from ...base.losses import LossKind
from ..images import ImageReader
from ..layout.file import FileBytes
from ..reader import FrameReader
from ..video import VideoReader
from .findings import SurveyFindings
from .pictures import picture_extras
from .video import survey_video

_ANIMATED = ".png", ".apng", ".webp"


def survey_file(reader: FrameReader, path: Path, decoded: int | None) -> SurveyFindings:
    """``path`` is one of the reader's files, and ``decoded`` the frames that came of all of it, if known."""
    with path.open("rb") as file:
        findings = SurveyFindings(str(path), FileBytes(file))
        if isinstance(reader, VideoReader):
            survey_video(reader, findings, decoded)
        elif isinstance(reader, ImageReader):
            for extra in picture_extras(path):
                findings.keep(extra)
            if path.suffix.lower() in _ANIMATED and reader.frame_count_by_path[path] > 1:
                findings.report_loss(
                    f"{path} is an animation, and the times of its frames are not kept.", LossKind.TIMES
                )
        findings.finish()
    return findings
