"""The ``info`` command for one .lrat file: what it holds, and with ``--verify`` whether it is intact.

``file_facts`` decodes nothing. It also makes up most of the result of ``compress``. ``archive/info.py`` calls
``file_info`` for each file, and adds the totals of a tree and the results of ``--against``. docs/commands.md
explains the keys of the results.

A file's bytes are reported by *layer*: the low-rank scene, the moving objects in H.264, the corrections to
both, the camera's own packets, sound, subtitles, and the container for all the rest.

A *segment* is the file's record of one of the inputs that went into it, and of the frames that it gave.
"""

from contextlib import suppress
from pathlib import Path

from ..base.clip import CELL, Region, SideTrack
from ..base.errors import DamagedFileError
from ..base.progress import Progress, no_progress
from ..base.times import TimeZone, format_iso_time
from ..base.workers import Workers
from ..codec.container.chunk import CELL_ERROR_UNIT
from ..codec.container.origins import Origins, Segment
from ..codec.container.reader import Container
from ..codec.container.sections import ACTIVITY_TAG
from ..codec.container.tracks import unpack_tags
from ..codec.format.grids import cell_grid_shape
from ..recorders.path_parser import camera_from_path
from ..report.metrics import psnr
from ..report.results.files import FileFacts, InfoResult, LayerFacts, SegmentFacts, WorstCellPosition


def file_info(
    path: Path, verify: bool, tree: Path | None = None, progress: Progress = no_progress
) -> InfoResult:
    """Describe a .lrat file. With ``verify``, also decode every chunk, and name the frames that are damaged.

    Damage then sets ``failed`` in the result. ``tree`` is the folder in which the file was found, if any.
    """
    container = Container(path, salvage=verify)
    result: InfoResult = {"file": str(path), **file_facts(container, tree)}
    if not verify:
        return result

    from ..codec.decode.player import Player

    with Workers() as workers:
        player = Player(container, workers, salvage=True)
        full_frame = Region(0, 0, result["width"], result["height"])
        for _ in player.decode_chunks(range(container.frame_count), full_frame):
            progress(f"Verifying {path.name}", player.played[-1].span.stop, container.frame_count)

    damaged = [[gap.start, gap.stop - 1] for gap in container.missing_frames(player.played)]
    return {
        **result,
        "damaged_frames": damaged,
        "end_lost": container.declared_frames is None,
        "faults": container.faults,
        "failed": bool(damaged or container.faults),
    }


