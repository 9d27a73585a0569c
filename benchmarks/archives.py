"""Build the long archives of search.py, viewer.py and upkeep.py: a catalogue, and a file for each hour.

Each file has the length, the list of chunks and the header of an hour of ``lane``. In its index, lane's
figures pass every six minutes, through ``BUSY_REGION``. Once a week they also pass mirrored, through
``QUIET_REGION``. Only the first camera's last day has pictures; other chunks are holes in sparse files, which
no search reads. With LRAT_HOURS_FOLDER set, the archives are kept there for another run.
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
from lrat_video.base.frame_timing import FrameTiming
from lrat_video.base.times import StartTime
from lrat_video.codec.container import sections
from lrat_video.codec.container.activity import pack_activity, unpack_activity
from lrat_video.codec.container.header import FileIndex
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.scene.detect.objects import group_tracks_into_objects

LANE = CLIPS / "hd" / "lane.mp4"
CAMERAS = 8
# As --roi takes them.
BUSY_REGION = "900,40,300,300"
QUIET_REGION = "80,40,300,300"
# When the archives start, in seconds since 1970. It is a midnight in UTC.
FIRST_START = 1_704_067_200
PASSINGS_AN_HOUR = 10
HOURS_A_WEEK = 7 * 24


def write_model_hour(clip_file, path):
    """Write an hour that repeats a file's chunks and has no index. Return how often it repeats them."""
    frames = clip_file.totals.frames
    ticks = clip_file.totals.end_time
    repeats = int(3600 / float(ticks * clip_file.header.clip.tick))
    chunks = [(clip_file.read_chunk(entry), entry) for entry in clip_file.entries]
    with path.open("w+b") as file:
        writer = ContainerWriter(file, with_camera_and_start(clip_file.header, "cam0", FIRST_START))
        for repeat in range(repeats):
            for chunk, entry in chunks:
                moved = chunk._replace(
                    first_frame=chunk.first_frame + repeat * frames,
                    timing=FrameTiming(chunk.timing.times + repeat * ticks, chunk.timing.durations),
                    sound=b"",
                )
                writer.add_chunk(moved, clip_file.read_packed_backgrounds(chunk, entry))
        writer.finish(b"")
    return repeats


def packed_index(clip_file, repeats, adds_mirrored):
    """Return an hour's search index, with the clip's tracks at each passing and perhaps once mirrored."""
    clip = clip_file.header.clip
    frames = clip_file.totals.frames
    activity = unpack_activity(clip_file.read_payload(sections.ACTIVITY_TAG), frames)
    first_frames = np.arange(PASSINGS_AN_HOUR) * repeats // PASSINGS_AN_HOUR * frames
    tracks = [
        track._replace(frames=track.frames + first_frame)
        for first_frame in first_frames
        for track in activity.split_tracks()
    ]
    if adds_mirrored:
        tracks += [
            mirrored(track, clip.width // activity.pixels_per_unit) for track in activity.split_tracks()
        ]

    first_and_last = [0, -1]
    time_keys = TimeKeys(
        activity.time_keys.frames[first_and_last] * repeats,
        activity.time_keys.ticks[first_and_last] * repeats,
    )
    hour = Activity.from_tracks(activity.pixels_per_unit, tracks, time_keys)
    object_ids = group_tracks_into_objects(hour, clip.width, clip.height, float(clip.tick))
    return pack_activity(hour._replace(object_ids=object_ids))


def mirrored(track, width):
    """Return a track with left and right swapped, in a picture that is so many of its units wide."""
    left, top, right, bottom = track.boxes.T
    return track._replace(boxes=np.column_stack([width - right, top, width - left, bottom]))


def with_camera_and_start(header, camera, start):
    """Return the header of a file from this camera, which starts at these seconds since 1970."""
    metadata = header.metadata._replace(recorded=StartTime(start, "tags"), camera=camera)
    return header._replace(metadata=metadata)


def write_hour(path, model, index, camera, start, has_pictures):
    """Write a copy of the model hour with its own header and search index. Its chunks may be a hole."""
    header = with_camera_and_start(model.header, camera, start)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        if has_pictures:
            file.write(model.path.read_bytes())
        file.seek(0)
        file.write(sections.preamble(header.version))
        file.write(sections.pack_section(sections.HEADER_TAG, header.pack()))

        index_offset = file.seek(model.size)
        file_index = FileIndex(header, model.totals, model.entries, model.backgrounds, index_offset, 0)
        file.write(sections.pack_section(sections.ACTIVITY_TAG, index))
        file.write(sections.pack_section(sections.INDEX_TAG, file_index.pack()))


def hourly_archive(days, cameras=CAMERAS):
    """Return the folder of an archive of so many days, which is built unless it is there."""
    home = Path(os.environ.get("LRAT_HOURS_FOLDER", "hours"))
    archive = home / f"{days} days of {cameras} cameras"
    if archive.exists():
        return archive

    lane_path = home / "lane.lrat"
    if not lane_path.exists():
        compress(LANE, lane_path, scene="coarse", audio=False, zone="UTC")
    lane = Container(lane_path)
    repeats = write_model_hour(lane, home / "hour.lrat")
    model = Container(home / "hour.lrat")
    usual_index = packed_index(lane, repeats, adds_mirrored=False)
    weekly_index = packed_index(lane, repeats, adds_mirrored=True)

    for hour, camera in np.ndindex(24 * days, cameras):
        day, hour_of_day = divmod(hour, 24)
        write_hour(
            archive / f"cam{camera}" / f"{day:03d}" / f"{hour_of_day:02d}.lrat",
            model,
            index=usual_index if hour % HOURS_A_WEEK else weekly_index,
            camera=f"cam{camera}",
            start=FIRST_START + 3600 * hour,
            has_pictures=camera == 0 and day == days - 1,
        )
    with closing(Database(archive / CATALOGUE_NAME)) as database:
        Catalogue(archive, database).refresh()
    return archive
