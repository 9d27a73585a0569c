"""Measure how often ``estimate_rank`` finds the exact rank, in each cell of the paper's Table 1.

    python benchmarks/rank.py [--trials 100]

A cell gives the side and the rank of a random cubic tensor. The estimator is told only an upper bound, which
is the side. Noise is normal, scaled to 1% of the tensor's norm. There is no peer.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import print_table, save

from lrat_video import estimate_rank
from lrat_video.research.experiments import TABLE_1, random_tensor

# For each row: the method of NumPy's generator that draws the factors, and the noise's share of the norm.
SETTINGS = {
    "Normal": ("standard_normal", 0),
    "Uniform": ("random", 0),
    "Normal, 1% noise": ("standard_normal", 0.01),
    "Uniform, 1% noise": ("random", 0.01),
}


def exact_share(side, rank, distribution, noise_share, trials):
    """Return the share of random tensors of this side and rank whose rank is estimated exactly."""
    rng = np.random.default_rng([side, rank])
    hits = 0
    for _ in range(trials):
        tensor = random_tensor(side, rank, getattr(rng, distribution))
        noise = rng.standard_normal(tensor.shape)
        noisy = tensor + noise_share * np.linalg.norm(tensor) / np.linalg.norm(noise) * noise
        hits += estimate_rank(noisy, side).rank == rank
    return hits / trials


def main():
    """Run every cell in every setting, on all cores, and print and save the shares."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    trials = parser.parse_args().trials
    with ProcessPoolExecutor() as pool:
        futures = {
            name: [pool.submit(exact_share, *cell, *setting, trials) for cell in TABLE_1]
            for name, setting in SETTINGS.items()
        }
        shares = {name: [future.result() for future in cells] for name, cells in futures.items()}
    rows = [[name, f"{np.mean(cells):.1%}", f"{min(cells):.0%}"] for name, cells in shares.items()]
    print_table(["Factors", "Exact, all cells", "Exact, worst cell"], rows)
    save("rank", shares)


if __name__ == "__main__":
    main()
