"""An original is listed as safe to delete only if all of it comes back: sound, extras and every frame."""

import json
import re
import struct
import subprocess
import sys
import zipfile
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
from PIL import Image, PngImagePlugin

from lrat_video import open_lrat
from lrat_video.media import sound
from lrat_video.media.survey import files as survey_files
from lrat_video.media.survey.images import picture_extras
from tests.footage import packets, read, write
from tests.recordings import (
    FRAGMENTED,
    aged,
    beeping,
    beeps_in,
    box,
    coded,
    codes_in,
    remux,
    rewrite,
    segment,
    stored_codes,
)

pytestmark = pytest.mark.slow

# Bytes that are neither picture nor sound, and that the tests hide in files.
GPS = b"$GPRMC,140000,A,5231.0,N,01324.0,E"


@pytest.fixture
def reason_not_listed(run):
    """A function that archives the one recording in rec/, and returns why it is not listed, or None."""

    def archive(*flags):
        (row,) = run("archive", "rec", "arc", *flags)["recordings"]
        return row["reason"]

    return archive


def restored_extras(run):
    """Restore the archive's one original, and return all the bytes in the ZIP of extras beside it."""
    (row,) = run("decompress", "arc", "-o", "back", "--force")["files"]
    with zipfile.ZipFile(row["extras"]) as sidecar:
        (original,) = json.loads(sidecar.read("index.json"))
        for name, records in original["files"].items():
            assert sum(record["bytes"] for record in records) == len(sidecar.read(name))
        return b"".join(map(sidecar.read, original["files"]))


# A file's ending and its sound's codec.
ORDINARY_FORMATS = [
    "mp4 aac",
    "mov pcm_mulaw",
    "mkv libopus",
    "ts aac",
    "m2ts ac3",
    "mpg mp2",
    "avi pcm_alaw",
    "flv aac",
    "nut flac",
    "asf mp2",
    "ts libopus",
]


@pytest.mark.parametrize("kind", ORDINARY_FORMATS)
def test_an_ordinary_file_is_listed_with_no_flag(run, reason_not_listed, kind):
    ending, codec = kind.split()
    beeping(f"rec/a.{ending}", range(20), codec, 48000)
    assert reason_not_listed() is None
    (row,) = run("decompress", "arc", "-o", "back", "--format", "mkv")["files"]
    assert beeps_in(row["output"]) == pytest.approx([1], abs=0.05)
    assert (row["extras"] is None) == (ending not in ("flv", "nut", "asf"))


# Sound that needs a block size or a bit rate to be decoded: the ending, the codec, and the bit rate or 0.
BLOCK_SOUND_FORMATS = [
    ("avi", "g726", 16000),
    ("avi", "g726", 32000),
    ("avi", "adpcm_ima_wav", 0),
    ("mov", "adpcm_ima_qt", 0),
    ("avi", "adpcm_ms", 0),
    ("avi", "g722", 0),
    ("asf", "wmav2", 24000),
    ("asf", "wmav1", 32000),
]


@pytest.mark.parametrize("as_format_2", [False, True])
@pytest.mark.parametrize(("ending", "codec", "bit_rate"), BLOCK_SOUND_FORMATS)
def test_sound_in_blocks_comes_back(
    run, reason_not_listed, monkeypatch, ending, codec, bit_rate, as_format_2
):
    recording = beeping(
        f"rec/a.{ending}",
        range(20),
        codec,
        16000 if codec == "g722" else 8000,
        **({"bit_rate": bit_rate} if bit_rate else {}),
    )
    with monkeypatch.context() as patch:
        if as_format_2:
            patch.setattr(sound, "_BLOCK_CODECS", ())
            patch.setattr(sound.AviSoundTimeFixer, "fix_time", lambda _, packet: packet)
        run("compress", recording, "-o", "arc/a.lrat")
    assert reason_not_listed() is None
    for name in ("a.mkv", "a.mp4"):
        run("decompress", "arc/a.lrat", "-o", name)
        assert beeps_in(name) == pytest.approx([1], abs=0.07)


