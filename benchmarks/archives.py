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
from lrat_video.archive.catalogue import Catalogue
from lrat_video.archive.database import NAME, Database
from lrat_video.base.activity import Activity
from lrat_video.base.times import Recorded
from lrat_video.codec.container import sections
from lrat_video.codec.container.activity import pack_activity, unpack_activity
from lrat_video.codec.container.background import Packed
from lrat_video.codec.container.header import Index
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.writer import Writer
from lrat_video.scene.grouping import owners_of

LANE, CAMERAS, BUSY, RARE = CLIPS / "hd" / "lane.mp4", 8, "900,40,300,300", "80,40,300,300"
MIDNIGHT, AN_HOUR = 1_704_067_200, 10


def an_hour(source, target):
    """A real file's chunks, repeated. Returns its index with AN_HOUR passings, and that with one mirrored."""
    container = Container(source)
    clip, (frames, end) = container.header.clip, container.totals[:2]
    times, own = (
        int(3600 / float(end * clip.tick)),
        unpack_activity(container.payload(sections.ACTIVITY), frames),
    )
    chunks = [(container.chunk(entry), entry) for entry in container.entries]
    with target.open("w+b") as file:
        writer = Writer(file, dated(container.header, "cam0", MIDNIGHT))
        for k in range(times):
            for chunk, entry in chunks:
                moved = {"first": chunk.first + k * frames, "timing": chunk.timing + np.array([k * end, 0])}
                writer.add(chunk._replace(**moved, sound=b""), lineage_of(container, chunk, entry))
        writer.finish(b"")
    steps = np.arange(AN_HOUR) * times // AN_HOUR * frames
    trails = [
        one._replace(keys=one.keys + np.array([step, 0, 0, 0, 0])) for step in steps for one in own.trails()
    ]
    mirrored = [
        one._replace(
            keys=one.keys[:, [0, 3, 2, 1, 4]] * [1, -1, 1, -1, 1]
            + np.array([0, 1, 0, 1, 0]) * (clip.width // own.unit)
        )
        for one in own.trails()
    ]
    activities = [
        Activity.of(own.unit, some, own.clock[[0, -1]] * times) for some in (trails, trails + mirrored)
    ]
    size = clip.width, clip.height, float(clip.tick)
    return [pack_activity(one._replace(owners=owners_of(one, *size))) for one in activities]


def lineage_of(container, chunk, entry):
    found = container.lineage(chunk.background, entry) if chunk.background else []
    references = [*(one.parent for one in found[1:]), chunk.background][: len(found)]
    offsets = {place.number: place.offset for place in container.backgrounds}
    with container.path.open("rb") as file:
        return [
            Packed(one, one.recovered(sections.read_section(file, offsets[one.number]).payload))
            for one in references
        ]


def dated(header, camera, start):
    return header._replace(about=header.about._replace(recorded=Recorded(start, "tags"), camera=camera))


def write_hour(path, model, activity, camera, start, has_pictures):
    header = dated(model.header, camera, start)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(model.path.read_bytes() if has_pictures else b"")
        file.seek(0)
        file.write(sections.preamble(header.version) + sections.framed(sections.HEAD, header.pack()))
        index = Index(header, model.totals, model.entries, model.backgrounds, file.seek(model.size), 0)
        file.write(
            sections.framed(sections.ACTIVITY, activity) + sections.framed(sections.INDEX, index.pack())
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
    with closing(Database(archive / NAME)) as database:
        Catalogue(archive, database).refresh()
    return archive
