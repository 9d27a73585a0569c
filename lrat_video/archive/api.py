"""The public function ``lrat_video.archive``, which the command ``lrat-video archive`` calls too.

It empties an old list of files to delete, checks the arguments, and hands over to ``run.py``. It also chooses
between a *coarse* scene, the default, which stores objects in detail but no noise, and a *full* one, and it
sets the quality that a stored recording needs for its original to be listed as safe to delete.
``import lrat_video`` loads this module, so whatever is slow to import is imported inside the functions.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction
from numbers import Real
from typing import TYPE_CHECKING

from ..base.errors import InputError
from ..base.files import as_path
from ..base.losses import LossKind, parse_loss_kinds
from ..base.progress import Progress, no_progress
from ..report.results.files import ArchiveResult
from .list_file import empty_old_list

if TYPE_CHECKING:
    from ..jobs.ignored_regions import IgnoreArgument


def archive(
    recordings: str | os.PathLike[str],
    archive: str | os.PathLike[str],
    *,
    older_than: float | str = "10m",
    join: float | str = "1h",
    names: str | None = None,
    zone: str | None = None,
    scene: str | None = None,
    exact_events: bool = False,
    ignore: "IgnoreArgument" = (),
    drop: str | Iterable[str] = (),
    list: str | os.PathLike[str] | None = None,
    delete: bool = False,
    existing: bool = False,
    dry_run: bool = False,
    follow_links: bool = False,
    psnr: float | None = None,
    size: int | None = None,
    floor: float | str | None = None,
    max_error: int | None = None,
    gray: bool = False,
    effort: str = "normal",
    motion: str = "auto",
    fps: Fraction | float | None = None,
    audio: bool = True,
    value_range: tuple[float, float] | None = None,
    chunk_frames: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = no_progress,
) -> ArchiveResult:
    """Store a recorder's new files, and read them back. Returns what ``lrat-video archive --json`` prints.

    The result's ``kept`` lists the *originals*, the recorder's files, that are safe to delete, because the
    archive keeps their footage. Only ``delete`` deletes them. A recording that fails raises nothing: it has
    its row in ``recordings``, and counts in ``failed``.

    Args:
        recordings: The folder that the recorder writes to.
        archive: The folder for the .lrat files.
        older_than: Leave alone the files that are younger. Seconds, or text such as "7d"; 0 takes them all.
        join: How long a stretch of one camera's recordings may share a .lrat file. 0 gives each its own.
        names: How the paths give the camera and the time, such as ``"{camera}/%Y-%m-%d/%H-%M-%S"``.
        zone: The cameras' zone, such as ``"Europe/Berlin"`` or ``"+01:00"``.
        scene: By default ``"coarse"``, unless another argument asks for what only ``"full"`` gives.
        ignore: Regions that are kept only to the floor: ``{"gate": [(0, 0, 1280, 200)]}``, or texts such as
            ``"gate:0,0,1280,200"``. A plain list of regions is for every camera.
        drop: The kinds of loss despite which an original is listed as safe to delete, such as ``"sound"``.
        list: A file to write the paths that are safe to delete to, each ended by a NUL.
        delete: Delete each original that is safe to delete, and the folders that this empties.
        existing: Refuse to start a new archive, as where its disk is not mounted.
        dry_run: Only plan. Nothing is stored, listed or deleted, and an old ``list`` stays as it is.
        follow_links: Also take the files behind links that lead out of ``recordings``.
        fps: The frame rate of recordings that state none.
        progress: Called with a label, the steps done, and their total or None.

    The other arguments are those of ``compress``.
    """
    # This comes first, so that even after a wrong argument no script finds an old list and deletes its files.
    list_path = None if list is None else as_path("list", list)
    if list_path and not dry_run:
        empty_old_list(list_path)

    from ..jobs.ignored_regions import parse_ignored_regions
    from ..jobs.request import CompressRequest, validate_integer
    from .quality import QualityRequirements
    from .run import ArchiveOptions, run_archive
    from .store_loop import StoreOptions

    request = CompressRequest(
        psnr=psnr,
        size=size,
        max_error=max_error,
        gray=gray,
        effort=effort,
        motion=motion,
        chunk_frames=chunk_frames,
        floor=floor,
        no_audio=not audio,
        value_range=value_range,
        exact_events=exact_events,
        ignore=parse_ignored_regions(ignore),
        hidden=True,  # Also store the frames that an MP4's edit list hides.
        stores_once=True,  # One stored recording stands for all its copies.
        splits_sizes=True,  # Frames of another size go to another .lrat file, and are not scaled.
        rate=fps,
        names=names,
        zone=zone,
    )
    default_scene = "full" if request.flag_needing_full_scene else "coarse"
    request = request._replace(scene=default_scene if scene is None else scene).validated()

    # If the arguments ask for some quality, an original that an earlier run stored at less is not listed.
    # A full scene counts as asking, even if another argument brought it about. Without any such argument, a
    # stored recording only has to meet what its own .lrat file promises.
    asks_for_quality = request.scene == "full" or exact_events or psnr is not None or floor is not None
    options = ArchiveOptions(
        recordings_folder=as_path("recordings", recordings),
        storing=StoreOptions(
            request=request,
            join_seconds=parse_seconds("join", join),
            is_for_deletion=True,
            resume=True,
            is_dry_run=dry_run,
        ),
        requirements=QualityRequirements.from_request(request) if asks_for_quality else QualityRequirements(),
        older_than=parse_seconds("older_than", older_than),
        accepted_losses=parse_accepted_losses(drop),
        follow_links=follow_links,
        deletes=bool(delete),
        needs_existing=bool(existing),
    )
    return run_archive(
        options,
        as_path("archive", archive),
        list_path,
        validate_integer("jobs", jobs, 1),
        scheduler,
        progress,
    )


def parse_seconds(name: str, value: object) -> float:
    """Return the seconds that the argument ``name`` gives, as a number or as text such as "10m"."""
    from ..base.times import parse_duration

    with suppress(ValueError):
        if isinstance(value, str):
            return parse_duration(value)
        if isinstance(value, Real) and float(value) >= 0:
            return float(value)
    raise InputError(f"{name} is {value!r}; pass seconds, or a duration such as '10m'.")


def parse_accepted_losses(drop: str | Iterable[str]) -> set[LossKind]:
    """Return the kinds of loss that ``drop`` names. Each text may name several, with commas between them."""
    try:
        texts = [drop] if isinstance(drop, str) else drop
        return {kind for text in texts for kind in parse_loss_kinds(text)}
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"drop is {drop!r}; pass any of {', '.join(LossKind)}.") from None
