"""The result of archive. docs/archives.md explains the keys."""

from typing import Literal, TypedDict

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
