"""The flags that commands share."""

import subprocess
import sys

import click
from click.testing import CliRunner

from hwlink.cli.table_options import table_options
from hwlink.tables import read_table


@click.command()
@click.argument("file")
@table_options
@click.option("--label")
def show(file, label, table_options):
    click.echo(read_table(file, table_options, target=label).values.tolist())


def test_flags_reach_the_reader_of_standard_input():
    flags = ["-", "--ignore", "1", "--ignore", "B", "--decimal", "comma", "--label", "d"]
    result = CliRunner().invoke(show, flags, input="a;b;c;d\n1;2;3,125;4\n")
    assert result.output == "[[3.125]]\n"


def test_nothing_heavy_is_imported():
    heavy = {"pandas", "scipy", "openpyxl", "charset_normalizer"}
    code = f"import sys, hwlink.cli.table_options; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
