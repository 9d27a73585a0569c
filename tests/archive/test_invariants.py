"""Whatever happens, night after night, no frame is lost and none is stored twice."""

import errno
import json
import os
import shutil
import tempfile
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

import av
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from lrat_video import open_lrat
from lrat_video.archive.database import NAME, Database
from lrat_video.base import files
from lrat_video.cli.main import cli
from lrat_video.codec.container.writer import Writer
from tests.recordings import FRAGMENTED, codes_in, rewrite, segment

FRAMES = 8
SETTINGS = st.sampled_from([[], ["--psnr", "34"], ["--join", "2s"], ["--chunk-frames", "5"]])
COMMANDS = st.sampled_from(["archive", "archive", "recipe", "recipe --force"])
PICKS = st.integers(0, 99)


def codes_of_video(path):
    frames = []
    with suppress(av.FFmpegError, IndexError), av.open(f"file:{path}") as container:
        for packet in container.demux(video=0):
            with suppress(av.FFmpegError):
                frames += [frame.to_ndarray(format="gray") for frame in packet.decode()]
    return Counter(codes_in(frames))


@cache
def codes_of_bytes(data, suffix):
    with tempfile.TemporaryDirectory() as folder:
        path = rewrite(Path(folder, f"a{suffix}"), data)
        return Counter(codes_in(open_lrat(path)[:])) if suffix == ".lrat" else codes_of_video(path)


