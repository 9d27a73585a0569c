"""Find the damage in HEVC that FFmpeg passes over without a word.

FFmpeg does two things with a slice that is cut or lost:

* It stops, and leaves the rest of the picture as its buffer last was. ``PictureFiller`` finds those
  pixels in a reused buffer, and gives them the values of the picture before. In a fresh buffer they are 0,
  which ``has_blank_blocks`` looks for.
* It reads on past the slice's end, and decodes whatever it finds there. So a cut slice decodes differently
  after ``append_junk_to_slices``, while an intact one gives the same picture. The reader of a camera's files
  tests only a stream's last packet in this way, by decoding it twice. The codec tests the packets that it
  is about to store in a .lrat file, and stored ones whose pictures fail their hash.

That reader and the decoder of packets in a .lrat file both use ``PictureFiller``, so that they give the same
pictures.
"""

from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from .nal import NalRole, nal_role
from .packets import NalUnits

if TYPE_CHECKING:
    import av

# A free buffer is striped with these two levels, which no camera's picture has side by side.
_STRIPE_LEVELS = 3, 251
# The side of HEVC's smallest coding block, in pixels.
_BLOCK = 8
# The rows and columns of a block that are looked at. Deblocking may alter its rim.
_MIDDLE = slice(2, 6)
# Pictures are held until the decoder no longer refers to them. At first, that is taken to be this many.
_MIN_HELD_PICTURES = 4
# The number doubles when it proves too small, up to this. Each held picture takes its size in memory.
_MAX_HELD_PICTURES = 20
# The bytes that a decoder meets if it reads past the end of a slice.
_JUNK = b"\x55\xaa" * 8


class PictureFiller:
    """Gives a defined value to the 8x8 blocks that an HEVC decoder leaves unwritten in a reused buffer.

    FFmpeg decodes into a pool of buffers. This class holds each picture for a few frames, and overwrites its
    buffer with stripes before that goes back to the pool. Stripes in a later picture are pixels that the
    decoder did not write.

    Striping destroys the picture. So the caller must copy what it needs of one before it gives the next few
    to ``fill``.
    """

    def __init__(self) -> None:
        self._held: deque[av.VideoFrame] = deque()
        self._capacity = _MIN_HELD_PICTURES

    def fill(self, picture: "av.VideoFrame") -> bool:
        """Fill this picture's unwritten blocks from the previous picture, and return whether it had any.

        The decoder shares the buffer, so later pictures are predicted from the filled one.
        """
        unwritten = _striped_blocks(picture)
        if unwritten is not None:
            previous = self._held[-1] if self._held else None
            _copy_blocks(previous, picture, unwritten)
        self._held.append(picture)
        if len(self._held) > self._capacity:
            self._release(self._held.popleft())
        return unwritten is not None

    def _release(self, picture: "av.VideoFrame") -> None:
        """Stripe a picture's buffer. If the decoder still needs it, hold more pictures from now on."""
        address = picture.planes[0].buffer_ptr
        picture.make_writable()  # This moves it to a new buffer if the decoder still refers to the old.
        if picture.planes[0].buffer_ptr != address:
            self._capacity = min(2 * self._capacity, _MAX_HELD_PICTURES)
            return
        stripes = _stripes(picture)
        pair_type = f"u{stripes.nbytes}"
        for samples in _samples_of(picture):
            samples.view(pair_type)[:] = stripes.view(pair_type)[0]


def append_junk_to_slices(units: NalUnits, codec: str) -> NalUnits:
    """Return a packet's NAL units, with bytes after each HEVC slice that only a cut slice would read."""
    if codec != "hevc":
        return units
    return tuple(unit + _JUNK if nal_role(unit, codec) is NalRole.SLICE else unit for unit in units)


def has_blank_blocks(picture: "av.VideoFrame") -> bool:
    """Whether Y, Cb and Cr are all 0 at some point of a coarse grid, as in a buffer that was never used.

    Such pixels show as green. An intact stream can have them too, so this alone does not prove damage.
    """
    grids = []
    for plane, samples in zip(picture.planes, _samples_of(picture), strict=True):
        rows = np.arange(_BLOCK // 2, picture.height, 2 * _BLOCK) * plane.height // picture.height
        columns = np.arange(_BLOCK // 2, picture.width, 2 * _BLOCK) * plane.width // picture.width
        grids.append(samples[np.ix_(rows, columns)])
    return not np.bitwise_or.reduce(grids).all()


def _samples_of(picture: "av.VideoFrame") -> list[np.ndarray]:
    """Return a writable view of each plane, with the padding at the end of its rows."""
    dtype = _stripes(picture).dtype
    return [np.frombuffer(plane, dtype).reshape(plane.height, -1) for plane in picture.planes]


def _stripes(picture: "av.VideoFrame") -> np.ndarray:
    """Return the two samples that are repeated along each row of a free buffer."""
    return np.array(_STRIPE_LEVELS, np.uint8 if picture.format.components[0].bits <= 8 else np.uint16)


def _striped_blocks(picture: "av.VideoFrame") -> np.ndarray | None:
    """Return a (rows, columns) mask of the luma blocks that are still striped, or None if none is."""
    rows = picture.height // _BLOCK
    columns = picture.width // _BLOCK
    luma = _samples_of(picture)[0][: rows * _BLOCK, : columns * _BLOCK]
    # Two samples of each block rule out nearly every picture at little cost.
    sampled_rows = luma[_MIDDLE.start :: _BLOCK]
    is_dark = sampled_rows[:, _MIDDLE.start :: _BLOCK] == _STRIPE_LEVELS[0]
    if not (sampled_rows[:, _MIDDLE.start + 1 :: _BLOCK][is_dark] == _STRIPE_LEVELS[1]).any():
        return None
    middles = luma.reshape(rows, _BLOCK, columns, _BLOCK)[:, _MIDDLE, :, _MIDDLE]
    striped = np.asarray((middles == np.tile(_STRIPE_LEVELS, 2)).all(axis=(1, 3)))
    return striped if striped.any() else None


def _copy_blocks(source: "av.VideoFrame | None", target: "av.VideoFrame", blocks: np.ndarray) -> None:
    """Copy the marked blocks in every plane. With no source of the same shape, they become grey."""

    def shape(picture: "av.VideoFrame") -> tuple[int, int, str]:
        return picture.width, picture.height, picture.format.name

    sources = _samples_of(source) if source and shape(source) == shape(target) else None
    grey = 1 << (target.format.components[0].bits - 1)
    for number, (plane, samples) in enumerate(zip(target.planes, _samples_of(target), strict=True)):
        rows = np.arange(plane.height) * target.height // plane.height // _BLOCK
        columns = np.arange(plane.width) * target.width // plane.width // _BLOCK
        # A strip at the edge that is narrower than a block goes with its neighbour.
        mask = blocks.take(rows, axis=0, mode="clip").take(columns, axis=1, mode="clip")
        samples[:, : plane.width][mask] = sources[number][:, : plane.width][mask] if sources else grey
