"""Stillwell keeps a network of tanks balanced and inside their level limits.

The public API is `__all__`; every other name may change. The names load on first use, so that the command
line starts without numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controller.law.clearing import limit_flows
    from controller.law.controller import Controller
    from controller.site.errors import SiteError
    from controller.site.load import load_site

__all__ = ["Controller", "SiteError", "limit_flows", "load_site"]

_HOMES = {
    "Controller": "law.controller",
    "SiteError": "site.errors",
    "limit_flows": "law.clearing",
    "load_site": "site.load",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'controller' has no attribute {name!r}")
    return getattr(import_module(f"controller.{_HOMES[name]}"), name)
