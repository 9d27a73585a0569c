"""Write outputs so that each appears complete or not at all, and replaces no input that the caller names.

An output is written under a hidden name, flushed to the disk, and only then renamed. That is called
*publishing* it. Most outputs go through one of two context managers:

* ``staged_outputs`` is for files that are thrown away if the work fails. They are published one by one, so
  a crash at that point may leave only some of them.
* ``resumable_output`` is for one file whose unfinished *part file* a later run can carry on with.

The other functions check and choose the names of outputs, lock a folder against other runs, flush to the
disk, and drop the system's cached copy of a file.
"""

import errno
import hashlib
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path, PurePath
from typing import BinaryIO

from .errors import BusyError, InputError, LratError, OutputError

log = logging.getLogger(__name__)

# The error numbers by which a file system says that it offers no locks, or cannot be asked to flush.
_UNSUPPORTED_ERRNOS = {errno.EINVAL, errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}
# FAT, exFAT, SMB and Windows refuse these characters in a name, and a dot or a space at its end.
_UNPORTABLE = re.compile(r'[\x00-\x1f"*:<>?\\|]|[. ]$')
# They also refuse the names of devices, with or without a suffix.
_DEVICE_NAME = re.compile(r"(?:con|prn|aux|nul|com[0-9]|lpt[0-9])(?=\.|$)", re.IGNORECASE)
# The part file of an output whose name has this many bytes or more is named by a hash: most disks allow 255.
_LONG_NAME_BYTES = 200


def as_path(argument_name: str, value: object) -> Path:
    """Return an argument of the public API as a Path, or raise an InputError that names the argument."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{argument_name} is a {type(value).__name__}; pass a path.")
    return Path(value)


def check_target(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise OutputError if an output's name is taken.

    ``force`` allows a plain file to be overwritten, but never one of the ``inputs``.
    """
    if not os.path.lexists(path):
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise OutputError(f"{path} is also an input; choose another output name.")
    if path.exists() and not path.is_file():
        raise OutputError(f"{path} is not a plain file; choose another output name.")
    if not force:
        raise OutputError(f"{path} already exists; add --force to overwrite it, or choose another name.")


