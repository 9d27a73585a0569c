"""Sources that disagree, the hours at which clocks change, overlaps, and the flags that settle them."""

import datetime as dt
import random
from itertools import combinations

import pytest

from lrat_video import InputError
from lrat_video.base.times import format_iso_time
from lrat_video.recorders import patterns
from lrat_video.recorders.analysis import NamingRules
from lrat_video.recorders.attribution import attribute_recordings
from lrat_video.recorders.path_parser import camera_from_name
from lrat_video.recorders.records import Doubt, EarlierRecording, FileMetadata

# A modification time that is long after every recording, as that of a copy.
COPIED = "2025-06-01T09:13:27Z"
# A typical name, and the start that it gives in Berlin.
NAME = "20240705_140000.mp4"
START = "2024-07-05T14:00:00+02:00"
# The source of a start that comes from neither the path nor the tags.
MODIFIED = "modification time"
# MPEG timestamps wrap around after this many seconds.
WRAP_SECONDS = 2**33 / 90_000


@pytest.fixture(autouse=True)
def in_berlin(set_zone):
    """Put this machine in Berlin's time zone."""
    set_zone("Europe/Berlin")


def recording(name, modified=COPIED, tag=None, duration=60):
    """Return a file's metadata. Its modification time and the time in its tags are in ISO 8601."""
    return FileMetadata(
        name,
        modified=dt.datetime.fromisoformat(modified).timestamp(),
        tagged_time=tag and dt.datetime.fromisoformat(tag),
        duration=duration,
    )


def attribute(files, names=None, zone=None, earlier=()):
    """Return (camera, start in ISO 8601, the start's source, *doubts) for each file."""
    attributions = attribute_recordings(files, NamingRules.from_options(names, zone), earlier)
    return [
        (
            attribution.camera,
            format_iso_time(attribution.start.seconds, attribution.zone),
            attribution.start.source,
            *attribution.doubts,
        )
        for attribution in attributions
    ]


def cameras(files, **options):
    """Return the camera of each file. The options are those of ``attribute``."""
    return [camera for camera, *_ in attribute(files, **options)]


def timings(files, **options):
    """Return (start in ISO 8601, its source, *doubts) for each file."""
    return [tuple(timing) for _, *timing in attribute(files, **options)]


def starts(files, **options):
    """Return the start of each file, in ISO 8601."""
    return [start for start, *_ in timings(files, **options)]


