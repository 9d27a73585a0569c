"""Compress fixed-camera video by low-rank tensor approximation.

The names in ``__all__`` are the whole public API. Each loads on first use, so
importing the package loads neither Numba nor OpenCV.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .errors import DamagedFileError, InputError, LratError, LratWarning, OutputError
    from .tensor.api import lrat, modals
    from .tensor.model import Fit
    from .tensor.rank import estimate_rank

__version__ = "0.1.0"
__all__ = [
    "DamagedFileError",
    "Fit",
    "InputError",
    "LratError",
    "LratWarning",
    "OutputError",
    "estimate_rank",
    "lrat",
    "modals",
]

_HOMES = {
    "Fit": "tensor.model",
    "estimate_rank": "tensor.rank",
    "lrat": "tensor.api",
    "modals": "tensor.api",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES.get(name, 'errors')}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
