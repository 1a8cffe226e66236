"""Small helpers for the plants' commands."""

from importlib.util import find_spec

from mflqr.errors import RunError


def say(text: str) -> None:
    print(text, flush=True)


def require(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise RunError(f"this needs {module}: install mflqr with its extra, as in pip install '.[{extra}]'")
