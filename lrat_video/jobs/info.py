"""What is known of a .lrat file without decoding it.

What a .lrat file holds, and whether it is whole.
"""

from contextlib import suppress
from pathlib import Path

from ..base.clip import Region, SideTrack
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
from ..codec.format.limits import CELL
from ..recorders.path_parser import camera_from_path
from ..report.metrics import psnr
from ..report.results.files import FileFacts, InfoResult, LayerFacts, SegmentFacts, WorstCellPosition


def file_facts(container: Container, tree: Path | None = None) -> FileFacts:
    """The qualities are those that the encoder measured on the frames that it decoded.

    ``tree`` is the folder in which the file was found, if any.
    """
    (clip, origin, version), (frames, end, quality, shares) = container.header[:3], container.totals
    area, columns = clip.width * clip.height, cell_grid_shape(clip.width, clip.height)[1]
    moving = shares.motion_samples / max(area * frames, 1)
    exact = shares.camera_frames / max(frames, 1)
    backgrounds = sum(place.size for place in container.backgrounds)
    layers: dict[str, LayerFacts] = {
        "low_rank": {
            "bytes": shares.low_rank_bytes + backgrounds,
            "area": max(1 - moving - exact, 0.0),
            "background_bytes": backgrounds,
        },
        "motion": {"bytes": shares.motion_bytes, "area": moving},
        "corrections": {
            "bytes": shares.correction_bytes + shares.residual_bytes,
            "mend_bytes": shares.residual_bytes,
        },
    }
    layers["camera"] = {"bytes": shares.camera_bytes, "area": exact}
    layers |= {"sound": {"bytes": shares.sound_bytes}, "subtitles": {"bytes": shares.subtitle_bytes}}
    rest, recorded = (
        container.size - sum(layer["bytes"] for layer in layers.values()),
        container.header.metadata.recorded,
    )
    about = container.header.metadata
    title, tracks, activity, origins = "", list[SideTrack](), b"", Origins([], [])
    with suppress(DamagedFileError):  # They are not needed for the rest, and --verify names the damage.
        title, tracks = unpack_tags(container.header.metadata.tags)
        activity, origins = container.read_payload(ACTIVITY_TAG) or b"", container.origins
    layers["container"] = {"bytes": rest, "activity_bytes": len(activity)}
    cell: WorstCellPosition = {
        "frame": quality.worst_cell_frame,
        "x": CELL * (quality.worst_cell_index % columns),
        "y": CELL * (quality.worst_cell_index // columns),
    }
    return {
        "format_version": version,
        "frames": container.frame_count,
        "width": clip.width,
        "height": clip.height,
        "gray": clip.gray,
        "duration": float(end * clip.tick),
        "pixel_aspect": list(clip.aspect.as_integer_ratio()),
        "value_range": list(clip.value_range) if clip.value_range else None,
        "colour": clip.colour._asdict(),
        "scene": "coarse" if container.header.metadata.is_coarse else "full",
        "chunks": len(container.entries),
        "bytes": container.size,
        "input_bytes": origin.input_bytes,
        "raw_bytes": container.frame_count * clip.frame_bytes,
        "psnr": psnr(quality.squared_error, area * frames),
        "worst_frame": quality.worst_frame,
        "worst_frame_psnr": psnr(quality.worst_squared_error, area),
        "max_error": quality.max_error,
        "object_psnr": psnr(quality.object_squared_error, quality.object_samples)
        if quality.object_samples
        else None,
        "worst_cell_psnr": psnr(quality.worst_cell_error, CELL_ERROR_UNIT) if version > 1 else None,
        "worst_cell": cell if version > 1 else None,
        "layers": layers,
        "recorded": format_iso_time(recorded.seconds, about.display_zone) if recorded else None,
        "recorded_from": recorded.source if recorded else None,
        "camera": about.camera or camera_from_path(container.path, tree or container.path),
        "zone": about.zone.label_at(recorded.seconds) if about.zone and recorded else None,
        "title": title or None,
        "tracks": [{"kind": "sound" if one.is_sound else "subtitles", "codec": one.codec} for one in tracks],
        "segments": [_segment_facts(one, about.display_zone) for one in origins.segments],
        "notes": origins.notes,
    }


def _segment_facts(one: Segment, zone: TimeZone) -> SegmentFacts:
    facts: SegmentFacts = {
        "name": one.name,
        "recorded": format_iso_time(one.recorded.seconds, zone) if one.recorded else None,
        "first_frame": one.first_frame,
        "frames": one.frames,
    }
    return (
        {**facts, "pictures": [_segment_facts(own, zone) for own in one.pictures]} if one.pictures else facts
    )


def file_info(
    path: Path, verify: bool, tree: Path | None = None, progress: Progress = no_progress
) -> InfoResult:
    container = Container(path, salvage=verify)
    result: InfoResult = {"file": str(path), **file_facts(container, tree)}
    if not verify:
        return result
    from ..codec.decode.player import Player

    with Workers() as workers:
        player = Player(container, workers, salvage=True)
        for _ in player.decode_chunks(
            range(container.frame_count), Region(0, 0, result["width"], result["height"])
        ):
            progress(f"Verifying {path.name}", player.played[-1].span.stop, container.frame_count)
    damaged = [[gap.start, gap.stop - 1] for gap in container.missing_frames(player.played)]
    return {
        **result,
        "damaged_frames": damaged,
        "end_lost": container.declared_frames is None,
        "faults": container.faults,
        "failed": bool(damaged or container.faults),
    }
