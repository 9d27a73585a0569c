"""The scripts that generate the sample and the demo's recorder."""

import importlib
from pathlib import Path

import pytest

VIDEOS = Path(__file__).parent.parent / "videos"


def test_the_demos_recorder_is_archived_and_its_walker_found(run, monkeypatch):
    monkeypatch.syspath_prepend(VIDEOS)
    script = importlib.import_module("make_recorder")
    for name, value in {"SEGMENTS": 2, "SEGMENT": 7, "CAMERAS": script.CAMERAS[:1]}.items():
        monkeypatch.setattr(script, name, value)
    script.main(Path("demo/rec"))
    night = run("archive", "demo/rec", "arc")
    assert (len(night["kept"]), night["notes"]) == (2, [])
    (row,) = run("search", "arc", "--objects")["events"]
    assert (row["camera"], row["time"][:19]) == ("gate", "2024-03-05T14:07:08")
    with pytest.raises(SystemExit, match="exists"):
        script.main(Path("demo/rec"))
