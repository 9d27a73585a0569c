"""Fuzz the .lrat parser and entropy decoders, with checksums recomputed and bounds checking on.

    python tools/fuzz.py FILE.lrat... [--trials 300] [--seed 0]

Each trial must decode or raise DamagedFileError. Anything else ends the run with a traceback.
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
from lrat_video.archive.catalogue.summaries import (
    FileSummary,
    summary_row,
)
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
from lrat_video.jobs.decompression.side_tracks import (
    StoredSpan,
    side_packets_between,
)
from lrat_video.jobs.decompression.video_output import plan_stream_copy
from lrat_video.jobs.info import file_facts


def mutated(data, rng):
    data, kind = bytearray(data), rng.integers(5)
    at = int(len(data) * rng.random() ** 2)
    if kind == 0:
        return bytes(data[:at])
    if kind == 1:
        return bytes(data[:at]) + rng.bytes(rng.integers(1, 400))
    if kind == 2:
        data[at : at + rng.integers(3)] = bytes([rng.choice([0, 255])]) * rng.integers(1, 200)
    for _ in range(rng.integers(1, 4) if data and kind > 2 else 0):
        data[int(len(data) * rng.random() ** 2)] ^= 1 << int(rng.integers(8))
    return bytes(data)


def harm_a_section(source, target, rng):
    with source.open("rb") as file:
        found = list(sections.scan_sections(file))
    chosen = found[rng.integers(len(found))]
    payloads = [mutated(one.payload, rng) if one is chosen else one.payload for one in found]
    framed = [sections.pack_section(one.tag, payload) for one, payload in zip(found, payloads, strict=True)]
    target.write_bytes(source.read_bytes()[: sections.PREAMBLE_SIZE] + b"".join(framed))


def harm_units(units, rng):
    return [mutated(unit, rng) or unit if rng.random() < 0.2 else unit for unit in units]


def harm_a_stream(source, target, rng):
    """Keep all lengths and the index right, so that the decoders themselves meet the damage."""
    container = Container(source)
    entry, clip = container.entries[0], container.header.clip
    chunk: Chunk = container.read_chunk(entry)
    stored = container.read_background_chain(chunk.background, entry) if chunk.background else []
    references = [*(one.parent for one in stored[1:]), chunk.background]
    background_chain = [
        PackedBackground(reference, one.pack()) for reference, one in zip(references, stored, strict=False)
    ]
    names = (
        "blocks",
        "blocks",
        "corrections",
        "object_layer",
        "object_layer",
        "residual_blocks",
        "background",
        "sound",
        "subtitles",
    )
    field = str(rng.choice([name for name in (*names, "camera_runs") if getattr(chunk, name)]))
    given, shape = getattr(chunk, field), (clip.width, clip.height, chunk.frames)
    if field == "background":
        data = mutated(background_chain[-1].data, rng) or background_chain[-1].data
        harmed = given._replace(length=len(data))
        background_chain[-1] = PackedBackground(harmed, data)
    elif field == "object_layer" and chunk.version == 1:
        layer = MotionLayer.unpack(given, *shape)
        harmed = layer._replace(units=harm_units(layer.units, rng)).pack()
    elif field == "object_layer" and rng.random() < 0.5:
        harmed = pack_patches(
            [one._replace(units=harm_units(one.units, rng)) for one in unpack_patches(given, *shape)]
        )
    else:
        harmed = mutated(given, rng) if isinstance(given, bytes) else [mutated(one, rng) for one in given]
    with target.open("w+b") as file:
        writer = ContainerWriter(file, container.header)
        writer.add_chunk(chunk._replace(**{field: harmed}), background_chain)
        writer.finish()


def outcome(path, salvage, workers):
    try:
        container = Container(path, salvage)
        json.dumps(file_facts(container), allow_nan=False)
        if (summary := FileSummary.from_container(container)).activity_offset and summary_row(container):
            for by_objects in (False, True):
                find_events(
                    [SearchableClip.from_summary(str(path), summary, "")], Query(by_objects=by_objects)
                )
        tracks = unpack_tags(container.header.metadata.tags)[1]
        list(side_packets_between(StoredSpan(container, range(container.frame_count)), tracks, 0, None))
        for segment in container.origins.files:
            container.read_extras(segment)
        if copy := plan_stream_copy(StoredSpan(container, range(container.frame_count)), may_hide=True):
            list(copy.packets)
        region = Region(0, 0, container.header.clip.width, container.header.clip.height)
        frames = sum(
            1 for _ in Player(container, workers, salvage).frames(range(container.frame_count), region)
        )
    except InputError:
        return "refused"
    return "decoded" if frames else "refused"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options, counts = parser.parse_args(), Counter()
    with tempfile.TemporaryDirectory() as folder, Workers(1) as workers:
        for trial in range(options.trials):
            rng, target = np.random.default_rng([options.seed, trial]), Path(folder, "a.lrat")
            harm = harm_a_stream if rng.random() < 0.6 else harm_a_section
            harm(options.files[trial % len(options.files)], target, rng)
            counts[outcome(target, rng.random() < 0.3, workers)] += 1
    print(json.dumps(counts))


if __name__ == "__main__":
    main()