@pytest.mark.parametrize(
    ("name", "modified", "tag", "expected"),
    [
        (NAME, COPIED, "2024-07-05T12:00:01Z", ("2024-07-05T14:00:01+02:00", "tags")),
        (NAME, "2024-07-05T12:01Z", "2024-07-05T14:00Z", (START, "path")),
        (NAME, COPIED, "2024-07-05T14:00Z", (START, "path", Doubt.ZONE)),
        (NAME, COPIED, "2024-07-05T12:01Z", (START, "path")),
        (NAME, COPIED, "2024-08-09T10:11Z", (START, "path", Doubt.TAGS)),
        (NAME, "2024-07-05T18:01Z", "2024-07-05T18:00Z", ("2024-07-05T14:00:00-04:00", "tags")),
        (NAME, "2024-07-05T18:01Z", None, (START, "path", Doubt.ZONE)),
        (NAME, "2024-07-01T18:07Z", None, (START, "path", Doubt.EARLY)),
        (NAME, "2024-07-01T18:07Z", "2024-07-01T18:06Z", ("2024-07-01T20:06:00+02:00", "tags")),
        (NAME, "2024-08-09T10:11Z", "2024-08-09T10:11Z", (START, "path", Doubt.TAGS)),
        ("a.mp4", "2024-07-05T12:01Z", None, (START, MODIFIED)),
        ("a.mp4", "2024-07-05T12:01Z", "2024-07-05T14:00Z", (START, "tags")),
        ("a.mp4", COPIED, "2024-07-05T12:00Z", (START, "tags")),
        ("a.mp4", COPIED, "2024-07-05T14:00", (START, "tags")),
        ("a.mp4", COPIED, "2024-07-05T14:00+09:00", ("2024-07-05T14:00:00+09:00", "tags")),
        ("2024-07-05/a.mp4", COPIED, None, ("2024-07-05T00:00:00+02:00", "path", Doubt.NO_TIME)),
        ("2024-07-05/1400.mp4", "2024-07-05T12:01Z", None, (START, "path")),
        ("2024-07-05/1400.mp4", COPIED, None, (START, "path", Doubt.WEAK)),
        ("2024-07-05_13-00-00/0061.mp4", "2024-07-05T12:01Z", None, (START, MODIFIED)),
        ("2024-07-05 12.00.00 AM.mp4", COPIED, None, ("2024-07-05T00:00:00+02:00", "path")),
        ("2024-07-05 12.00.00 PM.mp4", COPIED, None, ("2024-07-05T12:00:00+02:00", "path")),
        ("2024-07-05T14-00-00-0500.mp4", COPIED, None, ("2024-07-05T14:00:00-05:00", "path")),
        ("20240705_140000-0500.mp4", "2024-07-05T12:01Z", None, (START, "path")),
        ("2024-07-05/14/gate/00.00.mp4", "2024-07-05T12:01Z", None, (START, "path")),
        ("20241027_023000_CET.mp4", COPIED, None, ("2024-10-27T02:30:00+01:00", "path")),
        ("2024-05-07/05-07-2024_14-00-00.mp4", COPIED, None, ("2024-05-07T14:00:00+02:00", "path")),
        ("130724_140000.mp4", COPIED, None, ("2024-07-13T14:00:00+02:00", "path", Doubt.WEAK)),
        ("05-07-2024_14-00-00.mp4", COPIED, None, (START, "path", Doubt.ORDER)),
        ("07-05-2024_14-00-00.mp4", "2024-07-05T12:01Z", None, (START, "path")),
        ("2024070514/00M00S_1720155600.mp4", COPIED, None, ("2024-07-05T14:00:00+09:00", "path")),
        ("1234567890_20240705140000.mp4", COPIED, None, (START, "path")),
        ("00_20240305235930_20240306000030.mp4", COPIED, None, ("2024-03-05T23:59:30+01:00", "path")),
        ("1970-01-01/01-01-00.mp4", COPIED, None, ("1970-01-01T01:01:00+01:00", "path", Doubt.UNSET)),
        ("1970-01-01/00-01-00.mp4", COPIED, None, ("1970-01-01T00:01:00Z", "path", Doubt.UNSET)),
    ],
)
def test_the_name_the_tag_and_the_modification_time(name, modified, tag, expected):
    assert timings([recording(name, modified, tag)]) == [expected]


@pytest.mark.parametrize(
    ("path", "camera"),
    [
        ("gate/20240305_140710.mp4", "gate"),
        ("ch01_20240305140710.dav", "ch01"),
        ("gate/2024-03-05/14.07.10-14.08.00[M].dav", "gate"),
        ("gate/2024-03-05T14-07-10.mkv", "gate"),
    ],
)
def test_recorders_paths_give_the_time_and_the_camera(path, camera):
    assert attribute([recording(path)]) == [(camera, "2024-03-05T14:07:10+01:00", "path")]
    assert camera_from_name(path) == camera


def test_one_file_settles_the_order_of_day_and_month_for_all():
    files = [recording(f"07-{day:02}-2024_14-00-00.mp4") for day in (5, 13)]
    assert timings(files) == [(f"2024-07-{day:02}T14:00:00+02:00", "path") for day in (5, 13)]


@pytest.mark.parametrize(
    ("zone", "times"),
    [
        (
            "Europe/Berlin",
            ["2024-10-27T02:50:00+02:00", "2024-10-27T02:20:00+01:00", "2024-10-27T02:50:00+01:00"],
        ),
        ("Europe/Berlin", ["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"]),
        (
            "America/New_York",
            ["2024-11-03T01:50:00-04:00", "2024-11-03T01:20:00-05:00", "2024-11-03T02:05:00-05:00"],
        ),
        ("America/New_York", ["2024-03-10T01:59:00-05:00", "2024-03-10T03:00:00-04:00"]),
        ("Australia/Lord_Howe", ["2024-04-07T01:50:00+11:00", "2024-04-07T01:40:00+10:30"]),
    ],
)
def test_both_changes_of_the_clocks(set_zone, zone, times):
    moments = list(map(dt.datetime.fromisoformat, times))
    expected = [("", time, "path") for time in times]
    written = [
        FileMetadata(f"{moment:%Y%m%d_%H%M%S}.mp4", moment.timestamp() + 60, duration=60)
        for moment in moments
    ]
    counted = [recording(f"{moment:%Y%m%d_%H%M%S}_{k:04}.mp4") for k, moment in enumerate(moments)]
    assert attribute(written, zone=zone) == attribute(counted, zone=zone) == expected
    set_zone(zone)
    assert attribute(written) == attribute(counted) == expected


