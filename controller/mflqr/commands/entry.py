"""What both commands share: a failure is one plain line on standard error, and a non-zero exit."""

import atexit
import codecs
import gc
import io
import os
import queue
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, TextIO

import typer

from mflqr.errors import DamageWarning, MflqrError

SPELLINGS = {"\u0302": "_hat", "\u0304": "_bar", "−": "-", "–": "-", "‖": "||", "₂": "2", "±": "+-", "×": "x", "Δ": "d"}
SPELLINGS |= {"…": "...", "≥": ">=", "≤": "<=", "→": "->", "ρ": "rho", "“": '"', "”": '"', "°": "deg"}
TAKEN = 3  # the exit status when another controller has the link, so that a service manager does not start it again
MOST_UNSAID = 10_000  # lines that wait for a blocked terminal. Later ones are dropped
LAST_WORDS = 2.0  # seconds that the terminal gets for them at the end


def new_app(summary: str) -> typer.Typer:
    return typer.Typer(help=summary, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def one_blas_thread() -> None:
    """Call before numpy is imported. A tick's matrices are small, and BLAS's idle threads spin."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def run_app(app: typer.Typer, name: str) -> NoReturn:
    def fail(message: object, status: int) -> NoReturn:
        with saying(sys.stderr) as say:
            say(f"{name}: {' '.join(str(message).split())}")
        sys.exit(status)

    _write_any_character()
    _print_damage_plainly()
    atexit.register(gc.freeze)  # the last collection of all that is imported is a quarter of a short command's time
    try:
        status = app(args=sys.argv[1:] or ["--help"], prog_name=name, standalone_mode=False)
    except (typer.Abort, KeyboardInterrupt):
        fail("interrupted", 130)
    except typer.TyperException as error:
        fail(f"{getattr(error, 'format_message', error.__str__)()} See `{name} --help`.", 2)
    except MemoryError:
        fail("the problem does not fit in memory", 1)
    except OSError as error:
        fail(f"{error.filename}: {(error.strerror or '').lower()}" if error.filename else error, 1)
    except Exception as error:
        from mflqr_protocol.security import LinkError, LinkTaken

        if not isinstance(error, MflqrError | LinkError):
            raise
        fail(error, TAKEN if isinstance(error, LinkTaken) else 1)
    sys.exit(status if isinstance(status, int) else 0)


def _print_damage_plainly() -> None:
    """Each fault once, however often its file is read."""
    usual, said = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *rest: Any, **options: Any) -> None:
        if category is not DamageWarning:
            usual(message, category, *rest, **options)
        elif str(message) not in said:
            said.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    warnings.showwarning = show


def _write_any_character() -> None:
    """On a stream that is not UTF-8, such as a pipe on Windows, a symbol that it lacks is spelt out."""

    def spelt_out(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        return "".join(SPELLINGS.get(symbol, "?") for symbol in error.object[error.start : error.end]), error.end

    codecs.register_error("mflqr.spell", spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="mflqr.spell")


def say(text: str) -> None:
    print(text, flush=True)


@contextmanager
def saying(stream: TextIO | None = None) -> Iterator[Callable[[str], None]]:
    """As `say`, but from a thread of its own. A terminal that is blocked or closed then holds up nothing."""
    stream = stream or sys.stdout
    lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()

    def write(line: str) -> None:
        try:
            descriptor = stream.fileno()
        except (AttributeError, io.UnsupportedOperation):
            print(line, file=stream)
            return
        # Past the stream's buffer, whose lock a blocked thread would still hold when Python exits.
        data = f"{line}\n".encode(stream.encoding, stream.errors or "replace")
        while data:
            data = data[os.write(descriptor, data) :]

    def print_all() -> None:
        while (line := lines.get()) is not None:
            with suppress(OSError):
                write(line)

    printer = threading.Thread(target=print_all, daemon=True)
    printer.start()
    try:
        yield lambda line: lines.put(line) if lines.qsize() < MOST_UNSAID else None
    finally:
        lines.put(None)
        printer.join(LAST_WORDS)
