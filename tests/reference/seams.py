"""The seam filter."""

import numpy as np


def filter_seams(planes, jump, roughness):
    for plane, grid in zip(planes, (32, 16, 16), strict=False):
        filter_lines(plane.transpose(2, 0, 1), grid, jump, roughness)
        filter_lines(plane.transpose(1, 0, 2), grid, jump, roughness)


def filter_lines(lines, grid, jump, roughness):
    """Filter along the first axis, in place."""
    reach = grid // 4
    s = lines.astype(np.int32)
    for e in range(grid, len(s) - reach + 1, grid):
        size = 6 * (s[e] - s[e - 1]) - (s[e - 1] - s[e - 4]) - (s[e + 3] - s[e])
        rough = sum(abs(s[e + a] - s[e + b]) for a, b in [(-1, -2), (-2, -4), (0, 1), (1, 3)])
        is_seam = (abs(size) > 6) & (abs(size) <= 6 * jump) & (rough <= roughness)
        for i in range(reach):
            amount = (abs(size) * (2 * (reach - i) - 1) + 12 * reach - 1) // (24 * reach)
            change = is_seam * np.sign(size) * amount
            lines[e - 1 - i] = np.clip(s[e - 1 - i] + change, 0, 255)
            lines[e + i] = np.clip(s[e + i] - change, 0, 255)