def test_a_tone_after_long_silence_is_converted(run):
    run("compress", beeping("a.mov", range(160), "pcm_s16le", rate=16000, beep=13), "-o", "a.lrat")
    command = [sys.executable, "-m", "lrat_video", "decompress", "a.lrat", "-o", "a.mp4"]
    subprocess.run(command, check=True, timeout=100)
    assert beeps_in("a.mp4") == pytest.approx([13], abs=0.01)


def test_sound_that_does_not_come_back_stops_the_listing(reason_not_listed, monkeypatch):
    beeping("rec/a.avi", range(20), "g726")
    monkeypatch.setattr(sound.SoundDecoder, "decode", lambda *_: [])
    assert "--drop sound" in reason_not_listed()


@pytest.mark.parametrize("ending", ["mkv", "mp4"])
@pytest.mark.parametrize("rate", [8000, 44100])
def test_joined_sound_stays_in_step(run, ending, rate):
    for number in range(8):
        beeping(f"rec/20240305_1400{2 * number:02d}.mp4", range(20 * number, 20 * number + 20), rate=rate)
    assert len(run("archive", "rec", "arc", "--chunk-frames", 20)["kept"]) == 8
    (row,) = run("decompress", "arc", "-o", "back", "--format", ending)["files"]
    assert beeps_in(row["output"]) == pytest.approx(range(1, 16, 2), abs=0.01)


@pytest.mark.parametrize("ending", ["mkv", "mp4"])
def test_sound_that_runs_far_into_the_next_segment_is_joined(run, ending):
    for number in range(2):
        codes = range(90 * number, 90 * number + 90)
        beeping(f"rec/20240305_1400{5 * number:02d}.mp4", codes, beep=4, shown=range(50))
    assert len(run("archive", "rec", "arc")["kept"]) == 2
    (row,) = run("decompress", "arc", "-o", "back", "--format", ending)["files"]
    assert beeps_in(row["output"]) == pytest.approx([4, 9], abs=0.02)


def test_split_gives_each_original_its_own_packets(run):
    names = [f"gate/20240305_1400{2 * number:02d}.mp4" for number in range(3)]
    for number, name in enumerate(names):
        beeping(f"rec/{name}", range(20 * number, 20 * number + 20), beep=0.3 * number)
    run("archive", "rec", "arc", "--chunk-frames", 7)
    run("decompress", "arc", "-o", "back", "--split")
    for number, name in enumerate(names):
        assert packets(f"back/{name}") == packets(f"rec/{name}")
        assert codes_in(read(f"back/{name}")[0]) == list(range(20 * number, 20 * number + 20))


@pytest.mark.parametrize("kind", ["ts aac", "mpg mp2", "flv aac"])
def test_sound_that_starts_late_is_found(run, reason_not_listed, kind):
    ending, codec = kind.split()
    beeping(
        f"rec/a.{ending}",
        range(160),
        codec,
        rate=16000,
        beep=13,
        sound_from=12,
        muxer={"max_interleave_delta": "100000"},
    )
    assert reason_not_listed() is None
    (row,) = run("decompress", "arc", "-o", "back", "--format", "mkv")["files"]
    assert beeps_in(row["output"]) == pytest.approx([13], abs=0.07)


def test_sound_that_a_stream_gains_halfway_is_found(run, reason_not_listed):
    silent = segment("a.ts", range(200), g="10")
    sounding = beeping("b.ts", range(200, 220))
    rewrite("rec/a.ts", silent.read_bytes() + sounding.read_bytes())
    assert reason_not_listed("--drop", "damage") is None  # The counters of its packets jump.
    (row,) = run("decompress", "arc", "-o", "back", "--format", "mkv")["files"]
    assert beeps_in(row["output"]) == pytest.approx([21], abs=0.15)
    assert run("export", "rec/a.ts", "-o", "last", "--start", 219)["files"] == ["last/frame_000219.png"]


def raw_frames():
    """Return (bytes, is_keyframe) for each of the 20 packets of a raw H.264 stream."""
    with av.open(segment("a.h264", range(20), g="10", preset="fast")) as container:
        return [(bytes(packet), packet.is_keyframe) for packet in container.demux() if packet.size]


