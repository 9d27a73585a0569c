"""What shows only when all of a file's sound is decoded."""

from collections import Counter, defaultdict
from contextlib import suppress
from typing import Any

import av

from ...base.losses import LossKind
from .findings import SurveyFindings


class SoundSurvey:
    def __init__(self, findings: SurveyFindings) -> None:
        self.findings = findings
        self._kinds: dict[int, set[tuple[int, int]]] = defaultdict(set)
        self._packets, self._played = Counter[int](), Counter[int]()

    def add(self, packet: Any) -> None:
        number = packet.stream.index
        self._packets[number] += 1
        with suppress(av.FFmpegError), av.logging.Capture():
            frames = packet.decode() if packet.stream.codec_context else []
            self._played[number] += bool(frames)
            self._kinds[number] |= {(frame.sample_rate, frame.layout.nb_channels) for frame in frames}

    def finish(self, kept: set[int], guessed: set[int]) -> None:
        """FFmpeg only guesses that the streams ``guessed`` are sound, so they count if they play."""
        name = self.findings.name
        for number, packets in self._packets.items():
            if number in kept and len(self._kinds[number]) > 1:
                text = f"The sound of {name} changes its rate or channels, and would not play back rightly."
                self.findings.report_loss(text, LossKind.SOUND)
            if number not in kept and (number not in guessed or 2 * self._played[number] > packets):
                self.findings.report_sound_loss()
