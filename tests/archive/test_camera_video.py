"""``decompress --camera``: one video across files, and its manifest."""

import hashlib
import json
import os
from pathlib import Path

import av
import numpy as np
import pytest

from lrat_video import archive
from tests.footage import spoil_chunk, write
from tests.recordings import aged, beeping, beeps_in, coded, codes_in, segment

pytestmark = pytest.mark.usefixtures("run")


@pytest.fixture(autouse=True)
def in_utc(set_zone):
    set_zone("UTC")


def shown(path):
    """Return the number and the time of each frame of a video."""
    with av.open(path) as container:
        frames = list(container.decode(video=0))
    pictures = [frame.to_ndarray(format="gray", width=64, height=64) for frame in frames]
    return codes_in(np.array(pictures)), [frame.time for frame in frames]


def export(run, *flags, output="clip.mp4", **options):
    result = run("decompress", "arc", "--camera", "gate", "-o", output, *flags, **options)
    return result, json.loads(Path(result["manifest"]).read_text()) if "manifest" in result else None


def store_three_files(**options):
    """Archive an hour with a gap in it, and a recording in each of the next two. Return the files."""
    for number, clock in enumerate(["140000", "140002", "141000", "151000", "161000"]):
        segment(f"rec/gate/20240305_{clock}.mp4", range(20 * number, 20 * number + 20))
    segment("rec/yard/20240305_140000.mp4", range(500, 520))
    return archive("rec", "arc", **options)["files"]


@pytest.mark.parametrize("output", ["clip.mp4", "clip.mkv"])
def test_a_range_across_files_and_gaps_is_one_video_with_a_manifest(run, output):
    store_three_files(zone="+01:00", names="{camera}/%Y%m%d_%H%M%S")
    result, manifest = export(
        run, "--from", "2024-03-05T14:00:01", "--to", "2024-03-05T15:10:01", output=output
    )
    codes, times = shown(output)
    assert codes == list(range(10, 70)) and times == pytest.approx(np.arange(60) / 10, abs=0.002)
    assert result["frames"] == 60 and "2 gaps" in result["stderr"]

    assert (manifest["camera"], manifest["zone"]) == ("gate", "UTC+01:00")
    assert (manifest["from"], manifest["to"]) == ("2024-03-05T14:00:01+01:00", "2024-03-05T15:10:01+01:00")
    assert manifest["video"]["sha256"] == hashlib.sha256(Path(output).read_bytes()).hexdigest()
    assert [(gap["from"][11:19], gap["to"][11:19], gap["video_seconds"]) for gap in manifest["gaps"]] == [
        ("14:00:04", "14:10:00", 3),
        ("14:10:02", "15:10:00", 5),
    ]
    assert [(row["name"], row["sha256"]) for row in manifest["originals"]] == [
        (path.relative_to("rec").as_posix(), hashlib.sha256(path.read_bytes()).hexdigest())
        for path in sorted(Path("rec/gate").iterdir())[:4]
    ]
    assert "already exists" in export(run, output=output, status=1)[0]["error"]


@pytest.mark.parametrize("exact_events", [False, True])
def test_exact_says_whether_the_video_has_the_cameras_own_pictures(run, exact_events):
    for number, clock in enumerate(["140000", "151000"]):
        frames = np.full((20, 64, 64), 90 + number, np.uint8)
        for t, frame in enumerate(frames):
            frame[20:50, 2 * t : 2 * t + 14] = 220
        Path("rec/gate").mkdir(parents=True, exist_ok=True)
        aged(write(Path(f"rec/gate/20240305_{clock}.mp4"), frames, crf="1", g="2", bf="0"))
    archive("rec", "arc", **({"exact_events": True} if exact_events else {"motion": "off"}))
    result, manifest = export(run)
    assert result["exact"] == manifest["exact"] == exact_events
    assert [stretch["camera_packets"] for stretch in manifest["stretches"]] == [exact_events] * 2

    def pictures(path):
        with av.open(path) as container:
            return [frame.to_ndarray().tobytes() for frame in container.decode(video=0)]

    if exact_events:
        assert pictures("clip.mp4") == [
            picture for path in sorted(Path("rec/gate").iterdir()) for picture in pictures(path)
        ]


