"""Indexing what ``open_lrat`` returns gives what an array would, and decodes only what is asked for."""

import numpy as np
import pytest

from lrat_video import compress, open_lrat
from lrat_video.codec.decode import scene_layer
from tests.footage import scene

S = np.s_


@pytest.mark.parametrize(
    "key",
    [
        *(0, -1, np.int64(17), S[8:23], S[::7], S[25:3:-4], S[5:5], S[28:99], S[..., 1], S[3, 5, 7]),
        *(S[9:11, 3:30, 255:258], S[:, 31:, 256:], S[12, ::-2, 1::3, ::-1], S[:, :1, 31:33], S[:, 4:4]),
    ],
    ids=str,
)
def test_indexing_matches_the_whole_array(three_chunks, key):
    whole = np.stack(list(open_lrat(three_chunks)))
    video = open_lrat(three_chunks)
    for _ in range(3):  # Later reads come from the frames kept for stepping.
        np.testing.assert_array_equal(video[key], whole[key], strict=True)


@pytest.mark.parametrize("options", [{"max_error": 4}, {}])
def test_parts_of_every_layer_match_the_whole(tmp_path, options):
    result = compress(scene(40, 97, 131, colour=True, traffic=True), tmp_path / "a.lrat", psnr=32, **options)
    assert result["layers"]["motion"]["bytes"]
    whole = open_lrat(tmp_path / "a.lrat")[:]
    for key in (S[11:19, 30:35, 60:70], S[39, 90:], S[20:, :5]):
        np.testing.assert_array_equal(open_lrat(tmp_path / "a.lrat")[key], whole[key])


def test_only_the_blocks_asked_for_are_decoded(three_chunks, monkeypatch):
    block_lefts = []
    real_read_block = scene_layer.read_block
    monkeypatch.setattr(
        scene_layer,
        "read_block",
        lambda *arguments: block_lefts.append(arguments[1][0].x) or real_read_block(*arguments),
    )
    open_lrat(three_chunks)[12:15, :, 280:]
    assert block_lefts == [256, 256]  # The chunk's, and its background's.


def test_an_opened_file_gives_its_shape_and_times_and_refuses_bad_indices(three_chunks):
    with open_lrat(three_chunks) as video:
        assert (len(video), video.shape, video.duration) == (30, (30, 37, 291, 3), 1.2)
        assert video.times.tolist() == [t / 25 for t in range(30)]
        assert [video.frame_at(seconds) for seconds in (-1, 0.39, 0.4, 0.5, 9)] == [0, 9, 10, 12, 29]
        with pytest.raises(TypeError, match="numbers and slices"):
            video[[1, 5]]
        with pytest.raises(IndexError, match="length is 30"):
            video[30]
