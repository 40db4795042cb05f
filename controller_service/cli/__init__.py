"""The plantmpc command: one thin module per subcommand, each importing its heavy packages when it runs."""

import importlib
import pkgutil
import sys

import typer

from controller_service.errors import InputError, RunError

app = typer.Typer(
    help="A model predictive controller that runs beside a plant's DCS.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

for _module in pkgutil.iter_modules(__path__):
    if not _module.name.startswith("_"):
        _command = importlib.import_module(f"{__name__}.{_module.name}").command
        if isinstance(_command, typer.Typer):
            app.add_typer(_command, name=_module.name)
        else:
            app.command(_module.name)(_command)


def main() -> None:
    try:
        app(prog_name="plantmpc")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
