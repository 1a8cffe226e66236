"""The problem files that ship with the package."""

from pathlib import Path

from mflqr.errors import ProblemError


def example(name: str) -> Path:
    files = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
    if name not in files:
        raise ProblemError(f"there is no example named {name!r}; there are {', '.join(files)}")
    return files[name]


def copy_example(name: str, path: Path) -> None:
    text = example(name).read_bytes()
    with path.open("xb") as file:
        file.write(text)
