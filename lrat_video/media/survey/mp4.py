"""Find what an MP4 has beside its packets and their tables.

``files.py`` calls ``survey_mp4`` after FFmpeg has told it where each packet lies. The file is a tree of
*boxes* (see ``bitstream/boxes.py``), with the packets in ``mdat`` boxes. Unknown boxes, and any bytes between
the packets other than padding, are *kept*: they become extras, which are stored as they are.
"""

import re

from ...base.clip import TOP_BOX_LABEL
from ...base.losses import LossKind
from ..bitstream.boxes import Mp4Box, box_at, iter_boxes
from .findings import UNREAD_LABEL, DemuxSummary, PacketSpan, SurveyFindings

# Boxes that hold other boxes.
_PARENT_BOXES = set(b"moov trak mdia minf stbl edts mvex moof traf udta meta ilst".split())
# Boxes that only describe the file, or whose content is stored in another way, as the title is.
_STRUCTURE_BOXES = set(
    b"ftyp styp sidx ssix mfra pdin wide mvhd iods tkhd tref tapt elst mdhd hdlr elng vmhd smhd nmhd sthd "
    b"gmhd hmhd dinf stsd stts ctts cslg stss stps stsc stsz stz2 stco co64 sdtp sgpd sbgp subs padb mehd "
    b"trex trep mfhd tfhd tfdt trun name \xa9too \xa9swr \xa9nam".split()
)
# Boxes of free space. They are kept unless they hold only padding.
_FREE_BOXES = b"free", b"skip"
# If the name of one of these boxes is found among broken bytes, footage was there.
_MEDIA_KIND = re.compile(b"moof|mdat")
# A parent box that is nested this deep is kept as it is, and not entered.
_MAX_DEPTH = 8
# This many zero bytes where the next fragment should start show that it is lost.
_ZEROED_FRAGMENT_BYTES = 64


def survey_mp4(findings: SurveyFindings, demuxed: DemuxSummary) -> None:
    """Keep an MP4's unknown boxes and stray bytes, and report it if it is cut off or its end is damaged.

    A file that ends inside an ``mdat`` is not reported here, since the reader notices the missing frames.
    The reader also reports broken bytes between two fragments.
    """
    file = findings.file
    remaining_spans = sorted(demuxed.packet_spans, reverse=True)
    is_fragmented = False
    for box in iter_boxes(file, 0, file.size):
        if box.kind == b"mdat":
            _survey_mdat(findings, box, remaining_spans)
        else:
            _survey_box(findings, box, parent_path="")

        is_fragmented |= box.kind == b"moof"
        is_broken_end = not box.kind and box.stop == file.size  # Bytes that are no box have no kind.
        is_zeroed = (
            is_broken_end
            and is_fragmented
            and file.read_at(box.start, _ZEROED_FRAGMENT_BYTES) == bytes(_ZEROED_FRAGMENT_BYTES)
        )
        is_lost = is_zeroed or (is_broken_end and file.find(_MEDIA_KIND, box.start) < file.size)
        if is_lost or (box.stop > file.size and box.kind != b"mdat"):
            findings.report_loss(
                f"{findings.name} is damaged or cut off from byte {box.start:,}.", LossKind.DAMAGE
            )


def _survey_box(findings: SurveyFindings, box: Mp4Box, parent_path: str) -> None:
    """Keep a box, or the unknown boxes inside it. ``parent_path`` is like "moov/udta/", or "" at the top."""
    file = findings.file
    stop = min(box.stop, file.size)
    box_path = parent_path + box.kind.decode("latin-1").strip()
    if box.kind in _PARENT_BOXES and parent_path.count("/") < _MAX_DEPTH:
        # An MP4's meta box has four bytes of version and flags before its children. QuickTime's has none.
        has_version = box.kind == b"meta" and file.read_at(box.body_start + 4, 4) != b"hdlr"
        children_start = box.body_start + 4 if has_version else box.body_start
        for child in iter_boxes(file, children_start, stop):
            _survey_box(findings, child, f"{box_path}/")
    elif not box.kind:
        findings.keep_unknown(box.start, stop, f"inside {box_path}" if parent_path else UNREAD_LABEL)
    elif box.kind not in _STRUCTURE_BOXES:
        is_empty_space = box.kind in _FREE_BOXES and findings.is_padding(box.body_start, stop)
        if not is_empty_space:
            findings.keep_range(f"{'inside' if parent_path else TOP_BOX_LABEL} {box_path}", box.start, stop)


def _survey_mdat(findings: SurveyFindings, mdat: Mp4Box, remaining_spans: list[PacketSpan]) -> None:
    """Keep what lies between the packets in an ``mdat``. Dashcams put GPS boxes there.

    ``remaining_spans`` says where the packets lie, last first. Those in this box are popped from it.
    """
    offset = mdat.body_start
    end = min(mdat.stop, findings.file.size)
    while offset < end:
        has_packet = remaining_spans and remaining_spans[-1].offset < end
        packet_start, packet_size = remaining_spans.pop() if has_packet else PacketSpan(offset=end, size=0)
        while offset < packet_start:
            box = box_at(findings.file, offset, packet_start)
            if not box or box.kind not in _FREE_BOXES:
                break
            _survey_box(findings, box, parent_path="")
            offset = box.stop
        findings.keep_unknown(offset, packet_start)
        offset = max(offset, packet_start + packet_size)
