"""``prune`` and ``pin``: what goes, what never does, and what is left after a kill."""

import errno
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

from lrat_video import DamagedFileError, InputError, archive, compress, open_lrat, pin, prune, search, status
from lrat_video.archive.records import removals, storage
from lrat_video.archive.retention import policy, thinning
from lrat_video.archive.retention import prune as prune_module
from lrat_video.base.errors import BusyError, OutputError
from lrat_video.base.files import lock_folder
from lrat_video.base.times import SECONDS_PER_DAY
from lrat_video.codec.container.reader import Container
from tests.cameras import film, put, texture
from tests.footage import spoil_chunk
from tests.recordings import aged, beeping, beeps_in, contents, segment
from tests.upkeep import date_of, log_rows, printed, quietly, record, stored_numbers

pytestmark = pytest.mark.usefixtures("run")

NAMES = "{camera}/%Y-%m-%d/%H-%M-%S"


@pytest.fixture(autouse=True)
def in_utc(set_zone):
    set_zone("UTC")


def store(days, camera="gate", delete=True):
    for day in days:
        record(day, camera)
    return archive("rec", "arc", delete=delete)["files"]


def stored_bytes():
    return sum(path.stat().st_size for path in Path("arc").rglob("*.lrat"))


def test_keep_counts_back_from_each_cameras_newest_footage(run):
    files = store([0, 9, 11, 100])
    store([1, 2], "dead")
    before = contents(".")
    planned = run("prune", "arc", "--keep", "90d", "--dry-run")
    assert contents(".") == before and "Would remove" in printed("prune", "arc", "--keep", "90d", "--dry-run")

    size = stored_bytes()
    result = run("prune", "arc", "--keep", "90d")
    assert result == planned | {"dry_run": False}
    assert (result["removed"], result["bytes"], result["freed_bytes"]) == (
        files[:2],
        stored_bytes(),
        size - stored_bytes(),
    )
    assert stored_numbers() == [1, 2, 11, 100] and not Path(files[0]).parent.exists()
    assert status("arc")["vanished"] == [] and quietly("archive", "rec", "arc") == (0, [])


@pytest.mark.parametrize("is_our_clock_wrong_too", [False, True])
def test_one_file_dated_2099_makes_nothing_old(monkeypatch, is_our_clock_wrong_too):
    store([0, 50, 100])
    segment("rec/gate/2099-01-01/00-00-00.mp4", range(1000, 1002))
    archive("rec", "arc", names=NAMES)
    if is_our_clock_wrong_too:
        monkeypatch.setattr(time, "time", lambda: 4_070_990_000.0)
    prune("arc", keep="90d")
    assert stored_numbers() == [50, 100, 500]


@pytest.mark.parametrize("day", [-8000, -200, 10])
def test_footage_from_a_clock_that_fell_back_is_not_taken_for_old(day):
    store([0, 50])
    record(day, number=500)
    exit_status, (line,) = quietly("archive", "rec", "arc", "--delete")
    assert exit_status == 0 and "Check the clock" in line
    prune("arc", keep="30d")
    assert stored_numbers() == [50, 500]
    prune("arc", max_size=stored_bytes() - 1)
    assert stored_numbers() == [500]


def test_a_camera_whose_clock_stays_wrong_is_still_pruned(monkeypatch):
    store([0])
    now = time.time()
    for number, days in enumerate([0, 50, 100], 1):
        monkeypatch.setattr(time, "time", lambda days=days: now + days * SECONDS_PER_DAY)
        record(days - 5000, number=number)
        archive("rec", "arc", delete=True)
    prune("arc", keep="90d")
    assert stored_numbers() == [0, 2, 3]


