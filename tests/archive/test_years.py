"""An archive that is pruned night after night loses only what it was told to, and fits its disk."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from lrat_video import archive, pin, prune, status
from lrat_video.archive.disk_space import reserved_bytes
from lrat_video.archive.records import removals
from lrat_video.base import files
from tests.conftest import ROOT
from tests.recordings import segment
from tests.upkeep import FRAMES, date_of, quietly, record, stored_numbers

pytestmark = pytest.mark.slow

CAMERAS = "gate", "yard", "shed", "door"
PICKS = st.integers(0, 99)


class Years(RuleBasedStateMachine):
    """A recorder's folder and its archive. Each recording shows its own number in its frames."""

    def __init__(self):
        super().__init__()
        self.home = tempfile.mkdtemp()
        self.patch = pytest.MonkeyPatch()
        self.patch.chdir(self.home)
        self.day = 0
        # The camera, the day and the path of each recording, by its number. One dated 2099 has no day.
        self.recordings = []
        self.pinned = set()
        self.pruned = set()

    def teardown(self):
        self.patch.undo()
        shutil.rmtree(self.home)

    def stored(self):
        return set(stored_numbers())

    @initialize()
    def first_night(self):
        for camera in CAMERAS[:2] * 2:
            self.days_pass(camera, 7)
        archive("rec", "arc")

    @rule(camera=st.sampled_from(CAMERAS[:2]), days=st.sampled_from([1, 7, 40]))
    def days_pass(self, camera, days):
        self.day += days
        self.recordings.append((camera, self.day, record(self.day, camera, number=len(self.recordings))))

    @rule()
    def a_clock_says_2099(self):
        number = len(self.recordings)
        codes = range(FRAMES * number, FRAMES * (number + 1))
        path = segment(f"rec/gate/2099-01-01/{number // 2:02}-{number % 2 * 30:02}-00.mp4", codes)
        self.recordings.append(("gate", None, str(path)))

    @rule(delete=st.booleans())
    def a_night(self, delete):
        result = archive(
            "rec", "arc", delete=delete, existing=True, join=0, names="{camera}/%Y-%m-%d/%H-%M-%S"
        )
        assert [problem for problem in result["problems"] if problem["severity"] != "note"] == []
        assert self.stored() == set(range(len(self.recordings))) - self.pruned

    @rule(pick=PICKS)
    def pin_a_day(self, pick):
        number = pick % len(self.recordings)
        camera, day, _ = self.recordings[number]
        if day and number in self.stored():
            pin("arc", camera=camera, since=date_of(day), until=date_of(day + 0.01), note=str(number))
            self.pinned.add(number)

    @precondition(lambda self: self.pinned)
    @rule()
    def remove_a_pin(self):
        number = min(self.pinned)
        pin("arc", remove=True, note=str(number))
        self.pinned.remove(number)

    @rule(
        keep=st.sampled_from([None, 5, 30]),
        share=st.sampled_from([None, 0.2, 0.7, 1]),
        steps=st.sampled_from([None, None, 0, 1, 2, 3]),
    )
    def prune_or_be_killed(self, keep, share, steps):
        before = self.stored()
        sizes = {path: path.stat().st_size for path in Path("arc").rglob("*.lrat")}
        budget = share and max(round(share * sum(sizes.values())), 1)
        with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
            if steps is not None:
                self.kill_after(steps, patch)
            prune("arc", keep=keep and f"{keep}d", max_size=budget, events_only_after="10d")
        removed = before - self.stored()
        self.pruned |= removed

        assert not removed & self.pinned
        unexpired = removed - self.expired(before, keep)
        if unexpired:  # Then only the budget can be why, and it must not have had room for one more.
            left = sum(size for path, size in sizes.items() if path.exists())
            gone = [size for path, size in sizes.items() if not path.exists()]
            assert budget and (steps is not None or left + max(gone) > budget)
            dates = {number: self.recordings[number][1] or 10**6 for number in before - self.pinned}
            assert max(dates[number] for number in unexpired) <= min(
                (dates[number] for number in dates.keys() - removed), default=10**6
            )

    def expired(self, numbers, keep):
        """Return the recordings that are over ``keep`` days older than their camera's newest."""
        dated = [(number, *self.recordings[number][:2]) for number in numbers if self.recordings[number][1]]
        return {
            number
            for number, camera, day in dated
            if keep and any(other == camera and later - day > keep for _, other, later in dated)
        }

    def kill_after(self, steps, patch):
        steps_left = iter(range(steps))

        def killing(real):
            def step(*arguments):
                result = real(*arguments)
                if next(steps_left, None) is None:
                    raise KeyboardInterrupt
                return result

            return step

        for owner, name in ((removals, "append_to_log"), (files, "rename_durably")):
            patch.setattr(owner, name, killing(getattr(owner, name)))

    @rule(steps=st.integers(0, 4))
    def a_night_is_killed(self, steps):
        with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
            self.kill_after(steps, patch)
            archive("rec", "arc", delete=True, join=0, names="{camera}/%Y-%m-%d/%H-%M-%S")

    @rule()
    def copy_the_archive_without_its_catalogue(self):
        shutil.copytree(
            "arc", "copy", ignore=shutil.ignore_patterns("*.sqlite"), copy_function=shutil.copyfile
        )
        shutil.rmtree("arc")
        os.rename("copy", "arc")

    @invariant()
    def no_original_is_deleted_unless_it_is_stored_or_was_pruned_later(self):
        deleted = {number for number, (_, _, path) in enumerate(self.recordings) if not os.path.exists(path)}
        assert deleted <= self.stored() | self.pruned

    @invariant()
    def what_is_pinned_is_there_and_nothing_pruned_is_back_or_missed(self):
        assert self.pinned <= self.stored() and not self.pruned & self.stored()
        assert not self.recordings or status("arc")["vanished"] == []