def test_a_xiongmai_stream_keeps_its_sound_and_its_rate(run, reason_not_listed):
    data = b""
    tone = bytes(range(2, 162))
    for frame, is_key in raw_frames():
        frame_header = b"\0\0\1\xfc\x02\x0a\x08\x08date" if is_key else b"\0\0\1\xfd"
        data += (
            frame_header + struct.pack("<I", len(frame)) + frame + 5 * (b"\0\0\1\xfa\x0e\x02\xa0\0" + tone)
        )
    rewrite("rec/a.h264", data)
    assert reason_not_listed() is None
    run("decompress", "arc/a.lrat", "-o", "a.mkv")
    assert packets("a.mkv") == [(round(0.02 * number, 2), tone) for number in range(100)]
    assert open_lrat("arc/a.lrat").duration == 2


def test_bytes_that_nothing_marks_off_from_a_slice_stop_the_listing(reason_not_listed):
    rewrite("rec/a.h264", b"".join(frame + bytes(range(4, 164)) for frame, _ in raw_frames()))
    assert "--drop unread" in reason_not_listed()


@pytest.mark.parametrize("head", [b"\0\0\1\xf0", b"HXAF\xa0\0\0\0\0\0\0\0"])
def test_unknown_bytes_between_pictures_are_kept_but_stop_the_listing(run, reason_not_listed, head):
    rewrite("rec/a.h264", b"".join(frame + head + bytes(range(4, 164)) for frame, _ in raw_frames()))
    assert "--drop unread" in reason_not_listed()
    assert reason_not_listed("--drop", "unread") is None
    assert restored_extras(run).count(bytes(range(4, 164))) == 20


@pytest.mark.parametrize(("codec", "nal_header"), [("libx264", b"\x06"), ("libx265", b"\x4e\x01")])
@pytest.mark.parametrize("ending", ["mp4", "ts"])
def test_sei_records_come_back_with_their_frames(run, reason_not_listed, codec, nal_header, ending):
    def with_record(number, data):
        unit = nal_header + b"\x05\x18" + b"0123456789abcdef" + b"speed %02d" % number + b"\x80"
        return len(unit).to_bytes(4) + unit + data

    options = {"x265-params": "log-level=none:bframes=0"} if codec == "libx265" else {"bf": "2"}
    remux(write("a.mp4", coded(range(20)), codec, **options), f"rec/a.{ending}", with_record)
    assert reason_not_listed() is None
    assert restored_extras(run).count(b"speed") == 20
    run("decompress", "arc/a.lrat", "-o", "part.mp4", "--start", 5, "--frames", 10)
    original_records, restored_records = (
        [re.findall(b"speed ..", data) for _, data in sorted(packets(path, "video"))]
        for path in (f"rec/a.{ending}", "part.mp4")
    )
    assert restored_records == original_records[5:15]


def in_moov(data, child):
    """Return an MP4 with a box added to the end of its moov box, which must be the file's last."""
    moov_start = data.rindex(b"moov") - 4
    return data[:moov_start] + box(b"moov", data[moov_start + 8 :] + child)


def in_mdat(data, extra):
    """Return an MP4 with bytes added to the end of its mdat box, which the moov box must follow."""
    start = data.index(b"mdat") - 4
    stop = data.rindex(b"moov") - 4
    return data[:start] + box(b"mdat", data[start + 8 : stop] + extra) + data[stop:]


# For each file's name, a function that adds ``GPS`` to the bytes of such a file.
GPS_INSERTERS = {
    "a box.mp4": lambda data: data + box(b"free", GPS),
    "a uuid.mp4": lambda data: data + box(b"uuid", bytes(16) + GPS),
    "in moov.mp4": lambda data: in_moov(data, box(b"udta", box(b"gps ", GPS))),
    "in mdat.mp4": lambda data: in_mdat(data, box(b"free", 40 * GPS)),
    "loose in mdat.mp4": lambda data: in_mdat(data, GPS),
    "a trailer.mp4": lambda data: data + GPS,
    "in a void.mkv": lambda data: data + b"\xec" + (0x4000 + 64 + len(GPS)).to_bytes(2) + bytes(64) + GPS,
    "a chunk.avi": lambda data: data + b"gps0" + struct.pack("<I", len(GPS)) + GPS,
    "a pid.ts": lambda data: data + b"\x47\x43\x00\x10" + GPS.ljust(184, b"\xff"),
    "a trailer.m2ts": lambda data: data + GPS,
    "a trailer after parity.ts": lambda data: (
        re.sub(b"(?s).{188}", lambda match: match[0] + bytes(16), data) + GPS
    ),
    "private.mpg": lambda data: data + b"\0\0\1\xbf" + len(GPS).to_bytes(2) + GPS,
}