@pytest.mark.parametrize("rule", [{"keep": "6m"}, {"max_size": "900"}, {"events_only_after": "6m"}], ids=str)
def test_a_rule_that_would_take_nearly_all_of_a_large_archive_is_refused(monkeypatch, rule):
    store(range(5))
    monkeypatch.setattr(policy, "_MAX_UNQUESTIONED_BYTES", 100)
    monkeypatch.setattr(policy, "_MIN_SHARE_LEFT", 0.3)
    result = prune("arc", **rule)
    assert result["failed"] and "two steps" in result["problems"][0]["text"]
    assert stored_numbers() == [0, 1, 2, 3, 4]
    assert not prune("arc", keep="2d")["failed"]


def test_pins_that_leave_little_room_are_warned_of():
    pinned, _ = store([0, 1])
    pin("arc", since="2024-03-05", until="2024-03-05")
    exit_status, (line,) = quietly("prune", "arc", "--max-size", os.path.getsize(pinned) + 9)
    assert exit_status == 1 and "little room" in line


def test_a_pin_and_a_clip_know_of_recordings_that_overlap_the_cameras(run):
    segment("rec/gate/20240305_140000.mp4", range(200), modified=date_of(0).timestamp() + 20)
    segment("rec/gate/20240305_140005.mp4", range(200, 400), modified=date_of(0).timestamp() + 25)
    archive("rec", "arc")
    assert [camera["quiet"] for camera in status("arc", max_age="2d")["cameras"]] == [True, False]
    assert "'gate (2)'" in run("decompress", "arc", "--camera", "gate", "-o", "a.mp4")["stderr"]
    pin("arc", camera="gate", since="2024-03-05", until="2024-03-05")
    assert prune("arc", max_size=1)["removed"] == []


def test_a_pruned_file_that_was_restored_is_missed_again(monkeypatch):
    old, _ = store([0, 100])
    shutil.copy(old, "backup.lrat")
    prune("arc", keep="30d")
    later = time.time() + 60
    monkeypatch.setattr(time, "time", lambda: later)
    os.renames("backup.lrat", old)
    archive("rec", "arc")
    os.unlink(old)
    assert [row["file"] for row in status("arc")["vanished"]] == [old]


def test_nothing_is_old_while_our_own_clock_is_unset(monkeypatch):
    store([0, 100])
    monkeypatch.setattr(time, "time", lambda: 60.0)
    assert prune("arc", keep="1d")["removed"] == []


def test_max_size_removes_the_oldest_of_all_cameras_and_no_more():
    files = store([0, 3, 4]) + store([1, 2, 5], "yard")
    assert prune("arc", max_size=stored_bytes())["removed"] == []
    budget = stored_bytes() - os.path.getsize(files[0]) - 1
    assert prune("arc", max_size=budget)["bytes"] == stored_bytes() <= budget
    assert stored_numbers() == [2, 3, 4, 5]
    prune("arc", max_size=os.path.getsize(files[2]), camera="gate")
    assert stored_numbers() == [2, 4, 5]


def test_pins_survive_a_copy_without_the_catalogue_and_protect_only_their_camera(run):
    store([0, 1, 2, 100])
    record(1, "yard", number=77)
    store([99], "yard")
    (added,) = run(
        "pin", "arc", "--camera", "gate", "--from", "2024-03-06", "--to", "2024-03-06", "--note", "é\n"
    )["pins"]
    assert added == {
        "camera": "gate",
        "from": "2024-03-06T00:00:00+00:00",
        "to": "2024-03-07T00:00:00+00:00",
        "note": "é\n",
    }
    shutil.copytree("arc", "copy", ignore=shutil.ignore_patterns("*.sqlite"), copy_function=shutil.copyfile)

    assert len(prune("copy", keep="30d")["pinned"]) == 1
    assert stored_numbers("copy") == [1, 99, 100] and status("copy")["pins"] == [added]
    assert pin("copy", remove=True, since="2024-03-01", until="2024-03-31")["removed"] == [added]
    prune("copy", keep="30d")
    assert stored_numbers("copy") == [99, 100] and "Nothing is pinned" in printed("pin", "copy")


