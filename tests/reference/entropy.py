"""The arithmetic decoder. A counter is named by a tuple, such as ("split", side)."""

from .fields import require


def clamp(value, low, high):
    return low if value < low else high if value > high else value


class Decoder:
    def __init__(self, stream):
        self.bytes = iter(stream + bytes(3))
        self.low, self.high, self.code = 0, 0xFFFFFFFF, 0
        for _ in range(4):
            self.code = self.code << 8 | self.next_byte()
        self.counters = {}

    def next_byte(self):
        byte = next(self.bytes, None)
        require(byte is not None, "a stream is cut short")
        return byte

    def bit(self, p):
        middle = self.low + ((self.high - self.low) * p >> 16)
        b = int(self.code <= middle)
        if b:
            self.high = middle
        else:
            self.low = middle + 1
        while self.low >> 24 == self.high >> 24:
            self.code = (self.code << 8 & 0xFFFFFFFF) | self.next_byte()
            self.low = self.low << 8 & 0xFFFFFFFF
            self.high = (self.high << 8 & 0xFFFFFFFF) | 255
        return b

    def counted(self, name, start=2**21):
        chance, uses = self.counters.get(name, (start, 0))
        b = self.bit(clamp(chance >> 6, 16, 65520))
        chance += (b * (2**22 - 1) - chance) * (65536 // (uses + 3)) >> 16
        self.counters[name] = chance, min(uses + 1, 509)
        return b

    def raw(self, n):
        value = 0
        for _ in range(n):
            value = 2 * value + self.bit(32768)
        return value

    def choice(self, table, n):
        k = 0
        while k < n - 1 and self.counted((table, k)):
            k += 1
        return k

    def count(self, table, n):
        k = self.choice(table, n)
        return 2**k + self.raw(k) - 1
