"""Nothing that is stored or checked depends on undefined pixels, or on how a decoder hides damage."""

from pathlib import Path

import numpy as np
import pytest

from lrat_video import compress, open_lrat
from lrat_video.archive.verify import comparison
from lrat_video.base.clip import Selection
from lrat_video.codec.container.chunk import Chunk, ChunkKind
from lrat_video.codec.container.reader import Container
from lrat_video.codec.container.writer import ContainerWriter
from lrat_video.codec.format.camera_packets import pack_runs, unpack_runs
from lrat_video.media.read.source import Source
from tests.cameras import film, garden, video_packets
from tests.recordings import rewrite
from tests.streams import without_packet


def noise(count=30):
    return np.random.default_rng(0).integers(0, 255, (count, 64, 96), np.uint8)


def frames_as_packets(path):
    container = Container(Path(path))
    entries = (entry for entry in container.entries if container.read_chunk(entry).kind is ChunkKind.CAMERA)
    return [number for entry in entries for number in entry.span]


@pytest.mark.parametrize("encoder", ["libx264", "libx265"])
def test_frames_after_a_lost_one_are_kept_but_not_as_packets(run, encoder):
    film("whole.mp4", noise(), encoder, parameters="keyint=10:bframes=0:open-gop=0", crf=40)
    without_packet("whole.mp4", "rec/a.mp4", 13)
    result = run("archive", "rec", "arc", "--scene", "full", "--effort", "fast")
    assert "damaged near frame 13" in result["stderr"]
    assert (result["kept"], len(open_lrat("arc/a.lrat"))) == ([], 29)
    assert frames_as_packets("arc/a.lrat") == [*range(13), *range(19, 29)]
    assert run("archive", "rec", "arc", "--drop", "damage")["kept"] == ["rec/a.mp4"]


@pytest.mark.parametrize(("references", "is_damaged"), [(1, False), (3, True)])
def test_a_frame_lost_before_an_intra_picture_matters_only_if_later_ones_can_refer_to_it(
    run, references, is_damaged
):
    """Some cameras seldom send an IDR. Here the scene changes too soon after the first for x264 to."""
    frames = noise(2).repeat(6, axis=0)
    film(
        "whole.mp4",
        frames,
        parameters=f"scenecut=40:keyint=100:min-keyint=50:bframes=0:weightp=0:ref={references}",
    )
    source = Source(without_packet("whole.mp4", "a.mp4", 5), Selection())
    assert (len(list(source)), source.is_damaged) == (11, is_damaged)


def test_a_damaged_frame_is_not_held_to_the_floor(run, monkeypatch):
    """Another FFmpeg may show it differently."""
    film("whole.mp4", noise(), parameters="keyint=10:bframes=0", crf=40)
    without_packet("whole.mp4", "rec/a.mp4", 13)
    run("archive", "rec", "arc", "--effort", "fast")

    class OtherConcealment(Source):
        def _conform(self, planes, index):
            return [plane // (2 if index in self.damaged_frames else 1) for plane in planes]

    monkeypatch.setattr(comparison, "Source", OtherConcealment)
    assert run("info", "arc", "--against", "rec", "--drop", "damage")["kept"] == ["rec/a.mp4"]


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_cut_hevc_packet_is_noticed_and_never_stored(run, share):
    *whole, last = video_packets(
        film("whole.hevc", noise(12), "libx265", parameters="bframes=0:wpp=0", crf=40)
    )
    rewrite("rec/a.hevc", b"".join(whole) + last[: int(share * len(last))])
    result = run("archive", "rec", "arc", "--scene", "full", "--effort", "fast")
    assert (result["kept"], "damaged near frame 11" in result["stderr"]) == ([], True)
    assert frames_as_packets("arc/a.lrat") == list(range(11))
    assert not run("info", "arc", "--verify")["failed"]


def test_a_cut_packet_in_the_middle_is_never_stored(run):
    packets = video_packets(
        film("whole.hevc", noise(20), "libx265", parameters="keyint=10:bframes=0:wpp=0:open-gop=0", crf=40)
    )
    packets[5] = packets[5][:-12]
    rewrite("a.hevc", b"".join(packets))
    compress("a.hevc", "a.lrat", effort="fast", chunk_frames=10)
    assert frames_as_packets("a.lrat") == list(range(10, 20))


def test_a_lost_hevc_slice_shows_the_frame_before_whoever_holds_the_frames(run):
    frames = garden(20, 256, 256)
    packets = video_packets(
        film(
            "whole.hevc",
            frames,
            "libx265",
            parameters="slices=2:bframes=0:ref=1:ctu=16:frame-threads=1",
            crf=20,
        )
    )
    packets[15] = packets[15][: packets[15].rindex(b"\0\0\1")]
    source = Source(rewrite("a.hevc", b"".join(packets)), Selection())
    held = [frame.planes[0] for frame in source]
    np.testing.assert_array_equal(held, [frame.planes[0].copy() for frame in source])
    np.testing.assert_array_equal(held[15][-48:], held[14][-48:])
    assert (source.is_damaged, source.damaged_frames) == (True, set(range(15, 20)))


@pytest.mark.parametrize("lost_in", [10, 15], ids=["a keyframe", "a predicted frame"])
def test_a_lost_h264_slice_is_damage(run, lost_in):
    parameters = "slices=4:bframes=0:keyint=10"
    packets = video_packets(film("whole.h264", garden(30, 256, 256), parameters=parameters, crf=20))
    packets[lost_in] = packets[lost_in][: packets[lost_in].rindex(b"\0\0\1")]
    source = Source(rewrite("a.h264", b"".join(packets)), Selection())
    held = [frame.planes[0] for frame in source]
    np.testing.assert_array_equal(held, [frame.planes[0].copy() for frame in source])
    assert (source.is_damaged, source.damaged_frames) == (True, set(range(lost_in, 20)))


@pytest.mark.parametrize("harm", ["lost frame", "cut slice", "none"])
def test_stored_packets_need_not_match_their_hash_only_if_they_were_damaged(run, harm):
    """Release 0.3 stored such packets, with a hash of what its FFmpeg made of them."""
    name, encoder = ("a.h264", "libx264") if harm == "lost frame" else ("a.hevc", "libx265")
    compress(film(name, noise(10), encoder, parameters="bframes=0", crf=40), "a.lrat", effort="fast")
    container = Container(Path("a.lrat"))
    chunk = container.read_chunk(container.entries[0])
    (gop,) = unpack_runs(chunk.camera_runs, chunk.frames)
    if harm == "lost frame":
        gop = gop._replace(packets=gop.packets[:4] + gop.packets[5:], positions=gop.positions[:9])
    elif harm == "cut slice":
        gop.packets[-1] = (gop.packets[-1][-1][:-20],)
    with open("old.lrat", "w+b") as file:
        writer = ContainerWriter(file, container.header)
        writer.add_chunk(
            Chunk.from_camera_runs(0, chunk.timing[: len(gop.positions)], pack_runs([gop]), sample_hash=1)
        )
        writer.finish()
    assert run("info", "old.lrat", "--verify", status=int(harm == "none"))["failed"] == (harm == "none")


def test_a_file_in_which_release_0_3_hashed_undefined_pixels_opens_whole(shared, run):
    path = shared / "released" / "faulty" / "v3_cut_hevc.lrat"
    last_chunks = [open_lrat(path, jobs=jobs)[180:, 800:] for jobs in (1, 3)]
    np.testing.assert_array_equal(*last_chunks)
    assert not run("info", path, "--verify")["failed"]
