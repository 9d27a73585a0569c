"""What an MP4 has beside its samples and their tables."""

import re

from ...base.clip import TOP_BOX_LABEL
from ...base.losses import LossKind
from ..bitstream.boxes import Mp4Box, box_at, iter_boxes
from .findings import UNREAD_LABEL, DemuxSummary, SurveyFindings

_PARENTS = set(b"moov trak mdia minf stbl edts mvex moof traf udta meta ilst".split())
_STRUCTURE = set(
    b"ftyp styp sidx ssix mfra pdin wide mvhd iods tkhd tref tapt elst mdhd hdlr elng vmhd smhd nmhd sthd "
    b"gmhd hmhd dinf stsd stts ctts cslg stss stps stsc stsz stz2 stco co64 sdtp sgpd sbgp subs padb mehd "
    b"trex trep mfhd tfhd tfdt trun name \xa9too \xa9swr \xa9nam".split()
)
"""Boxes that only describe the file, or whose content is kept anyway."""
_SPARE = b"free", b"skip"
_MEDIA = re.compile(b"moof|mdat")
_MOST_DEPTH, _FRAGMENT_HEAD = 8, 64


def survey_mp4(findings: SurveyFindings, demuxed: DemuxSummary) -> None:
    file, places, is_fragmented = findings.file, sorted(demuxed.packet_spans, reverse=True), False
    for box in iter_boxes(file, 0, file.size):
        if box.kind == b"mdat":
            _between_samples(findings, box, places)
        else:
            _account(findings, box, "")
        is_fragmented |= box.kind == b"moof"
        is_tail = not box.kind and box.stop == file.size
        is_zeroed = (
            is_tail
            and is_fragmented
            and not any(file.read_at(box.start, _FRAGMENT_HEAD).ljust(_FRAGMENT_HEAD, b"?"))
        )
        is_lost = is_zeroed or (is_tail and file.find(_MEDIA, box.start) < file.size)
        if is_lost or (box.stop > file.size and box.kind != b"mdat"):
            findings.report_loss(
                f"{findings.name} is damaged or cut off from byte {box.start:,}.", LossKind.DAMAGE
            )


def _account(findings: SurveyFindings, box: Mp4Box, parents: str) -> None:
    file, stop = findings.file, min(box.stop, findings.file.size)
    name = parents + box.kind.decode("latin-1").strip()
    if box.kind in _PARENTS and parents.count("/") < _MOST_DEPTH:
        has_version = (
            box.kind == b"meta" and file.read_at(box.body_start + 4, 4) != b"hdlr"
        )  # QuickTime's has none.
        for child in iter_boxes(file, box.body_start + 4 * has_version, stop):
            _account(findings, child, f"{name}/")
    elif not box.kind:
        findings.keep_unknown(box.start, stop, f"inside {name}" if parents else UNREAD_LABEL)
    elif box.kind not in _STRUCTURE and not (
        box.kind in _SPARE and findings.is_padding(box.body_start, stop)
    ):
        findings.keep_range(f"{'inside' if parents else TOP_BOX_LABEL} {name}", box.start, stop)


def _between_samples(findings: SurveyFindings, mdat: Mp4Box, places: list[tuple[int, int]]) -> None:
    """``places`` fall, and those in this box are taken off the end. Dashcams put GPS boxes in the gaps."""
    at, end = mdat.body_start, min(mdat.stop, findings.file.size)
    while at < end:
        start, size = places.pop() if places and places[-1][0] < end else (end, 0)
        while at < start and (box := box_at(findings.file, at, start)) and box.kind in _SPARE:
            _account(findings, box, "")
            at = box.stop
        findings.keep_unknown(at, start)
        at = max(at, start + size)
