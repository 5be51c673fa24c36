import json

import pytest

from hwlink.cli import main


@pytest.fixture
def run(capsys):
    """Run the command; return its status, stdout and stderr."""

    def run(*arguments):
        status = main([str(each) for each in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def run_json(run):
    """Run the command with --json; return the one object that it prints."""

    def run_json(*arguments):
        status, out, err = run(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return run_json
