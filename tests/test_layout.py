"""The package's folders form layers, and imports point only downwards."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import lrat_video

ROOT = Path(lrat_video.__file__).parent
# The package's folders, lowest layer first. "" stands for names in the package's own ``__init__.py``.
LAYERS = [
    [""],
    ["base"],
    ["tensor", "recorders"],
    ["scene"],
    ["media", "codec", "report"],
    ["research"],
    ["jobs"],
    ["archive"],
    ["finding"],
    ["viewer"],
    ["cli"],
]
# The layers within ``codec/``, lowest first.
CODEC_LAYERS = ["format", "container", "decode", "encode"]


def imports(path):
    """Yield each name that a file imports from the package, as a list such as ["base", "clip", "Frame"]."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = [
                *path.relative_to(ROOT).parts[: -node.level],
                *filter(None, (node.module or "").split(".")),
            ]
            yield from ([*module, name.name] for name in node.names)


class Place(NamedTuple):
    """A module's folder, and its indices in ``LAYERS`` and ``CODEC_LAYERS``. The last is 0 outside codec/."""

    folder: str
    layer: int
    codec_layer: int


def place_of(parts):
    """Return the place of a module, from the parts of its path or of its dotted name."""
    folder = parts[0] if (ROOT / parts[0]).is_dir() else ""
    layer = next(number for number, folders in enumerate(LAYERS) if folder in folders)
    return Place(folder, layer, CODEC_LAYERS.index(parts[1]) if folder == "codec" else 0)


def may_import(importer, imported):
    """Whether a module in one place may import from another place."""
    if imported.folder == importer.folder:
        return imported.codec_layer <= importer.codec_layer
    return imported.layer < importer.layer


def test_no_file_imports_from_above_or_beside_its_folder():
    forbidden = []
    for path in ROOT.rglob("[!_]*.py"):
        importer = place_of(path.relative_to(ROOT).parts)
        for target in imports(path):
            if not may_import(importer, place_of(target)):
                forbidden.append((path.name, ".".join(target)))
    assert forbidden == []


def test_no_file_lies_loose_and_no_imports_make_a_circle():
    assert sorted(path.name for path in ROOT.glob("*.py")) == ["__init__.py", "__main__.py"]
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("[!_]*.py")}
    dependencies = {
        name: {tuple(part) for target in imports(path) for part in (target, target[:-1])} & modules.keys()
        for name, path in modules.items()
    }
    assert ("base", "errors") in dependencies["base", "files"]
    graphlib.TopologicalSorter(dependencies).prepare()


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
    search_packages = "lrat_video.codec.encode", "lrat_video.tensor"
    assert [name for name in loaded if name.startswith(search_packages)] == []
