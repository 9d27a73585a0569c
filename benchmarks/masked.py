"""``mask=`` against TensorLy's masked parafac, on TensorLy's data with its own missing entries.

    python benchmarks/masked.py

The peer runs at its defaults (SVD start, 100 iterations). Our time is that of a whole public call with the
fewest iterations that reach the peer's error on the entries given. Each time is the least of five.
"""

import numpy as np
import tensorly
from common import best_of, print_table, save
from tensorly import datasets
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

from lrat_video import modals

RANKS, REPEATS, ROUNDING = (2, 3, 4, 5, 8), 5, 1e-6


def problems():
    il2, kinetic = datasets.load_IL2data(), datasets.load_kinetic()
    yield "IL-2", np.nan_to_num(il2.tensor), np.isfinite(il2.tensor)
    yield "kinetic", np.nan_to_num(kinetic.tensor), ~np.asarray(kinetic.missing_values_position, bool)


def race(tensor, mask, rank):
    def error(fitted):
        return np.linalg.norm((tensor - fitted)[mask]) / np.linalg.norm(tensor[mask])

    found, theirs = best_of(REPEATS, parafac, tensor, rank, mask=mask, random_state=0)
    goal = error(tensorly.cp_to_tensor(found))
    history = modals(tensor, rank, mask=mask, tol=0).objective
    short_of = int((np.sqrt(2 * history) / np.linalg.norm(tensor[mask]) > goal * (1 + ROUNDING)).sum())
    fit, ours = best_of(REPEATS, modals, tensor, rank, mask=mask, tol=0, max_iter=short_of + 1)
    reached = error(fit.to_tensor())
    sooner = f"{theirs / ours:.1f}x" if reached <= goal * (1 + ROUNDING) else "not reached"
    return [f"{goal:.4f}", f"{1000 * theirs:.0f} ms", f"{reached:.4f}", f"{1000 * ours:.1f} ms", sooner]


def main():
    with threadpool_limits(1):
        rows = [
            [name, rank, *race(tensor, mask, rank)] for name, tensor, mask in problems() for rank in RANKS
        ]
    print_table(["Data", "Rank", "Its error", "Its time", "Our error", "Our time", "Sooner by"], rows)
    save("masked", rows)


if __name__ == "__main__":
    main()
