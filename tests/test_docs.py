import logging
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from hwlink.cli import cli, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples_of(page, *languages):
    fenced = re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    return [(language, code) for language, code in fenced if language in languages]


def commands_in(code):
    lines = (shlex.split(line, comments=True) for line in code.splitlines())
    return [words[1:] for words in lines if words[:1] == ["hwlink"]]


@pytest.fixture
def readers_files(tmp_path, monkeypatch):
    """The files that the pages suppose their reader to have."""
    monkeypatch.chdir(tmp_path)
    Path("penguins.csv").write_text("species,mass_g,year\nAdelie,3750,2007\nGentoo,5000,2008\n")
    np.save("rows.npy", np.random.default_rng(0).normal(size=(100, 3)))
    logger = logging.getLogger("hwlink.link")
    level = logger.level
    yield
    logger.setLevel(level)  # one example sets it


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples_of(page, "python")], ids=lambda page: page.name
)
def test_the_examples_run(page, readers_files):
    names = {}
    for language, code in examples_of(page, "python", "sh"):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        elif page.name == "tutorial.md":  # other pages' commands need a board, or the reader's data
            for arguments in commands_in(code):
                assert main(arguments) == 0, arguments


def test_the_commands_shown_have_those_flags():
    blocks = [code for page in PAGES for _, code in examples_of(page, "sh", "console")]
    shown = [arguments for code in blocks for arguments in commands_in(code)]
    assert len(shown) > 30
    for name, *arguments in shown:
        command = cli.get_command(None, name)
        assert command, name
        flags = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
        assert {word for word in arguments if re.match("--?[a-z]", word)} <= flags, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text("utf-8")
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings
            ]
    for script in re.findall(r"\b(?:scripts|examples|tests)/[\w/]+\.\w+", text):
        assert (ROOT / script).exists(), script
