"""The results of compress, decompress, export and info. docs/commands.md explains the keys.

The result of archive. docs/archives.md explains the keys.
"""

from typing import Literal, NotRequired, Required, TypedDict, final


class LayerFacts(TypedDict):
    bytes: int
    area: NotRequired[float]
    background_bytes: NotRequired[int]
    mend_bytes: NotRequired[int]
    activity_bytes: NotRequired[int]


class WorstCellPosition(TypedDict):
    frame: int
    x: int
    y: int


class TrackFacts(TypedDict):
    kind: str
    codec: str


class SegmentFacts(TypedDict):
    name: str
    recorded: str | None
    first_frame: int
    frames: int
    pictures: NotRequired[list["SegmentFacts"]]


class FileFacts(TypedDict):
    format_version: int
    frames: int
    width: int
    height: int
    gray: bool
    duration: float
    pixel_aspect: list[int]
    value_range: list[float] | None
    colour: dict[str, int]
    scene: str
    chunks: int
    bytes: int
    input_bytes: int
    raw_bytes: int
    psnr: float
    worst_frame: int
    worst_frame_psnr: float
    max_error: int
    object_psnr: float | None
    worst_cell_psnr: float | None
    worst_cell: WorstCellPosition | None
    layers: dict[str, LayerFacts]
    recorded: str | None
    recorded_from: str | None
    camera: str
    zone: str | None
    title: str | None
    tracks: list[TrackFacts]
    segments: list[SegmentFacts]
    notes: list[str]


@final
class CompressResult(FileFacts):
    """``status`` is that of one among many clips."""

    input: str
    output: str
    whole_input: bool
    larger_than_input: bool
    seconds: float
    resumed_frames: NotRequired[int]
    report: NotRequired[str]
    status: NotRequired[Literal["done", "skipped"]]


@final
class CompressFailure(TypedDict):
    input: str
    output: str
    status: Literal["failed"]
    error: str


@final
class TooRecentResult(TypedDict):
    input: str
    too_recent: list[str]


@final
class CompressTreeResult(TypedDict):
    files: list[CompressResult | CompressFailure]
    done: int
    skipped: int
    failed: int
    bytes: int
    input_bytes: int
    raw_bytes: int
    frames: int
    passed_over: list[str]
    too_recent: list[str]
    tables: list[str]
    seconds: float


@final
class DecompressResult(TypedDict):
    file: NotRequired[str]
    output: str
    frames: int
    width: int
    height: int
    bytes: int
    lost_frames: list[list[int]]
    end_lost: bool
    copied: bool
    extras: str | None
    seconds: float


@final
class DecompressFailure(TypedDict):
    file: str
    output: str
    error: str


@final
class DecompressTreeResult(TypedDict):
    files: list[DecompressResult | DecompressFailure]
    output: str
    failed: int
    frames: int
    bytes: int


class ExportResult(TypedDict):
    files: list[str]


@final
class InfoResult(FileFacts, total=False):
    """Beside ``file``, what --verify adds, and then what --against adds."""

    file: Required[str]
    damaged_frames: list[list[int]]
    end_lost: bool
    faults: list[str]
    failed: bool
    kept: list[str]
    differences: list[str]
    absent: list[str]


@final
class InfoFailure(TypedDict):
    file: str
    error: str
    failed: bool


@final
class InfoTreeResult(TypedDict):
    files: list[InfoResult | InfoFailure]
    bytes: int
    input_bytes: int
    frames: int
    duration: float
    failed: int
    kept: NotRequired[list[str]]


RecordingRowStatus = Literal["done", "skipped", "planned", "too_recent", "empty", "failed"]


class RecordingRow(TypedDict):
    input: str
    input_bytes: int
    camera: str
    start: str | None
    start_from: str | None
    status: RecordingRowStatus
    output: str | None
    reason: str | None


class ArchiveResult(TypedDict):
    recordings: list[RecordingRow]
    kept: list[str]
    kept_bytes: int
    done: int
    skipped: int
    failed: int
    files: list[str]
    larger: list[str]
    scene: str
    input_bytes: int
    bytes: int
    passed_over: list[str]
    damaged: list[str]
    notes: list[str]
    list: str | None
    dry_run: bool
    seconds: float
