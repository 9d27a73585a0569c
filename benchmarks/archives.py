"""Long archives for search.py and viewer.py: a file for each hour of eight cameras, with a catalogue.

Each file has the length, the list of chunks and the header of an hour of ``lane``. In its index, lane's
figures pass every six minutes, through the BUSY region. Once a week they also pass mirrored, through the RARE
one. Only the first camera's last day has pictures; other chunks are holes in sparse files, which no search
reads. With LRAT_HOURS_FOLDER set, the archives are kept there for another run.
"""

import os
from contextlib import closing
from pathlib import Path

import numpy as np
from common import CLIPS

from lrat_video import compress
from lrat_video.archive.catalogue.catalogue import Catalogue
from lrat_video.archive.catalogue.database import CATALOGUE_NAME, Database
from lrat_video.base.activity import Activity, TimeKeys
from lrat_video.base.times import StartTime
from lrat_video.codec.container import sections
from lrat_video.codec.container.activity import pack_activity, unpack_activity
from lrat_video.codec.container.background import PackedBackground
from lrat_video.codec.container.header import FileIndex
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.scene.detect.objects import group_tracks_into_objects

LANE, CAMERAS, BUSY, RARE = CLIPS / "hd" / "lane.mp4", 8, "900,40,300,300", "80,40,300,300"
MIDNIGHT, AN_HOUR = 1_704_067_200, 10


def an_hour(source, target):
    """A real file's chunks, repeated. Returns its index with AN_HOUR passings, and that with one mirrored."""
    container = Container(source)
    clip, (frames, end) = container.header.clip, container.totals[:2]
    times, own = (
        int(3600 / float(end * clip.tick)),
        unpack_activity(container.read_payload(sections.ACTIVITY_TAG), frames),
    )
    chunks = [(container.read_chunk(entry), entry) for entry in container.entries]
    with target.open("w+b") as file:
        writer = ContainerWriter(file, dated(container.header, "cam0", MIDNIGHT))
        for k in range(times):
            for chunk, entry in chunks:
                moved = {
                    "first": chunk.first_frame + k * frames,
                    "timing": chunk.timing + np.array([k * end, 0]),
                }
                writer.add_chunk(chunk._replace(**moved, sound=b""), lineage_of(container, chunk, entry))
        writer.finish(b"")
    steps = np.arange(AN_HOUR) * times // AN_HOUR * frames
    trails = [one._replace(frames=one.frames + step) for step in steps for one in own.split_tracks()]
    mirrored = [
        one._replace(
            boxes=one.boxes[:, [2, 1, 0, 3]] * [-1, 1, -1, 1]
            + np.array([1, 0, 1, 0]) * (clip.width // own.pixels_per_unit)
        )
        for one in own.split_tracks()
    ]
    time_keys = TimeKeys(own.time_keys.frames[[0, -1]] * times, own.time_keys.ticks[[0, -1]] * times)
    activities = [
        Activity.from_tracks(own.pixels_per_unit, some, time_keys) for some in (trails, trails + mirrored)
    ]
    size = clip.width, clip.height, float(clip.tick)
    return [
        pack_activity(one._replace(object_ids=group_tracks_into_objects(one, *size))) for one in activities
    ]


def lineage_of(container, chunk, entry):
    found = container.read_background_chain(chunk.background, entry) if chunk.background else []
    references = [*(one.parent for one in found[1:]), chunk.background][: len(found)]
    offsets = {place.number: place.offset for place in container.backgrounds}
    with container.path.open("rb") as file:
        return [
            PackedBackground(
                one, one.recover_payload(sections.read_section(file, offsets[one.number]).payload)
            )
            for one in references
        ]


def dated(header, camera, start):
    return header._replace(
        metadata=header.metadata._replace(recorded=StartTime(start, "tags"), camera=camera)
    )


def write_hour(path, model, activity, camera, start, has_pictures):
    header = dated(model.header, camera, start)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(model.path.read_bytes() if has_pictures else b"")
        file.seek(0)
        file.write(
            sections.preamble(header.version) + sections.pack_section(sections.HEADER_TAG, header.pack())
        )
        index = FileIndex(header, model.totals, model.entries, model.backgrounds, file.seek(model.size), 0)
        file.write(
            sections.pack_section(sections.ACTIVITY_TAG, activity)
            + sections.pack_section(sections.INDEX_TAG, index.pack())
        )


def hourly_archive(days):
    home = Path(os.environ.get("LRAT_HOURS_FOLDER", "hours"))
    if (archive := home / f"{days} days").exists():
        return archive
    if not (lane := home / "lane.lrat").exists():
        compress(LANE, lane, scene="coarse", audio=False, zone="UTC")
    usual, weekly = an_hour(lane, home / "hour.lrat")
    model = Container(home / "hour.lrat")
    for hour, camera in np.ndindex(24 * days, CAMERAS):
        path = archive / f"cam{camera}" / f"{hour // 24:03d}" / f"{hour % 24:02d}.lrat"
        activity, has_pictures = usual if hour % 168 else weekly, camera == 0 and hour // 24 == days - 1
        write_hour(path, model, activity, f"cam{camera}", MIDNIGHT + 3600 * hour, has_pictures)
    with closing(Database(archive / CATALOGUE_NAME)) as database:
        Catalogue(archive, database).refresh()
    return archive