@contextmanager
def translate_write_errors(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write ``path`` into an OutputError."""
    try:
        yield
    except LratError:
        raise
    except OSError as error:
        cause = error.strerror or error
        refusal = OutputError(f"Cannot write {path}: {cause}. Free some space or choose another place.")
        for note in getattr(error, "__notes__", ()):
            refusal.add_note(note)
        raise refusal from error


def publish(finished: Path, target: Path) -> None:
    """Give a finished file its final name, once its bytes are on the disk."""
    with finished.open("r+b") as file:
        sync_to_disk(file.fileno())
    rename_durably(finished, target)


def sync_to_disk(descriptor: int) -> None:
    """Wait until what was written to an open file or folder is on the disk.

    On macOS, fsync only hands the data to the drive, which may keep it in its cache. F_FULLFSYNC empties
    that cache, but not every file system offers it.
    """
    if sys.platform != "win32":
        import fcntl

        full_sync = getattr(fcntl, "F_FULLFSYNC", None)
        if full_sync:
            try:
                fcntl.fcntl(descriptor, full_sync)
                return
            except OSError as error:
                if error.errno not in {*_UNSUPPORTED_ERRNOS, errno.ENOTTY}:
                    raise
    os.fsync(descriptor)


def rename_durably(path: Path, target: Path) -> None:
    """Rename a file over any ``target``, and wait until the new name is on the disk."""
    path.replace(target)
    _sync_folder(target.parent)


def truncate_name(name: str, max_bytes: int) -> str:
    """Drop characters from the end of a file name until it takes at most ``max_bytes`` on the disk."""
    while len(os.fsencode(name)) > max_bytes:
        name = name[:-1]
    return name


def portable_path(name: PurePath) -> Path:
    """Return a relative path that FAT, exFAT, SMB and Windows all accept, with "-" for what they refuse."""
    parts = (_UNPORTABLE.sub("-", part) for part in name.parts)
    return Path(*(f"-{part}" if _DEVICE_NAME.match(part) else part for part in parts))


def path_under(folder: Path, name: PurePath) -> Path:
    """Return ``folder / name``, with the name made portable only if the disk there needs that."""
    wanted = folder / name
    if portable_path(name) == name:
        return wanted
    existing = next(parent for parent in wanted.parents if os.path.isdir(parent))
    return wanted if _accepts_any_name(existing) else folder / portable_path(name)


def _accepts_any_name(folder: Path) -> bool:
    """Whether a file whose name has a colon and a question mark can be made in this folder."""
    try:
        with tempfile.NamedTemporaryFile(prefix=".lrat-:?", dir=folder):
            return True
    except OSError:
        return False


def numbered_names(wanted: Path) -> Iterator[Path]:
    """Yield a name and then its numbered variants without end: ``a.lrat``, ``a~2.lrat``, and so on."""
    yield wanted
    yield from (wanted.with_stem(f"{wanted.stem}~{number}") for number in count(2))


def free_name(wanted: Path, is_taken: Callable[[Path], bool] = lambda name: False) -> Path:
    """Return the first of the numbered names that no file has, and that is not otherwise taken."""
    return next(name for name in numbered_names(wanted) if not is_taken(name) and not os.path.lexists(name))


def drop_page_cache(path: Path) -> None:
    """Ask the system to forget its cached copy of a file, so that the next read comes from the disk.

    Where the system offers no way to ask, nothing happens.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows and some network file systems cannot be asked to."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return
    try:
        sync_to_disk(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED_ERRNOS:
            raise
    finally:
        os.close(descriptor)


@contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    """Make a folder and any missing parents. Afterwards, remove any that it made and that are empty."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in made:
        _sync_folder(path.parent)
    try:
        yield
    finally:
        for path in made:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def staged_outputs(
    folder: Path, names: Iterable[str], force: bool, inputs: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yield a hidden folder to write in. Its files move to ``folder`` only if the block raises nothing.

    ``names`` are the files that are known in advance, and are checked on entry, before any work is done. All
    files are checked at the end, and then moved one by one. ``force`` and ``inputs`` are as for
    ``check_target``. An OSError in the block becomes an OutputError.
    """
    inputs = list(inputs)
    with translate_write_errors(folder), output_folder(folder):
        for name in names:
            check_target(folder / name, force, inputs)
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


class PartFile:
    """The hidden file that becomes an output, open for reading and writing.

    Attributes:
        is_worth_keeping: Called if the work stops early, to decide whether the file stays for ``--resume``.
            It says yes by default, and the code that writes the file may assign another function.
    """

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path = path
        self.file = file
        self.is_worth_keeping: Callable[[], bool] = lambda: True


def part_file_path(target: Path) -> Path:
    """Return the hidden path under which a file is written until it is whole."""
    name = os.fsencode(target.name)
    stem = target.name if len(name) < _LONG_NAME_BYTES else hashlib.sha256(name).hexdigest()
    return target.with_name(f".{stem}.part")


@contextmanager
def resumable_output(target: Path, force: bool, inputs: Iterable[Path] = ()) -> Iterator[PartFile]:
    """Open the target's part file, with whatever an earlier run left there, and publish it at the end.

    If the block raises, the part file is deleted, unless its position is past 0 and ``is_worth_keeping``
    returns True. The target is checked only at the end, so call ``check_target`` before any long work.

    The part file is locked against other runs until it has its final name. Windows cannot rename an open
    file, so there it is closed first. That is safe, because the rename fails if another run has opened it.
    """
    path = part_file_path(target)
    with translate_write_errors(target), output_folder(target.parent), _open_locked(path, target) as file:
        part = PartFile(path, file)
        try:
            yield part
            check_target(target, force, inputs)
            file.flush()
            sync_to_disk(file.fileno())
        except BaseException as error:
            if part.is_worth_keeping() and file.tell():
                error.add_note("The chunks done so far are kept; --resume carries on from them.")
            else:
                _close_on_windows(file)
                path.unlink()
            raise
        _close_on_windows(file)
        rename_durably(path, target)


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Make a folder, and hold its lock file within the block. Raise BusyError if another run holds it."""
    path = folder / ".lock"
    with ExitStack() as stack:
        with translate_write_errors(folder):
            stack.enter_context(output_folder(folder))
            file = stack.enter_context(_open_locked(path, folder))
        try:
            yield
        finally:
            _close_on_windows(file)
            with suppress(OSError):
                path.unlink()


def _close_on_windows(file: BinaryIO) -> None:
    """Close a file if this is Windows, which can neither rename nor delete one that is open."""
    if sys.platform == "win32":
        with suppress(OSError):
            file.close()


@contextmanager
def _open_locked(path: Path, target: Path) -> Iterator[BinaryIO]:
    """Open or create ``path``, and lock it. If another run holds it, the error names ``target``."""
    busy = BusyError(f"Another run is writing {target}; wait for it, or choose another name.")
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
    file = open(os.open(path, flags, 0o666), "r+b")  # noqa: SIM115
    try:
        try:
            _lock(file)
        except (BlockingIOError, PermissionError):  # SMB and Windows refuse with EACCES.
            raise busy from None
        except OSError as error:
            if error.errno not in _UNSUPPORTED_ERRNOS:
                raise
            log.warning(
                "This disk does not support locks (%s), so nothing keeps runs apart; start one at a time.",
                error.strerror,
            )

        # The run that held the lock may have published this very file since it was opened.
        if not path.exists() or not os.path.samestat(path.stat(), os.fstat(file.fileno())):
            raise busy
        yield file
    finally:
        with suppress(OSError):  # Whatever is to be kept has been flushed.
            file.close()


def _lock(file: BinaryIO) -> None:
    """Take an exclusive lock without waiting, or raise OSError. Closing the file releases it."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
