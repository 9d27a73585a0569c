"""The results of compress, decompress, export, info, archive and shrink, which ``--json`` prints.

``jobs/`` and ``archive/`` build them. ``file_tables.py``, ``archive_summary.py`` and ``shrink_summary.py``
show most as text. The keys are public; see also docs/commands.md, docs/archives.md and docs/shrink.md.

An *original* is an input file from which a .lrat file is made, or for shrink, a smaller video. The key
``kept`` lists the originals that are SAFE TO DELETE, because the archive holds their footage. An original
that must stay is not in it.

A cell is a 16x16 square of the picture. PSNR is in dB, and is given as 100 where it is higher or infinite.
Dates are in ISO 8601. ``seconds`` is the time that the work took.
"""

from typing import Literal, NotRequired, Required, TypedDict, final

from .upkeep import ProblemRow


class LayerFacts(TypedDict):
    """The size of one layer of a file. ``FileFacts.layers`` lists the layers.

    Attributes:
        area: For "low_rank", "motion" and "camera", the share of all pixels that it codes, from 0 to 1.
        background_bytes: The part of "low_rank" that is background pictures.
        mend_bytes: The part of "corrections" that is residual blocks.
        activity_bytes: The part of "container" that is the activity index, which search reads.
    """

    bytes: int
    area: NotRequired[float]
    background_bytes: NotRequired[int]
    mend_bytes: NotRequired[int]
    activity_bytes: NotRequired[int]


class WorstCellPosition(TypedDict):
    """Where a file's worst cell is: its frame, and the pixel at its top left."""

    frame: int
    x: int
    y: int


class TrackFacts(TypedDict):
    """A track beside the video. ``kind`` is "sound" or "subtitles"."""

    kind: str
    codec: str


class SegmentFacts(TypedDict):
    """One of the originals from which a file was made, and which of the file's frames came from it.

    Attributes:
        recorded: The date of its start, if that is known.
        pictures: If it was a folder of images, the same facts for each of those.
    """

    name: str
    recorded: str | None
    first_frame: int
    frames: int
    pictures: NotRequired[list["SegmentFacts"]]


class FileFacts(TypedDict):
    """What is known of a .lrat file without decoding it. The qualities are those that its encoder measured.

    Attributes:
        duration: In seconds.
        pixel_aspect: A pixel's width and height, as a ratio of whole numbers.
        value_range: If the source was not 8-bit, its values that became 0 and 255. Deep YUV video is just
            rounded, and has None.
        colour: "matrix", "primaries" and "transfer", as code points of ITU-T H.273, and "limited", which says
            whether luma runs from 16 to 235.
        scene: "full" or "coarse", as ``--scene`` was when the file was made. A coarse scene, which is the
            default of archive, leaves out noise and fine motion.
        ignored: The regions that ``--ignore`` kept only to the floor, as X, Y, W, H in the stored picture.
        chunks: The number of runs of frames that are coded together.
        bytes, input_bytes: The sizes of the file and of its whole input.
        raw_bytes: The size of its frames as 8-bit grey or RGB.
        psnr: Over all luma samples. Frames that are the camera's own packets count as having no error.
        max_error: The largest error of any luma sample. In a coarse scene, this, ``psnr`` and the worst
            frame are measured on a few evenly spaced frames of each chunk.
        object_psnr: Over the samples that the encoder found moving, or None if it found none. It does not
            look for any in frames that are the camera's own packets.
        worst_cell_psnr, worst_cell: The PSNR and place of the worst cell of any frame, in luma or chroma. In
            a coarse scene it is measured on the means of 4x4 pixels. Both are None in format version 1.
        layers: "low_rank" (the scene), "motion" (the objects, as H.264), "corrections", "camera" (the
            camera's own packets), "sound", "subtitles", and "container" (all the rest).
        recorded, recorded_from: The date of the first frame, and where that date was found.
        camera: The camera's name as the file stores it, or else as its path suggests. For compress,
            that is the input's path.
        zone: The camera's time zone, or None if the file stores no zone or no date.
        notes: The warnings that were given when the file was made.
    """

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
    ignored: list[list[int]]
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
    """The result of compress for one clip.

    Attributes:
        whole_input: Whether all of the input was compressed, and not just a region or a range of frames.
        resumed_frames: The frames that were taken over from an unfinished run.
        report: With --report, the path of the page.
        status: Only for one of many clips. It is "skipped" if an earlier run had made the file.
    """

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
    """One of many clips that could not be compressed, and why."""

    input: str
    output: str
    status: Literal["failed"]
    error: str


@final
class TooRecentResult(TypedDict):
    """The result of compress for one clip that --older-than left alone."""

    input: str
    too_recent: list[str]


@final
class CompressTreeResult(TypedDict):
    """The result of compress for many clips, with totals over those that did not fail.

    Attributes:
        done, skipped, failed: How many of ``files`` have each status.
        passed_over: The files that were found but not taken for clips.
        too_recent: The clips that --older-than left alone.
        tables: The paths of the CSV and JSON files that hold this result.
    """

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
    """The result of decompress for one output.

    Attributes:
        file: For one of many outputs, the .lrat file that it came from.
        lost_frames: The first and last frame of each damaged run that was left out. With --split, they count
            from the original's first frame.
        end_lost: Whether the file's end is lost, so that there may have been more frames.
        copied: Whether the camera's own packets were copied, and not encoded again.
        extras: The path of the ZIP file with what else the originals held, if one was written.
    """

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
    """One of many outputs that could not be written, and why."""

    file: str
    output: str
    error: str