def test_a_repeated_hour_that_nothing_settles_is_said():
    (attribution,) = attribute_recordings([recording("20241027_023000.mp4")], NamingRules())
    assert (attribution.doubts, attribution.is_sure) == ((Doubt.REPEATED_HOUR,), False)


def test_channels_that_look_like_motions_events_are_cameras():
    assert cameras([recording(f"0{k}-20240705140000.mkv") for k in (1, 2, 3)]) == ["01", "02", "03"]
    assert cameras([recording(f"0{1 + k % 2}-202407051{k}0000.mkv") for k in range(4)]) == ["01", "02"] * 2


def test_two_numbers_that_never_overlap_are_still_two_cameras():
    assert cameras([recording("1_20240705_140000.mp4"), recording("2_20240705_150000.mp4")]) == ["1", "2"]
    assert cameras([recording(f"20240705_1{k}0000_{k}01.mp4") for k in (1, 2, 3)]) == ["101", "201", "301"]
    assert cameras([recording("20240705_140000_101.mp4"), recording("20240705_150000_201.mp4")]) == [
        "101",
        "201",
    ]


@pytest.mark.parametrize("name", ["Room {k}_20240705_{time}", "20240705/{k}/{time}", "{k}_20240705_{time}"])
def test_numbered_cameras_whose_clips_come_in_order(name):
    stems = [name.format(k=k, time=f"14{k}{minute}00") for k in (1, 2, 3) for minute in (0, 2)]
    assert len(set(cameras([recording(f"{stem}.mp4") for stem in stems]))) == 3


def test_two_hashes_are_one_cameras_only_if_one_file_follows_the_other():
    first = recording("a/20240705_140000_64f39a24.mp4")
    assert len(set(cameras([first, recording("a/20240705_140100_5b6c5f2a.mp4")]))) == 1
    assert len(set(cameras([first, recording("a/20240705_140900_5b6c5f2a.mp4")]))) == 2


def test_a_channel_that_equals_the_hour_is_still_one():
    assert cameras([recording(f"20240705_0{k}1000_ch0{k}.mp4") for k in (8, 9)]) == ["ch08", "ch09"]


def test_digits_that_are_only_guessed_to_be_the_hour_still_name_a_camera():
    names = [f"20240705/0{k}/0{n}.mp4" for k in (1, 2) for n in (1, 2, 3)]
    assert cameras(list(map(recording, names))) == ["01"] * 3 + ["02"] * 3


def test_an_event_of_motion_may_have_several_files():
    names = [f"gate/0{k}-202407051{k}0{minute}00.mp4" for k in (1, 2) for minute in (0, 1)]
    assert set(cameras(list(map(recording, names)))) == {"gate"}


def test_a_folder_of_the_local_month_goes_with_an_epoch():
    assert (
        cameras([recording("gate/202406/1719784740.mp4"), recording("gate/202407/1719784800.mp4")])
        == ["gate"] * 2
    )


def test_forty_cameras_that_take_turns():
    moments = (dt.datetime(2024, 7, 5) + dt.timedelta(minutes=k) for k in range(200))
    files = [recording(f"{k % 40}_{moment:%Y%m%d_%H%M%S}.mp4") for k, moment in enumerate(moments)]
    assert len(set(cameras(files))) == 40


def test_a_channel_has_its_name_before_a_second_one_records():
    assert cameras([recording(f"1-202407051{k}0000.mp4") for k in (4, 5)]) == ["1", "1"]


def test_short_clips_of_one_minute_have_their_own_seconds():
    clips = [
        recording(f"gate/20240705_1400_00{k}.mp4", f"2024-07-05T12:00:{2 * k}5Z", duration=5) for k in (1, 2)
    ]
    assert cameras(clips) == ["gate", "gate"]
    assert starts(clips) == ["2024-07-05T14:00:20+02:00", "2024-07-05T14:00:40+02:00"]


@pytest.mark.parametrize(
    ("modified", "expected"),
    [("2025-01-10", "2024-02-29"), ("2024-12-31", "2025-01-01"), ("2025-01-01", "2024-12-31")],
)
def test_a_date_without_a_year_is_the_last_such_day_or_tomorrow(modified, expected):
    _, month, day = expected.split("-")
    dates, _ = patterns._possible_dates({"m": month, "d": day}, dt.date.fromisoformat(modified))
    assert dates == {"": dt.date.fromisoformat(expected)}


