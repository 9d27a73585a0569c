"""Whatever happens, night after night, no frame is lost and none is stored twice."""

import errno
import json
import os
import shutil
import tempfile
import time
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
from lrat_video.archive.catalogue.database import CATALOGUE_NAME, Database
from lrat_video.archive.records import removals
from lrat_video.base import files
from lrat_video.base.times import SECONDS_PER_DAY
from lrat_video.base.walker import FileStamp
from lrat_video.cli.main import cli
from lrat_video.codec.container.writer import ContainerWriter
from tests.cameras import film
from tests.footage import spoil_chunk, write
from tests.recordings import FRAGMENTED, LONG_AGO, aged, coded, codes_in, rewrite, segment
from tests.streams import RECORDERS, dated_name, put_segments, segments_of, without_packet

pytestmark = pytest.mark.slow

FRAMES = 8
SETTINGS = st.sampled_from([[], ["--psnr", "34"], ["--join", "2s"], ["--chunk-frames", "5"]])
STREAM_KINDS = st.sampled_from(
    [
        "by the clock",
        "by the clock, HEVC",
        "by the clock, MPEG-4",
        "headers once",
        "open GOP",
        "intra refresh",
    ]
)
# Seconds by which the times in the names step in the middle of a stream. With None, the names only count.
CLOCK_CHANGES = st.sampled_from([None, None, 0, -3600, 3600, -20, 8])
STREAM_SEGMENTS = 6
FIRST_STREAM_CODE = 2000
MAX_RESTARTS = 3
FIRST_STRANGER_CODE = 3000
COMMANDS = st.sampled_from(["archive", "archive", "archive --delete", "recipe", "recipe --force"])
PICKS = st.integers(0, 99)


