"""Imports point one way."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import lrat_video

ROOT = Path(lrat_video.__file__).parent
ROOMS = ["", "base", "tensor recorders", "scene", "media codec report", "research", "jobs", "archive"]
ROOMS += ["finding", "viewer", "cli"]
CODEC_ROOMS = ["format", "container", "decode", "encode"]


def imports(path):
    """The dotted names, within the package, that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            home = [
                *path.relative_to(ROOT).parts[: -node.level],
                *filter(None, (node.module or "").split(".")),
            ]
            yield from ([*home, name.name] for name in node.names)


def place(parts):
    """A module's room, and how high it stands."""
    room = parts[0] if (ROOT / parts[0]).is_dir() else ""
    level = next(number for number, names in enumerate(ROOMS) if room in (names.split() or [""]))
    return room, level + (CODEC_ROOMS.index(parts[1]) / 10 if room == "codec" else 0)


def test_no_file_imports_from_above_or_beside_its_room():
    wrong = []
    for path in ROOT.rglob("[!_]*.py"):
        room, level = place(path.relative_to(ROOT).parts)
        for target in imports(path):
            other, its_level = place(target)
            if not (its_level <= level if other == room else int(its_level) < int(level)):
                wrong.append((path.name, ".".join(target)))
    assert wrong == []


def test_no_file_lies_loose_and_no_imports_make_a_circle():
    assert sorted(path.name for path in ROOT.glob("*.py")) == ["__init__.py", "__main__.py"]
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("[!_]*.py")}
    needs = {
        name: {tuple(part) for target in imports(path) for part in (target, target[:-1])} & modules.keys()
        for name, path in modules.items()
    }
    assert ("base", "errors") in needs["base", "files"]
    graphlib.TopologicalSorter(needs).prepare()


def test_decoding_loads_no_search_and_leaves_blas_alone():
    script = f"""
import sys, lrat_video, threadpoolctl, scipy.linalg
threadpoolctl.threadpool_limits(2)
pools = threadpoolctl.ThreadpoolController()  # Not OpenCV's, which loads later and may have one thread.
for frame in lrat_video.open_lrat({str(Path(__file__).parent / "data" / "v1-layers.lrat")!r}):
    assert {{pool["num_threads"] for pool in pools.info()}} == {{2}}
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "lrat_video.codec.format.terms" in loaded
    assert [
        name for name in loaded if name.startswith(("lrat_video.codec.encode", "lrat_video.tensor"))
    ] == []