def test_a_leap_day_without_a_year_does_not_match_a_year_later_and_that_is_said():
    files = [recording("gate_0229_140000.mp4", modified="2025-06-01T09:13:27Z")]
    (attribution,) = attribute_recordings(files, NamingRules.from_options("{camera}_%m%d_%H%M%S", zone=None))
    assert Doubt.UNMATCHED in attribution.doubts


def test_a_pattern_says_that_tags_are_local():
    files = [recording("oak/DSCF0001.MP4", tag="2024-07-05T14:00Z")]
    assert attribute(files, names="{camera}/*{local}", zone="America/New_York") == [
        ("oak", "2024-07-05T14:00:00-04:00", "tags")
    ]


def test_stored_names_explain_a_night_with_one_file():
    earlier = [
        EarlierRecording(f"gate/{k}_2024070{k}_140000.mp4", 1_719_835_200 + 86400 * k, is_picture=False)
        for k in (1, 2, 3)
    ]
    assert cameras([recording("gate/4_20240705_140000.mp4")], earlier=earlier) == ["gate"]


def test_what_overlaps_and_cannot_be_told_apart_is_another_cameras():
    files = [recording(f"gate/20240705_14{time}.mp4") for time in ("0000", "0030", "0100", "0130")]
    cameras_and_doubts = [(camera, *doubts) for camera, _, _, *doubts in attribute(files)]
    assert cameras_and_doubts == [("gate",), ("gate (2)", Doubt.OVERLAP)] * 2


def test_clips_of_events_stand_beside_the_unbroken_recording():
    names = [
        "segments/gate/20240705_140000.mp4",
        "segments/gate/20240705_140100.mp4",
        "clips/gate/20240705_140030.mp4",
    ]
    assert cameras(list(map(recording, names))) == ["gate", "gate", "gate (clips)"]


def test_copied_times_make_no_cameras_of_a_series_but_do_of_titles():
    series = attribute_recordings([recording(f"oak/DSCF000{k}.MP4") for k in range(3)], NamingRules())
    outcomes = {(attribution.camera, attribution.doubts, attribution.is_sure) for attribution in series}
    assert outcomes == {("oak", (Doubt.COPIED,), False)}
    assert cameras([recording("car/front.mp4"), recording("car/back.mp4")]) == ["car/front", "car/back"]


def test_no_camera_has_overlaps_whatever_the_names():
    rng = random.Random(0)
    for _ in range(200):
        parts = [
            "{t:%Y%m%d_%H%M%S}",
            *rng.sample(["{a}", "{b:03}", "{n:04}", "cam{a}", "clips", "{b:x}f{n}e"], 2),
        ]
        rng.shuffle(parts)
        template = parts[0] + "".join(rng.choice("/_-") + part for part in parts[1:])
        start_by_name = {}
        for number in range(rng.randint(2, 9)):
            moment = dt.datetime(2024, 7, 5, 14) + dt.timedelta(seconds=20 * rng.randrange(12))
            name = template.format(t=moment, n=number, a=rng.randint(1, 2), b=rng.randint(1, 3)) + ".mp4"
            start_by_name[name] = moment.timestamp()

        files = [FileMetadata(name, start + 60, duration=60) for name, start in start_by_name.items()]
        attributions = attribute_recordings(files, NamingRules())
        seconds = [attribution.start.seconds for attribution in attributions]
        assert seconds == list(start_by_name.values()), template
        for a, b in combinations(attributions, 2):
            assert a.camera != b.camera or abs(a.start.seconds - b.start.seconds) >= 60, template


@pytest.mark.parametrize(
    ("pattern", "name", "camera"),
    [
        ("{camera}/%Y-%m-%d/%H-%M-%S", "gate/2024-07-05/14-00-00.mp4", "gate"),
        ("%S%M%H_%d%m%y_{camera}.mp4", "000014_050724_7.mp4", "7"),
        ("{camera}/%Y/%j/*_%I%M%p", "north/gate/2024/187/x_0200PM.avi", "north/gate"),
        ("{camera}/**/%b %d %Y %H.%M", "gate/a/b/July 5 2024 14.00.mkv", "gate"),
        ("*-{camera}-*", "a-gate-20240705_140000.mp4", "gate"),
        ("{camera}/%Y%m%d%H%M%S{utc}", "gate/20240705120000.mp4", "gate"),
        ("{camera}/%Y%m%d%H%M%S{end}", "gate/20240705140100.mp4", "gate"),
        ("{camera}_{number}_%Y%m%d_%H%M%S", "gate_7_20240705_140000.mp4", "gate"),
        ("%s_{camera}_*", "1720180800000_gate_1.mp4", "gate"),
    ],
)
def test_a_pattern_overrules_the_tags(pattern, name, camera):
    files = [recording(name, modified="2024-08-09T10:12Z", tag="2024-08-09T10:11Z")]
    assert attribute(files, names=pattern) == [(camera, START, "path")]


