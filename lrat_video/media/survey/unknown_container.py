"""Survey a container whose layout is not known here, by keeping all that is not found in its packets.

``files.py`` uses this for a container that has no parser of its own, such as ASF and FLV. Each packet that
FFmpeg gives is looked for in the file. The bytes that are left over, less padding, become *extras*, which are
stored as they are. If there are so many that they may be footage, that is reported as a loss.
"""

import numpy as np

from ...base.losses import LossKind
from .findings import SurveyFindings

# A packet that is in one piece starts within this many bytes of where it is expected.
_MAX_HEADER_BYTES = 64
# A piece of a split packet is looked for by a prefix of each of these lengths in turn, in bytes.
_PREFIX_LENGTHS = (16, 4, 1)
# The bytes that are searched for the longest of those prefixes.
_FAR_SEARCH_BYTES = 1 << 16
# The bytes that are searched for the shorter ones, which more easily match by chance.
_NEAR_SEARCH_BYTES = 256
# Up to this many non-zero bytes outside the packets are taken for the container's own.
_MAX_OVERHEAD_BYTES = 1 << 14
# So is up to this share of the file. More than both may be footage.
_MAX_OVERHEAD_SHARE = 0.1


class UnknownContainerSurvey:
    """Finds each packet's bytes in the file. A split packet, as in ASF, is followed piece by piece."""

    def __init__(self, findings: SurveyFindings) -> None:
        self.findings = findings
        # The (start, stop) of every piece that was found.
        self._packet_ranges: list[tuple[int, int]] = []
        # By stream index, the offset at which its last piece ends.
        self._stream_ends: dict[int, int] = {}

    def add(self, stream_index: int, data: bytes, position: int | None) -> None:
        """Find the next packet in the file. ``position`` is FFmpeg's offset for it, if it gives one.

        If a piece is not found, the rest of the packet is given up, and ``finish`` keeps those bytes.
        """
        file = self.findings.file
        offset = max(position or 0, self._stream_ends.get(stream_index, 0))
        while data:
            window = file.read_at(offset, len(data) + _FAR_SEARCH_BYTES)
            start = _find_piece(window, data)
            if start < 0:
                return
            length = _common_prefix_length(window[start : start + len(data)], data)
            self._packet_ranges.append((offset + start, offset + start + length))
            offset += start + length
            self._stream_ends[stream_index] = offset
            data = data[length:]

    def finish(self) -> None:
        """Keep all that lies between the packets, and report it if it is more than a container needs."""
        findings = self.findings
        offset = 0
        earlier_extras = len(findings.extras)
        for start, stop in [*sorted(self._packet_ranges), (findings.file.size, findings.file.size)]:
            findings.keep_unknown(offset, start, "container")
            offset = max(offset, stop)

        nonzero_bytes = sum(len(extra.data.replace(b"\0", b"")) for extra in findings.extras[earlier_extras:])
        if nonzero_bytes > max(_MAX_OVERHEAD_BYTES, _MAX_OVERHEAD_SHARE * findings.file.size):
            findings.report_loss(
                f"{findings.name} has {nonzero_bytes:,} bytes that are not found in its pictures or sound, "
                "and will not play.",
                LossKind.UNREAD,
            )


def _find_piece(window: bytes, data: bytes) -> int:
    """Return where in a window ``data`` starts, or else where its first bytes do, or else -1."""
    start = window.find(data, 0, len(data) + _MAX_HEADER_BYTES)
    for length in _PREFIX_LENGTHS:
        if start >= 0:
            break
        reach = _FAR_SEARCH_BYTES if length == _PREFIX_LENGTHS[0] else _NEAR_SEARCH_BYTES
        start = window.find(data[:length], 0, reach)
    return start


def _common_prefix_length(a: bytes, b: bytes) -> int:
    """Return how many of their first bytes two strings have in common."""
    if a == b:
        return len(a)
    count = min(len(a), len(b))
    differs = np.frombuffer(a, np.uint8, count) != np.frombuffer(b, np.uint8, count)
    return int(np.append(differs, True).argmax())
