"""Measure ``--scene coarse`` on minutes of one camera: size, quality, speed, and what low rank saves.

    python benchmarks/coarse.py [targets] [low_rank]

A size is the bytes of a whole .lrat file without sound, over the bytes of the input's video packets. A folder
of clips/long is joined into one file for ``compress``, and given to ``archive`` as its segments. The floor
and "moving" are as in shrink.py, and are measured in the same first frames. Times are of a new process, with
the kernels compiled. The peer for speed is that of speed.py: x264 medium at a rate factor of 28. A seek opens
the file and decodes one whole frame, and the slowest of ``SEEKS`` is given.

``targets`` also prints where the bytes go. "Clocks" are the object patches that lie in the picture's top or
bottom eighth, so anything else that moves only there counts too.

``low_rank`` runs the same encoder with three ways to fit the scene. The floor and the objects' promise hold
in each, so what the terms do not explain is paid for in residual blocks or in the object layer.

* No terms: each chunk's scene is one constant picture.
* SVD: the product's fit.
* LRAT: the solver also fits every tile of more than one term, and its penalty chooses the rank. The cheaper
  fit is kept, which is in LRAT's favour.
"""

import itertools
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
from common import CLIPS, print_table, run_parts, timed
from promises import floor_and_mean, stored_planes, video_planes
from shrink import MEASURED_FRAMES, is_limited, joined, moving_psnr, packet_bytes
from speed import TRANSCODE_SCRIPT, run_command, run_script

from lrat_video import compress, open_lrat
from lrat_video.codec.container.reader import Container
from lrat_video.codec.encode.coarse import scene
from lrat_video.codec.encode.effort import EffortPreset
from lrat_video.codec.encode.low_rank import tiles
from lrat_video.codec.format.patches import unpack_patches

# Each clip's target, as a share of its video's bytes.
TARGETS = {
    "long/entrance": 0.08,
    "long/water": 0.016,
    "long/web": 0.20,
    "long/road": 0.18,
    "cameras/drive.mkv": 0.10,
    "cameras/yard.mp4": 0.25,
    "hd/infrared.mp4": 0.40,
}
LOW_RANK_CLIPS = "long/web", "long/water", "cameras/drive.mkv", "long/road", "trees.mkv"
SEEKS = 5
# The share of the picture's height, at its top and at its bottom, in which patches count as clocks.
CLOCK_BAND = 1 / 8
TARGETS_HEADER = [
    "Clip",
    "Target",
    "Size",
    "Floor, moving",
    "Seconds",
    "Of x264's time",
    "Peak MB",
    "Seek, s",
    "archive: size",
    "archive: of compress's time",
]
BYTES_HEADER = [
    "Clip",
    "kB",
    "Chunks",
    "Stills",
    "Second copies",
    "Low rank",
    "Objects",
    "Clocks",
    "Residuals",
    "Camera's",
    "Index",
    "Overhead",
]


def quality_text(original, result):
    """Return the floor and the quality of moving pixels in a .lrat file's first frames, as one cell."""
    frames = video_planes(original), stored_planes(result)
    floor, _ = floor_and_mean(
        *(itertools.islice(planes, MEASURED_FRAMES) for planes in frames), is_limited(original)
    )
    return f"{floor:.1f}, {moving_psnr(original, stored_planes(result)):.1f}"


def slowest_seek(path, frame_count):
    """Return the most seconds that it takes to open a file and decode one of a few frames."""
    numbers = np.random.default_rng(0).integers(frame_count, size=SEEKS).tolist()
    open_lrat(path)[0]  # This loads the kernels.
    return max(timed(lambda number=number: open_lrat(path)[number]).seconds for number in numbers)


def clock_bytes(container):
    """Return the size of the H.264 in the object patches that lie in the top or the bottom band."""
    clip = container.header.clip
    band = CLOCK_BAND * clip.height
    total = 0
    for entry in container.entries:
        object_layer = container.read_chunk(entry).object_layer
        for patch in unpack_patches(object_layer, clip.width, clip.height, entry.frames):
            if patch.region.y + patch.region.height <= band or patch.region.y >= clip.height - band:
                total += sum(map(len, patch.units))
    return total


