"""The `wholescene` program. It exits with 0 when done, 1 if a run fails and 2 for bad input."""

import gc
import logging
import signal
import sys
import traceback
from typing import Annotated, NoReturn

import typer

from wholescene.cli import commands, figures
from wholescene.cli.logs import LogFormatOption, log_to_standard_error
from wholescene.cli.parameters import Command, Group, with_options
from wholescene.cli.process import tune_process
from wholescene.errors import InputError, RunError, is_retryable
from wholescene.methods.registry import METHODS
from wholescene.version import __version__

_INTERRUPTED = 130

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
    log_format: LogFormatOption = None,
) -> None:
    """Map land cover, shadows, heights, outlines, change and sub-pixel targets in scenes far larger than memory."""


for _command in (commands.demo, commands.info, commands.train):
    app.command(_command.__name__, cls=Command)(with_options(_command))
for _method in METHODS.values():
    app.command(_method.name, cls=Command)(commands.method_command(_method))
for _other in (figures.districts, figures.sample, figures.estimate, commands.evaluate, commands.view, commands.run):
    app.command(_other.__name__, cls=Command)(with_options(_other))
app.command("compile", cls=Command)(with_options(commands.compile_kernels))


def main() -> None:
    tune_process()
    try:
        run_command(None)
    finally:
        gc.freeze()  # spares a last scan of every object at exit


def run_command(arguments: list[str] | None) -> None:
    log_to_standard_error()
    # A service manager's stop is treated like Ctrl-C, so that a cluster that we started is closed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(arguments, prog_name="wholescene")
    except SystemExit as ended:
        if ended.code == _INTERRUPTED:
            _fail("Interrupted. The same command resumes where this one stopped.", _INTERRUPTED, True)
        raise
    except InputError as error:
        _fail(str(error), 2, is_retryable(error), "Error: ")
    except (RunError, OSError) as error:
        _fail(str(error), 1, is_retryable(error), "Failed: ")
    except Exception as error:
        _fail(traceback.format_exc(), 1, is_retryable(error))
    finally:
        signal.signal(signal.SIGTERM, previous)


def _fail(message: str, status: int, retryable: bool, prefix: str = "") -> NoReturn:
    about = {"exit_status": status, "retryable": retryable, "prefix": prefix}
    logging.getLogger("wholescene").error("%s", message, extra=about)
    sys.exit(status)
