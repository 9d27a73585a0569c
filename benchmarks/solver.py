"""The fast solver against Algorithm 1, TensorLy and pyttb, with one BLAS thread count for all.

    python benchmarks/solver.py [--threads 1]

Our time is that of a whole public call (checks, start, iterations, result) with the fewest
iterations that reach the peer's value. That value is recomputed here from the factors in float64.
Two solvers at the same minimum differ by rounding, so one part in a million above counts as reached.
"""

import argparse
import os
import subprocess
import sys
import tempfile

import numpy as np
import pyttb
import tensorly
from common import best_of, gemm_rate, load, print_table, save, timed
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

from lrat_video import lrat
from lrat_video.research.experiments import random_tensor
from lrat_video.tensor import api
from lrat_video.tensor.fast import SweepState
from lrat_video.tensor.model import unfold
from lrat_video.tensor.starts import random_start

REPEATS, ROUNDING = 3, 1e-6


def problems():
    for name, (x, y) in {"lobby": (100, 45), "trees": (60, 30)}.items():
        yield name, np.ascontiguousarray(load(name)[:, y : y + 30, x : x + 30].transpose(1, 2, 0), float), 400
    rng = np.random.default_rng(0)
    cube = random_tensor(100, 20, rng.standard_normal)
    yield "100^3, rank 20", cube + 0.01 * cube.std() * rng.standard_normal(cube.shape), 20


def objective(tensor, weights, factors, penalty=0.0):
    fitted = tensorly.cp_to_tensor(
        (np.asarray(weights, float), [np.asarray(part, float) for part in factors])
    )
    return float(0.5 * ((tensor - fitted) ** 2).sum() + penalty * np.abs(weights).sum())


def race(tensor, rank, penalty, goal):
    """Iterations and seconds for fast to reach ``goal``, or None if 200 iterations do not."""
    history = lrat(tensor, rank, penalty=penalty, max_iter=200, tol=0).objective
    for count in range(max(1, int((history > goal).sum()) - 2), len(history) + 1):
        fit, seconds = best_of(REPEATS, lrat, tensor, rank, penalty=penalty, max_iter=count, tol=0)
        if objective(tensor, fit.weights, fit.factors, penalty) <= goal:
            return count, seconds
    return None


def peers(tensor, rank):
    """Each peer's name, penalty, final objective and seconds."""
    penalty = lrat(tensor, rank, penalty="auto", solver="paper").penalty
    fit, seconds = timed(lrat, tensor, rank, penalty=penalty, solver="paper", max_iter=2000, tol=0)
    yield f"paper, 2000 iterations, lambda {penalty:.4g}", penalty, (fit.weights, fit.factors), seconds
    for dtype in ("float64", "float32"):
        options = {"n_iter_max": 50, "init": "random", "tol": 0, "random_state": 0}
        found, seconds = best_of(REPEATS, parafac, tensor.astype(dtype), rank, **options)
        yield f"TensorLy parafac, {dtype}", 0.0, found, seconds

    def cp_als(data):
        np.random.seed(0)
        return pyttb.cp_als(data, rank, maxiters=50, stoptol=0, printitn=0)[0]

    found, seconds = best_of(REPEATS, cp_als, pyttb.tensor(tensor))
    yield "pyttb cp_als", 0.0, (found.weights, found.factor_matrices), seconds


def iteration(tensor, rank):
    """Median seconds for a float32 iteration, the flops of its two large GEMMs, and all its BLAS flops."""
    matrix = unfold(tensor).astype(np.float32)
    state = SweepState(random_start(tensor.shape, rank, np.random.default_rng(0)).astype(np.float32))

    def once():
        assert np.isfinite(state.sweep(matrix, 0.0, 0.5, 1e-2, True))
        state.accept()

    seconds = np.median([timed(once)[1] for _ in range(50)])
    large, lengths = 4 * tensor.size * rank, sum(tensor.shape)
    return seconds, large, large + rank**3 + rank**2 * (3 * lengths + tensor.shape[2])


def compile_seconds(solver):
    """The first call in a new process: with an empty cache, then with a full one."""
    script = (
        "import time, numpy as np; from lrat_video import lrat; began = time.perf_counter();"
        f"lrat(np.random.rand(4, 5, 6), 3, penalty=0.01, tol=0, solver={solver!r});"
        "print(time.perf_counter() - began)"
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return [
            float(subprocess.check_output([sys.executable, "-c", script], env=environment)) for _ in range(2)
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    threads = parser.parse_args().threads
    api.MIN_THREADED_ELEMENTS = 0  # Our solvers would otherwise pick their own thread count.
    compiles = [
        [solver, *(f"{value:.1f} s" for value in compile_seconds(solver))] for solver in ("fast", "paper")
    ]
    races, shares = [], []
    with threadpool_limits(threads):
        for name, tensor, rank in problems():
            for peer, penalty, (weights, factors), seconds in peers(tensor, rank):
                won = race(
                    tensor, rank, penalty, objective(tensor, weights, factors, penalty) * (1 + ROUNDING)
                )
                ours = (
                    [won[0], f"{won[1]:.3f} s", f"{seconds / won[1]:.1f}x"]
                    if won
                    else ["-", "not reached", "-"]
                )
                races.append([name, peer, f"{seconds:.2f} s", *ours])
            (seconds, large, every), rate = iteration(tensor, rank), gemm_rate()
            parts = [f"{flops / seconds / rate:.0%}" for flops in (large, every)]
            shares.append([name, f"{1000 * seconds:.1f} ms", f"{rate / 1e9:.0f} GFLOP/s", *parts])
    print_table(["Tensor", "Peer", "Its time", "Our iterations", "Our time", "Sooner by"], races)
    print_table(
        ["Tensor", "Iteration", "GEMM rate", "Share: two large GEMMs", "Share: all BLAS and LAPACK"], shares
    )
    print_table(["Solver", "First call, compiling", "First call, cached"], compiles)
    save("solver", {"threads": threads, "races": races, "gemm": shares, "compile": compiles})


if __name__ == "__main__":
    main()
