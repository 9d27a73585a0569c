"""``--size``: find the one quality at which a whole clip just fits."""

import math
import shutil
import tempfile
from typing import IO

from ..base.errors import InputError
from ..base.files import PartFile
from ..codec.container.sections import MAGIC
from ..codec.container.totals import CELL_ERROR_UNIT
from ..codec.container.writer import ContainerWriter
from ..codec.encode.rate import ExcessWindow, RateTrial, next_log_step
from ..report.metrics import psnr as decibels
from .passes import CompressionPipeline
from .request import CompressRequest

MIN_SIZE_FRACTION = 0.95
"""A file should take at least this much of the size asked."""
_WINDOW = ExcessWindow(10 * math.log10(MIN_SIZE_FRACTION), 0)
_MOST_PASSES, _FIRST_PSNR, _PSNRS = 16, 36.0, (1.0, 58.0)
_SLOPE = 4.5
"""The usual dB of size for 6 dB of quality, which is one doubling of the steps."""


def write_to_size(
    passes: CompressionPipeline, writer: ContainerWriter, part: PartFile, request: CompressRequest, size: int
) -> None:
    """The first pass goes to the part file, where it can be resumed. A better one then takes its place."""
    psnr, tries = _FIRST_PSNR, list[RateTrial[None]]()
    least = written = passes.run_pass(writer, request.encoder_settings(psnr))
    kept, quality = written, writer.totals.quality
    while len(tries) < _MOST_PASSES and not MIN_SIZE_FRACTION * size <= kept <= size:
        tries.append(RateTrial(-psnr / 6, 10 * math.log10(written / size), None))
        psnr = min(max(-6 * next_log_step(tries, _WINDOW.middle, _SLOPE), _PSNRS[0]), _PSNRS[1])
        is_exact = kept <= size and not quality.squared_error
        if is_exact or any(abs(psnr + 6 * one.log_step) < 1e-4 for one in tries):
            break
        with tempfile.TemporaryFile(dir=part.path.parent) as file:
            other = ContainerWriter(file, passes.header)
            written = passes.run_pass(
                other, request.encoder_settings(psnr), f"Fitting the size, pass {len(tries) + 1}"
            )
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
    if kept < MIN_SIZE_FRACTION * size:
        cause = "no quality came nearer" if quality.squared_error else "its luma is already exact"
        passes.source.note(f"The file takes {kept:,} of the {size:,} bytes allowed: {cause}.")
    reached = decibels(quality.worst_cell_error, CELL_ERROR_UNIT)
    if isinstance(request.floor, float) and reached < request.floor:
        passes.source.note(f"The size comes first: the floor is {reached:.1f} dB, not {request.floor:g}.")


def _replace(part: PartFile, file: IO[bytes]) -> None:
    """Until the end the part file lacks its magic number, so that this pass is not resumed as the first."""
    part.is_worth_keeping = lambda: False
    part.file.truncate(part.file.seek(0))
    part.file.write(bytes(file.seek(len(MAGIC))))
    shutil.copyfileobj(file, part.file)