@pytest.mark.parametrize("name", GPS_INSERTERS)
def test_what_a_container_carries_comes_back(run, reason_not_listed, name):
    rewrite(f"rec/{name}", GPS_INSERTERS[name](segment(name, range(10)).read_bytes()))
    assert reason_not_listed() is None
    assert GPS in restored_extras(run)
    assert (GPS in next(Path("back").glob("*.mp4")).read_bytes()) == (
        name in ("a box.mp4", "a uuid.mp4", "in mdat.mp4")
    )


def test_private_data_beside_ac3_in_a_program_stream_comes_back(run, reason_not_listed):
    body = b"\x81\0\0\0" + GPS  # An MPEG-2 PES header, and substream 0.
    packet = b"\0\0\1\xbd" + len(body).to_bytes(2) + body
    rewrite("rec/a.mpg", beeping("a.mpg", range(20), "ac3", 48000).read_bytes() + packet)
    assert reason_not_listed() is None
    assert restored_extras(run) == packet


@pytest.mark.parametrize("codec", ["mp2", "ac3"])
def test_a_program_streams_sound_hides_no_bytes_that_ffmpeg_passes_over(
    reason_not_listed, monkeypatch, codec
):
    monkeypatch.setattr(survey_files, "_MAX_DROPPED_BYTES", -1)
    beeping("rec/a.mpg", range(20), codec, 48000)
    assert "has 0 bytes of pictures or sound that cannot be read" in reason_not_listed()


@pytest.mark.parametrize("kind", ["track", "attachment", "tag"])
def test_other_streams_and_tags_come_back(run, reason_not_listed, kind):
    def add_gps(container):
        if kind == "attachment":
            container.add_attachment("log.txt", "text/plain", GPS)
        elif kind == "tag":
            container.metadata["location"] = GPS.decode()
        else:
            packet = av.Packet(GPS)
            packet.stream = container.add_data_stream("bin_data")
            packet.time_base = Fraction(1, 10)
            packet.pts = packet.dts = 0
            return [packet]
        return []

    remux(segment("a.mp4", range(10)), "rec/a.ts" if kind == "track" else "rec/a.mkv", extra=add_gps)
    assert reason_not_listed() is None
    assert GPS in restored_extras(run)


@pytest.mark.parametrize("ending", ["jpg", "png", "tif", "webp"])
def test_what_a_picture_carries_comes_back(run, reason_not_listed, ending):
    exif = Image.Exif()
    text = PngImagePlugin.PngInfo()
    exif[270] = GPS.decode()  # ImageDescription.
    text.add_text("Comment", GPS.decode())
    Path("rec").mkdir()
    path = f"rec/20240305_140000.{ending}"
    Image.fromarray(coded([5])[0]).save(path, exif=exif, pnginfo=text)
    aged(path)
    assert reason_not_listed() is None
    assert GPS in restored_extras(run)


def test_fragments_after_a_hole_are_read(reason_not_listed):
    data = segment("a.mp4", range(8), FRAGMENTED).read_bytes()
    _, start, stop, _ = (match.start() - 4 for match in re.finditer(b"moof", data))
    rewrite("rec/a.mp4", data[:start] + bytes(stop - start) + data[stop:])
    assert "--drop damage" in reason_not_listed()
    assert stored_codes("arc") == [0, 1, 4, 5, 6, 7]
    assert open_lrat("arc/a.lrat").times[2] == pytest.approx(0.4)


def test_samples_that_no_table_lists_stop_the_listing(reason_not_listed):
    rewrite(
        "rec/a.mp4",
        in_mdat(segment("a.mp4", range(8)).read_bytes(), segment("b.h264", range(8)).read_bytes()),
    )
    assert "--drop unread" in reason_not_listed()


