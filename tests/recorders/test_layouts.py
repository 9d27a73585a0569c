"""Trees as recorders write them, known and unknown. Only names and times are given here, and no files."""

import datetime as dt
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pytest

from lrat_video.recorders.analysis import NamingRules
from lrat_video.recorders.attribution import attribute_recordings
from lrat_video.recorders.layouts import LAYOUTS
from lrat_video.recorders.records import FileMetadata

# A layout is a template for paths, followed by the names of two cameras. The template's fields are:
#   c  the camera               n  a number that counts the camera's files
#   t  the local start          N  a number that counts the files of both cameras
#   e  the local end            x  a hash
#   u  the start in UTC         g  the zone, such as "GMT+5:30"
#   s  the start as an epoch

# Recorders whose paths have the time of day.
KNOWN = {
    "Frigate": ("{u:%Y-%m-%d/%H}/{c}/{u:%M.%S}.mp4", "front_door", "cam2"),
    "Frigate 0.11": ("recordings/{t:%Y-%m/%d/%H}/{c}/{t:%M.%S}.mp4", "front", "back"),
    "Frigate exports": ("{c}_{t:%Y%m%d_%H%M%S}-{e:%Y%m%d_%H%M%S}_{x}.mp4", "front_door", "back"),
    "Frigate clips": ("clips/{c}-{s}.000071-{x}.mp4", "front_door", "back"),
    "ZoneMinder deep": ("events/{c}/{t:%y/%m/%d/%H/%M/%S}/12{N:02}-video.mp4", "1", "2"),
    "Motion": ("{c}/{n:02}-{t:%Y%m%d%H%M%S}.mkv", "porch", "shed"),
    "Motion 4": ("{c}-{n:02}-{t:%Y%m%d%H%M%S}.mkv", "1", "2"),
    "motionEye": ("{c}/{t:%Y-%m-%d/%H-%M-%S}.mp4", "Camera1", "Camera2"),
    "Shinobi": ("videos/{c}/{t:%Y-%m-%dT%H-%M-%S}.mp4", "xK3f/aB9dE", "xK3f/Zq81w"),
    "Blue Iris": ("{c}.{u:%Y%m%d_%H%M%S}Z.mp4", "drive", "Cam2"),
    "Blue Iris UI3": ("{c} {t:%Y-%m-%d %I.%M.%S %p}.mp4", "Front Wide", "Event hall"),
    "MediaMTX": ("recordings/{c}/{t:%Y-%m-%d_%H-%M-%S}-0004{N:02}.mp4", "site/cam1", "site/cam2"),
    "Viseron 2": ("recordings/{c}/{t:%Y-%m-%d/%H:%M:%S}.mp4", "street", "garden"),
    "Viseron 3": ("segments/{c}/{s}.m4s", "camera_1", "camera_2"),
    "Agent DVR": ("Media/video/{c}_{t:%Y-%m-%d_%H-%M-%S}_0{N:02}.mkv", "ABCDE/1", "FGHIJ/2"),
    "Dahua": ("{t:%Y-%m-%d}/{c}/dav/{t:%H/%H.%M.%S}-{e:%H.%M.%S}[M][0@{N}][0].dav", "001", "002"),
    "Dahua exports": ("{c}_{t:%Y%m%d%H%M%S}_{e:%Y%m%d%H%M%S}.dav", "NVR_ch1_main", "NVR_ch2_main"),
    "Hikvision": ("{c}_{t:%Y%m%d%H%M%S}045_MOTION_DETECTION.mp4", "192.168.1.64_01", "192.168.1.65_01"),
    "Hikvision NVR": ("{c}_{t:%Y%m%d%H%M%S}.mp4", "D01", "D02"),
    "Reolink FTP": ("{t:%Y/%m/%d}/{c}_{t:%Y%m%d%H%M%S}.mp4", "Door_00", "Door_01"),
    "Reolink": (
        "Mp4Record/{t:%Y-%m-%d}/{c}02_DST{t:%Y%m%d_%H%M%S}_{e:%H%M%S}_2B14808_{x}.mp4",
        "RecM",
        "RecS",
    ),
    "UniFi downloader": (
        "{t:%Y/%m/%d}/{c}/{c} - {t:%Y-%m-%d - %H.%M.%S%z}.mp4",
        "Front (a1b2)",
        "Back (77c3)",
    ),
    "UniFi exports": (
        "{c} {t.month}-{t.day}-{t:%Y, %H.%M.%S} {g} - {e.month}-{e.day}-{e:%Y, %H.%M.%S} {g}.mp4",
        "G4 Pro",
        "Door",
    ),
    "unifi-protect-backup": ("{c}/{t:%Y-%m-%d}/{e:%Y-%m-%dT%H-%M-%S} motion.mp4", "Front", "Back"),
    "Synology": ("{c}/{t:%Y%m%d%p}/{c}-{t:%Y%m%d-%H%M%S}-{s}012-1.mp4", "Hall", "Family Room"),
    "Axis": (
        "{t:%Y%m%d/%H/%Y%m%d_%H0000}_B4F5_{c}/{t:%Y%m%d_%H/%Y%m%d_%H%M%S}_{x:.4}.mkv",
        "ACCC8EE207AE",
        "B8A44F000001",
    ),
    "Foscam": ("{c}/record/MDalarm_{t:%Y%m%d_%H%M%S}.mkv", "FI9805W_C4D6553DECE1", "R2_00626E000001"),
    "Wyze": ("{c}/record/{t:%Y%m%d/%H/%M}.mp4", "porch", "shed"),
    "Tapo": ("{c}/{t:%Y%m%d_%H%M%S}_tp{n:05}.mp4", "porch", "shed"),
    "Tapo in Home Assistant": ("{c}/{s}-1999999999.mp4", "porch", "shed"),
    "Xiaomi": ("{c}/{t:%Y%m%d%H/%MM%SS}_{s}.mp4", "78DF72BBDC20", "a1b2c3"),
    "Xiaomi 2": ("{c}_{t:%Y%m%d%H%M%S}_{e:%Y%m%d%H%M%S}.mp4", "Xiaomi_B888/00", "Xiaomi_B888/10"),
    "Aqara": ("{c}/{t:%Y%m%d/%H%M%S}.mp4", "lumi1.54ef44457bc9", "lumi1.54ef44457bca"),
    "Yi": ("{c}/record/{u:%YY%mM%dD%HH/E1%MM%SS}60.mp4", "porch", "shed"),
    "Blink": ("{u:%y-%m/%y-%m-%d/%H-%M-%S}_{c}_{n:03}.mp4", "front_door", "shed"),
    "Viofo": ("DCIM/Movie/{t:%Y_%m%d_%H%M%S}_{N:06}{c}.MP4", "F", "R"),
    "BlackVue": ("{t:%Y%m%d_%H%M%S}_N{c}.mp4", "F", "R"),
    "Nextbase": ("{t:%y%m%d_%H%M%S}_{n:03}_{c}.MP4", "FH", "RH"),
    "Thinkware": ("cont_rec/REC_{t:%Y_%m_%d_%H_%M_%S}_{c}.MP4", "F", "R"),
    "70mai": ("Normal/NO{t:%Y%m%d-%H%M%S}-{n:06}{c}.MP4", "F", "B"),
    "70mai without letters": ("Normal/{c}/NO{t:%Y%m%d-%H%M%S}-{n:06}.MP4", "Front", "Back"),
    "Tesla": ("SentryClips/{e:%Y-%m-%d_%H-%M-%S}/{t:%Y-%m-%d_%H-%M-%S}-{c}.mp4", "front", "left_repeater"),
}
# Paths of no particular recorder, whose times and cameras have to be inferred.
UNKNOWN = [
    ("{t:%Y/%m/%d}/{c}_{t:%H%M%S}.mp4", "Hall", "Yard"),
    ("{t:%Y%m%d-%H%M%S}_{c}_{N:04}.mp4", "1", "2"),
    ("{c}/evt{n}_{t:%Y%m%dT%H%M%S}.mp4", "a", "b"),
    ("{t:%Y-%m-%d}/{c}/{t:%H/%Hh%Mm%Ss}.mp4", "101", "201"),
    ("{c}/{t:%Y-%m-%d}/{N:05}/{t:%H.%M.%S}.mp4", "a", "b"),
    ("{c}/{t:%d.%m.%Y_%H-%M-%S}.mp4", "Tür", "Hof"),
    ("{c}_{t:%m-%d-%Y_%I-%M-%S%p}.mp4", "a", "b"),
    ("{t:%d%b%Y_%H%M%S}.{c}.mp4", "front", "back"),
    ("{c}/{t:%Y年%m月%d日%H时%M分%S秒}.mp4", "大门", "后院"),
    ("{c}_{t:%Y-%m-%dT%H:%M:%S%z}_{x}.mp4", "a", "b"),
    ("{c}/{t:%Y-%m-%d_%H-%M-%S}/video.mp4", "a", "b"),
    ("{c}/{t:%Y%m%d_%H%M}.mp4", "a", "b"),
    ("{c}/{t:%Y%m%d_%H%M%S}.mp4", "front_rec", "back_rec"),
    ("{c}/{t:%Y%m%d_%H%M%S}.mp4", "Parking", "Animals"),
    ("{c}/{t:%Y%m%d_%H%M%S}.mp4", "2001", "2002"),
    ("{c}/{t:%Y%m%d_%H%M%S}.mp4", "10.20.30.11", "10.20.31.11"),
    ("{c}/{t:%Y%m%d_%H%M%S}.mp4", "101NORTH", "102SOUTH"),
    ("{c}/{t:%Y%m%d_%H%M%S}.mp4", "1523456789", "1523456790"),
    ("{c}_{t:%Y%m%d_%H%M%S}.mp4", "AA-BB-CC-10-22-31", "AA-BB-CC-10-22-45"),
    ("{t:%Y%m%d}/record000/{c}{t:%y%m%d_%H%M%S}_{e:%H%M%S}.mp4", "P", "A"),
    ("{c}/{t:%Y/%B/%Y-%m-%d %A/%H-%M-%S}.mp4", "gate", "Sun"),
    ("{c}/{t:%Y-%m-%d/%m-%d-%Y %H-%M-%S}.m4v", "gate", "yard"),
    ("{c} {t:%Y-%m-%d %p %I-%M-%S}.mp4", "gate", "yard"),
    ("{c}{t:%Y%m%d%H%M%S}.mp4", "ch01", "ch02"),
    ("{c}/{t:%Y/%m/%d/%H}/{s}.mp4", "gate", "yard"),
    ("{c}/{t:%Y%m%d_%H%M%S}.mp4", "20190412", "20190413"),
    ("{c}/{t:%Y%m%d_%H%M%S}.mp4", "101_door", "102_hall"),
    ("{c}/{t:%H-%M-%S/%Y%m%d_%H%M%S}.mp4", "gate", "yard"),
    ("{c}/{t:%Y-%m}/{s}/{s}.mp4", "gate", "yard"),
    ("{s}000_{c}.mp4", "ch1", "ch2"),
    ("{t:%Y%m%d%H%M%S}_{c}_person.mp4", "ACCC8EE207AE", "ACCC8EE207AF"),
]
# Paths that do not give the whole time, so that it comes from the modification time.
UNDATED = {
    "ZoneMinder": ("events/{c}/{t:%Y-%m-%d}/12{N:02}/12{N:02}-video.mp4", "1", "2"),
    "ZoneMinder shallow": ("events/{c}/12{N:02}/12{N:02}-video.mp4", "1", "2"),
    "Hikvision downloads": ("{c}_000000003{N:02}000000.mp4", "ch01", "ch02"),
    "Trail cameras": ("{c}/DCIM/10{n}MEDIA/DSCF{n:04}.MP4", "oak", "pond"),
    "Garmin": ("{c}{n:04}.MP4", "GRMN", "REAR"),
    "One day of Frigate": ("{u:%H}/{c}/{u:%M.%S}.mp4", "front", "back"),
    "Events straight in a monitor's folder": ("{c}/1{N:02}-video.mp4", "1", "2"),
    "A date and a counter": ("{c}_{t:%Y%m%d}_{n:04}.mp4", "gate", "yard"),
    "A date, a channel and a counter": ("{t:%Y%m%d}/{c}/{n:02}.mp4", "01", "02"),
    "A word and a counter": ("{c}_{n:04}.mp4", "cam", "yard"),
    "Sites with numbers": ("{c}/DCIM/100MEDIA/IMG_{n:04}.MP4", "2201", "2202"),
    "A folder for each month": ("{c}/{t:%Y-%m}/VID_{n:04}.mp4", "gate", "yard"),
    "Counters that look like times": ("{c}/{t:%Y-%m-%d}/{N:04}.mp4", "a", "b"),
}

