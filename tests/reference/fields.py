"""The types of fields, from the page's "Container"."""

import struct
import zlib


class FormatError(Exception):
    """The file is not as the page says."""


def require(condition, what):
    if not condition:
        raise FormatError(what)


class Reader:
    def __init__(self, data, at=0):
        self.data = data
        self.at = at

    def has_more(self):
        return self.at < len(self.data)

    def take(self, size):
        require(self.at + size <= len(self.data), "a field is cut short")
        self.at += size
        return self.data[self.at - size : self.at]

    def rest(self):
        return self.take(len(self.data) - self.at)

    def end(self):
        require(not self.has_more(), "bytes follow the last field")

    def unpack(self, code):
        return struct.unpack("<" + code, self.take(struct.calcsize("<" + code)))[0]

    def u8(self):
        return self.unpack("B")

    def u16(self):
        return self.unpack("H")

    def u32(self):
        return self.unpack("I")

    def u64(self):
        return self.unpack("Q")

    def f16(self):
        return self.unpack("e")

    def f64(self):
        return self.unpack("d")

    def number(self):
        value = 0
        for shift in range(0, 70, 7):
            byte = self.u8()
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise FormatError("a number has more than 10 bytes")

    def numbers(self, count):
        return [self.number() for _ in range(count)]

    def signed(self):
        value = self.number()
        return -(value + 1) // 2 if value & 1 else value // 2

    def signeds(self, count):
        return [self.signed() for _ in range(count)]

    def blob(self):
        return self.take(self.number())

    def deflated(self):
        return zlib.decompress(self.blob(), wbits=-15)


def ceil_div(a, b):
    return -(-a // b)