def test_fragments_in_files_of_their_own_are_read_with_their_init_file(run):
    data = segment("a.mp4", range(8), FRAGMENTED).read_bytes()
    first_fragment, _, third_fragment, _ = (match.start() - 4 for match in re.finditer(b"moof", data))
    rewrite("rec/1.m4s", data[first_fragment:third_fragment])
    rewrite("rec/2.m4s", data[third_fragment : data.index(b"mfra") - 4])
    assert "init.mp4" in run("archive", "rec", "arc", status=1)["recordings"][0]["reason"]
    rewrite("rec/init.mp4", data[:first_fragment])
    assert run("archive", "rec", "arc")["kept"] == ["rec/1.m4s", "rec/2.m4s"]
    assert stored_codes("arc") == list(range(8))


@pytest.mark.parametrize("hidden", [1, 15])
def test_frames_that_an_edit_list_hides_are_stored_by_archive_and_reported_by_compress(
    run, reason_not_listed, hidden
):
    remux(segment("a.mp4", range(20), g="10"), "rec/a.mp4", shift=Fraction(-hidden, 10))
    result = run("compress", "rec/a.mp4", "-o", "a.lrat")
    assert (result["frames"], f"hides {hidden} frame" in result["notes"][0]) == (20 - hidden, True)
    # One hidden frame is kept as an extra. More stop the listing.
    assert run("info", "a.lrat", "--against", "rec", status=int(hidden > 1))["kept"] == ["rec/a.mp4"] * (
        hidden == 1
    )
    assert run("info", "a.lrat", "--against", "rec", "--drop", "hidden")["kept"] == ["rec/a.mp4"]
    assert (reason_not_listed(), stored_codes("arc")) == (None, list(range(20)))


