"""``compress --report``: decode the file just written, and show it beside its input."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..clip import Frame, Region
from ..codec.container.reader import Container
from ..codec.decode.maps import tile_maps
from ..codec.decode.player import play
from ..codec.format.colour import to_pixels
from ..files import staged
from ..media import pictures
from ..media.source import Source
from ..planes import luma
from ..progress import Progress
from ..report import metrics
from ..report.tables import Result

FILES = ["comparison.mp4", "report.json", "report.html"]
_VIDEO_FRAMES, _PANEL = 250, 480


@contextmanager
def reporting(
    folder: Path | None, force: bool, inputs: list[Path]
) -> Iterator[Callable[[Result, Source, Path, Progress], None]]:
    """Claim the folder before the long work, and yield the function that fills it."""
    if folder is None:
        yield lambda *arguments: None
        return
    with staged(folder, FILES, force, inputs) as stage:

        def write(result: Result, source: Source, path: Path, progress: Progress) -> None:
            result["report"] = str(folder / FILES[-1])
            _write(stage, result, source, Container(path), progress)

        yield write


def _write(folder: Path, result: Result, source: Source, container: Container, progress: Progress) -> None:
    from ..media.writer import write_video
    from ..report.compression import write_compression

    clip, count, worst = source.format, result["frames"], result["worst_frame"]
    pairs = zip(
        source,
        play(container, range(count), Region(0, 0, clip.width, clip.height), as_planes=True),
        strict=True,
    )
    shown = range(count)[max(0, min(worst - _VIDEO_FRAMES // 2, count - _VIDEO_FRAMES)) :][:_VIDEO_FRAMES]
    qualities, stills = [], []

    def panels() -> Iterator[Frame]:
        origin = 0
        for number, (original, decoded) in enumerate(pairs):
            error = metrics.frame_errors(
                *(luma(one.planes, clip.colour)[None] for one in (original, decoded))
            ).sum()
            original, decoded = (
                one.showing(to_pixels(one.planes, clip.colour)) for one in (original, decoded)
            )
            qualities.append(metrics.psnr(error, clip.width * clip.height))
            progress("Writing the report", number, count)
            if number == worst:
                scale = pictures.scale_to_see(clip.width, clip.height, _PANEL)
                stills.append(pictures.png_bytes(pictures.against(original.pixels, decoded.pixels, scale)))
            if number in shown:
                origin = decoded.time if number == shown.start else origin
                sides = (pictures.fitted(frame.pixels, _PANEL) for frame in (original, decoded))
                yield Frame(
                    [pictures.against(next(sides), next(sides))], decoded.time - origin, decoded.duration
                )

    write_video(folder / FILES[0], panels(), clip, crf=20)
    write_compression(folder, result, shown, qualities, stills[0], *tile_maps(container))
