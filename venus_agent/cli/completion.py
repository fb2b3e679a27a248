import click
from click.shell_completion import get_completion_class


@click.command(
    "completion", epilog="""Example: echo 'eval "$(venus completion bash)"' >> ~/.bashrc"""
)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def command(context: click.Context, shell: str) -> None:
    """Print the script that makes a shell complete `venus` commands."""
    completion = get_completion_class(shell)
    assert completion
    click.echo(completion(context.find_root().command, {}, "venus", "_VENUS_COMPLETE").source())
