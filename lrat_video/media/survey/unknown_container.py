"""For a container whose layout is not known here: keep all that is not found in its packets."""

import numpy as np

from ...base.losses import LossKind
from .findings import SurveyFindings

_PROBES, _REACH = (16, 4, 1), 1 << 16
_LEAST_BYTES, _SHARE = 1 << 14, 0.1
"""A container takes less than one of these for itself."""


class UnknownContainerSurvey:
    """Takes the packets as they come. One that is split, as in ASF, is followed piece by piece."""

    def __init__(self, findings: SurveyFindings) -> None:
        self.findings, self._found, self._ends = findings, list[tuple[int, int]](), dict[int, int]()

    def add(self, stream: int, data: bytes, position: int | None) -> None:
        file, at = self.findings.file, max(position or 0, self._ends.get(stream, 0))
        while data:
            window = file.read_at(at, len(data) + _REACH)
            start = window.find(data, 0, len(data) + 64)
            for probe in _PROBES:
                start = start if start >= 0 else window.find(data[:probe], 0, _REACH if probe > 4 else 256)
            if start < 0:
                return
            length = _common(window[start : start + len(data)], data)
            self._found.append((at + start, at + start + length))
            self._ends[stream] = at = at + start + length
            data = data[length:]

    def finish(self) -> None:
        findings, at, before = self.findings, 0, len(self.findings.extras)
        for start, stop in [*sorted(self._found), (findings.file.size, findings.file.size)]:
            findings.keep_unknown(at, start, "container")
            at = max(at, stop)
        size = sum(len(extra.data.replace(b"\0", b"")) for extra in findings.extras[before:])
        if size > max(_LEAST_BYTES, _SHARE * findings.file.size):
            findings.report_loss(
                f"{findings.name} has {size:,} bytes that are not found in its pictures or sound; "
                "they are kept only as they are.",
                LossKind.UNREAD,
            )


def _common(a: bytes, b: bytes) -> int:
    """How many bytes two strings start with alike."""
    if a == b:
        return len(a)
    count = min(len(a), len(b))
    differs = np.frombuffer(a, np.uint8, count) != np.frombuffer(b, np.uint8, count)
    return int(np.append(differs, True).argmax())
