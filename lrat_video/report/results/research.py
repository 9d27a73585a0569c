"""The results of compare and reproduce. docs/commands.md and docs/paper.md explain the keys."""

from typing import NotRequired, TypedDict


class StoredFit(TypedDict):
    bytes: int
    decoded_psnr: float
    decoded_ssim: float


class MeasuredFit(TypedDict):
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


class Method(MeasuredFit, StoredFit, total=False):
    """With the estimates of the paper's rule, where it chose the penalty."""

    sigma: float
    gamma: float


class Comparison(TypedDict):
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
    lrat: Method
    modals: Method


class RankPath(TypedDict):
    true_rank: int
    max_rank: int
    penalties: list[float]
    ranks: list[int]


class Ranks(TypedDict):
    mean: float
    std: float
    exact: NotRequired[float]
    gamma_guarded: NotRequired[int]


class TableCell(TypedDict):
    side: int
    true_rank: int
    paper: Ranks
    ours: Ranks
    estimate_rank: Ranks


class RankTable(TypedDict):
    trials: int
    cells: list[TableCell]


class Run(TypedDict):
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
    ours: Comparison


class Reproduction(TypedDict):
    seed: int
    notes: list[str]
    rank_path: NotRequired[RankPath]
    rank_table: NotRequired[RankTable]
    convergence: NotRequired[dict[str, Run]]
    video: NotRequired[dict[str, VideoRun]]
    report: NotRequired[str]