def bytes_row(result):
    """Return the row of ``BYTES_HEADER`` for a result of compress, without the clip's name."""
    container = Container(Path(result["output"]))
    layers = result["layers"]
    backgrounds = layers["low_rank"]["background_bytes"]
    stills = sum({entry.number: entry.size for entry in container.backgrounds}.values())
    clocks = clock_bytes(container)
    sizes = [
        stills,
        backgrounds - stills,
        layers["low_rank"]["bytes"] - backgrounds,
        layers["motion"]["bytes"] - clocks,
        clocks,
        layers["corrections"]["bytes"],
        layers["camera"]["bytes"],
        layers["container"]["activity_bytes"],
    ]
    sizes.append(result["bytes"] - sum(sizes))
    shares = [f"{size / result['bytes']:.1%}" for size in sizes]
    return [f"{result['bytes'] / 1000:,.0f}", result["chunks"], *shares]


def archive_cells(name, video_bytes, compress_seconds):
    """Archive a clip's segments, and return the cells of its size and time. They are empty for one file."""
    if (CLIPS / name).is_file():
        return ["", ""]
    folder = Path(f"archive_{Path(name).name}")
    run = run_command("archive", CLIPS / name, folder, "--older-than", 0, "--no-audio")
    size = sum(path.stat().st_size for path in folder.rglob("*.lrat"))
    return [f"{size / video_bytes:.1%}", f"{run.seconds / compress_seconds:.2f}"]


def targets():
    """Measure each clip beside x264. Print where its bytes go, and return the table of the rest."""
    run_command("compress", CLIPS / "cameras/drive.mkv", "-o", "warm.lrat", "--scene", "coarse")
    rows = []
    bytes_rows = []
    for name, target in TARGETS.items():
        original = joined(name)
        output = Path(f"{original.stem}.lrat")
        video_bytes = packet_bytes(original, "video")
        x264 = run_script(TRANSCODE_SCRIPT, original)
        ours = run_command("compress", original, "-o", output, "--scene", "coarse", "--no-audio")
        row = [
            original.stem,
            f"{target:.1%}",
            f"{output.stat().st_size / video_bytes:.1%}",
            quality_text(original, output),
            f"{ours.seconds:.1f}",
            f"{ours.seconds / x264.seconds:.2f}",
            f"{ours.peak_mb:.0f}",
            f"{slowest_seek(output, ours.result['frames']):.2f}",
            *archive_cells(name, video_bytes, ours.seconds),
        ]
        rows.append(row)
        bytes_rows.append([original.stem, *bytes_row(ours.result)])
    print_table(BYTES_HEADER, bytes_rows)
    return TARGETS_HEADER, rows


def without_terms():
    """Return the patches that make every tile of the scene seem constant in time."""
    mean_and_energies = scene._mean_and_energies

    def mean_and_no_energy(plane, side):
        mean, energies = mean_and_energies(plane, side)
        return mean, np.zeros_like(energies)

    return [mock.patch.object(scene, "_mean_and_energies", mean_and_no_energy)]


def with_lrat():
    """Return the patches that have LRAT try every tile, however many of its frames are active."""
    without_cp_terms = EffortPreset.without_cp_terms.fget
    with_cp_terms = property(lambda effort: without_cp_terms(effort)._replace(plane_term_shares=(0.0,)))
    return [
        mock.patch.object(EffortPreset, "without_cp_terms", with_cp_terms),
        mock.patch.object(tiles, "_MAX_ACTIVE_SHARE", 1.0),
    ]


def low_rank():
    """Return the table of each clip's size, quality and time under each way to fit the scene."""
    fits = {"No terms": without_terms(), "SVD": [], "LRAT": with_lrat()}
    rows = []
    for name in LOW_RANK_CLIPS:
        original = joined(name)
        row = [original.stem]
        for patches in fits.values():
            with ExitStack() as stack:
                for patch in patches:
                    stack.enter_context(patch)
                result = compress(original, "fit.lrat", scene="coarse", audio=False, force=True)
            row.append(
                f"{result['bytes'] / 1000:,.0f} kB, {result['psnr']:.1f} dB, {result['seconds']:.0f} s"
            )
        rows.append(row)
    return ["Clip", *fits], rows


if __name__ == "__main__":
    run_parts("coarse", __doc__, targets, low_rank)
