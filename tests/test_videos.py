"""The script in videos/ that generates the recorder's folder for the demo."""

import importlib
from pathlib import Path

import pytest

VIDEOS = Path(__file__).parent.parent / "videos"


def test_the_demos_recorder_is_archived_and_its_walker_found(run, monkeypatch):
    monkeypatch.syspath_prepend(VIDEOS)
    script = importlib.import_module("make_recorder")
    monkeypatch.setattr(script, "SEGMENT_COUNT", 2)
    monkeypatch.setattr(script, "SEGMENT_SECONDS", 7)
    monkeypatch.setattr(script, "CAMERAS", script.CAMERAS[:1])
    script.main(Path("demo/rec"))
    result = run("archive", "demo/rec", "arc")
    assert len(result["kept"]) == 2
    assert result["notes"] == []
    (event,) = run("search", "arc", "--objects")["events"]
    assert event["camera"] == "gate"
    assert event["time"][:19] == "2024-03-05T14:07:08"
    with pytest.raises(SystemExit, match="exists"):
        script.main(Path("demo/rec"))
