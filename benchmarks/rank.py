"""How often estimate_rank is exact in each cell of the paper's Table 1, told only the bound.

    python benchmarks/rank.py [--trials 100]

Noise is normal, scaled to 1% of the tensor's norm.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import print_table, save

from lrat_video import estimate_rank
from lrat_video.research.experiments import TABLE_1, random_tensor

SETTINGS = {
    "Normal": ("standard_normal", 0),
    "Uniform": ("random", 0),
    "Normal, 1% noise": ("standard_normal", 0.01),
    "Uniform, 1% noise": ("random", 0.01),
}


def exact_share(side, rank, draw, noise, trials):
    rng, hits = np.random.default_rng([side, rank]), 0
    for _ in range(trials):
        tensor = random_tensor(side, rank, getattr(rng, draw))
        error = rng.standard_normal(tensor.shape)
        hits += (
            estimate_rank(tensor + noise * np.linalg.norm(tensor) / np.linalg.norm(error) * error, side).rank
            == rank
        )
    return hits / trials


def main():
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
