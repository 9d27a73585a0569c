"""Time the fast solver on small tensors, against the paper's Algorithm 1, TensorLy and pyttb.

    python benchmarks/solver.py [--threads 1]

All have the same number of BLAS threads. Our time is that of a whole public call (checks, start, iterations,
result) with the fewest iterations that reach the peer's objective, which is recomputed here from the factors
in float64. Two solvers at the same minimum differ by rounding, so one part in a million above counts as
reached. Further tables show how near an iteration comes to the GEMM rate, and the time taken to compile.
"""

import argparse
import os
import subprocess
import sys
import tempfile

import numpy as np
import pyttb
import tensorly
from common import best_of, gemm_rate, load_clip, print_table, save, timed
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

from lrat_video import lrat
from lrat_video.research.experiments import random_tensor
from lrat_video.tensor import api
from lrat_video.tensor.fast import SweepState
from lrat_video.tensor.model import unfold
from lrat_video.tensor.starts import random_start

# A time is the best of this many, except that of Algorithm 1, which runs once.
REPEATS = 3
# An objective this share above the peer's has reached it.
ROUNDING = 1e-6


def problems():
    """Yield each problem's name, tensor and rank: a 30x30 region of two clips, and a noisy random cube."""
    for name, (x, y) in {"lobby": (100, 45), "trees": (60, 30)}.items():
        yield (
            name,
            np.ascontiguousarray(load_clip(name)[:, y : y + 30, x : x + 30].transpose(1, 2, 0), float),
            400,
        )
    rng = np.random.default_rng(0)
    cube = random_tensor(100, 20, rng.standard_normal)
    yield "100^3, rank 20", cube + 0.01 * cube.std() * rng.standard_normal(cube.shape), 20


def objective(tensor, weights, factors, penalty=0.0):
    """Return half the squared error of a CP model, plus the penalty times the l1 norm of its weights."""
    fitted = tensorly.cp_to_tensor(
        (np.asarray(weights, float), [np.asarray(factor, float) for factor in factors])
    )
    return float(0.5 * ((tensor - fitted) ** 2).sum() + penalty * np.abs(weights).sum())


def time_to_reach(tensor, rank, penalty, goal):
    """Return the iterations and seconds in which the fast solver reaches an objective.

    Returns None if 200 iterations do not reach it.
    """
    history = lrat(tensor, rank, penalty=penalty, max_iter=200, tol=0).objective
    # The solver's own history is only a guide, so start a little before the iteration that it suggests.
    for iterations in range(max(1, int((history > goal).sum()) - 2), len(history) + 1):
        fit, seconds = best_of(REPEATS, lrat, tensor, rank, penalty=penalty, max_iter=iterations, tol=0)
        if objective(tensor, fit.weights, fit.factors, penalty) <= goal:
            return iterations, seconds
    return None


def run_peers(tensor, rank):
    """Run each peer, and yield its name, its penalty, its (weights, factors) and its seconds."""
    penalty = lrat(tensor, rank, penalty="auto", solver="paper").penalty
    fit, seconds = timed(lrat, tensor, rank, penalty=penalty, solver="paper", max_iter=2000, tol=0)
    yield f"paper, 2000 iterations, lambda {penalty:.4g}", penalty, (fit.weights, fit.factors), seconds

    for dtype in ("float64", "float32"):
        options = {"n_iter_max": 50, "init": "random", "tol": 0, "random_state": 0}
        model, seconds = best_of(REPEATS, parafac, tensor.astype(dtype), rank, **options)
        yield f"TensorLy parafac, {dtype}", 0.0, model, seconds

    def pyttb_als(data):
        np.random.seed(0)
        return pyttb.cp_als(data, rank, maxiters=50, stoptol=0, printitn=0)[0]

    model, seconds = best_of(REPEATS, pyttb_als, pyttb.tensor(tensor))
    yield "pyttb cp_als", 0.0, (model.weights, model.factor_matrices), seconds


def iteration_cost(tensor, rank):
    """Return a float32 iteration's median seconds, its two large GEMMs' flops, and all its BLAS flops."""
    matrix = unfold(tensor).astype(np.float32)
    state = SweepState(random_start(tensor.shape, rank, np.random.default_rng(0)).astype(np.float32))

    def iterate():
        assert np.isfinite(state.sweep(matrix, penalty=0.0, extrapolation=0.5, damping=1e-2, may_prune=True))
        state.accept()

    seconds = np.median([timed(iterate).seconds for _ in range(50)])
    gemm_flops = 4 * tensor.size * rank
    total_length = sum(tensor.shape)
    return seconds, gemm_flops, gemm_flops + rank**3 + rank**2 * (3 * total_length + tensor.shape[2])


def first_call_seconds(solver):
    """Time a solver's first call in a new process: with an empty cache of kernels, then with a full one."""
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
    """Race every peer on every problem, and print and save the three tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    threads = parser.parse_args().threads
    api.MIN_THREADED_ELEMENTS = 0  # Our solvers would otherwise pick their own thread count.
    compile_rows = [
        [solver, *(f"{seconds:.1f} s" for seconds in first_call_seconds(solver))]
        for solver in ("fast", "paper")
    ]

    race_rows = []
    gemm_rows = []
    with threadpool_limits(threads):
        for name, tensor, rank in problems():
            for peer, penalty, (weights, factors), peer_seconds in run_peers(tensor, rank):
                goal = objective(tensor, weights, factors, penalty) * (1 + ROUNDING)
                if reached := time_to_reach(tensor, rank, penalty, goal):
                    iterations, our_seconds = reached
                    our_cells = [iterations, f"{our_seconds:.3f} s", f"{peer_seconds / our_seconds:.1f}x"]
                else:
                    our_cells = ["-", "not reached", "-"]
                race_rows.append([name, peer, f"{peer_seconds:.2f} s", *our_cells])

            seconds, gemm_flops, all_flops = iteration_cost(tensor, rank)
            rate = gemm_rate()
            shares = [f"{flops / seconds / rate:.0%}" for flops in (gemm_flops, all_flops)]
            gemm_rows.append([name, f"{1000 * seconds:.1f} ms", f"{rate / 1e9:.0f} GFLOP/s", *shares])

    print_table(["Tensor", "Peer", "Its time", "Our iterations", "Our time", "Sooner by"], race_rows)
    print_table(
        ["Tensor", "Iteration", "GEMM rate", "Share: two large GEMMs", "Share: all BLAS and LAPACK"],
        gemm_rows,
    )
    print_table(["Solver", "First call, compiling", "First call, cached"], compile_rows)
    save("solver", {"threads": threads, "races": race_rows, "gemm": gemm_rows, "compile": compile_rows})


if __name__ == "__main__":
    main()
