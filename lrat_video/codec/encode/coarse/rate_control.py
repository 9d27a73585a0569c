"""Steer x264's quantiser (QP) while it codes a patch, so that the moving pixels just reach their quality.

At one QP, a blurred car comes out several decibels better than a sharp face. So each picture is decoded as
soon as x264 lets go of it, some frames late, and its *moving* pixels are measured (``object_cells.py``). The
next pictures get the QP at which recent ones would have met the aim, and make up for what is over or under so
far. That takes one pass, where a search for a single QP takes two or three.

*Errors* are squared differences of luma, in levels of the full range.
"""

import math
from collections import deque
from collections.abc import Mapping

import av

from ....base.clip import Region
from ....base.h26x.packets import padded_packet, with_start_codes
from ...format.h264 import plane_samples
from ..measure import DisplayRange
from ..region_qps import RegionOffset, RegionTagger
from .object_cells import ObjectCells

# The PSNR that is gained by lowering the QP by one.
DB_PER_QP = 0.7
# The QP rises by at most this many steps. More would let a car's smooth body pay for a blurred plate.
MAX_QP_RISE = 4
# It falls by at most this many.
_MAX_QP_DROP = 10
# A pale clock's QP is offset by at most this. Its digits are hard to read at an error that others can bear.
_MAX_PALE_CLOCK_OFFSET = -2
# A picture's weight among the recent ones falls by this factor with each picture after it.
_FORGETTING = 0.99
# The patch's QP is taken to be right for this many pixels, so that a few others cannot move it far.
_PRIOR_PIXELS = 1000
# To make up for earlier pictures, the aim for later ones is lowered or raised by at most these factors.
_MIN_AIM_RATIO = 0.6
_MAX_AIM_RATIO = 1.2


class QualityControl:
    """The ``RateControl`` of one pass over a patch. Call ``finish`` after the last packet.

    Args:
        frames: The patch's cells in each frame that has any, with their places counted from its box.
        aim_mse: The mean error at which the moving pixels should end.
        max_qp_rise: The most steps by which a picture's QP may exceed the patch's.
        pale_clock: The region around the digits of any clock that has little contrast.

    Attributes:
        squared_error, pixel_count: The total error of the moving pixels measured so far, and their number.
    """

    def __init__(
        self,
        frames: Mapping[int, ObjectCells],
        aim_mse: float,
        display: DisplayRange,
        max_qp_rise: int,
        pale_clock: Region | None,
    ) -> None:
        self.squared_error = 0
        self.pixel_count = 0
        self._frames = frames
        self._aim_mse = aim_mse
        self._display = display
        self._max_qp_rise = max_qp_rise
        self._pale_clock = pale_clock
        self._all_pixels = sum(objects.moving_pixels for objects in frames.values())
        self._tagger = RegionTagger()
        self._decoder = av.CodecContext.create("h264", "r")
        self._decoder.thread_count = 1
        # The cells and the offset of each picture that x264 has been given, until it is measured. The first
        # is the primer, which has no cells.
        self._unmeasured: deque[tuple[ObjectCells | None, int]] = deque([(None, 0)])
        # The recent pictures' error as it would have been with no offset, and their moving pixels.
        self._recent_error = 0.0
        self._recent_pixels = 0.0

    def tag(self, picture: av.VideoFrame, t: int) -> av.VideoFrame:
        """Return the picture of frame t, tagged with its offset from the patch's QP."""
        offset = self._next_offset()
        self._unmeasured.append((self._frames.get(t), offset))
        regions = [RegionOffset(Region(0, 0, picture.width, picture.height), offset)]
        if self._pale_clock and offset > _MAX_PALE_CLOCK_OFFSET:
            regions.insert(0, RegionOffset(self._pale_clock, _MAX_PALE_CLOCK_OFFSET))
        return self._tagger.tag(picture, regions)

    def _next_offset(self) -> int:
        pixels_left = max(self._all_pixels - self.pixel_count, 1)
        affordable_mse = (self._aim_mse * self._all_pixels - self.squared_error) / pixels_left
        wanted_mse = min(max(affordable_mse, _MIN_AIM_RATIO * self._aim_mse), _MAX_AIM_RATIO * self._aim_mse)
        recent_mse = (self._recent_error + _PRIOR_PIXELS * self._aim_mse) / (
            self._recent_pixels + _PRIOR_PIXELS
        )
        offset = round(10 * math.log10(wanted_mse / recent_mse) / DB_PER_QP)
        return min(max(offset, -_MAX_QP_DROP), self._max_qp_rise)

    def measure(self, units: list[bytes]) -> None:
        """Decode the NAL units of x264's next picture, and measure the pictures that this releases."""
        self._decode(padded_packet(with_start_codes(units)))

    def finish(self) -> None:
        """Measure the pictures that the decoder still holds."""
        self._decode(None)

    def _decode(self, packet: av.Packet | None) -> None:
        for picture in self._decoder.decode(packet):
            objects, offset = self._unmeasured.popleft()
            if objects is None:
                continue
            luma = plane_samples(picture.planes[0])
            luma.flags.writeable = False  # Numba would compile both cases.
            error = objects.moving_error(luma, self._display)
            self.squared_error += error
            self.pixel_count += objects.moving_pixels
            self._recent_error = _FORGETTING * self._recent_error + error / 10 ** (DB_PER_QP * offset / 10)
            self._recent_pixels = _FORGETTING * self._recent_pixels + objects.moving_pixels
