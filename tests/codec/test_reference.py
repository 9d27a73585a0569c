"""A decoder that is written from docs/format.md alone agrees with the frozen files and with the commands."""

import base64
import hashlib
import io
import json
import zipfile
from bisect import bisect_right
from datetime import datetime, timedelta
from pathlib import Path

import av
import numpy as np
import pytest

import lrat_video
from tests.reference.clip import Clip
from tests.reference.container import CAMERA
from tests.reference.fields import FormatError
from tests.reference.originals import Segment, pictures

DATA = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())
NAMES = sorted(path.name for path in DATA.glob("v3-*.lrat"))


def read(name):
    return Clip((DATA / name).read_bytes())


@pytest.mark.parametrize("name", NAMES)
def test_frames_and_times_are_as_expected(name):
    clip = read(name)
    expected = EXPECTED[name]
    frames = clip.frames()
    assert list(frames.shape) == expected["shape"]
    assert hashlib.sha256(frames.tobytes()).hexdigest() == expected["sha256"]
    last = clip.chunks[-1]
    assert float(last.times[-1] * clip.head.tick) == expected["last_time"]
    assert float((last.times[-1] + last.durations[-1]) * clip.head.tick) == expected["duration"]


def test_a_wrong_crc_is_refused():
    data = bytearray((DATA / "v3-camera.lrat").read_bytes())
    data[200] ^= 1
    with pytest.raises(FormatError, match="CRC of CHNK"):
        Clip(bytes(data))


@pytest.mark.parametrize("name", ["v3-originals.lrat", "v3-wav.lrat", "v3-camera.lrat"])
def test_a_wrong_hash_is_refused_in_each_kind_of_chunk(name):
    clip = read(name)
    clip.chunks[0].hash ^= 1
    with pytest.raises(FormatError, match="hash"):
        clip.frames()


@pytest.mark.parametrize("name", NAMES)
def test_the_index_adds_up_the_chunks(name):
    clip = read(name)
    index = clip.index
    chunks = clip.chunks
    camera = [chunk for chunk in chunks if chunk.kind == CAMERA]
    layered = [chunk for chunk in chunks if chunk.kind != CAMERA]
    assert [(entry.frames, entry.time) for entry in index.entries] == [(c.frames, c.times[0]) for c in chunks]
    assert index.frames == sum(chunk.frames for chunk in chunks)
    assert index.end_time == chunks[-1].times[-1] + chunks[-1].durations[-1]
    assert index.quality.squared_error == sum(chunk.quality.squared_error for chunk in chunks)
    assert index.low_rank_bytes == sum(len(stream) for chunk in layered for stream in chunk.low_rank)
    assert index.object_bytes == sum(len(chunk.objects) for chunk in layered)
    assert index.object_area == sum(chunk.object_area for chunk in layered)
    assert index.mend_bytes == sum(len(chunk.mends) for chunk in layered)
    assert index.sound_bytes == sum(len(chunk.sound) for chunk in chunks)
    assert index.camera_bytes == sum(len(chunk.packets) for chunk in camera)
    assert index.camera_frames == sum(chunk.frames for chunk in camera)
    assert [copy.payload_length for copy in index.backgrounds] == [
        len(section.payload) for section in clip.sections if section.tag == "BACK"
    ]


@pytest.mark.parametrize("name", NAMES)
def test_header_and_originals_are_what_info_shows(name, run):
    clip = read(name)
    info = run("info", DATA / name)
    head = clip.head
    assert (head.width, head.height, head.grey) == (info["width"], info["height"], info["gray"])
    assert [head.matrix, head.limited, head.primaries, head.transfer] == list(info["colour"].values())
    assert head.coarse == (info["scene"] == "coarse")
    assert head.input_bytes == info["input_bytes"]
    assert head.date == round(1000 * datetime.fromisoformat(info["recorded"]).timestamp())
    assert [None, "tags", "path", "modification time"][head.date_source] == info["recorded_from"]
    assert [track["codec"] for track in head.tracks] == [track["codec"] for track in info["tracks"]]
    assert clip.notes == info["notes"]
    assert [(s.name, s.start, s.first, s.frames) for s in clip.segments] == [
        (s["name"], datetime.fromisoformat(s["recorded"]).timestamp(), s["first_frame"], s["frames"])
        for s in info["segments"]
    ]


def test_camera_and_zone_are_what_info_and_search_show(run):
    path = DATA / "v3-stills.lrat"
    head = read(path.name).head
    info = run("info", path)
    assert (head.camera, head.zone) == (info["camera"], info["zone"]) == ("Tür", "Europe/Berlin")
    times = [
        datetime.fromisoformat(event["time"]) for event in lrat_video.search(path, objects=True)["events"]
    ]
    offsets = [head.offsets[bisect_right(head.changes, time.timestamp())] for time in times]
    assert offsets == [3600, 3600, 7200, 7200]
    assert [time.utcoffset() for time in times] == [timedelta(seconds=offset) for offset in offsets]


