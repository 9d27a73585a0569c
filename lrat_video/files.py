"""Outputs that appear whole or not at all, and never in place of an input."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import LratError, OutputError


def check_target(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a name that is taken, unless ``force`` allows it. Nothing allows an input's."""
    if not os.path.lexists(path):
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise OutputError(f"{path} is also an input; choose another output name.")
    if path.exists() and not path.is_file():
        raise OutputError(f"{path} is not a plain file; choose another output name.")
    if not force:
        raise OutputError(f"{path} already exists; add --force to overwrite it, or choose another name.")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write ``path`` into an OutputError."""
    try:
        yield
    except LratError:
        raise
    except OSError as error:
        cause = error.strerror or error
        raise OutputError(
            f"Cannot write {path}: {cause}. Free some space or choose another place."
        ) from error


def publish(finished: Path, target: Path) -> None:
    """Give a finished file its final name, once its bytes are on the disk."""
    with finished.open("r+b") as file:
        os.fsync(file.fileno())
    finished.replace(target)


@contextmanager
def staged(folder: Path, names: Iterable[str], force: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a hidden folder to write in. Its files move to ``folder`` only if the block ends well.

    ``names`` are the files known ahead. They and the folder are checked on entry, before any work.
    """
    inputs = list(inputs)
    with writing(folder):
        for name in names:
            check_target(folder / name, force, inputs)
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".lrat-", suffix=".part", dir=folder))
        try:
            yield stage
            finished = sorted(stage.iterdir())
            for path in finished:
                check_target(folder / path.name, force, inputs)
            for path in finished:
                publish(path, folder / path.name)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            for path in made:
                with suppress(OSError):  # Goes only if nothing was published.
                    path.rmdir()