@final
class DecompressTreeResult(TypedDict):
    """The result of decompress for a tree or with --split. ``failed`` counts the failures in ``files``."""

    files: list[DecompressResult | DecompressFailure]
    output: str
    failed: int
    frames: int
    bytes: int


class ExportResult(TypedDict):
    """The result of export: the paths of the pictures that it wrote."""

    files: list[str]


@final
class InfoResult(FileFacts, total=False):
    """The result of info for one file. --against implies --verify.

    Attributes:
        damaged_frames: With --verify, the first and last frame of each damaged run.
        end_lost: With --verify, whether the file's end is lost, so that there may have been more frames.
        faults: With --verify, what is wrong with the file.
        failed: With --verify, whether it is damaged or has any ``differences``.
        kept: With --against, the paths of its originals that are safe to delete.
        differences: With --against, a sentence for each original that was found but must stay, and for each
            other file that stands in an original's place. A damaged file is not compared, and has just one.
        absent: With --against, the stored names of the originals that were not found. They are no failure.
    """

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
    """A file of a tree that info could not read, and why. ``failed`` is always true."""

    file: str
    error: str
    failed: bool


@final
class InfoTreeResult(TypedDict):
    """The result of info for a tree, with totals over the files that could be read.

    Attributes:
        failed: How many files are unreadable or damaged, or have any ``differences``.
        kept: With --against, the paths of all originals that are safe to delete.
    """

    files: list[InfoResult | InfoFailure]
    bytes: int
    input_bytes: int
    frames: int
    duration: float
    failed: int
    kept: NotRequired[list[str]]


# "done" is stored by this run, and "planned" is what a dry run would store. "skipped" was stored already, was
# pruned, or is a copy of a file that is "done" or "planned". "empty" has no bytes, or only zeros. "failed"
# could not be read, or not be stored in full. Only a row's ``reason`` says whether it is safe to delete.
RecordingRowStatus = Literal["done", "skipped", "planned", "too_recent", "empty", "failed"]


class RecordingRow(TypedDict):
    """What an archive run did with one of the recorder's files.

    Attributes:
        start, start_from: The date of its start, and where that date was found.
        output: The .lrat file that holds it, or that a dry run would write for it.
        reason: Why it must stay, or None if it is safe to delete. In a dry run, every row has a reason.
    """

    input: str
    input_bytes: int
    camera: str
    start: str | None
    start_from: str | None
    status: RecordingRowStatus
    output: str | None
    reason: str | None


class ArchiveResult(TypedDict):
    """The result of archive.

    Attributes:
        kept, kept_bytes: The paths of the originals that are safe to delete, and their total size.
        deleted: Those of them that --delete has deleted.
        done, skipped, failed: How many of ``recordings`` have each status.
        files: The .lrat files that were written or planned.
        larger: Those that were written larger than their originals, unless all their frames are the camera's
            own packets.
        scene: This run's --scene, or "coarse" if any original that is safe to delete is stored so.
        input_bytes: The size of the originals that this run stored, or would store.
        bytes: The size of the .lrat files that it wrote.
        passed_over: The files that are not recordings, such as thumbnails.
        damaged: A sentence for each .lrat file that is known to be damaged.
        problems: All that needs the user's attention, with a line for each kind.
        notes: A sentence for each doubt about cameras or times, and for what is passed over as a link out of
            the tree or as sound without video.
        list: With --list, the file to which the paths that are safe to delete were written.
    """

    recordings: list[RecordingRow]
    kept: list[str]
    kept_bytes: int
    deleted: list[str]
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
    problems: list[ProblemRow]
    notes: list[str]
    list: str | None
    dry_run: bool
    seconds: float


# "shrunk" was written and read back by this run, and "estimated" is what a dry run expects. "skipped" and
# "failed" leave the original as it is, and have a reason.
ShrinkStatus = Literal["shrunk", "estimated", "skipped", "failed"]


class ShrinkRow(TypedDict):
    """What ``shrink`` did with one video.

    Attributes:
        output: The path of the smaller video, which with --in-place is ``input``. None unless it is "shrunk".
        bytes: The size of the smaller video. If there is none, the estimate or else ``input_bytes``.
        object_psnr: The quality of what was found moving. None if nothing was, or if it is not "shrunk".
        worst_cell_psnr: The quality of the 4x4 means of the worst cell in any frame, or None if not "shrunk".
    """

    input: str
    output: str | None
    input_bytes: int
    bytes: int
    status: ShrinkStatus
    reason: str | None
    object_psnr: float | None
    worst_cell_psnr: float | None


class ShrinkResult(TypedDict):
    """The result of shrink. The two sizes are the sums over ``files``, and ``failed`` counts its failures."""

    files: list[ShrinkRow]
    input_bytes: int
    bytes: int
    failed: int
    in_place: bool
    dry_run: bool
    seconds: float