def test_pins_that_make_the_budget_impossible_are_named_once_and_recent_footage_stays():
    files = store(range(6))
    pin("arc", since="2024-03-05", until="2024-03-07")
    budget = sum(map(os.path.getsize, files[4:]))
    exit_status, (line,) = quietly("prune", "arc", "--max-size", budget)
    assert exit_status == 1 and "pins" in line
    assert stored_numbers() == [0, 1, 2, 4, 5]
    assert quietly("prune", "arc", "--max-size", budget) == (0, [])
    assert "cannot be met" in status("arc")["notes"][0]


def test_a_pin_is_in_the_cameras_zone_and_takes_both_passes_of_an_autumn_hour():
    record(0)
    archive("rec", "arc", zone="Europe/Berlin")
    (added,) = pin("arc", since="2024-10-27T02:15", until="02:45")["added"]
    assert (added["from"], added["to"]) == ("2024-10-27T02:15:00+02:00", "2024-10-27T02:45:00+01:00")
    assert pin("arc", since="2024-10-27T02:15", until="02:45")["added"] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"since": "2024-03-05"}, "both ends"),
        ({"note": "why"}, "both ends"),
        ({"since": "14:00", "until": "15:00"}, "needs a date"),
        ({"since": "2024-03-07", "until": "2024-03-05"}, "not after"),
        ({"since": "2024-03-05", "until": "9999-12-31"}, "check the year"),
        ({"since": "2024-03-05", "until": "2024-03-05", "camera": "gaet"}, "choose from gate"),
        ({"remove": True}, "which pins"),
        ({"remove": True, "note": "none has this"}, "No pin fits"),
    ],
)
def test_a_bad_pin_is_refused(arguments, message):
    store([0])
    with pytest.raises(InputError, match=message):
        pin("arc", **arguments)


@pytest.mark.parametrize(
    ("folder", "arguments", "message"),
    [
        ("arc", {}, "Nothing says"),
        ("arc", {"keep": "90"}, "as in 90d"),
        ("arc", {"max_size": "much"}, "pass bytes"),
        ("arc", {"keep": "1d", "camera": "gaet"}, "choose from gate"),
        ("arc/gate", {"keep": "1d"}, "only a part"),
        ("link", {"keep": "1d"}, "only a part"),
        (".", {"keep": "1d"}, "pins of its own"),
        ("nowhere", {"keep": "1d"}, "not an archive"),
    ],
)
def test_a_bad_request_prunes_nothing(folder, arguments, message):
    store([0, 100])
    Path("link").symlink_to("arc/gate")
    with pytest.raises(InputError, match=message):
        prune(folder, **arguments)
    assert stored_numbers() == [0, 100]


def test_nothing_is_pruned_with_damaged_pins_or_during_a_night_but_a_pin_need_not_wait():
    store([0, 100])
    with lock_folder(Path("arc")):
        pin("arc", since="2024-03-05", until="2024-03-05")
        with pytest.raises(BusyError):
            prune("arc", keep="1d")
    Path("arc/lrat-records/pins.jsonl").write_text('{"camera": "gate", "fr')
    with pytest.raises(DamagedFileError, match=r"pins\.jsonl"):
        prune("arc", keep="1d")
    assert stored_numbers() == [0, 100]


def test_a_file_with_no_date_is_never_pruned(clip):
    store([0])
    compress(clip, "arc/undated.lrat")
    result = prune("arc", max_size=1)
    assert Path("arc/undated.lrat").exists() and result["failed"]


def test_pruned_footage_is_not_archived_again_nor_are_its_originals_deleted():
    store([0, 100], delete=False)
    prune("arc", keep="30d")
    os.unlink("arc/catalogue.sqlite")
    os.renames("rec/gate/2024-03-05", "rec/copied again/2024-03-05")
    assert quietly("archive", "rec", "arc", "--delete") == (0, [])
    assert stored_numbers() == [100] and len(contents("rec")) == 1
    assert "was pruned" in status("arc")["withheld"][0]["reason"]


def test_damaged_and_vanished_files_go_in_their_turn():
    damaged, vanished, _ = store([0, 1, 100])
    Path(damaged).write_bytes(b"junk")
    os.unlink(vanished)
    assert prune("arc", keep="30d")["removed"] == [damaged]
    assert (status("arc")["damaged"], status("arc")["vanished"]) == ([], [])


