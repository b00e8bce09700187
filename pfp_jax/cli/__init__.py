"""The `pfp` command. Only a command that runs loads JAX, so help is quick."""

import signal
import sys
import warnings
from typing import Any

import typer

from pfp_jax.cli._commands import app
from pfp_jax.cli._encoding import spell_out_symbols
from pfp_jax.cli._options import in_options, join_numbers
from pfp_jax.core._errors import ConvergenceError


def _stop(number: int, frame: Any) -> None:
    print(
        f"pfp: stopped by {signal.Signals(number).name}. "
        "The same command resumes from any checkpoint.",
        file=sys.stderr,
    )
    sys.exit(128 + number)  # as a shell reports death by a signal


def run(arguments: list[str]) -> int:
    """The exit status: 1 for a mistake or a failure, and 2 for options that do not parse."""
    spell_out_symbols()
    try:
        command = typer.main.get_command(app)
        status = command.main(join_numbers(arguments) or ["--help"], "pfp", standalone_mode=False)
        return status or 0
    except (ValueError, TypeError, OSError, MemoryError, ConvergenceError) as error:
        message, status = str(error), 1
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer does not export its usage errors
            raise
        message, status = f"{error.format_message()} See --help.", 2
    print("pfp:", *in_options(message).split(), file=sys.stderr)
    return status


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"pfp: warning: {in_options(str(message))}\n"
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    sys.exit(run(sys.argv[1:]))
