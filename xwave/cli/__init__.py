"""The `xwave` command. It imports the library only once there is work, so that help is quick."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from xwave import _interrupt
from xwave.cli.commands import xwave as _group


def _say(kind: str, message: object) -> None:
    click.echo(f"xwave: {kind}: {' '.join(str(message).split())}", err=True)


def _fail(message: object, status: int) -> NoReturn:
    _say("error", message)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    os.environ.setdefault("MPLBACKEND", "agg")
    try:
        _interrupt.begin_work()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _group.main(arguments, "xwave", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as request:
        click.echo(request.format_message())
    except click.ClickException as error:
        _fail(f"{error.format_message()} See --help.", 2)
    except (click.Abort, KeyboardInterrupt):
        _fail(_interrupt.MESSAGE, _interrupt.STATUS)
    except Exception as error:
        if os.environ.get("XWAVE_TRACEBACK"):
            raise
        if isinstance(error, ValueError | TypeError | OSError | ImportError):
            _fail(error, 1)
        _fail(f"{type(error).__name__}: {error} (XWAVE_TRACEBACK=1 shows where)", 1)
    finally:
        _interrupt.end_work()