def test_a_full_disk_does_not_stop_pruning(monkeypatch):
    def fail(*_, **__):
        raise OutputError("Cannot write.") from OSError(errno.ENOSPC, "")

    store([0, 100])
    monkeypatch.setattr(removals, "append_to_log", fail)
    monkeypatch.setattr(storage, "resumable_output", fail)
    assert len(prune("arc", keep="30d")["removed"]) == 1 and stored_numbers() == [100]


def test_a_torn_line_of_the_log_costs_no_later_one():
    store([0, 50, 100], delete=False)
    prune("arc", keep="60d")
    (log,) = Path("arc/lrat-records/pruned").iterdir()
    log.write_bytes(log.read_bytes() + b'{"time": "20')
    prune("arc", keep="30d")
    assert archive("rec", "arc")["files"] == []


def test_records_of_the_first_version_are_read():
    Path("rec").mkdir()
    shutil.copytree(Path(__file__).parents[1] / "data" / "v1-records", "arc")
    result = status("arc")
    assert [row["file"] for row in result["vanished"]] == ["arc/gate/lost.lrat"]
    assert (result["pins"][0]["note"], result["withheld"][0]["files"]) == ("the broken window", 3)
    assert [file.name for file in removals.pruned_files(Path("arc"))] == ["gate/old.lrat"]


# Thinning

# The frames in which a figure passes, of 1500 at 5 a second.
PASSING = range(700, 730)


@pytest.fixture(scope="module")
def five_minutes(tmp_path_factory):
    """The folder of five one-minute segments of a calm scene, through which one figure passes."""
    folder = tmp_path_factory.mktemp("five_minutes")
    noise = np.random.default_rng(0).normal(0, 2, (1500, 64, 96))
    frames = (texture(64, 96, 100, 12, 0) + noise).clip(0, 255).astype(np.uint8)
    figure = texture(30, 14, 200, 15, 1).clip(0, 255).astype(np.uint8)
    put(frames, np.zeros(frames.shape, bool), figure, {t: (3 * (t - PASSING.start), 20) for t in PASSING})
    (folder / "gate").mkdir()
    for minute in range(5):
        path = folder / "gate" / f"20240305_14{minute:02}00.mp4"
        film(
            path, frames[300 * minute : 300 * (minute + 1)], rate=5, parameters="keyint=70:bframes=0", crf=20
        )
        aged(path, date_of(0).timestamp() + 60 * (minute + 1))
    return folder


def frames_by_time(path):
    """Return a file's frames by their times in ticks."""
    container = Container(Path(path))
    times = [time for entry in container.entries for time, _ in container.read_chunk(entry).timing]
    return dict(zip(times, open_lrat(path)[:], strict=True))


def store_old_file(five_minutes, **options):
    shutil.copytree(five_minutes, "rec", dirs_exist_ok=True)
    record(100, layout="{camera}/%Y%m%d_%H%M%S.mp4")
    return archive("rec", "arc", chunk_frames=50, **options)["files"][0]


