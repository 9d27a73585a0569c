"""Fuzz the .lrat parser and entropy decoders, with checksums recomputed and bounds checking on.

    python tools/fuzz.py FILE.lrat... [--trials 300] [--seed 0]

Each trial damages a copy of one of the files, and reads it in the ways that the commands do. It must decode
or raise InputError, such as DamagedFileError. Anything else ends the run with a traceback. At the end, the
numbers of copies that were decoded and refused are printed as JSON.
"""

import argparse
import json
import os
import tempfile
from collections import Counter
from pathlib import Path

# Numba's cache does not tell checked code from unchecked, so this run needs a cache of its own.
_cache = tempfile.TemporaryDirectory()
os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=_cache.name, NUMBA_OPT="1")

# ruff: noqa: E402
import numpy as np

from lrat_video import InputError
from lrat_video.archive.catalogue.summaries import FileSummary, summary_row
from lrat_video.base.clip import Region
from lrat_video.base.workers import Workers
from lrat_video.codec.container import sections
from lrat_video.codec.container.background import PackedBackground
from lrat_video.codec.container.chunk import Chunk
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.tracks import unpack_tags
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.codec.decode.player import Player
from lrat_video.codec.format.motion_v1 import MotionLayer
from lrat_video.codec.format.patches import pack_patches, unpack_patches
from lrat_video.finding.finder import find_events
from lrat_video.finding.query import Query
from lrat_video.finding.searchable_clips import SearchableClip
from lrat_video.jobs.decompression.side_tracks import StoredSpan, side_packets_between
from lrat_video.jobs.decompression.video_output import plan_stream_copy
from lrat_video.jobs.info import file_facts

# The fields of a chunk that may be damaged. Those that are listed twice are picked twice as often.
CHUNK_FIELDS = (
    "blocks",
    "blocks",
    "corrections",
    "object_layer",
    "object_layer",
    "residual_blocks",
    "background",
    "sound",
    "subtitles",
    "camera_runs",
)
MUTATIONS = ("truncate", "replace the tail", "insert a run", "flip bits", "flip bits")


def mutated(data, rng):
    """Return the bytes with one kind of random damage, which is likelier near their start."""
    data = bytearray(data)
    mutation = MUTATIONS[rng.integers(len(MUTATIONS))]
    offset = int(len(data) * rng.random() ** 2)
    if mutation == "truncate":
        return bytes(data[:offset])
    if mutation == "replace the tail":
        return bytes(data[:offset]) + rng.bytes(rng.integers(1, 400))
    if mutation == "insert a run":
        data[offset : offset + rng.integers(3)] = bytes([rng.choice([0, 255])]) * rng.integers(1, 200)
    if mutation == "flip bits" and data:
        for _ in range(rng.integers(1, 4)):
            data[int(len(data) * rng.random() ** 2)] ^= 1 << int(rng.integers(8))
    return bytes(data)


def damage_section(source, target, rng):
    """Copy a file with one section's payload damaged, under a valid checksum. This tests the parser."""
    with source.open("rb") as file:
        originals = list(sections.scan_sections(file))
    chosen = originals[rng.integers(len(originals))]
    payloads = [
        mutated(section.payload, rng) if section is chosen else section.payload for section in originals
    ]
    packed = [
        sections.pack_section(section.tag, payload)
        for section, payload in zip(originals, payloads, strict=True)
    ]
    target.write_bytes(source.read_bytes()[: sections.PREAMBLE_SIZE] + b"".join(packed))


def damage_units(units, rng):
    """Return a list of coded units with about a fifth of them damaged, but none made empty."""
    return [mutated(unit, rng) or unit if rng.random() < 0.2 else unit for unit in units]


def damage_stream(source, target, rng):
    """Copy a file's first chunk with one of its fields damaged.

    All lengths and the index stay right, so that the decoders themselves meet the damage.
    """
    container = Container(source)
    entry = container.entries[0]
    clip = container.header.clip
    chunk: Chunk = container.read_chunk(entry)
    backgrounds = container.read_background_chain(chunk.background, entry) if chunk.background else []
    references = [*(background.parent for background in backgrounds[1:]), chunk.background]
    background_chain = [
        PackedBackground(reference, background.pack())
        for reference, background in zip(references, backgrounds, strict=False)
    ]

    field = str(rng.choice([name for name in CHUNK_FIELDS if getattr(chunk, name)]))
    intact = getattr(chunk, field)
    shape = (clip.width, clip.height, chunk.frames)
    if field == "background":
        data = mutated(background_chain[-1].data, rng) or background_chain[-1].data
        damaged = intact._replace(length=len(data))
        background_chain[-1] = PackedBackground(damaged, data)
    elif field == "object_layer" and chunk.version == 1:
        layer = MotionLayer.unpack(intact, *shape)
        damaged = layer._replace(units=damage_units(layer.units, rng)).pack()
    elif field == "object_layer" and rng.random() < 0.5:
        damaged = pack_patches(
            [patch._replace(units=damage_units(patch.units, rng)) for patch in unpack_patches(intact, *shape)]
        )
    else:
        damaged = (
            mutated(intact, rng) if isinstance(intact, bytes) else [mutated(part, rng) for part in intact]
        )

    with target.open("w+b") as file:
        writer = ContainerWriter(file, container.header)
        writer.add_chunk(chunk._replace(**{field: damaged}), background_chain)
        writer.finish()


def read_everything(path, salvage, workers):
    """Read a file as ``info``, ``search`` and ``decompress`` do. Return "decoded" or "refused"."""
    try:
        container = Container(path, salvage)
        json.dumps(file_facts(container), allow_nan=False)

        # The catalogue's summary, and the activity index.
        if (summary := FileSummary.from_container(container)).activity_offset and summary_row(container):
            for by_objects in (False, True):
                find_events(
                    [SearchableClip.from_summary(str(path), summary, camera="")], Query(by_objects=by_objects)
                )

        # The side tracks, the extras of each original file, and the camera's own packets.
        tracks = unpack_tags(container.header.metadata.tags)[1]
        list(
            side_packets_between(
                StoredSpan(container, range(container.frame_count)), tracks, start=0, end=None
            )
        )
        for segment in container.origins.files:
            container.read_extras(segment)
        if copy := plan_stream_copy(StoredSpan(container, range(container.frame_count)), may_hide=True):
            list(copy.packets)

        # The pictures.
        region = Region(0, 0, container.header.clip.width, container.header.clip.height)
        frame_count = sum(
            1 for _ in Player(container, workers, salvage).frames(range(container.frame_count), region)
        )
    except InputError:
        return "refused"
    return "decoded" if frame_count else "refused"


def main():
    """Run the trials, each with a seed of its own, and print how many had each outcome."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder, Workers(1) as workers:
        for trial in range(options.trials):
            rng = np.random.default_rng([options.seed, trial])
            target = Path(folder, "a.lrat")
            damage = damage_stream if rng.random() < 0.6 else damage_section
            damage(options.files[trial % len(options.files)], target, rng)
            outcomes[read_everything(target, salvage=rng.random() < 0.3, workers=workers)] += 1
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main()
