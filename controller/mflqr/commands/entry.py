"""What both commands share: a failure is one plain line on standard error, and a non-zero exit."""

import atexit
import codecs
import gc
import io
import os
import sys
from typing import NoReturn

import typer

from mflqr.errors import MflqrError

SPELLINGS = {"\u0302": "_hat", "\u0304": "_bar", "−": "-", "–": "-", "‖": "||", "₂": "2", "±": "+-", "×": "x", "Δ": "d"}
SPELLINGS |= {"…": "...", "≥": ">=", "≤": "<=", "→": "->", "ρ": "rho", "“": '"', "”": '"', "°": "deg"}


def new_app(summary: str) -> typer.Typer:
    return typer.Typer(help=summary, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def one_blas_thread() -> None:
    """Call before numpy is imported. A tick's matrices are small, and BLAS's idle threads spin."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def run_app(app: typer.Typer, name: str) -> NoReturn:
    def fail(message: object, status: int) -> NoReturn:
        print(f"{name}: {' '.join(str(message).split())}", file=sys.stderr)
        sys.exit(status)

    _write_any_character()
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
        from mflqr_protocol.security import LinkError

        if not isinstance(error, MflqrError | LinkError):
            raise
        fail(error, 1)
    sys.exit(status if isinstance(status, int) else 0)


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