class Nights(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.home = Path(tempfile.mkdtemp())
        self.rec, self.arc, self.list = self.home / "rec", self.home / "arc", self.home / "kept.list"
        self.rec.mkdir()
        self.count, self.made = 0, []
        self.recorded = set()
        self.most = Counter()
        """A decoder that hides damage may show a frame again. So often may it then be stored."""

    def teardown(self):
        shutil.rmtree(self.home)

    def originals(self):
        return sorted(path for path in self.rec.rglob("*") if path.is_file())

    def codes(self, paths):
        return sum((codes_of_bytes(path.read_bytes(), path.suffix) for path in paths), Counter())

    def everywhere(self):
        return set(self.codes([*self.originals(), *self.arc.rglob("*.lrat")]))

    def put(self, name, data):
        """What the recorder or its disk destroys is not the archive's loss. A list made before is void."""
        path = rewrite(self.rec / name, data)
        self.most |= self.codes([path])
        self.recorded = self.everywhere()
        self.list.unlink(missing_ok=True)

    def record(self, name):
        codes, self.count = range(FRAMES * self.count, FRAMES * (self.count + 1)), self.count + 1
        data = segment(self.home / "new.mp4", codes, FRAGMENTED).read_bytes()
        self.made.append((name, data))
        self.put(name, data)

    @initialize(count=st.integers(1, 3))
    def first_segments(self, count):
        for _ in range(count):
            self.arrive("gate")

    @rule(camera=st.sampled_from(["gate", "yard", "trail"]))
    def arrive(self, camera):
        stem = f"DSCF{self.count:04d}" if camera == "trail" else f"20240305_1400{self.count:02d}"
        self.record(f"{camera}/{stem}.mp4")

    @rule(pick=PICKS)
    def reuse_a_name(self, pick):
        self.record(self.made[pick % len(self.made)][0])

    @rule(pick=PICKS, place=st.sampled_from(["{0}", "copies/{0}", "other/{1}.mp4"]))
    def repeat(self, pick, place):
        """At its own name, this is also a cut file that is copied again, whole."""
        name, data = self.made[pick % len(self.made)]
        self.put(place.format(name, pick), data)

    @precondition(lambda self: self.originals())
    @rule(pick=PICKS, fragment=st.integers(1, 3), how=st.sampled_from(["cut", "cut cleanly", "zeroed"]))
    def damage(self, pick, fragment, how):
        path = self.originals()[pick % len(self.originals())]
        data = path.read_bytes()
        starts = [at - 4 for at in range(len(data)) if data[at : at + 4] == b"moof"]
        if fragment >= len(starts) or data not in [whole for _, whole in self.made]:
            return
        at, stop = starts[fragment], [*starts, len(data)][fragment + 1]
        harmed = {
            "cut": data[: stop - 9],
            "cut cleanly": data[:at],
            "zeroed": data[:at] + bytes(stop - at) + data[stop:],
        }
        self.put(path.relative_to(self.rec), harmed[how])

    def command(self, *arguments):
        result = CliRunner().invoke(cli, [*map(str, arguments), "--json"], catch_exceptions=False)
        assert "Unexpected" not in result.output
        return json.loads(result.stdout)

    def night(self, command, flags):
        if command == "archive":
            return self.command("archive", self.rec, self.arc, "--list", self.list, *flags)
        self.list.unlink(missing_ok=True)
        common = "--join", "1h", "--older-than", "1h", "--resume"
        result = self.command("compress", self.rec, "-o", self.arc, *common, *command.split()[1:], *flags)
        kept = self.command("info", self.arc, "--verify", "--against", self.rec).get("kept", [])
        self.list.write_text("".join(f"{path}\0" for path in kept))
        return result

    @precondition(lambda self: self.originals() or self.arc.exists())
    @rule(command=COMMANDS, flags=SETTINGS, deletes=st.booleans())
    def a_quiet_night(self, command, flags, deletes):
        before = {path: path.read_bytes() for path in self.arc.rglob("*.lrat")}
        result = self.night(command, flags)
        assert result["failed"] == 0, result
        assert set(self.codes(self.originals())) <= set(self.codes(self.arc.rglob("*.lrat")))
        if "--force" not in command:
            assert before == {path: path.read_bytes() for path in before}
        if command == "archive":
            whole = {data for _, data in self.made}
            assert {str(path) for path in self.originals() if path.read_bytes() in whole} <= set(
                result["kept"]
            )
        if deletes:
            self.delete_what_is_listed()

    @rule(command=COMMANDS, flags=SETTINGS, steps=st.integers(0, 9), is_killed=st.booleans())
    def a_night_that_goes_wrong(self, command, flags, steps, is_killed):
        """A killed run tidies nothing, so its folder is put back as it was at that moment."""
        left, moment = [steps], self.home / "moment"

        def failing(real):
            def step(owner, *arguments):
                left[0] -= 1
                if left[0] == -1 and is_killed:
                    shutil.copytree(self.arc, moment) if self.arc.exists() else moment.mkdir()
                if left[0] < 0 and is_killed:
                    raise KeyboardInterrupt
                if left[0] < 0 and isinstance(owner, Database):
                    owner.connection.execute("PRAGMA query_only = ON")
                elif left[0] < 0:
                    raise OSError(errno.ENOSPC, "No space left on device")
                return real(owner, *arguments)

            return step

        with pytest.MonkeyPatch.context() as patch:
            for owner, name in ((Writer, "add"), (Writer, "finish"), (files, "rename"), (Database, "change")):
                patch.setattr(owner, name, failing(getattr(owner, name)))
            self.night(command, flags)
        if moment.exists():
            shutil.rmtree(self.arc, ignore_errors=True)
            moment.rename(self.arc)
        self.delete_what_is_listed()

    @rule()
    def delete_what_is_listed(self):
        for path in self.list.read_text().split("\0")[:-1] if self.list.exists() else []:
            Path(path).unlink(missing_ok=True)

    @precondition(lambda self: (self.arc / NAME).exists())
    @rule(is_garbled=st.booleans())
    def lose_the_catalogue(self, is_garbled):
        path = self.arc / NAME
        path.write_bytes(path.read_bytes()[:5000] + b"?" * 9000) if is_garbled else path.unlink()

    @invariant()
    def every_frame_is_somewhere(self):
        assert self.recorded <= self.everywhere()

    @invariant()
    def no_frame_is_stored_twice(self):
        assert not self.codes(self.arc.rglob("*.lrat")) - self.most


TestNights = Nights.TestCase
TestNights.settings = settings(
    max_examples=int(os.environ.get("LRAT_TEST_NIGHTS", 25)),
    stateful_step_count=14,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
