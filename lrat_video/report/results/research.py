"""The results of compare and reproduce. docs/commands.md and docs/paper.md explain the keys."""

from typing import NotRequired, TypedDict


class StoredFitMetrics(TypedDict):
    bytes: int
    decoded_psnr: float
    decoded_ssim: float


class FitMetrics(TypedDict):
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
    """With the estimates of the paper's rule, where it chose the penalty."""

    sigma: float
    gamma: float


class CompareResult(TypedDict):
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
    true_rank: int
    max_rank: int
    penalties: list[float]
    ranks: list[int]


class RankStatistics(TypedDict):
    mean: float
    std: float
    exact: NotRequired[float]
    gamma_guarded: NotRequired[int]


class RankTableCell(TypedDict):
    side: int
    true_rank: int
    paper: RankStatistics
    ours: RankStatistics
    estimate_rank: RankStatistics


class RankTable(TypedDict):
    trials: int
    cells: list[RankTableCell]


class ConvergenceRun(TypedDict):
    rank: int
    penalty: float
    residual: list[float]
    objective: list[float]
    largest_rise: float


class PaperFit(TypedDict):
    rank: int
    elements: int


class VideoRun(TypedDict):
    label: str
    status: str
    paper: PaperFit | None
    ours: CompareResult


class ReproduceResult(TypedDict):
    seed: int
    notes: list[str]
    rank_path: NotRequired[RankPath]
    rank_table: NotRequired[RankTable]
    convergence: NotRequired[dict[str, ConvergenceRun]]
    video: NotRequired[dict[str, VideoRun]]
    report: NotRequired[str]