def test_sound_is_kept_after_a_silent_file_and_the_picture_may_change_its_size(run):
    Path("rec/gate").mkdir(parents=True)
    aged(write(Path("rec/gate/20240305_140000.mp4"), coded(range(20)).repeat(2, 1).repeat(2, 2)))
    beeping("rec/gate/20240305_140002.mp4", range(20, 40))
    archive("rec", "arc")
    result, manifest = export(run)
    assert shown("clip.mp4")[0] == list(range(40)) and (result["width"], manifest["gaps"]) == (128, [])
    assert beeps_in("clip.mp4") == pytest.approx([3], abs=0.05) and "enlarged" in manifest["notes"][0]


def test_a_gap_says_why_and_counts_at_the_ends_too(run):
    _, vanished, *_ = store_three_files()
    os.unlink(vanished)
    _, manifest = export(run, "--from", "15:09", "--to", "16:11")
    assert [(gap["from"][11:19], gap["to"][11:19], gap["reason"]) for gap in manifest["gaps"]] == [
        ("15:09:00", "15:10:00", "not in the archive"),
        ("15:10:00", "15:10:02", "vanished"),
        ("15:10:02", "16:10:00", "not in the archive"),
        ("16:10:02", "16:11:00", "not in the archive"),
    ]


def test_damage_is_an_error_or_with_salvage_a_gap(run):
    first, *_ = store_three_files(chunk_frames=10, delete=True)
    spoil_chunk(Path(first), 1)
    assert "--salvage" in export(run, "--to", "14:01", status=1)[0]["error"]
    assert not [name for name in os.listdir() if "clip" in name]
    _, manifest = export(run, "--from", "14:00", "--to", "14:00:04", "--salvage")
    assert shown("clip.mp4")[0] == [*range(10), *range(20, 40)]
    assert [gap["reason"] for gap in manifest["gaps"]] == ["damaged"]


def test_salvage_gets_past_a_file_of_which_nothing_is_left(run):
    _, emptied, *_ = store_three_files()
    Path(emptied).write_bytes(b"")
    assert "--salvage" in export(run, status=1)[0]["error"]
    assert "damaged" in [gap["reason"] for gap in export(run, "--salvage")[1]["gaps"]]


def test_a_time_of_day_ends_the_range_on_its_first_day(run):
    for day in (5, 6):
        segment(f"rec/gate/2024030{day}_140000.mp4", range(10 * day, 10 * day + 10))
    archive("rec", "arc")
    export(run, "--from", "2024-03-05T13:00", "--to", "15:00")
    assert shown("clip.mp4")[0] == list(range(50, 60))


def test_footage_that_was_stored_again_is_shown_once(run):
    first, *_ = store_three_files()
    backup = Path(first).read_bytes()
    spoil_chunk(Path(first), 0)
    (replacement,) = archive("rec", "arc")["files"]
    export(run)
    assert shown("clip.mp4")[0] == list(range(100))

    Path(first).write_bytes(backup)
    os.unlink(replacement)
    export(run, "--force")
    assert shown("clip.mp4")[0] == list(range(100))


def test_camera_also_chooses_the_files_for_a_folder(run):
    store_three_files()
    assert run("decompress", "arc", "--camera", "yard", "-o", "back", "--split")["frames"] == 20
    assert run("decompress", "arc", "--camera", "gate", "-o", "files")["frames"] == 100


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--from", "2025-01-01"], "nothing of gate"),
        (["--from", "90s"], "Seconds"),
        (["--camera", "x"], "gate, yard"),
    ],
)
def test_a_bad_request_is_refused(run, flags, message):
    store_three_files()
    assert message in export(run, *flags, status=1)[0]["error"]
