"""The entry point: registers the commands, and turns every foreseen failure into one line and a status."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

import hisrd

from .options import own
from .status import BAD_INPUT, FAILED, UNCONVERGED, NoSolution, WorkersFailed, flag, with_flags

# After this pause, the callback that dropped a Ctrl-C has most likely returned.
_SECONDS_BEFORE_RESENDING = 0.02
# Garbage is collected after this many new objects, in place of Python's 700 or 2,000. Imports make millions,
# and so a short command is a tenth faster.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000

Commands = dict[str, Callable[..., None]]
_OWN: Commands = {
    "probability": own.probability,
    "probabilities": own.probabilities,
    "band": own.band,
    "sample": own.sample,
    "excursions": own.excursions,
    "compile": own.compile_all,
}


def _of_the_paper() -> Commands:
    from hisrd_experiments.settings import EXPERIMENTS

    from .options import applications, paper

    also_tools: Commands = {"control": applications.control, "optimize-gp": applications.optimize_gp}
    experiments = {
        name: also_tools.get(name) or paper.command_for(kind) for name, kind in EXPERIMENTS.items()
    }
    return {"reproduce": paper.reproduce, **experiments, "figures": paper.figures, "verify": paper.verify}


def application(first_word: str = "") -> typer.Typer:
    """With the command that is asked for alone, so that one on the user's own field loads nothing more."""
    app = typer.Typer(
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True)(overview)
    commands = _OWN if first_word in _OWN else _OWN | _of_the_paper()
    for name in [first_word] if first_word in commands else commands:
        app.command(name)(commands[name])
    return app


def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """How likely is a random field to stay within its bounds everywhere at once?

    Exit status: 0 done, 1 a check or a run failed, 2 bad input, 3 unconverged or infeasible.
    """
    if version or not context.invoked_subcommand:
        print(f"hisrd {hisrd.__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: list[str]) -> int:
    try:
        with warnings.catch_warnings():
            # The commands say it in their own words.
            warnings.simplefilter("ignore", hisrd.ConvergenceWarning)
            return application(*arguments[:1])(arguments, prog_name="hisrd", standalone_mode=False) or 0
    except typer.TyperException as error:
        status, message = BAD_INPUT, error.format_message()
    except hisrd.InputError as error:
        status, message = BAD_INPUT, f"{flag(error)}: {with_flags(error.cause)}"
    except NoSolution as error:
        status, message = UNCONVERGED, str(error)
    except WorkersFailed as error:
        status, message = (
            FAILED,
            str(error) if arguments[0] in _OWN else f"{error}; finished batches are kept",
        )
    except OSError as error:
        status, message = FAILED, f"{error.filename or 'output'}: {error.strerror or error}"
    except MemoryError:
        status, message = FAILED, "out of memory"
    print("hisrd:", " ".join(message.splitlines()), file=sys.stderr)
    return status


def _resend_ctrl_c(dropped: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that is raised in a callback, such as JAX's for the garbage collector."""
    if issubclass(dropped.exc_type, KeyboardInterrupt):
        threading.Timer(_SECONDS_BEFORE_RESENDING, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(dropped)


def main() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # The last collection, just before the process ends, would take 0.3 s.
    sys.unraisablehook = _resend_ctrl_c
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A console without φ or ± must not end a run.
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    sys.exit(run(sys.argv[1:]))
