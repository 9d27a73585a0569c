"""The results of compare and reproduce, which ``research/`` builds and ``--json`` prints.

Both fit tensors by a sum of at most R rank-one terms (a CP decomposition). modALS is plain least squares.
LRAT, the method of Wang and Navasca's paper, adds the l1 penalty lambda on the terms' weights, so that fewer
survive. *The paper's rule* derives lambda from a modALS fit. But by default, compare is given no lambda, and
its LRAT is then a *quality search* for the fewest terms that reach a PSNR.

The keys are public; see also docs/commands.md and docs/paper.md.
"""

from typing import NotRequired, TypedDict


class StoredFitMetrics(TypedDict):
    """The size of a fit as a .lrat file, and the quality that is decoded from that file."""

    bytes: int
    decoded_psnr: float
    decoded_ssim: float


class FitMetrics(TypedDict):
    """The quality and cost of one fit of an H x W x T region, before quantising.

    Attributes:
        elements: The paper's measure of storage, (H + W + T) x rank.
        penalty: Lambda. A quality search fits each rank under this light penalty, and then without one.
        iterations: How many the solver ran. After a quality search, only the last run on this fit counts.
        converged: Whether the solver reached its tolerance, or a quality search its PSNR.
        frame_rmse: The root mean squared error of each frame, in grey levels.
        seconds: The time to fit, without compiling. Under the paper's rule, LRAT's includes modALS's.
        factor_bytes: The size of its arrays in factors.npz.
    """

    rank: int
    psnr: float
    ssim: float
    elements: int
    penalty: float
    iterations: int
    converged: bool
    frame_rmse: list[float]
    seconds: float
    factor_bytes: int


class MethodResult(FitMetrics, StoredFitMetrics, total=False):
    """All that compare reports of one method.

    Attributes:
        sigma, gamma: Only where the paper's rule chose lambda: the estimates that it used, from the modALS
            fit. Sigma is the noise level. Gamma is near 0 if two terms are nearly parallel.
    """

    sigma: float
    gamma: float


class CompareResult(TypedDict):
    """The result of compare: both methods on one grey region of a clip.

    Attributes:
        name: The clip's name.
        shape: The tensor's H, W and T.
        roi: The region, as X, Y, W, H.
        roi_chosen: Whether no --roi was given, so that the square that varies most was chosen.
        start: The first frame's number in the input.
        max_rank: R, the most terms that a fit may have.
        raw_bytes: The region's size as 8-bit pixels.
        value_range: If the source was not 8-bit, its values that became 0 and 255. Deep YUV video is just
            rounded, and has None.
        files: The paths written, with the page last. Inside a ``VideoRun`` it is left out.
    """

    name: str
    input: str
    shape: list[int]
    roi: list[int]
    roi_chosen: bool
    start: int
    solver: str
    max_rank: int
    seed: int
    raw_bytes: int
    value_range: tuple[float, float] | None
    files: NotRequired[list[str]]
    notes: list[str]
    lrat: MethodResult
    modals: MethodResult


class RankPath(TypedDict):
    """The paper's Section 6.1: the rank that LRAT finds in one tensor, for each lambda in ``penalties``."""

    true_rank: int
    max_rank: int
    penalties: list[float]
    ranks: list[int]


class RankStatistics(TypedDict):
    """The mean and standard deviation of a rank estimate, over many random tensors.

    Attributes:
        exact: The share of them in which it was the true rank. The paper does not give that.
        gamma_guarded: In how many of them the paper's rule had to raise gamma, its divisor, to a minimum.
    """

    mean: float
    std: float
    exact: NotRequired[float]
    gamma_guarded: NotRequired[int]


class RankTableCell(TypedDict):
    """One cell of the paper's Table 1: the estimated rank of cubes of this side and true rank.

    Attributes:
        paper: As the paper prints it.
        ours: From the paper's method, as run here.
        estimate_rank: From this package's function of that name.
    """

    side: int
    true_rank: int
    paper: RankStatistics
    ours: RankStatistics
    estimate_rank: RankStatistics


class RankTable(TypedDict):
    """The paper's Section 6.2 and Table 1. ``trials`` is the number of tensors in each cell."""

    trials: int
    cells: list[RankTableCell]


class ConvergenceRun(TypedDict):
    """The paper's Section 6.3: how one method converges on one tensor.

    Attributes:
        residual, objective: The squared error and the objective, after each iteration.
        largest_rise: The most that the objective rose in one iteration, or 0.
    """

    rank: int
    penalty: float
    residual: list[float]
    objective: list[float]
    largest_rise: float


class PaperFit(TypedDict):
    """The rank that the paper reports for a video, and the elements, (H + W + T) x rank, that it takes."""

    rank: int
    elements: int


class VideoRun(TypedDict):
    """The paper's video experiment on one clip.

    Attributes:
        label: The clip's name for display.
        status: "sequence" if the clip is one of the paper's, "fragment" if it is but has too few frames in a
            row, and "stand-in" for any other clip.
        paper: The paper's figures, only for a "sequence".
    """

    label: str
    status: str
    paper: PaperFit | None
    ours: CompareResult


class ReproduceResult(TypedDict):
    """The result of reproduce. It has a key for each experiment that was run.

    Attributes:
        convergence: The runs "lrat" and "modals".
        video: A run for each clip that was found or given, under "fountain", "lobby" or "stand-in".
        report: The path of the HTML page.
    """

    seed: int
    notes: list[str]
    rank_path: NotRequired[RankPath]
    rank_table: NotRequired[RankTable]
    convergence: NotRequired[dict[str, ConvergenceRun]]
    video: NotRequired[dict[str, VideoRun]]
    report: NotRequired[str]
