"""The archive that the viewer's tests look at."""

import shutil
from pathlib import Path

import pytest

from lrat_video import compress
from tests.footage import record, spoil_chunk, street


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """Three cameras: a gate with sound in two files, a yard with a damaged chunk, and a file of format 1."""
    folder = tmp_path_factory.mktemp("viewer")
    for name, second, sound in (
        ("a gate/1", 0, "pcm_alaw"),
        ("a gate/2", 20, "aac"),
        ("b <i>yard&/1", 0, None),
    ):
        frames = street(80, walks=range(30, 50))[0]
        moment = f"2024-03-05T17:07:{second:02d}Z"
        source = record(folder / f"{name}.mov", frames, sound, creation_time=moment)
        compress(source, folder / "archive" / f"{name}.lrat", chunk_frames=20, zone="America/New_York")
    spoil_chunk(folder / "archive" / "b <i>yard&" / "1.lrat", 1)
    shutil.copy(Path(__file__).parent.parent / "data" / "v1-layers.lrat", folder / "archive" / "c old.lrat")
    return folder / "archive"
