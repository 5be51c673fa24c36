"""The `hwlink` command."""

import importlib
import os
import sys

import click

from hwlink_base.errors import HwlinkError, ReplayError
from hwlink_base.version import __version__

# Each is `command` in the module of its name, loaded only when it runs, so that --help is quick.
_SECTIONS = {
    "tasks": {
        "demo": "Run the paper's experiment.",
        "classify": "Fit a classifier to a table, and score it on held-out rows.",
        "lstsq": "Fit a least-squares regression to a table.",
        "predict": "Apply a saved classifier or regression to a table.",
        "pca": "Find the principal components of a table or of genotypes.",
        "background": "Split a video into background and foreground.",
        "solve": "Solve a linear system, with a preconditioner on the array.",
        "sketch": "Sketch a table of any length, with checkpoints.",
        "sweep": "Run a task over a grid of emulated chips.",
        "cost": "Print the paper's time and energy model.",
    },
    "bench": {
        "info": "Show what a board says it is, or list the serial ports.",
        "selftest": "Check that a board conforms.",
        "calibrate": "Measure a chip, check a calibration or fit a twin.",
        "serve": "Serve an emulated chip as a virtual board.",
        "gateware": "Write the reference FPGA design as Verilog.",
    },
}
COMMANDS = {name: f"hwlink.cli.{at}.{name}" for at, names in _SECTIONS.items() for name in names}
INTERRUPTED = 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(COMMANDS[name]).command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for section, summaries in _SECTIONS.items():
            with formatter.section(section.capitalize()):
                formatter.write_dl(list(summaries.items()))


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hwlink")
@click.option("-v", "--verbose", count=True, help="Log retries; twice, every decoded frame too.")
def cli(verbose: int) -> None:
    """Run sketches, least squares and PCA on an analog crossbar chip or on its emulator."""
    if verbose:
        import logging

        logging.basicConfig(format="%(asctime)s %(name)s: %(message)s")
        for package in ("hwlink", "calibration", "sim_backend"):
            logging.getLogger(package).setLevel(logging.INFO if verbose == 1 else logging.DEBUG)


def main(arguments: list[str] | None = None) -> int:
    """Run the command and return its exit status. A user's mistake costs one line on stderr."""
    from hwlink.cli.terminal import reporting, tell, tell_how_to_resume

    words = sys.argv[1:] if arguments is None else arguments

    try:
        with reporting():
            status = cli.main(arguments, prog_name="hwlink", standalone_mode=False)
        return status if isinstance(status, int) else 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        remedy = f" See '{context.command_path} --help'." if context else ""
        tell(f"Error: {error.format_message()}{remedy}")
        return error.exit_code
    except click.Abort:
        tell("Interrupted.")
        tell_how_to_resume(words)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes stdout again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (HwlinkError, OSError) as error:
        tell(f"Error: {error}")
        if not isinstance(error, ReplayError):
            tell_how_to_resume(words)
    except MemoryError:
        tell("Error: out of memory; use less data, a smaller sketch, or a fit's --one-pass")
    return 1
