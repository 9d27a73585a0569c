"""Read a size in bytes as a user writes it."""

import re
from fractions import Fraction

# The letters of the units' prefixes, each a thousand times the one before.
_PREFIXES = "kmgt"


def parse_size(text: str) -> int:
    """Return the bytes in a size such as 2MB, or raise ValueError. It must be at least one byte.

    k, M, G and T are powers of 1000, and Ki, Mi, Gi and Ti of 1024.
    """
    match = re.fullmatch(rf"([0-9.]+) *(?:([{_PREFIXES}])(i?))?b?", text.strip().lower())
    if not match:
        raise ValueError(text)
    number, prefix, is_binary = match.groups()
    power = _PREFIXES.index(prefix) + 1 if prefix else 0
    size = int(Fraction(number) * (1024 if is_binary else 1000) ** power)
    if size < 1:
        raise ValueError(text)
    return size