@pytest.mark.parametrize("options", [{}, {"scene": "full"}, {"exact_events": True}], ids=str)
def test_thinning_keeps_the_events_as_they_were_and_a_stretch_now_and_then(
    five_minutes, monkeypatch, run, options
):
    monkeypatch.setattr(thinning, "SAMPLE_SECONDS", 100)
    path = store_old_file(five_minutes, **options)
    frames = frames_by_time(path)
    (event,) = search(path)["events"]
    gaps = status("arc")["cameras"][0]["gaps"]

    planned = prune("arc", events_only_after="30d", dry_run=True)
    assert prune("arc", events_only_after="30d") == planned | {"dry_run": False}
    assert planned["thinned"] == [path] and planned["bytes"] == stored_bytes() and planned["freed_bytes"] > 0
    kept = frames_by_time(path)
    assert all(np.array_equal(frame, frames[time]) for time, frame in kept.items())
    numbers = [number for number, time in enumerate(frames) if time in kept]
    assert set(range(PASSING.start - 25, PASSING.stop + 20)) <= set(numbers)
    assert len(numbers) < 600 and np.diff([*numbers, 1500]).max() <= 5 * 100 + 50
    (event_after,) = search(path)["events"]
    assert [event_after[key] for key in ("time", "start", "end")] == [
        event[key] for key in ("time", "start", "end")
    ]

    assert not run("info", "arc", "--verify")["failed"]
    assert run("decompress", path, "-o", "back", "--split")["frames"] == len(kept)
    os.rename("arc/gate", "arc/moved")
    assert (status("arc")["cameras"][0]["gaps"], status("arc")["vanished"]) == (gaps, [])
    shutil.rmtree("arc/lrat-records")
    assert prune("arc", events_only_after="30d")["thinned"] == []


def test_the_originals_of_a_thinned_file_are_neither_stored_again_nor_deleted(five_minutes, run):
    store_old_file(five_minutes)
    assert "Whatever search has missed" in printed("prune", "arc", "--events-only-after", "30d")
    assert len(run("info", "arc", "--against", "rec", status=1)["kept"]) == 1
    result = archive("rec", "arc", delete=True)
    assert (result["files"], result["problems"], len(contents("rec"))) == ([], [], 5)


def test_a_pinned_or_damaged_file_is_not_thinned(five_minutes):
    path = store_old_file(five_minutes)
    pin("arc", since="2024-03-05T14:04:30", until="14:04:31", note="a voice")
    assert prune("arc", events_only_after="30d")["thinned"] == []
    pin("arc", remove=True, note="a voice")
    spoil_chunk(Path(path), 3)
    data = Path(path).read_bytes()
    assert prune("arc", events_only_after="30d")["failed"] and Path(path).read_bytes() == data


def test_the_sound_of_what_is_kept_stays_in_step(run, monkeypatch):
    monkeypatch.setattr(thinning, "SAMPLE_SECONDS", 3)
    beeping("rec/gate/20240305_140000.mp4", [7] * 60, beep=4.5)
    record(100, layout="{camera}/%Y%m%d_%H%M%S.mp4")
    archive("rec", "arc", chunk_frames=10)
    assert len(prune("arc", events_only_after="30d")["thinned"]) == 1
    run("decompress", "arc", "--camera", "gate", "--to", "2024-03-05", "-o", "a.mp4")
    assert beeps_in("a.mp4") == pytest.approx([1.5], abs=0.15)


@pytest.mark.parametrize("step", range(7))
def test_a_kill_at_any_step_leaves_a_sound_archive(five_minutes, monkeypatch, run, step):
    """A killed run tidies nothing, so the archive is copied as it was at that moment."""
    record(-100, layout="{camera}/%Y%m%d_%H%M%S.mp4", number=1)
    store_old_file(five_minutes)
    steps = iter(range(step))

    def killing(real):
        def take_step(*arguments):
            for is_done in (False, True):
                if next(steps, None) is None:
                    shutil.copytree("arc", "killed")
                    raise KeyboardInterrupt
                result = None if is_done else real(*arguments)
            return result or 0

        return take_step

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        for owner, name in [
            (removals, "append_to_log"),
            (prune_module, "sync_to_disk"),
            (prune_module, "rename_durably"),
        ]:
            patch.setattr(owner, name, killing(getattr(owner, name)))
        prune("arc", keep=150 * SECONDS_PER_DAY, events_only_after="30d")

    assert not run("info", "killed", "--verify")["failed"]
    assert quietly("archive", "rec", "killed") == (0, [])
    prune("killed", keep="150d", events_only_after="30d")
    assert len([path for path in contents("killed") if ".lrat" in path.name]) == 2
    assert len(search("killed", until="2024-03-05")["events"]) == 1
    assert archive("rec", "killed")["files"] == [] and len(log_rows("pruned", "killed")) >= 2
