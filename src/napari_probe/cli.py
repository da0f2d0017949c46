"""The `napari-probe` command."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback()
def main() -> None:
    """Blind deblurring of microscopy images and stacks."""


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the result here, and open no window.")] = None,
) -> None:
    """Deblur a sample stack in napari, or where no window can open, into the folder probe-demo."""
    from . import demo

    if out is None and demo.window_can_open():
        demo.show()
        return
    try:
        for line in demo.write(out or Path("probe-demo")):
            typer.echo(line)
    except OSError as error:
        raise typer.BadParameter(str(error), param_hint="--out") from error
