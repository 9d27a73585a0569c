"""The fast solver on whole frames, against TensorLy and pyttb. Every side has all the cores.

    python benchmarks/frames.py [races] [defaults] [memory]

Each peer does 30 iterations of ALS from a random start, on floats that are made before its clock starts.
TensorLy also runs with its line search, which is not its default. Our time is that of a whole call of
``modals`` on the bytes, with the fewest iterations that reach the peer's error. That count is known only with
hindsight, so our defaults are timed too. All errors are found here from the factors, in float64. A time under
3 s is the best of two.
"""

import json
import subprocess
import sys
import tempfile

import numpy as np
import pyttb
import tensorly
from common import CLIPS, gemm_rate, parser_of, report, timed
from tensorly.decomposition import parafac

from lrat_video import modals
from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source

FRAMES, ITERATIONS, RANKS = 220, 30, (50, 100, 200, 400)
TENSORS = {
    "highway": ("highway", RANKS),
    "lobby": ("lobby", RANKS),
    "trees": ("trees.mkv", (50, 400)),
    "escalator": ("escalator.avi", (50, 400)),
    "canoe": ("labelled/canoe.mkv", (50, 400)),
    "office": ("labelled/office.mkv", (100,)),
    "yard": ("cameras/yard.mp4", (100,)),
}
"""The solver's constants were chosen on the first three, and on people.mp4."""


def tensor_of(path):
    """Grey, (H, W, T)."""
    return np.stack([one.pixels for one in Source(CLIPS / path, Selection(frames=FRAMES), True)], axis=-1)


def error(tensor, weights, factors):
    rows, columns, times = (np.asarray(factor, float) for factor in factors)
    pairs = zip(tensor, rows * np.asarray(weights, float), strict=True)
    return float(sum(((own - (columns * row) @ times.T) ** 2).sum() for own, row in pairs))


def best_of_two(function, *args, **options):
    first = timed(function, *args, **options)
    return first if first[1] > 3 else min(first, timed(function, *args, **options), key=lambda pair: pair[1])


def cp_als(data, rank):
    np.random.seed(0)
    found = pyttb.cp_als(data, rank, maxiters=ITERATIONS, stoptol=0, printitn=0)[0]
    return found.weights, found.factor_matrices


def sooner(tensor, rank, goal, theirs):
    """The peer's seconds over ours, to reach its error."""
    for count in [*range(4, 30, 2), *range(30, 200, 10)]:
        fit = modals(tensor, rank, max_iter=count)
        if error(tensor, fit.weights, fit.factors) <= goal:
            ours = best_of_two(modals, tensor, rank, max_iter=count)[1]
            return f"{theirs:.2f} / {ours:.3f} = **{theirs / ours:.0f}**"
    return f"{theirs:.2f}; not reached"


def gemm_share(tensor, rank):
    """Of an iteration on the tensor itself: the flops of its two large GEMMs, against the GEMM rate."""
    start = modals(tensor, rank, max_iter=2)
    options = {"init": (start.weights, start.factors), "tol": 0}
    short, long = (best_of_two(modals, tensor, rank, max_iter=count, **options)[1] for count in (1, 4))
    return 4 * tensor.size * rank / ((long - short) / 3) / gemm_rate()


def races():
    rows = []
    for name, (path, ranks) in TENSORS.items():
        tensor = tensor_of(path)
        singles, doubles = tensor.astype(np.float32), pyttb.tensor(tensor.astype(float))
        for rank in ranks:
            options = {"n_iter_max": ITERATIONS, "init": "random", "tol": 0, "random_state": 0}
            searching = options | {"linesearch": True, "tol": 1e-30}  # With 0 it finds no errors.
            runs = [best_of_two(parafac, singles, rank, **one) for one in (options, searching)]
            runs.append(best_of_two(cp_als, doubles, rank))
            goals = [(error(tensor, *found), seconds) for found, seconds in runs]
            fit, seconds = timed(modals, tensor, rank)
            gain = 10 * np.log10(min(goals)[0] / error(tensor, fit.weights, fit.factors))
            row = [f"{name}, {'x'.join(map(str, tensor.shape))}", rank]
            row += [sooner(tensor, rank, *goal) for goal in goals]
            rows.append([*row, f"{seconds:.1f} s, {gain:+.2f} dB", f"{gemm_share(tensor, rank):.0%}"])
            print(*rows[-1], file=sys.stderr)
    return ["Tensor", "Rank", "TensorLy", "With line search", "pyttb", "Our defaults", "GEMM share"], rows


def defaults():
    """Each at its defaults, and the whole command ``compare``."""
    pines = np.asarray(tensorly.datasets.load_indian_pines().tensor)
    found, theirs = best_of_two(parafac, pines, 20, random_state=0)
    fit, ours = best_of_two(modals, pines, 20)
    relative = [(error(pines, *one) / (pines**2).sum()) ** 0.5 for one in (found, (fit.weights, fit.factors))]
    rows = [
        ["Indian Pines, rank 20: TensorLy's `parafac`", f"{theirs:.2f}", f"relative error {relative[0]:.5f}"],
        ["The same with `modals`", f"{ours:.2f}", f"relative error {relative[1]:.5f}"],
    ]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "lrat_video", "compare", CLIPS / "lobby", "--roi", "0,0,160,128"]
        command += ["-o", folder, "--force", "--json"]
        subprocess.check_output(command, stderr=subprocess.DEVNULL)  # Compiles.
        output, seconds = timed(subprocess.check_output, command, stderr=subprocess.DEVNULL)
    fits = json.loads(output)
    reached = [f"{fits[name]['psnr']:.2f} dB at rank {fits[name]['rank']}" for name in ("lrat", "modals")]
    rows.append(
        ["`compare lobby --roi 0,0,160,128`", f"{seconds:.1f}", "LRAT {}, modALS {}".format(*reached)]
    )
    return ["At the defaults", "Seconds", "Result"], rows


_CALLS = "modals(tensor, 100)", "modals(tensor, 400, max_iter=20)", "lrat(tensor, 100, psnr=24)"
_MEMORY = """
import sys, time, numpy as np, lrat_video
tensor = np.load(sys.argv[1])
began = time.perf_counter()
lrat_video.{call}
print(time.perf_counter() - began, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def memory():
    """The peak of a whole process, with its libraries and the tensor's own bytes."""
    rows, tensor = [], tensor_of("hd/car_park.mp4")
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, tensor)
        for call in _CALLS:
            output = subprocess.check_output([sys.executable, "-c", _MEMORY.format(call=call), file.name])
            seconds, kibibytes = map(float, output.split())
            peak = 1024 * kibibytes
            rows.append(
                [f"`{call}`", f"{seconds:.1f}", f"{peak / 1e6:.0f}", f"{peak / (4 * tensor.size):.2f}"]
            )
    return [f"car_park, {'x'.join(map(str, tensor.shape))}", "Seconds", "Peak MB", "Of a float32 copy"], rows


def main():
    parts = parser_of(__doc__, races, defaults, memory).parse_args().parts
    modals(tensor_of("lobby"), 5, tol=0, max_iter=200)  # Compiles.
    for part in parts:
        report(f"frames-{part.__name__}", part())


if __name__ == "__main__":
    main()
