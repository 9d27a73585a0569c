"""Time the fast solver on tensors of whole frames, against TensorLy and pyttb. Every side has all the cores.

    python benchmarks/frames.py [races] [defaults] [memory]

Each peer does 30 iterations of ALS from a random start, on floats that are made before its clock starts.
TensorLy also runs with its line search, which is not its default. Our time is that of a whole call of
``modals`` on the 8-bit tensor, with the fewest iterations that reach the peer's error. That count is known
only with hindsight, so our defaults are timed too. All errors are computed here from the factors, in float64.
A time under 3 s is the best of two. Peak memory needs Linux.
"""

import json
import subprocess
import sys
import tempfile

import numpy as np
import pyttb
import tensorly
from common import CLIPS, gemm_rate, parser_for_parts, report, timed
from tensorly.decomposition import parafac

from lrat_video import modals
from lrat_video.base.clip import Selection
from lrat_video.media.read.source import Source

# A tensor holds so many frames from the start of its clip.
FRAMES = 220
PEER_ITERATIONS = 30
# A call that takes longer than this is timed only once.
MAX_REPEATED_SECONDS = 3

RANKS = (50, 100, 200, 400)
# Each tensor's clip under CLIPS, and the ranks at which it is fitted. The solver's constants were chosen on
# the first three, and on people.mp4.
TENSORS = {
    "highway": ("highway", RANKS),
    "lobby": ("lobby", RANKS),
    "trees": ("trees.mkv", (50, 400)),
    "escalator": ("escalator.avi", (50, 400)),
    "canoe": ("labelled/canoe.mkv", (50, 400)),
    "office": ("labelled/office.mkv", (100,)),
    "yard": ("cameras/yard.mp4", (100,)),
}

# The calls whose memory is measured.
MEMORY_CALLS = "modals(tensor, 100)", "modals(tensor, 400, max_iter=20)", "lrat(tensor, 100, psnr=24)"
# Makes one of them on the tensor in a .npy file. Prints its seconds, and the process's peak memory in KiB.
MEMORY_SCRIPT = """
import sys, time, numpy as np, lrat_video
tensor = np.load(sys.argv[1])
began = time.perf_counter()
lrat_video.{call}
print(time.perf_counter() - began, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def load_tensor(path):
    """Return the first frames of a clip under CLIPS in grey, as an (H, W, T) array."""
    return np.stack(
        [frame.pixels for frame in Source(CLIPS / path, Selection(frames=FRAMES), gray=True)], axis=-1
    )


def squared_error(tensor, weights, factors):
    """Return the sum of a CP model's squared errors. It goes by rows, so as to hold no float64 tensor."""
    rows, columns, times = (np.asarray(factor, float) for factor in factors)
    slices_and_rows = zip(tensor, rows * np.asarray(weights, float), strict=True)
    return float(sum(((values - (columns * row) @ times.T) ** 2).sum() for values, row in slices_and_rows))


def best_of_two(function, *args, **options):
    """Time a call. If it is short, time it again and return the quicker."""
    first = timed(function, *args, **options)
    if first.seconds > MAX_REPEATED_SECONDS:
        return first
    return min(first, timed(function, *args, **options), key=lambda call: call.seconds)


def pyttb_als(data, rank):
    """Run pyttb's ALS from a seeded start, and return its weights and factors."""
    np.random.seed(0)
    model = pyttb.cp_als(data, rank, maxiters=PEER_ITERATIONS, stoptol=0, printitn=0)[0]
    return model.weights, model.factor_matrices


def speedup_cell(tensor, rank, peer_error, peer_seconds):
    """Return the table cell with a peer's seconds, ours to reach its error, and the ratio of the two."""
    for iterations in [*range(4, 30, 2), *range(30, 200, 10)]:
        fit = modals(tensor, rank, max_iter=iterations)
        if squared_error(tensor, fit.weights, fit.factors) <= peer_error:
            our_seconds = best_of_two(modals, tensor, rank, max_iter=iterations).seconds
            return f"{peer_seconds:.2f} / {our_seconds:.3f} = **{peer_seconds / our_seconds:.0f}**"
    return f"{peer_seconds:.2f}; not reached"


def gemm_share(tensor, rank):
    """Return the share of an iteration's time that its two large GEMMs would take at the full GEMM rate.

    This is for an iteration on the tensor itself. Its time is a third of the difference between calls with
    one iteration and with four, which leaves out what a call costs besides.
    """
    start = modals(tensor, rank, max_iter=2)
    options = {"init": (start.weights, start.factors), "tol": 0}
    seconds_for_one, seconds_for_four = (
        best_of_two(modals, tensor, rank, max_iter=iterations, **options).seconds for iterations in (1, 4)
    )
    iteration_seconds = (seconds_for_four - seconds_for_one) / 3
    return 4 * tensor.size * rank / iteration_seconds / gemm_rate()