def test_colour_that_starts_late_is_kept(reason_not_listed):
    gray = coded([1])[0]
    pictures = [gray] * 3 + [np.dstack([gray // 4, gray // 4, gray])] * 3
    rewrite("rec/a.mjpeg", b"".join(cv2.imencode(".jpg", picture)[1].tobytes() for picture in pictures))
    assert reason_not_listed("--scene", "full") is None
    assert np.abs(open_lrat("arc/a.lrat")[0, 8, 8].astype(int) - 200).max() < 6
    assert np.abs(open_lrat("arc/a.lrat")[5, 8, 8].astype(int) - (200, 50, 50)).max() < 10


@pytest.mark.parametrize("alpha", [255, 128])
def test_transparency_stops_the_listing(reason_not_listed, alpha):
    Path("rec").mkdir()
    with av.open("rec/a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 10, width=64, height=64, pix_fmt="bgra")
        for number, gray in enumerate(coded(range(3))):
            pixels = np.dstack([gray] * 3 + [np.full_like(gray, alpha if number == 2 else 255)])
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgba")))
    aged("rec/a.mkv")
    assert "--drop alpha" in reason_not_listed() if alpha < 255 else reason_not_listed() is None
    assert reason_not_listed("--drop", "alpha") is None


@pytest.mark.parametrize(
    ("flags", "kind"),
    [(["--no-audio"], "sound"), (["--gray"], "colour"), (["--psnr", 12, "--floor", "off"], "detail")],
)
def test_what_the_settings_leave_out_must_be_dropped_by_name(run, reason_not_listed, flags, kind):
    beeping("rec/a.mp4", range(20))
    assert f"add --drop {kind}." in reason_not_listed(*flags)
    assert f"add --drop {kind}." in reason_not_listed("--drop", "alpha")
    assert reason_not_listed("--drop", f"alpha,{kind}") is None
    assert len(list(Path("arc").glob("*.lrat"))) == 1


@pytest.mark.parametrize("ending", ["mp4", "mkv"])
@pytest.mark.parametrize(("shown", "beep"), [(range(20), 2.6), (range(10, 30), 0.2), (range(2, 22), 0.02)])
def test_sound_beyond_an_originals_pictures_comes_back(run, ending, shown, beep):
    for number in range(3):
        beeping(
            f"rec/20240305_1400{2 * number:02d}.mkv",
            range(30 * number, 30 * number + 30),
            "pcm_s16le",
            beep=beep,
            shown=shown,
        )
    assert len(run("archive", "rec", "arc")["kept"]) == 3
    rows = run("decompress", "arc", "-o", "back", "--split", "--format", ending)["files"]
    assert [beeps_in(row["output"]) for row in rows] == [
        pytest.approx([beep - shown.start / 10], abs=0.02)
    ] * 3


def test_sound_that_changes_its_rate_stops_the_listing(reason_not_listed):
    parts = (
        beeping("a.ts", range(20 * number, 20 * number + 20), rate=rate).read_bytes()
        for number, rate in enumerate((8000, 44100))
    )
    rewrite("rec/a.ts", b"".join(parts))
    assert "--drop sound" in reason_not_listed("--drop", "damage")


@pytest.mark.parametrize(("stream_id", "count", "kind"), [(b"\xc0", 1, "sound"), (b"\xbd", 60, "unread")])
def test_sound_of_an_unknown_kind_stops_the_listing(reason_not_listed, stream_id, count, kind):
    packet = (b"\x47\x43\x00\x10\0\0\1" + stream_id + b"\0\xb2\x80\0\0").ljust(188, b"\xd5")
    rewrite("rec/a.ts", segment("a.ts", range(10)).read_bytes() + count * packet)
    assert f"--drop {kind}" in reason_not_listed()


@pytest.mark.parametrize("ending", ["jpg", "png", "tif", "bmp", "jp2", "pgm"])
def test_what_follows_a_picture_comes_back(run, reason_not_listed, ending):
    rewrite(f"rec/20240305_140000.{ending}", cv2.imencode(f".{ending}", coded([5])[0])[1].tobytes() + GPS)
    assert reason_not_listed() is None
    assert restored_extras(run).endswith(GPS)


@pytest.mark.parametrize(
    "picture",
    [
        b"P1 3 1\n1 0 1\n",
        b"P2 2 1 255\n7 # A comment among the pixels.\n200\n",
        b"P4 9 2\n1234",
        b"P5 2 2 255\n\n1 2",
        b"P5 2 1 65535\n1234",
        b"P6 1 2 255 123456",
        b"P7\nWIDTH 2\nHEIGHT 1\nDEPTH 3\nMAXVAL 255\nTUPLTYPE RGB\nENDHDR\n\n23456",
        b"P7\nMAXVAL 65535\nDEPTH 1\nHEIGHT 2\nWIDTH 1\n# WIDTH 9, and not yet ENDHDR\nENDHDR\n1234",
    ],
)
def test_a_second_picture_in_a_pnm_file_is_an_extra(tmp_path, picture):
    extras = picture_extras(rewrite(tmp_path / "a.pnm", 2 * picture))
    assert [extra.data for extra in extras if extra.label == "trailer"] == [picture]


def test_a_pam_pictures_comment_and_trailer_come_back(run, reason_not_listed):
    comment = b"# Gate camera\n"
    picture = cv2.imencode(".pam", coded([5])[0])[1].tobytes().replace(b"ENDHDR", comment + b"ENDHDR", 1)
    assert not list(picture_extras(rewrite("plain.pnm", picture.replace(comment, b""))))

    rewrite("rec/20240305_140000.pnm", picture + GPS)
    assert reason_not_listed() is None
    extras = restored_extras(run)
    assert comment in extras
    assert GPS in extras


def test_an_animations_times_must_be_dropped_by_name(reason_not_listed):
    first, *others = map(Image.fromarray, coded(range(3)))
    Path("rec").mkdir()
    first.save("rec/20240305_140000.png", save_all=True, append_images=others, duration=[1000, 5000, 100])
    aged("rec/20240305_140000.png")
    assert "--drop times" in reason_not_listed()


def test_a_greater_bit_depth_that_starts_late_stops_the_listing(reason_not_listed):
    parts = (
        write(Path("a.h264"), coded(range(4)), layout=layout).read_bytes()
        for layout in ("yuv420p", "yuv420p10le")
    )
    rewrite("rec/a.h264", b"".join(parts))
    assert "--drop depth" in reason_not_listed()


def test_a_zeroed_last_fragment_is_damage(reason_not_listed):
    data = segment("a.mp4", range(8), FRAGMENTED).read_bytes()
    rewrite("rec/a.mp4", data[: data.rindex(b"moof") - 4].ljust(len(data), b"\0"))
    assert "--drop damage" in reason_not_listed()
