"""What is known of a .lrat file without decoding it."""

from ..codec.container.reader import Container
from ..report.metrics import psnr
from ..report.tables import Result


def file_facts(container: Container) -> Result:
    """The qualities are those that the encoder measured on the frames that it decoded."""
    (clip, origin, version), totals = container.header, container.totals
    area = clip.width * clip.height
    moving = totals.motion_samples / max(area * totals.frames, 1)
    coded = totals.low_rank_bytes + totals.motion_bytes + totals.correction_bytes
    return {
        "format_version": version,
        "frames": container.length,
        "width": clip.width,
        "height": clip.height,
        "gray": clip.gray,
        "duration": float(totals.end * clip.tick),
        "pixel_aspect": list(clip.aspect.as_integer_ratio()),
        "value_range": clip.value_range and list(clip.value_range),
        "chunks": len(container.entries),
        "bytes": container.size,
        "input_bytes": origin.input_bytes,
        "raw_bytes": container.length * clip.frame_bytes,
        "psnr": psnr(totals.squared_error, area * totals.frames),
        "worst_frame": totals.worst_frame,
        "worst_frame_psnr": psnr(totals.worst_squared_error, area),
        "max_error": totals.max_error,
        "layers": {
            "low_rank": {"bytes": totals.low_rank_bytes, "area": 1 - moving},
            "motion": {"bytes": totals.motion_bytes, "area": moving},
            "corrections": {"bytes": totals.correction_bytes},
            "container": {"bytes": container.size - coded},
        },
    }
