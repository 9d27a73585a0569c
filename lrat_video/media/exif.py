"""When a picture was taken."""

import datetime as dt
import warnings
from contextlib import suppress
from pathlib import Path

from PIL import ExifTags, Image

from ..base.times import EARLIEST_YEAR

_FORMATS = "JPEG", "TIFF", "PNG", "WEBP"


def exif_capture_time(path: Path) -> dt.datetime | None:
    """By its EXIF, which may not give a zone. Pillow reports damage with errors of many types."""
    with (
        suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        Image.open(path, formats=_FORMATS) as image,
    ):
        if image.format == "PNG" and "exif" not in image.info:  # Pillow would decode it all to look further.
            return None
        tags, names = image.getexif().get_ifd(ExifTags.IFD.Exif), ExifTags.Base
        text, fraction, offset = (
            str(tags.get(name, "")).strip("\0 :")
            for name in (names.DateTimeOriginal, names.SubsecTimeOriginal, names.OffsetTimeOriginal)
        )
        moment = dt.datetime.fromisoformat(
            text.replace(":", "-", 2) + f".{fraction}" * fraction.isdecimal() + offset
        )
        return moment if moment.year >= EARLIEST_YEAR and len(text) > 10 else None
    return None