def codes_of_video(path):
    """Count how often each frame number can be read in a video, as far as FFmpeg decodes it."""
    frames = []
    with suppress(av.FFmpegError, IndexError), av.open(f"file:{path}") as container:
        for packet in container.demux(video=0):
            with suppress(av.FFmpegError):
                frames += [frame.to_ndarray(format="gray") for frame in packet.decode()]
    frames = [frame[:: len(frame) // 64, :: len(frame) // 64] for frame in frames]
    return Counter(codes_in(frames))


@cache
def codes_of_bytes(data, suffix):
    """Count how often each frame number can be read in a video or a .lrat file with these bytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = rewrite(Path(folder, f"a{suffix}"), data)
        if suffix != ".lrat":
            return codes_of_video(path)
        frames = open_lrat(path)[:]
        step = frames.shape[1] // 64
        return Counter(codes_in(frames[:, ::step, ::step]))


def without_change_time(facts):
    return FileStamp(facts.st_size, facts.st_mtime_ns, 0)


class Nights(RuleBasedStateMachine):
    """A recorder's folder and its archive. Each rule is something that may happen to them.

    Every frame shows its own number, its *code*, so the invariants can count where each frame is.
    """

    def __init__(self):
        super().__init__()
        self.home = Path(tempfile.mkdtemp())
        self.rec = self.home / "rec"
        self.arc = self.home / "arc"
        self.list = self.home / "kept.list"
        self.rec.mkdir()
        self.count = 0
        # The name and the undamaged bytes of each recording so far.
        self.made = []
        self.recorded = set()
        # How often each frame may be stored. A decoder that hides damage may show one again.
        self.allowed_counts = Counter()
        self.patch = pytest.MonkeyPatch()
        # The segments of a camera that cuts one stream into files, as far as they have been written.
        self.stream = []
        self.open_segment = None
        self.restarts = 0
        self.stream_start = LONG_AGO
        # Seconds by which the files of this run of the recorder now come late.
        self.delay = 0
        # Frames that rest on a lost one. Whether their numbers can be read depends on the decoder.
        self.marred = set()
        self.stranger = segment(
            self.home / "home" / "wedding.mp4", range(FIRST_STRANGER_CODE, FIRST_STRANGER_CODE + 2)
        )

    def teardown(self):
        self.patch.undo()
        shutil.rmtree(self.home)

    def originals(self):
        """Return the finished recordings that decode by themselves."""
        paths = (Path(folder, name) for folder, _, names in os.walk(self.rec) for name in names)
        return sorted(path for path in paths if path.parent.name != "stream")

    def stream_codes(self):
        """Return the frames that the stream's remaining segments give, when they are played as one."""
        data = b"".join(path.read_bytes() for path in self.stream if path.exists())
        return codes_of_bytes(data, RECORDERS[self.stream_kind].suffix) if data else Counter()

    def codes(self, paths):
        codes = sum((codes_of_bytes(path.read_bytes(), path.suffix) for path in paths), Counter())
        return Counter({code: count for code, count in codes.items() if code not in self.marred})

    def everywhere(self):
        return set(self.codes([*self.originals(), *self.arc.rglob("*.lrat")]) + self.stream_codes())

    def put(self, name, data):
        """What the recorder or its disk destroys is not the archive's loss. A list made before is void."""
        path = rewrite(self.rec / name, data)
        self.allowed_counts |= self.codes([path])
        self.recorded = self.everywhere()
        self.list.unlink(missing_ok=True)

    def record(self, name):
        codes = range(FRAMES * self.count, FRAMES * (self.count + 1))
        self.count += 1
        data = segment(self.home / "new.mp4", codes, FRAGMENTED).read_bytes()
        self.made.append((name, data))
        self.put(name, data)

    @initialize(
        count=st.integers(1, 3), stream_kind=STREAM_KINDS, clock_change=CLOCK_CHANGES, is_fat=st.booleans()
    )
    def first_segments(self, count, stream_kind, clock_change, is_fat):
        """On FAT, nothing but its size and its modification time shows that a file was written."""
        self.stream_kind = stream_kind
        self.clock_change = clock_change
        if is_fat:
            self.patch.setattr(FileStamp, "from_stat", without_change_time)
        for _ in range(count):
            self.arrive("gate")

    @rule(camera=st.sampled_from(["gate", "yard", "trail"]))
    def arrive(self, camera):
        stem = f"DSCF{self.count:04d}" if camera == "trail" else f"20240305_1400{self.count:02d}"
        self.record(f"{camera}/{stem}.mp4")

    @precondition(lambda self: len(self.stream) < STREAM_SEGMENTS)
    @rule(
        count=st.integers(1, 3), newest=st.sampled_from(["finished", "open", "open, with a temporary name"])
    )
    def the_stream_goes_on(self, count, newest):
        """Its newest segment is still being written, unless the upload has paused."""
        count = max(count, 2 - len(self.stream))  # A first segment alone may not show an open GOP.
        self.finish_the_open_segment()
        for number in range(len(self.stream), STREAM_SEGMENTS)[:count]:
            self.stream.append(self.put_segment(number))
        if "temporary" in newest:
            self.stream[-1] = self.stream[-1].rename(f"{self.stream[-1]}.tmp")
        if newest != "finished":
            self.open_segment = aged(self.stream[-1], time.time())
        self.allowed_counts |= self.streamed(len(self.stream))

    @precondition(lambda self: 2 <= len(self.stream) <= STREAM_SEGMENTS - 2)
    @rule(command=COMMANDS, flags=SETTINGS)
    def a_segment_comes_a_night_late(self, command, flags):
        self.finish_the_open_segment()
        late = len(self.stream)
        following = self.put_segment(late + 1)
        self.night(command, flags)
        self.delete_what_is_listed()
        self.stream += [self.put_segment(late), following]
        self.allowed_counts |= self.streamed(len(self.stream))

    @precondition(lambda self: 2 <= len(self.stream) <= 3)
    @rule(command=COMMANDS, flags=SETTINGS, deletes=st.booleans())
    def the_rest_is_copied_a_day_later(self, command, flags, deletes):
        """The copy loses the files' times, so the stream looks as if the recorder had started again."""
        self.finish_the_open_segment()
        self.a_quiet_night(command, flags, deletes)
        self.delay = SECONDS_PER_DAY
        self.the_stream_goes_on(1, "finished")
        self.night(command, flags)  # The keyframe that confirms the lead-in may be yet to come.
        self.delete_what_is_listed()
        self.the_stream_goes_on(STREAM_SEGMENTS, "finished")

    @precondition(lambda self: self.stream and self.restarts < MAX_RESTARTS)
    @rule(deletes=st.booleans(), pause=st.sampled_from([600, 3300]))
    def the_recorder_starts_again(self, deletes, pause):
        """It uses its first timestamps and counters again, and writes over any segments of the same name."""
        self.finish_the_open_segment()
        self.a_quiet_night("archive", [], deletes)
        self.recorded = self.everywhere()
        self.restarts += 1
        self.stream_start += self.delay + pause
        self.delay = 0
        self.stream = []
        self.the_stream_goes_on(2, "finished")

    def put_segment(self, number):
        """Write a finished segment of the stream. A list made before is void."""
        self.list.unlink(missing_ok=True)
        modified = self.stream_start + self.delay + number + 1
        (path,) = put_segments(
            self.stream_kind, [number], self.rec / "stream", modified, self.first_code(), name_of=self.name_of
        )
        return Path(path)

    def name_of(self, number):
        if self.clock_change is None:
            return f"seg{number}"
        has_changed = number >= STREAM_SEGMENTS // 2
        return dated_name(self.stream_start + number + self.clock_change * has_changed)

    def finish_the_open_segment(self):
        if self.open_segment:
            self.open_segment.unlink()
            self.stream[-1] = self.put_segment(len(self.stream) - 1)
        self.open_segment = None

    def first_code(self):
        return FIRST_STREAM_CODE + 100 * self.restarts

    def streamed(self, count):
        """Return the frames of the stream's first segments, since it last started."""
        data = b"".join(segments_of(self.stream_kind, first_code=self.first_code())[:count])
        return codes_of_bytes(data, RECORDERS[self.stream_kind].suffix)

    @rule()
    def change_size(self):
        codes = range(FRAMES * self.count, FRAMES * (self.count + 1))
        parts = coded(codes[:3]), coded(codes[3:]).repeat(2, 1).repeat(2, 2)
        data = b"".join(write(self.home / "part.h264", part, bf="0").read_bytes() for part in parts)
        self.put(f"door/20240305_1400{self.count:02d}.h264", data)
        self.count += 1

    @rule(encoder=st.sampled_from(["libx264", "libx265"]))
    def lose_a_frame_in_transit(self, encoder):
        codes = range(FRAMES * self.count, FRAMES * (self.count + 1))
        self.marred.update(codes[1:4])
        whole = film(
            self.home / "whole.mp4", coded(codes), encoder, parameters="keyint=4:bframes=0:open-gop=0"
        )
        self.put(
            f"shed/20240305_1400{self.count:02d}.mp4",
            without_packet(whole, self.home / "lost.mp4", 1).read_bytes(),
        )
        self.count += 1

    @precondition(lambda self: not (self.rec / "exports").exists())
    @rule()
    def link_to_another_folder(self):
        (self.rec / "exports").symlink_to(self.stranger.parent)
        self.allowed_counts |= self.codes([self.stranger])  # compress follows the link, as it lists nothing.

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
        at = starts[fragment]
        stop = [*starts, len(data)][fragment + 1]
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
        if command.startswith("archive"):
            before = self.codes_of_the_open_segment()
            result = self.command(*command.split(), self.rec, self.arc, "--list", self.list, *flags)
            assert self.codes_of_the_open_segment() == before
            return result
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
        # The recipe scales a stream that changes its size, and does not list it.
        sized = [path for path in self.originals() if command == "archive" or path.suffix != ".h264"]
        assert set(self.codes(sized)) <= set(self.codes(self.arc.rglob("*.lrat")))
        finished = len(self.stream) - bool(self.open_segment)
        assert set(self.streamed(finished)) <= set(self.codes(self.arc.rglob("*.lrat")))
        if "--force" not in command:
            assert before == {path: path.read_bytes() for path in before}
        if command == "archive":
            whole = {data for _, data in self.made}
            assert {str(path) for path in self.originals() if path.read_bytes() in whole} <= set(
                result["kept"]
            )
            if not self.open_segment:
                assert {str(path) for path in self.stream if path.exists()} <= set(result["kept"])
        if deletes:
            self.delete_what_is_listed()

    @rule(command=COMMANDS, flags=SETTINGS, steps=st.integers(0, 9), is_killed=st.booleans())
    def a_night_that_goes_wrong(self, command, flags, steps, is_killed):
        """A killed run tidies nothing, so its folder is put back as it was at that moment."""
        steps_left = [steps]
        moment = self.home / "moment"

        def failing(real):
            def step(owner, *arguments):
                steps_left[0] -= 1
                if steps_left[0] == -1 and is_killed:
                    shutil.copytree(self.arc, moment) if self.arc.exists() else moment.mkdir()
                if steps_left[0] < 0 and is_killed:
                    raise KeyboardInterrupt
                if steps_left[0] < 0 and isinstance(owner, Database):
                    owner.connection.execute("PRAGMA query_only = ON")
                elif steps_left[0] < 0:
                    raise OSError(errno.ENOSPC, "No space left on device")
                return real(owner, *arguments)

            return step

        with pytest.MonkeyPatch.context() as patch:
            for owner, name in (
                (ContainerWriter, "add_chunk"),
                (ContainerWriter, "finish"),
                (files, "rename_durably"),
                (Database, "run_transaction"),
                (removals, "append_to_log"),
            ):
                patch.setattr(owner, name, failing(getattr(owner, name)))
            self.night(command, flags)
        if moment.exists():
            shutil.rmtree(self.arc, ignore_errors=True)
            moment.rename(self.arc)
        self.delete_what_is_listed()

    @rule(flags=st.sampled_from([["--zone", "Europe/Berln"], ["--no-such-flag"]]))
    def a_night_with_a_wrong_flag(self, flags):
        CliRunner().invoke(cli, ["archive", str(self.rec), str(self.arc), "--list", str(self.list), *flags])
        assert not (self.list.exists() and self.list.read_bytes())

    @rule(flags=st.sampled_from([["--max-error", "0"], ["--scene", "full"]]))
    def a_night_that_asks_for_more(self, flags):
        for row in self.night("archive", flags)["recordings"]:
            if row["reason"] is None:
                stored = self.command("info", row["output"])
                keeps_to_it = (
                    stored["max_error"] == 0 if "--max-error" in flags else stored["scene"] == "full"
                )
                assert keeps_to_it or stored["layers"]["camera"]["area"] > 0

    @rule(pick=PICKS, is_verified=st.booleans())
    def rot(self, pick, is_verified):
        """A file rots after its proof. What only it held is lost, but nothing more may be deleted for it."""
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(FileStamp, "from_stat", without_change_time)  # Rot does not change that.
            self.night("archive", [])
            stored = sorted(path for path in self.arc.rglob("*.lrat") if path.parent.name != "stream")
            if not stored:
                return
            path = stored[pick % len(stored)]
            survivors = set(self.codes([*self.originals(), *(other for other in stored if other != path)]))
            times = path.stat()
            spoil_chunk(path, 0)
            os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
            if is_verified:
                assert self.command("info", self.arc, "--verify")["failed"] == 1
            self.night("archive", [])
        self.delete_what_is_listed()
        path.unlink()
        self.recorded = self.everywhere()
        assert survivors <= self.recorded

    @rule()
    def delete_what_is_listed(self):
        """The segment that is being written must decode as well afterwards as it did before."""
        before = self.codes_of_the_open_segment()
        for path in self.list.read_text().split("\0")[:-1] if self.list.exists() else []:
            Path(path).unlink(missing_ok=True)
        assert self.codes_of_the_open_segment() == before

    def codes_of_the_open_segment(self):
        if not self.open_segment:
            return set()
        its_frames = self.streamed(len(self.stream)) - self.streamed(len(self.stream) - 1)
        return set(its_frames) & set(self.stream_codes())

    @precondition(lambda self: (self.arc / CATALOGUE_NAME).exists())
    @rule(is_garbled=st.booleans())
    def lose_the_catalogue(self, is_garbled):
        path = self.arc / CATALOGUE_NAME
        path.write_bytes(path.read_bytes()[:5000] + b"?" * 9000) if is_garbled else path.unlink()

    @invariant()
    def every_frame_is_somewhere(self):
        assert self.recorded <= self.everywhere()

    @invariant()
    def nothing_outside_the_tree_is_deleted(self):
        assert self.stranger.exists()

    @invariant()
    def no_frame_is_stored_twice(self):
        assert not self.codes(self.arc.rglob("*.lrat")) - self.allowed_counts


TestNights = Nights.TestCase
TestNights.settings = settings(
    max_examples=int(os.environ.get("LRAT_TEST_NIGHTS", 25)),
    stateful_step_count=18,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
