"""How kernels are compiled."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lrat_video.base import jit
from lrat_video.base.jit import fast_kernel, kernel


def test_a_strict_kernel_stays_strict_when_a_fast_one_calls_it_first(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    @kernel
    def absorbed(values):
        return (values[0] + values[1]) - values[0]

    @fast_kernel
    def caller(values):
        return absorbed(values)

    values = np.array([1e8, 1], np.float32)
    assert caller(values) == absorbed(values) == 0


def copy_of_the_package(folder):
    """Copy the package with two more kernels. Return a function that gives their result and cache hits."""
    shutil.copytree(
        Path(jit.__file__).parents[1], folder / "lrat_video", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name, source in (
        ("inner", "@kernel\ndef inner():\n    return 1\n"),
        ("outer", "from .inner import inner\n@kernel\ndef outer():\n    return inner()\n"),
    ):
        (folder / "lrat_video" / f"{name}.py").write_text(f"from .base.jit import kernel\n{source}")
    script = "from lrat_video.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    return lambda: subprocess.check_output(
        [sys.executable, "-B", "-c", script], cwd=folder, env=environment
    ).split()


@pytest.mark.slow
def test_the_cache_sees_a_change_in_another_file_and_survives_empty_entries(tmp_path):
    call = copy_of_the_package(tmp_path)
    inner = tmp_path / "lrat_video" / "inner.py"
    assert [call(), call()] == [[b"1", b"0"], [b"1", b"1"]]
    inner.write_text(inner.read_text().replace("1", "2"))
    assert call() == [b"2", b"0"]
    for ending in ("nbi", "nbc"):
        for path in tmp_path.rglob(f"*.{ending}"):
            path.write_bytes(b"")
        assert call() == [b"2", b"0"]
    assert call() == [b"2", b"1"]


def test_every_value_in_a_kernel_comes_from_a_stamped_file():
    stamped = jit.kernel_sources()
    missed = []
    for path in stamped:
        tree = ast.parse(path.read_text())
        kernels = [
            node
            for node in tree.body
            if any("kernel" in ast.unparse(d) for d in getattr(node, "decorator_list", []))
        ]
        used = {
            node.id
            for function in kernels
            for line in function.body
            for node in ast.walk(line)
            if isinstance(node, ast.Name)
        }
        for node in tree.body:
            if isinstance(node, ast.ImportFrom) and node.level and used & {name.name for name in node.names}:
                home = path.parents[node.level - 1].joinpath(*node.module.split(".")).with_suffix(".py")
                missed += [] if home in stamped else [(path.name, home.name)]
    assert len(stamped) > 10
    assert missed == []


@pytest.mark.parametrize(
    "rename",
    [
        "del caching.IndexDataCacheFile",
        "del caching.IndexDataCacheFile._save_index",
        "caching.Cache._impl = property(lambda self: self.gone, lambda self, value: None)",
    ],
)
def test_kernels_run_without_a_cache_if_numba_renames_a_private_name(rename):
    script = (
        f"import numpy as np; from numba.core import caching; {rename}\n"
        "from lrat_video.base import jit; from lrat_video.tensor.products import dot\n"
        "print(dot(np.ones(3), np.ones(3)), jit._uncached['dot'])"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).startswith(b"3.0 They cannot be cached")