# For the other files, search works out the objects, or there are none.
@pytest.mark.parametrize("name", ["444", "events", "hevc", "keyframe", "pictures", "stills", "wav", "wide"])
def test_objects_are_what_search_finds(name):
    path = DATA / f"v3-{name}.lrat"
    clip = read(path.name)
    activity = clip.activity
    objects = []
    for keys in activity.objects():
        first = min(key.frame for key in keys)
        last = max(key.frame for key in keys)
        left = min(key.left for key in keys)
        top = min(key.top for key in keys)
        right = max(key.right for key in keys)
        bottom = max(key.bottom for key in keys)
        box = [activity.unit * side for side in (left, top, right - left, bottom - top)]
        seconds = [activity.time(frame) * clip.head.tick for frame in (first, last + 1)]
        objects.append((first, last, box, pytest.approx(seconds, abs=5e-4)))
    events = lrat_video.search(path, objects=True)["events"]
    assert objects == [(e["first_frame"], e["last_frame"], e["box"], [e["start"], e["end"]]) for e in events]


def test_shapes_decide_where_search_finds_an_object():
    path = DATA / "v3-hevc.lrat"
    clip = read(path.name)
    (track,) = clip.activity.tracks
    covered = np.zeros((clip.head.height, clip.head.width), bool)
    for frame in range(track.keys[0].frame, track.keys[-1].frame + 1):
        for left, top, right, bottom in track.filled_cells(frame):
            covered[int(top) : int(np.ceil(bottom)), int(left) : int(np.ceil(right))] = True
    points = [(x, y) for y in range(0, clip.head.height, 4) for x in range(0, clip.head.width, 4)]
    hits = [(x, y) for x, y in points if lrat_video.search(path, objects=True, roi=(x, y, 1, 1))["events"]]
    assert 0 < len(hits) < len(points)
    assert hits == [(x, y) for x, y in points if covered[y, x]]


@pytest.mark.parametrize("name", ["v3-events.lrat", "v3-keyframe.lrat", "v3-originals.lrat"])
def test_records_are_what_decompress_restores(name, run, tmp_path):
    clip = read(name)
    records = clip.records(clip.segments[-1].more["extras"])
    run("decompress", DATA / name, "-o", tmp_path / "out", "--split")
    (path,) = (tmp_path / "out").rglob("*.extras.zip")
    with zipfile.ZipFile(path) as extras:
        (segment,) = json.loads(extras.read("index.json"))
        ((member, listed),) = segment["files"].items()
        assert b"".join(record.data for record in records) == extras.read(member)
    assert {record.label.replace(" ", "-") for record in records} == {Path(member).stem}
    assert [{"bytes": len(r.data), "offset": r.offset, "time": r.time} for r in records] == listed


def test_sound_packets_are_what_decompress_restores(run, tmp_path):
    clip = read("v3-originals.lrat")
    packets = iter(clip.track_packets(0))
    run("decompress", DATA / "v3-originals.lrat", "-o", tmp_path / "out", "--split")
    for segment in clip.segments:
        stored_packets = [next(packets) for _ in range(segment.more["packets"][0])]
        start = (segment.start - clip.segments[0].start) * 8000
        with av.open(tmp_path / "out" / segment.name) as restored:
            restored_packets = [
                (packet.pts, bytes(packet)) for packet in restored.demux(audio=0) if packet.size
            ]
        assert [(packet.time - start, packet.data) for packet in stored_packets] == restored_packets
    assert not list(packets)


def test_a_wav_template_decodes_its_packets():
    clip = read("v3-wav.lrat")
    (track,) = clip.head.tracks
    packets = clip.track_packets(0)
    with av.open(io.BytesIO(base64.b64decode(track["template"]))) as template:
        assert template.format.name == "wav"
        decoder = template.streams.audio[0].codec_context
        frames = [frame for packet in packets for frame in decoder.decode(av.Packet(packet.data))]
    assert [frame.samples for frame in frames] == [packet.duration for packet in packets] == [2041] * 5


def test_a_folder_has_its_pictures_and_a_rest_its_start():
    (folder,) = read("v3-folder.lrat").segments
    (rest,) = read("v3-rest.lrat").segments
    assert [(picture.name, picture.taken) for picture in pictures(folder)] == [
        (f"{name}.jpg", 1000 * (1_709_647_620 + k * k)) for k, name in enumerate(["f08", "f09", "f10", "g1"])
    ]
    assert rest.more["since"] == 1.9


def test_the_columns_of_a_folder_give_each_picture():
    """As compress writes them for three JPEGs, one of which has a time in its EXIF."""
    columns = {
        "names": ["img_0098.jpg", "", ""],
        "modified": [0, 1500, 1500],
        "earlier": [0, 17201750, 0],
        "from_path": [0, 2, 0],
    }
    segment = Segment("f", 1709650000.25, 0, 3, 0, 0, {"modified": 1709650000.25, "pictures": columns})
    assert [(picture.name, picture.frames, picture.taken) for picture in pictures(segment)] == [
        ("img_0098.jpg", 1, 1709650000250),
        ("img_0099.jpg", 1, 1709632800000),
        ("img_0100.jpg", 1, 1709650003250),
    ]
