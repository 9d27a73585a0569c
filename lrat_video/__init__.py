"""Compress fixed-camera video by low-rank tensor approximation.

The names in ``__all__`` are the whole public API. All but ``archive`` load on first use, and importing the
package loads neither Numba nor OpenCV. docs/python.md describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# This one cannot load on first use. Importing the subpackage ``archive`` would set an attribute of the same
# name, and ``__getattr__`` would then never be asked for the function.
from .archive.api import archive

if TYPE_CHECKING:
    from .archive.retention.pin import pin
    from .archive.retention.prune import prune
    from .archive.shrink.api import shrink
    from .archive.status import status
    from .base.errors import DamagedFileError, InputError, LratError, LratWarning, OutputError
    from .codec.decode.lrat_file import LratFile, open_lrat
    from .finding.detect import detect
    from .finding.search import search
    from .finding.synopsis.api import synopsis
    from .jobs.compress import compress
    from .tensor.api import lrat, modals
    from .tensor.model import Fit
    from .tensor.rank import estimate_rank

__version__ = "0.4.0.dev0"
__all__ = [
    "DamagedFileError",
    "Fit",
    "InputError",
    "LratError",
    "LratFile",
    "LratWarning",
    "OutputError",
    "archive",
    "compress",
    "detect",
    "estimate_rank",
    "lrat",
    "modals",
    "open_lrat",
    "pin",
    "prune",
    "search",
    "shrink",
    "status",
    "synopsis",
]

# The module that defines each name that loads on first use.
_DEFINING_MODULES = {
    "DamagedFileError": "base.errors",
    "InputError": "base.errors",
    "LratError": "base.errors",
    "LratWarning": "base.errors",
    "OutputError": "base.errors",
    "Fit": "tensor.model",
    "LratFile": "codec.decode.lrat_file",
    "compress": "jobs.compress",
    "detect": "finding.detect",
    "search": "finding.search",
    "shrink": "archive.shrink.api",
    "status": "archive.status",
    "prune": "archive.retention.prune",
    "pin": "archive.retention.pin",
    "synopsis": "finding.synopsis.api",
    "estimate_rank": "tensor.rank",
    "lrat": "tensor.api",
    "modals": "tensor.api",
    "open_lrat": "codec.decode.lrat_file",
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is asked for."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_DEFINING_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