TestYears = Years.TestCase
TestYears.settings = settings(
    max_examples=int(os.environ.get("LRAT_TEST_NIGHTS", 25)) // 2,
    stateful_step_count=20,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def test_a_year_of_four_cameras_fits_a_disk_of_fixed_size(run, monkeypatch):
    """Each camera records once a day, and one dies in the summer. The job runs once a week."""
    disk_bytes = 1_500_000
    budget = 250_000
    usage = shutil.disk_usage(".")

    def free_bytes():
        paths = (os.path.join(folder, name) for folder, _, names in os.walk("arc") for name in names)
        return disk_bytes - sum(map(os.path.getsize, paths))

    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(total=disk_bytes, free=free_bytes()))
    for day in range(365):
        for number, camera in enumerate(CAMERAS[: 4 if day < 150 else 3]):
            record(day, camera, number=4 * day + number)
        if day % 7:
            continue
        assert quietly("archive", "rec", "arc", "--delete", *["--existing"] * bool(day)) == (0, [])
        if day == 14:
            pin("arc", camera="yard", since=date_of(10), until=date_of(10.5))
        assert quietly("prune", "arc", "--keep", "120d", "--max-size", budget) == (0, [])
        assert free_bytes() > reserved_bytes(disk_bytes)

    result = status("arc")
    pinned, *recent = stored_numbers()
    assert pinned == 4 * 10 + 1 and 0.95 * budget < result["bytes"] <= budget
    first_whole_day = recent[0] // 4 + 1
    assert set(recent) >= {4 * day + camera for day in range(first_whole_day, 365) for camera in range(3)}
    assert result["vanished"] == result["withheld"] == []
    assert [path for path in Path("rec").rglob("*") if path.is_file()] == []
    assert len(list(Path("rec").rglob("*"))) == 2 * len(CAMERAS)


def commands_in_the_guide(language):
    """Return the shell commands of the guide's cron lines, or of its systemd service."""
    (block,) = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/unattended.md").read_text(), re.DOTALL)
    pattern = r"^(?:[0-9*]+ +){5}(.*)$" if language == "crontab" else r"^Exec\w+=(.*)$"
    return re.findall(pattern, block, re.MULTILINE)


@pytest.mark.parametrize("language", ["crontab", "systemd"])
def test_the_guides_scheduled_commands_run_quietly_and_notice_a_dead_camera(run, language):
    def run_all():
        replacements = {
            "/opt/lrat/bin/lrat-video": f"{shlex.quote(sys.executable)} -m lrat_video",
            "/srv/recordings": "rec",
            "/mnt/disk/archive": "arc",
        }
        script = "\n".join(commands_in_the_guide(language))
        for old, new in replacements.items():
            script = script.replace(old, new)
        result = subprocess.run(script, shell=True, capture_output=True, text=True)
        return result.returncode, result.stdout + result.stderr

    today = (time.time() - date_of(0).timestamp()) / 86400
    old = record(int(today) - 200, number=0)
    exit_status, output = run_all()
    assert exit_status and "disk is mounted" in output and Path(old).exists() and not Path("arc").exists()

    archive("rec", "arc")
    exit_status, output = run_all()
    assert exit_status and "gate has no footage of the last" in output and not Path(old).exists()

    record(today - 0.1, number=1)
    assert run_all() == (0, "")
    assert stored_numbers() == [1]
