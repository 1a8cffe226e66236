"""Plants for mflqr to control, and bridges to real ones. `Plant` and `serve` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mflqr_sim.plant import Plant
    from mflqr_sim.server import serve

__all__ = ["Plant", "serve"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("mflqr_sim.server"), name)
    raise AttributeError(f"module 'mflqr_sim' has no attribute {name!r}")