def file_facts(container: Container, tree: Path | None = None) -> FileFacts:
    """Return what is known of a .lrat file without decoding it.

    The qualities are those that the encoder measured and stored. Frames that are the camera's own packets
    count as exact. The worst cell may be of chroma, and in a coarse scene it is measured on 4x4 means.

    ``tree`` is the folder in which the file was found, if any. If the file stores no camera, the camera's
    name is taken from the file's path.
    """
    header = container.header
    clip = header.clip
    metadata = header.metadata
    recorded = metadata.recorded
    totals = container.totals
    quality = totals.quality
    frame_samples = clip.width * clip.height

    layers = _content_layers(container)
    container_bytes = container.size - sum(layer["bytes"] for layer in layers.values())

    title = ""
    tracks: list[SideTrack] = []
    activity_index = b""
    origins = Origins([], [])
    with suppress(DamagedFileError):  # The other facts do not need these, and --verify names the damage.
        title, tracks = unpack_tags(metadata.tags)
        activity_index, origins = _read_index_and_origins(container)
    layers["container"] = {"bytes": container_bytes, "activity_bytes": len(activity_index)}

    # Version 1 of the format records no worst cell. Later ones store its mean squared error times
    # CELL_ERROR_UNIT, so ``psnr`` is given that unit in place of a number of samples.
    has_worst_cell = header.version > 1
    object_psnr = None
    if quality.object_samples:
        object_psnr = psnr(quality.object_squared_error, quality.object_samples)

    return {
        "format_version": header.version,
        "frames": container.frame_count,
        "width": clip.width,
        "height": clip.height,
        "gray": clip.gray,
        "duration": float(totals.end_time * clip.tick),
        "pixel_aspect": list(clip.aspect.as_integer_ratio()),
        "value_range": list(clip.value_range) if clip.value_range else None,
        "colour": clip.colour._asdict(),
        "scene": "coarse" if metadata.is_coarse else "full",
        "ignored": [list(region) for region in metadata.ignored],
        "chunks": len(container.entries),
        "bytes": container.size,
        "input_bytes": header.input_info.input_bytes,
        "raw_bytes": container.frame_count * clip.frame_bytes,
        "psnr": psnr(quality.squared_error, frame_samples * totals.frames),
        "worst_frame": quality.worst_frame,
        "worst_frame_psnr": psnr(quality.worst_squared_error, frame_samples),
        "max_error": quality.max_error,
        "object_psnr": object_psnr,
        "worst_cell_psnr": psnr(quality.worst_cell_error, CELL_ERROR_UNIT) if has_worst_cell else None,
        "worst_cell": _worst_cell_position(container) if has_worst_cell else None,
        "layers": layers,
        "recorded": format_iso_time(recorded.seconds, metadata.display_zone) if recorded else None,
        "recorded_from": recorded.source if recorded else None,
        "camera": metadata.camera or camera_from_path(container.path, tree or container.path),
        "zone": metadata.zone.label_at(recorded.seconds) if metadata.zone and recorded else None,
        "title": title or None,
        "tracks": [
            {"kind": "sound" if track.is_sound else "subtitles", "codec": track.codec} for track in tracks
        ],
        "segments": [_segment_facts(segment, metadata.display_zone) for segment in origins.segments],
        "notes": origins.notes,
    }


def _content_layers(container: Container) -> dict[str, LayerFacts]:
    """Return the bytes of each layer but the container.

    An ``area`` is a share of all luma samples. ``mend_bytes`` is the public name for the residual blocks,
    which are a part of the corrections.
    """
    clip = container.header.clip
    frame_count = container.totals.frames
    sizes = container.totals.layer_sizes
    motion_share = sizes.motion_samples / max(clip.width * clip.height * frame_count, 1)
    camera_share = sizes.camera_frames / max(frame_count, 1)
    background_bytes = sum(background.size for background in container.backgrounds)
    return {
        "low_rank": {
            "bytes": sizes.low_rank_bytes + background_bytes,
            "area": max(1 - motion_share - camera_share, 0.0),
            "background_bytes": background_bytes,
        },
        "motion": {"bytes": sizes.motion_bytes, "area": motion_share},
        "corrections": {
            "bytes": sizes.correction_bytes + sizes.residual_bytes,
            "mend_bytes": sizes.residual_bytes,
        },
        "camera": {"bytes": sizes.camera_bytes, "area": camera_share},
        "sound": {"bytes": sizes.sound_bytes},
        "subtitles": {"bytes": sizes.subtitle_bytes},
    }


def _read_index_and_origins(container: Container) -> tuple[bytes, Origins]:
    """Return the packed search index and the record of the originals. It raises if either is damaged."""
    return container.read_payload(ACTIVITY_TAG) or b"", container.origins


def _worst_cell_position(container: Container) -> WorstCellPosition:
    """Return the frame of the 16x16 cell with the largest error, and its top left corner in pixels."""
    clip = container.header.clip
    quality = container.totals.quality
    _, columns = cell_grid_shape(clip.width, clip.height)
    row, column = divmod(quality.worst_cell_index, columns)
    return {"frame": quality.worst_cell_frame, "x": CELL * column, "y": CELL * row}


def _segment_facts(segment: Segment, zone: TimeZone) -> SegmentFacts:
    """Describe one of the inputs that the file was made from. A folder of images also lists its pictures."""
    facts: SegmentFacts = {
        "name": segment.name,
        "recorded": format_iso_time(segment.recorded.seconds, zone) if segment.recorded else None,
        "first_frame": segment.first_frame,
        "frames": segment.frames,
    }
    if segment.pictures:
        facts["pictures"] = [_segment_facts(picture, zone) for picture in segment.pictures]
    return facts