# Every recording lasts this many seconds.
DURATION = 60
# The modification time of all files after copying.
COPIED_AT = 1_750_000_000


class Recording(NamedTuple):
    """A file's path, and the camera and the start that should be found for it."""

    name: str
    camera: str
    start: float


def gmt_text(moment):
    """Return a time's zone as UniFi writes it, such as "GMT-4" or "GMT+5:30"."""
    sign = f"{moment:%z}"[0]
    hours, rest = divmod(abs(int(moment.utcoffset().total_seconds())), 3600)
    return f"GMT{sign}{hours}" + (":30" if rest else "")


def tree(layout, zone, seconds_apart):
    """Return six recordings of each camera. The second camera's start ``seconds_apart`` after the first's."""
    template, *cameras = layout
    first_start = dt.datetime(2024, 7, 25, 13, 59, tzinfo=ZoneInfo(zone))
    recordings = []
    for index, minutes in enumerate((0, 1, 2, 598, 599, 600)):
        for camera_index, camera in enumerate(cameras):
            start = first_start + dt.timedelta(minutes=minutes, seconds=camera_index * seconds_apart)
            shared_number = 2 * index + camera_index
            name = template.format(
                c=camera,
                t=start,
                e=start + dt.timedelta(seconds=DURATION),
                u=start.astimezone(dt.UTC),
                s=int(start.timestamp()),
                n=index + 1,
                N=shared_number,
                x=f"{(shared_number + 7) ** 9 % 0xFFFFFF:06x}",
                g=gmt_text(start),
            )
            recordings.append(Recording(name, camera, start.timestamp()))
    return recordings