def races():
    """Return the table of how much sooner we reach each peer's error, for each tensor and rank."""
    rows = []
    for name, (path, ranks) in TENSORS.items():
        tensor = load_tensor(path)
        tensorly_input = tensor.astype(np.float32)
        pyttb_input = pyttb.tensor(tensor.astype(float))
        for rank in ranks:
            plain = {"n_iter_max": PEER_ITERATIONS, "init": "random", "tol": 0, "random_state": 0}
            # With a tolerance of 0, TensorLy does not compute the errors that its line search needs.
            line_search = plain | {"linesearch": True, "tol": 1e-30}
            runs = [best_of_two(parafac, tensorly_input, rank, **options) for options in (plain, line_search)]
            runs.append(best_of_two(pyttb_als, pyttb_input, rank))
            errors_and_seconds = [(squared_error(tensor, *model), seconds) for model, seconds in runs]

            fit, seconds = timed(modals, tensor, rank)
            best_peer_error, _ = min(errors_and_seconds)
            gain_db = 10 * np.log10(best_peer_error / squared_error(tensor, fit.weights, fit.factors))

            row = [f"{name}, {'x'.join(map(str, tensor.shape))}", rank]
            row += [speedup_cell(tensor, rank, *peer) for peer in errors_and_seconds]
            rows.append([*row, f"{seconds:.1f} s, {gain_db:+.2f} dB", f"{gemm_share(tensor, rank):.0%}"])
            print(*rows[-1], file=sys.stderr)
    return ["Tensor", "Rank", "TensorLy", "With line search", "pyttb", "Our defaults", "GEMM share"], rows


def defaults():
    """Return the table of TensorLy and ``modals``, each at its defaults, and of the command ``compare``."""
    pines = np.asarray(tensorly.datasets.load_indian_pines().tensor)
    peer_model, peer_seconds = best_of_two(parafac, pines, 20, random_state=0)
    fit, our_seconds = best_of_two(modals, pines, 20)
    peer_error, our_error = [
        (squared_error(pines, *model) / (pines**2).sum()) ** 0.5
        for model in (peer_model, (fit.weights, fit.factors))
    ]
    rows = [
        [
            "Indian Pines, rank 20: TensorLy's `parafac`",
            f"{peer_seconds:.2f}",
            f"relative error {peer_error:.5f}",
        ],
        ["The same with `modals`", f"{our_seconds:.2f}", f"relative error {our_error:.5f}"],
    ]

    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "lrat_video", "compare", CLIPS / "lobby", "--roi", "0,0,160,128"]
        command += ["-o", folder, "--force", "--json"]
        subprocess.check_output(command, stderr=subprocess.DEVNULL)  # Compiles the kernels, untimed.
        output, seconds = timed(subprocess.check_output, command, stderr=subprocess.DEVNULL)
    fits = json.loads(output)
    reached = [f"{fits[name]['psnr']:.2f} dB at rank {fits[name]['rank']}" for name in ("lrat", "modals")]
    rows.append(
        ["`compare lobby --roi 0,0,160,128`", f"{seconds:.1f}", "LRAT {}, modALS {}".format(*reached)]
    )
    return ["At the defaults", "Seconds", "Result"], rows


def memory():
    """Return the table of a whole process's peak memory, which includes its libraries and the tensor."""
    rows = []
    tensor = load_tensor("hd/car_park.mp4")
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, tensor)
        for call in MEMORY_CALLS:
            output = subprocess.check_output(
                [sys.executable, "-c", MEMORY_SCRIPT.format(call=call), file.name]
            )
            seconds, kibibytes = map(float, output.split())
            peak_bytes = 1024 * kibibytes
            float32_copies = peak_bytes / (4 * tensor.size)
            rows.append([f"`{call}`", f"{seconds:.1f}", f"{peak_bytes / 1e6:.0f}", f"{float32_copies:.2f}"])
    return [f"car_park, {'x'.join(map(str, tensor.shape))}", "Seconds", "Peak MB", "Of a float32 copy"], rows


def main():
    """Run the parts that the command line names, and print and save each one's table."""
    parts = parser_for_parts(__doc__, races, defaults, memory).parse_args().parts
    modals(load_tensor("lobby"), 5, tol=0, max_iter=200)  # Compiles the kernels, untimed.
    for part in parts:
        report(f"frames-{part.__name__}", part())


if __name__ == "__main__":
    main()
