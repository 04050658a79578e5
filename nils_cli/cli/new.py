"""`nils new`"""

from pathlib import Path

import click


def _complete_example(_: click.Context, __: click.Parameter, typed: str) -> list[str]:
    from nils_cli.spec.examples import bundled_problems

    return [name for name in bundled_problems() if name.startswith(typed)]


@click.command()
@click.argument("example", required=False, shell_complete=_complete_example)
def command(example: str | None) -> None:
    """List the bundled problems, or copy EXAMPLE into the current folder.

    Its mesh is copied with it. No file is overwritten.
    """
    from nils_cli.spec.examples import bundled_problems, copy_example
    from nils_cli.spec.loading import read_spec

    if example is None:
        problems = bundled_problems()
        width = max(map(len, problems), default=0)
        for name, path in problems.items():
            click.echo(f"{name:<{width}}  {read_spec(path).title}")
        click.echo("\nCopy one here with: nils new NAME", err=True)
        return
    written = copy_example(example, Path())
    click.echo(f"Wrote {', '.join(map(str, written))}. Next: nils run {written[0]}")
