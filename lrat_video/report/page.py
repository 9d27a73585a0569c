"""Self-contained HTML pages. All text is escaped, and pictures and video are embedded."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jinja2

from .tables import Table


class PageMedia(NamedTuple):
    """A picture or MP4 with a caption, or the ``name`` of an MP4 beside the page. A wide one takes a row.

    ``crop`` is a part of the picture, to stand beside it.
    """

    caption: str
    data: bytes
    wide: bool = False
    name: str | None = None
    crop: "PageMedia | None" = None

    @property
    def is_video(self) -> bool:
        return self.name is not None or self.data[4:8] == b"ftyp"

    @property
    def uri(self) -> str:
        kind = "video/mp4" if self.is_video else "image/png" if self.data[1:4] == b"PNG" else "image/jpeg"
        return self.name or f"data:{kind};base64,{base64.b64encode(self.data).decode()}"


class PageSection(NamedTuple):
    """Shown in the order of its fields."""

    heading: str
    paragraphs: tuple[str, ...] = ()
    tables: tuple[Table, ...] = ()
    media: tuple[PageMedia, ...] = ()


def write_report(folder: Path, title: str, sections: list[PageSection], result: Mapping[str, object]) -> None:
    """Write report.html and report.json."""
    loader = jinja2.PackageLoader("lrat_video.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.get_template("page.html").render(title=title, sections=sections, notes=result["notes"])
    (folder / "report.html").write_text(page, "utf-8", errors="replace")
    (folder / "report.json").write_text(json.dumps(result, indent=2, allow_nan=False) + "\n", "utf-8")