def test_a_pattern_with_no_date_takes_it_from_the_modification_time():
    files = [recording("gate_235930.mp4", modified="2024-07-05T22:00:30Z")]
    assert attribute(files, names="{camera}_%H%M%S") == [("gate", "2024-07-05T23:59:30+02:00", "path")]


def test_a_zone_overrules_the_tags_and_leaves_utc_alone():
    files = [
        recording(NAME, "2024-07-05T12:01Z", "2024-07-05T12:00Z"),
        recording("2024-07-05/18/gate/00.00.mp4"),
    ]
    assert set(timings(files, zone="America/New_York")) == {("2024-07-05T14:00:00-04:00", "path")}


@pytest.mark.parametrize(
    "pattern", ["", "abc", "{camra}/%H", "%Q", "{camera}%", "%Y%m%d%I%M", "{camera", "*a" * 9 + "%H", 3]
)
def test_a_bad_pattern_is_refused(pattern):
    with pytest.raises(InputError, match="The pattern"):
        NamingRules.from_options(names=pattern, zone=None)


@pytest.mark.parametrize(
    "zone", ["", "Mars/Olympus", "Europe", "../x", "/etc/passwd", "+25:00", "zone.tab", 1]
)
def test_a_bad_zone_is_refused(zone):
    with pytest.raises(InputError, match="not a zone"):
        NamingRules.from_options(names=None, zone=zone)


def test_any_name_is_attributed():
    rng = random.Random(0)
    pieces = [*"/_-.:+ []\1\2٣²Z", "2024", "1970", "02", "31", "23", "59", "0", "PM", "Mar", "1709643600"]
    names = ["".join(rng.choices(pieces, k=rng.randint(1, 14))) + "x.mp4" for _ in range(3000)]
    times = [rng.choice([-5.0, 0.0, 1.7e9, 1e12]) for _ in names]
    files = [FileMetadata(name, time, duration=4) for name, time in zip(names, times, strict=True)]
    attributions = attribute_recordings(files, NamingRules())
    assert len(attributions) == len(names)
    assert not any("\0" in attribution.camera for attribution in attributions)


def minute_from(name, start):
    """Return a recording of a minute from ``start`` on 25 July 2024. ``name`` goes through ``strftime``."""
    moment = dt.datetime.fromisoformat(f"2024-07-25T{start}")
    return recording(moment.strftime(name), (moment + dt.timedelta(minutes=1)).isoformat())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("2024/0{camera}/%Y%m%d_%H%M%S.mp4", "0{}"),
        ("2001_0{camera}/%Y%m%d_%H%M%S.mp4", "2001_0{}"),
        ("2024-07/220{camera}/IMG_00{camera}{number}.MP4", "220{}"),
        ("2024-07/cam010{camera}/DCIM/100MEDIA/IMG_000{number}.MP4", "cam010{}"),
        ("gate/2024/07/%Y%m%d_%H%M%S.mp4", "gate"),
    ],
)
def test_a_folder_is_a_month_only_if_the_date_allows_it(name, expected):
    pairs = [(camera, number) for camera in (1, 2) for number in (1, 2, 3)]
    files = [
        minute_from(name.format(camera=camera, number=number), f"1{camera}:{number}0")
        for camera, number in pairs
    ]
    assert cameras(files) == [expected.format(camera) for camera, _ in pairs]


def test_stored_clips_of_a_channel_are_not_taken_for_one_event():
    night = [
        minute_from(f"0{channel}-%Y%m%d%H%M%S.mp4", f"1{channel}:{number}0")
        for channel in (1, 2)
        for number in (1, 2, 3)
    ]
    earlier = [EarlierRecording(clip.name, clip.modified - 60, is_picture=False) for clip in night]
    later = [minute_from("02-%Y%m%d%H%M%S.mp4", "20:00"), minute_from("01-%Y%m%d%H%M%S.mp4", "20:10")]
    assert cameras(later, earlier=earlier) == ["02", "01"]


