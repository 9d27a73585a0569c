"""Files of every released format version open whole. Never regenerate the files in tests/data."""

import hashlib
import json
import shutil
import zipfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from lrat_video import LratError, archive, open_lrat, search
from lrat_video.codec.container import sections
from lrat_video.codec.format import entropy
from lrat_video.research import factors
from tests.footage import packets, psnr, scene
from tests.recordings import LONG_AGO, aged, beeps_in, codes_in

DATA = Path(__file__).parent.parent / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_lrat_file_decodes_to_the_same_samples(name):
    clip = open_lrat(DATA / name)
    assert {
        "shape": list(clip.shape),
        "sha256": hashlib.sha256(clip[:].tobytes()).hexdigest(),
        "last_time": clip.times[-1],
        "duration": clip.duration,
    } == EXPECTED[name]


@pytest.mark.parametrize(("method", "rank", "decibels"), [("lrat", 4, 28.04), ("modals", 6, 30.19)])
def test_version_1_factors_open(method, rank, decibels):
    stored = factors.load_factors(DATA / "v1-factors.npz")
    frames = np.stack([frame.pixels for frame in stored.frames(method)])
    assert stored.terms_by_method[method].rank == rank
    assert psnr(scene(12, 16, 20), frames) == pytest.approx(decibels, abs=0.01)


def test_every_version_has_a_file():
    versions = {open_lrat(DATA / name).format_version for name in EXPECTED}
    assert versions == set(range(1, sections.FORMAT_VERSION + 1))
    assert len(list(DATA.glob("v*-factors.npz"))) == factors.FACTORS_FORMAT_VERSION


def test_the_entropy_model_is_that_of_version_1():
    digest = hashlib.sha256(entropy.WEIGHTS_FILE.read_bytes()).hexdigest()
    assert digest == "e422baf18ec8a17d28e61064dc56eb2facd63cded05adb5091b47a9ff08bb72a"


def test_changed_weights_are_refused(tmp_path, monkeypatch):
    data = bytearray(entropy.WEIGHTS_FILE.read_bytes())
    data[5000] ^= 1
    (tmp_path / "weights.npy").write_bytes(data)
    monkeypatch.setattr(entropy, "WEIGHTS_FILE", tmp_path / "weights.npy")
    entropy._weights.cache_clear()
    with pytest.raises(LratError, match="install lrat-video again"):
        open_lrat(DATA / "v1-cp.lrat")[:]


def test_version_2_keeps_its_sound_subtitles_date_and_events(run):
    run("decompress", DATA / "v2-recording.lrat", "-o", "a.mkv")
    assert sum(len(data) for _, data in packets("a.mkv")) == 6 * 2000
    assert packets("a.mkv", "subtitles") == [(0, b"14:07:00"), (1, b"14:07:01")]
    (event,) = search(DATA / "v2-recording.lrat")["events"]
    assert (event["first_frame"], event["last_frame"]) == (20, 39)
    assert datetime.fromisoformat(event["time"]) == datetime(2024, 3, 5, 14, 7, 2, tzinfo=UTC)


def test_version_3_keeps_its_originals_and_their_extras(run):
    (first, second) = run("decompress", DATA / "v3-originals.lrat", "-o", "back", "--split")["files"]
    assert (first["output"], second["output"]) == (
        "back/gate/20240305_140000.mp4",
        "back/gate/20240305_140002.mp4",
    )
    assert (first["extras"], len(packets(first["output"]))) == (None, 17)
    with zipfile.ZipFile(second["extras"]) as sidecar:
        assert sidecar.read("0001-20240305_140002.mp4/box-free.bin")[8:] == b"$GPRMC"


def test_version_3_keeps_its_camera_zone_and_objects():
    rows = search(DATA / "v3-stills.lrat", objects=True)["events"]
    assert [(row["camera"], row["first_frame"], row["last_frame"], row["time"][11:]) for row in rows] == [
        ("Tür", 10, 49, "01:59:55+01:00"),
        ("Tür", 14, 53, "01:59:55.400+01:00"),
        ("Tür", 70, 99, "03:00:01+02:00"),
        ("Tür", 100, 159, "03:00:04+02:00"),
    ]


def test_version_3_keeps_sei_records_separate_sound_and_pictures(run):
    for name in ("events", "wav", "pictures", "folder", "rest"):
        run("decompress", DATA / f"v3-{name}.lrat", "-o", name, "--split")
    with zipfile.ZipFile("events/2024-03-05_14-07-00.mp4.extras.zip") as sidecar:
        sizes = [member.file_size for member in sidecar.infolist() if member.filename != "index.json"]
    assert sum(sizes) == 9 * 24
    assert beeps_in("wav/2024-03-05_14-07-00.mp4") == pytest.approx([0.5], abs=0.02)
    assert {path.name: path.stat().st_mtime for path in Path("pictures/trail").iterdir()} == {
        f"20240305_1407{second:02}.jpg": 1_709_647_620 + second for second in (0, 1, 2, 7)
    }
    assert {path.name for path in Path("folder").rglob("*.jpg")} == {
        "f08.jpg",
        "f09.jpg",
        "f10.jpg",
        "g1.jpg",
    }
    assert [path.name for path in Path("rest").iterdir()] == ["2024-03-05_14-07-00.rest.mp4"]


def test_version_3_is_repaired_from_its_spare_record_and_its_parity(run):
    data = (DATA / "v3-parity.lrat").read_bytes()
    Path("bad.lrat").write_bytes(bytes(sections.SECTOR_SIZE) + data[sections.SECTOR_SIZE :])
    (row,) = run("decompress", "bad.lrat", "-o", "back", "--split", "--salvage")["files"]
    assert (row["output"], row["frames"]) == ("back/gate/20240305_140000.mp4", 24)


def test_the_tail_in_a_version_3_file_decodes_the_recorders_next_segment(run):
    for folder in ("arc/gate", "rec/gate"):
        Path(folder).mkdir(parents=True)
    shutil.copy(DATA / "v3-tail.lrat", "arc/gate/seg0.lrat")
    aged(shutil.copy(DATA / "v3-tail-next.ts", "rec/gate/seg4.ts"), LONG_AGO + 5)
    result = archive("rec", "arc")
    assert result["kept"] == ["rec/gate/seg4.ts"]
    assert codes_in(open_lrat(result["files"][0])[:]) == list(range(40, 50))


def test_an_archive_with_the_catalogue_of_release_0_3_opens(run):
    for folder in ("arc/gate", "rec"):
        Path(folder).mkdir(parents=True)
    shutil.copy(DATA / "v3-originals.lrat", "arc/gate/20240305_140000.lrat")
    shutil.copy(DATA / "v4-catalogue.sqlite", "arc/catalogue.sqlite")
    events = search("arc/gate/20240305_140000.lrat")["events"]
    assert events and search("arc")["events"] == events
    assert archive("rec", "arc")["failed"] == 0
    assert search("arc")["events"] == events
