"""The levels of a vector, and the network that gives the chance of each decision."""

import hashlib
import math
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from .bases import BASES, Vector, coding_order, neighbours
from .entropy import Decoder, clamp
from .fields import require

WEIGHTS = Path(find_spec("lrat_video").origin).parent / "codec/format/weights.npy"
WEIGHTS_SHA256 = "e422baf18ec8a17d28e61064dc56eb2facd63cded05adb5091b47a9ff08bb72a"
NEXT = [[0, 2], [7, 5], [1, 3], [6, 4], [2, 0], [5, 7], [3, 1], [4, 6]]


@cache
def starting_weights():
    require(hashlib.sha256(WEIGHTS.read_bytes()).hexdigest() == WEIGHTS_SHA256, "the weights have changed")
    return np.load(WEIGHTS).astype(np.int64)


@cache
def log(a):
    return log(a >> 4) + 64 if a >= 4096 else round(16 * math.log2(1 + a))


def slog(a):
    return log(2 * a) if a >= 0 else -log(-2 * a)


@cache
def chance(z):
    return clamp(round(65536 / (1 + math.exp(-z / 64))), 4, 65532)


class VectorDecoder(Decoder):
    def __init__(self, stream):
        super().__init__(stream)
        rows = starting_weights()
        self.first, self.bias = rows[:38], rows[38:58]
        self.second = 256 * rows[58:].reshape(4, 18, 48)
        self.memory = {}

    def hidden_units(self, role, basis, inputs):
        hidden = (32 * self.bias[5 * role + basis] + np.array(inputs) @ self.first) >> 9
        hidden = np.minimum(np.maximum(hidden, 0), 1023)
        hidden[0] = 64
        return hidden

    def decide(self, role, output, hidden):
        weights = self.second[role, output]
        p = chance(clamp(int((weights >> 8) @ hidden) >> 8, -768, 767))
        b = self.bit(p)
        error = (65536 * b - p) >> 4
        weights += (error * hidden + 512) >> 10
        np.minimum(np.maximum(weights, -(2**20)), 2**20, out=weights)
        return b

    def vector(self, role, h, w, basis, hint, number):
        n, s = h * w, BASES[role][basis].segment
        y, x = coding_order(h, w, s)
        frequency = (y % s + x % s).tolist()
        quick, slow, earlier = self.memory.setdefault((role, h, w, basis), [[0] * (n + 2) for _ in range(3)])
        levels, known = [0] * n, [0] * (n + 1)
        state = run = spent = recent = steady = echo = 0
        for i, around in enumerate(neighbours(h, w, s)):
            odd = state & 1
            a = [known[j] for j in around]
            near, far = sum(map(abs, a[:4])), sum(map(abs, a[4:]))
            index = rung = 0
            skip = False
            if run >= 16 and near + far == 0 and quick[i] < 4:
                index = rung = self.counted(("quiet", role, basis, 2 * min(log(run) >> 4, 15) + odd), 2**16)
                skip = index == 0
            if not skip:
                left = max(hint - spent, 0)
                share = 65536 // max(16 - around.count(n) - around[:4].count(n), 1)
                inputs = [
                    *[-16 if j == n else log(2 * abs(known[j])) for j in around],
                    *map(slog, a[:4]),
                    slog(earlier[i]),
                    log((2 * near + far) * share >> 12),
                    log(near),
                    log(far),
                    log(recent >> 4),
                    log(steady >> 4),
                    log(echo >> 4),
                    log(quick[i]),
                    log(slow[i]),
                    log(quick[i + 1] + quick[i + 2]),
                    log(hint) >> 1,
                    log(spent) >> 1,
                    log(left) >> 1,
                    min(64 * spent // (hint + 1), 128),
                    log(16 * left // (n - i)) >> 1,
                    log(frequency[i]),
                    log(i) >> 1,
                    64 * i // n,
                    log(n) >> 1,
                    32 * odd,
                    log(run),
                    log(number),
                ]
                hidden = self.hidden_units(role, basis, inputs)
                while rung < 31 and self.decide(role, min(rung, 13), hidden):
                    index += 2 ** max(rung - 4, 0)
                    rung += 1
                index += self.raw(max(rung - 4, 0))
            if index > 0:
                levels[i] = (2 * index - odd) * (-1 if self.decide(role, 14, hidden) else 1)
                known[i] = clamp(levels[i], -32767, 32767)
                spent += known[i] ** 2
                if self.decide(role, 14 + min(index, 3), hidden):
                    break
            state = NEXT[state][index & 1]
            run = 0 if index else run + 1
            recent += (256 * abs(known[i]) - recent) >> 3
            steady += (256 * abs(known[i]) - steady) >> 5
            echo += (16 * quick[i] - echo) >> 3
        for i in range(n):
            quick[i] += (16 * abs(known[i]) - quick[i]) >> 1
            slow[i] += (64 * abs(known[i]) - slow[i]) >> 3
            earlier[i] = known[i]
        return Vector(levels, h, w, BASES[role][basis], spent)