def test_one_unsure_time_makes_no_cameras_of_the_hours():
    names = [f"2024-10-27/gate/0{hour}/0{hour}{n}000/video.mp4" for hour in range(5) for n in (1, 2)]
    assert set(cameras([recording(name) for name in names])) == {"gate"}


def test_a_clip_may_be_filed_under_the_month_in_which_it_ended():
    names = "2024-03/2024-03-31_23-58-30", "2024-04/2024-03-31_23-59-30", "2024-04/2024-04-01_00-00-30"
    assert set(cameras([recording(f"gate/{name}.mp4") for name in names])) == {"gate"}


def numbered_files(template, count=4, step=0.01, first_timestamp=None):
    """Return a recorder's files of 10 s each, numbered from 8, that were written ``step`` seconds apart."""
    return [
        FileMetadata(
            template.format(8 + number),
            1_750_000_000 + step * number,
            duration=10,
            first_timestamp=None if first_timestamp is None else first_timestamp + 10 * number,
        )
        for number in range(count)
    ]


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (numbered_files("gate/stream{}.ts", count=1), {"gate"}),
        (numbered_files("gate/front{}.ts", count=2, first_timestamp=5), {"gate/front"}),
        (numbered_files("gate/front{}.mp4", step=10), {"gate/front"}),
        (numbered_files("door{}.mp4", count=2, step=10), {"door8", "door9"}),
        (numbered_files("gate/5f2a9c01d3e4_video1_seg{}.mp4", count=1), {"gate"}),
    ],
)
def test_a_number_that_counts_one_stream_is_no_camera(files, expected):
    assert set(cameras(files)) == expected


@pytest.mark.parametrize("first_timestamp", [5, WRAP_SECONDS - 15])
def test_copied_segments_are_timed_by_their_timestamps_back_from_the_last(first_timestamp):
    files = numbered_files("gate/stream{}.ts", step=-0.01, first_timestamp=first_timestamp)
    files = [file._replace(first_timestamp=file.first_timestamp % WRAP_SECONDS) for file in files]
    attributions = attribute_recordings(files, NamingRules())
    ends = [attribution.start.seconds + 10 - files[-1].modified for attribution in attributions]
    assert ends == pytest.approx([-30, -20, -10, 0], abs=0.002)
    assert {attribution.doubts for attribution in attributions} == {(Doubt.BY_TIMESTAMPS,)}


def test_a_pause_between_segments_is_kept_although_their_timestamps_run_on():
    attributions = attribute_recordings(
        numbered_files("gate/stream{}.ts", count=2, step=600, first_timestamp=5), NamingRules()
    )
    assert attributions[1].start.seconds - attributions[0].start.seconds == 600


def test_a_folder_that_is_named_for_its_first_day_does_not_date_later_files():
    first = recording("site_20130725/EK0018.AVI", "2013-07-25T06:00:00Z")
    later = recording("site_20130725/EK0019.AVI", "2013-08-02T03:01:00Z")
    assert starts([first, later])[1] == "2013-08-02T05:00:00+02:00"
    stored = [EarlierRecording(first.name, first.modified - 60, is_picture=False)]
    assert starts([later], earlier=stored) == ["2013-08-02T05:00:00+02:00"]
    _, _, first_doubt, *_ = timings([later])[0]
    assert first_doubt is Doubt.NO_TIME


def test_a_camera_is_not_taken_for_a_length_that_happens_to_equal_its_number():
    clips = [recording(f"20240705_14000{second}_4.mp4", duration=4)._replace(rate=10) for second in (0, 4, 8)]
    assert cameras(clips) == ["4"] * 3


def test_one_stored_guess_does_not_merge_two_cameras():
    stored = [EarlierRecording("nvr/20240305_100000_0001.mp4", 1_709_632_800, is_picture=False, camera="nvr")]
    later = [
        FileMetadata(
            f"nvr/20240306_10{minute}000_000{1 + minute % 2}.mp4", 1_709_719_210 + 600 * minute, duration=10
        )
        for minute in range(6)
    ]
    assert set(cameras(later, earlier=stored)) == {"nvr/0001", "nvr/0002"}


def test_a_file_whose_zone_is_in_doubt_still_settles_the_order_of_day_and_month():
    late_in_july = recording("gate/07.25.2024 13-59-00.mp4", modified="2024-07-25T14:00:05Z")
    first, second = timings([late_in_july, recording("gate/07.05.2024 13-59-00.mp4")])
    assert Doubt.ZONE in first
    assert second == ("2024-07-05T13:59:00+02:00", "path")