def assert_attributed(recordings, was_copied):
    """Check that each recording gets its camera and its start, with no doubt.

    A file was modified when its recording ended, unless it ``was_copied``.
    """
    files = [
        FileMetadata(name, modified=COPIED_AT if was_copied else start + DURATION, duration=DURATION)
        for name, _, start in recordings
    ]
    attributions = attribute_recordings(files, NamingRules())

    cameras = [attribution.camera for attribution in attributions]
    starts = [attribution.start.seconds for attribution in attributions]
    assert cameras == [recording.camera for recording in recordings]
    assert starts == pytest.approx([recording.start for recording in recordings], rel=0, abs=0.1)
    assert {attribution.doubts for attribution in attributions} == {()}


@pytest.mark.parametrize("layout", [*KNOWN.values(), *UNKNOWN], ids=lambda layout: layout[0])
def test_a_dated_tree_as_it_was_written_and_as_it_was_copied(set_zone, layout):
    for zone in ("Europe/Berlin", "America/New_York", "Asia/Kolkata"):
        set_zone(zone)
        for seconds_apart in (0, 600):
            assert_attributed(tree(layout, zone, seconds_apart), was_copied=False)
            assert_attributed(tree(layout, zone, seconds_apart), was_copied=True)


@pytest.mark.parametrize("name", UNDATED)
def test_a_tree_whose_times_are_only_in_its_modification_times(set_zone, name):
    for zone in ("Europe/Berlin", "America/New_York"):
        set_zone(zone)
        for seconds_apart in (0, 600):
            assert_attributed(tree(UNDATED[name], zone, seconds_apart), was_copied=False)


def test_every_layout_has_a_tree():
    assert set(LAYOUTS) <= {*KNOWN, *UNDATED}
