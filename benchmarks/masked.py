"""Time ``modals`` with ``mask=`` against TensorLy's masked parafac, on TensorLy's data sets that have gaps.

    python benchmarks/masked.py

The peer runs at its defaults (SVD start, 100 iterations). Our time is that of a whole public call, with the
fewest iterations that reach the peer's error on the known entries. Both have one BLAS thread, and each time
is the best of five.
"""

import numpy as np
import tensorly
from common import best_of, print_table, save
from tensorly import datasets
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

from lrat_video import modals

RANKS = (2, 3, 4, 5, 8)
REPEATS = 5
# Two solvers at the same minimum differ by rounding, so an error this share above the peer's has reached it.
ROUNDING = 1e-6


def problems():
    """Yield each data set's name, its tensor with zeros in the gaps, and the mask of its known entries."""
    il2 = datasets.load_IL2data()
    kinetic = datasets.load_kinetic()
    yield "IL-2", np.nan_to_num(il2.tensor), np.isfinite(il2.tensor)
    yield "kinetic", np.nan_to_num(kinetic.tensor), ~np.asarray(kinetic.missing_values_position, bool)


def race(tensor, mask, rank):
    """Return the table cells for one rank: the peer's error and time, ours, and the ratio of the times."""

    def relative_error(fitted):
        return np.linalg.norm((tensor - fitted)[mask]) / np.linalg.norm(tensor[mask])

    peer_model, peer_seconds = best_of(REPEATS, parafac, tensor, rank, mask=mask, random_state=0)
    peer_error = relative_error(tensorly.cp_to_tensor(peer_model))

    # An untimed run shows how many iterations fall short. Its objective is half the squared error.
    history = modals(tensor, rank, mask=mask, tol=0).objective
    errors = np.sqrt(2 * history) / np.linalg.norm(tensor[mask])
    iterations = int((errors > peer_error * (1 + ROUNDING)).sum()) + 1
    fit, our_seconds = best_of(REPEATS, modals, tensor, rank, mask=mask, tol=0, max_iter=iterations)
    our_error = relative_error(fit.to_tensor())

    speedup = (
        f"{peer_seconds / our_seconds:.1f}x" if our_error <= peer_error * (1 + ROUNDING) else "not reached"
    )
    return [
        f"{peer_error:.4f}",
        f"{1000 * peer_seconds:.0f} ms",
        f"{our_error:.4f}",
        f"{1000 * our_seconds:.1f} ms",
        speedup,
    ]


def main():
    """Race on every data set at every rank, and print and save the table."""
    with threadpool_limits(1):
        rows = [
            [name, rank, *race(tensor, mask, rank)] for name, tensor, mask in problems() for rank in RANKS
        ]
    print_table(["Data", "Rank", "Its error", "Its time", "Our error", "Our time", "Sooner by"], rows)
    save("masked", rows)


if __name__ == "__main__":
    main()
