"""``--size``: find the one quality at which a whole clip just fits."""

import math
import shutil
import tempfile
from typing import IO

from ..base.errors import InputError
from ..base.files import Part
from ..codec.container.sections import MAGIC
from ..codec.container.totals import CELL_ERROR_UNIT
from ..codec.container.writer import Writer
from ..codec.encode.rate import Try, Window, next_log_step
from ..report.metrics import psnr as decibels
from .passes import Passes
from .request import Request

LEAST_SHARE = 0.95
"""A file should take at least this much of the size asked."""
_WINDOW = Window(10 * math.log10(LEAST_SHARE), 0)
_MOST_PASSES, _FIRST_PSNR, _PSNRS = 16, 36.0, (1.0, 58.0)
_SLOPE = 4.5
"""The usual dB of size for 6 dB of quality, which is one doubling of the steps."""


def write_to_size(passes: Passes, writer: Writer, part: Part, request: Request, size: int) -> None:
    """The first pass goes to the part file, where it can be resumed. A better one then takes its place."""
    psnr, tries = _FIRST_PSNR, list[Try[None]]()
    least = written = passes.write(writer, request.settings(psnr))
    kept, quality = written, writer.totals.quality
    while len(tries) < _MOST_PASSES and not LEAST_SHARE * size <= kept <= size:
        tries.append(Try(-psnr / 6, 10 * math.log10(written / size), None))
        psnr = min(max(-6 * next_log_step(tries, _WINDOW.middle, _SLOPE), _PSNRS[0]), _PSNRS[1])
        is_exact = kept <= size and not quality.squared_error
        if is_exact or any(abs(psnr + 6 * one.log_step) < 1e-4 for one in tries):
            break
        with tempfile.TemporaryFile(dir=part.path.parent) as file:
            other = Writer(file, passes.header)
            written = passes.write(other, request.settings(psnr), f"Fitting the size, pass {len(tries) + 1}")
            least = min(least, written)
            if written <= size and (kept > size or written > kept):
                kept, quality = written, other.totals.quality
                _replace(part, file)
    if kept > size:
        part.is_worth_keeping = lambda: False
        advice = "raise --size or --max-error" if request.max_error is not None else "raise --size"
        raise InputError(
            f"{passes.source.name} does not fit in {size:,} bytes; the smallest file found takes "
            f"{least:,}, so {advice}."
        )
    part.file.seek(0)
    part.file.write(MAGIC)
    if kept < LEAST_SHARE * size:
        cause = "no quality came nearer" if quality.squared_error else "its luma is already exact"
        passes.source.note(f"The file takes {kept:,} of the {size:,} bytes allowed: {cause}.")
    reached = decibels(quality.cell_error, CELL_ERROR_UNIT)
    if isinstance(request.floor, float) and reached < request.floor:
        passes.source.note(f"The size comes first: the floor is {reached:.1f} dB, not {request.floor:g}.")


def _replace(part: Part, file: IO[bytes]) -> None:
    """Until the end the part file lacks its magic number, so that this pass is not resumed as the first."""
    part.is_worth_keeping = lambda: False
    part.file.truncate(part.file.seek(0))
    part.file.write(bytes(file.seek(len(MAGIC))))
    shutil.copyfileobj(file, part.file)
