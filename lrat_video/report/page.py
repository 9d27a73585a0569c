"""Write a command's result as an HTML page, with the same result as JSON beside it.

The callers, such as ``compression_page.py``, lay a page out as ``PageSection`` records, and
``templates/page.html`` renders those by their field names. All text is escaped. Pictures and video are
embedded, so that the page needs no other file, unless a ``PageMedia`` names one.
"""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jinja2

from .tables import Table


class PageMedia(NamedTuple):
    """A picture or a video on a page, with its caption.

    Attributes:
        data: The bytes of a PNG, JPEG or MP4 file, which are embedded.
        wide: Whether it takes a row to itself.
        name: The name of an MP4 file beside the page, to show in place of ``data``.
        crop: A part of the picture, to stand beside it.
    """

    caption: str
    data: bytes
    wide: bool = False
    name: str | None = None
    crop: "PageMedia | None" = None

    @property
    def is_video(self) -> bool:
        """Whether it is an MP4: one that is named, or data that starts with an ``ftyp`` box."""
        return self.name is not None or self.data[4:8] == b"ftyp"

    @property
    def uri(self) -> str:
        """The value of its ``src`` attribute: the file's name, or a data URI."""
        if self.name:
            return self.name
        if self.is_video:
            media_type = "video/mp4"
        elif self.data[1:4] == b"PNG":
            media_type = "image/png"
        else:
            media_type = "image/jpeg"
        return f"data:{media_type};base64,{base64.b64encode(self.data).decode()}"


class PageSection(NamedTuple):
    """A part of a page under one heading. Its contents are shown in the order of these fields."""

    heading: str
    paragraphs: tuple[str, ...] = ()
    tables: tuple[Table, ...] = ()
    media: tuple[PageMedia, ...] = ()


def write_report(folder: Path, title: str, sections: list[PageSection], result: Mapping[str, object]) -> None:
    """Write report.html and report.json in a folder. The result's ``notes`` are shown under the title."""
    loader = jinja2.PackageLoader("lrat_video.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.get_template("page.html").render(title=title, sections=sections, notes=result["notes"])

    (folder / "report.html").write_text(page, "utf-8", errors="replace")
    (folder / "report.json").write_text(json.dumps(result, indent=2, allow_nan=False) + "\n", "utf-8")
