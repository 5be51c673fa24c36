"""Every public name has a docstring, which names each argument and field in backticks."""

import functools
import importlib
import inspect
import re
from pathlib import Path

import pytest

from tests.released.surface import MODULES, PACKAGES, is_internal

ROOT = Path(__file__).parents[1]


def named_in(text):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", text))))


def arguments_of(function):
    return {name for name in inspect.signature(function).parameters if name not in ("self", "cls")}


def faults_of(path, doc, names):
    if not doc or doc.startswith(f"{path.rpartition('.')[2]}("):  # a dataclass makes up its own
        yield f"{path} has no docstring"
        return
    # A long list of fields may be left to the page of the manual that tabulates them.
    pages = re.findall(r"(docs/[\w-]+\.md)\s+lists\s+every", doc)
    known = named_in(doc).union(*(named_in((ROOT / page).read_text("utf-8")) for page in pages))
    if missing := names - known:
        yield f"{path} does not mention {', '.join(sorted(missing))}"
    if re.search(r"\n\n[a-z_, ]+: .*\n(    .*\n)*[a-z_, ]+: ", doc):
        yield f"{path} has a list that pdoc runs together; write each entry as - `name`: text"


def faults_of_class(path, cls):
    ours = [each for each in cls.__mro__ if each.__module__.startswith(PACKAGES)]
    members = {name: member for owner in ours[::-1] for name, member in vars(owner).items()}
    names = {name for owner in ours for name in inspect.get_annotations(owner)}
    if "__init__" in members and not is_internal(cls, "__init__"):
        names |= arguments_of(members["__init__"]) - {"args", "kwargs"}
    names = {name for name in names if not name.startswith("_") and not is_internal(cls, name)}
    yield from faults_of(path, inspect.cleandoc(cls.__doc__ or ""), names)
    for name, member in members.items():
        if name.startswith("_") or is_internal(cls, name):
            continue
        if isinstance(member, property | functools.cached_property):
            yield from faults_of(f"{path}.{name}", inspect.getdoc(getattr(cls, name)), set())
        elif inspect.isroutine(found := getattr(cls, name)) and found.__module__.startswith(
            PACKAGES
        ):
            yield from faults_of(f"{path}.{name}", inspect.getdoc(found), arguments_of(found))


def faults_of_module(module):
    constants = set()
    for name in getattr(module, "__all__", ()):
        value = getattr(module, name)
        if inspect.isclass(value):
            yield from faults_of_class(name, value)
        elif inspect.isfunction(value):
            yield from faults_of(name, inspect.getdoc(value), arguments_of(value))
        else:
            constants.add(name)
    yield from faults_of(module.__name__, module.__doc__, constants)


@pytest.mark.parametrize("module", MODULES)
def test_public_names_are_documented(module):
    assert not set(faults_of_module(importlib.import_module(module)))


class Sample:
    """Holds `a`."""

    a: int
    b: int
    c: int
    """@private"""

    @property
    def bare(self): ...

    def hidden(self, x):
        """@private"""

    def method(self, x, y):
        """Take `x`, and y."""


def test_the_check_finds_what_is_missing(monkeypatch):
    monkeypatch.setitem(globals(), "PACKAGES", __name__)
    assert list(faults_of_class("Sample", Sample)) == [
        "Sample does not mention b",
        "Sample.bare has no docstring",
        "Sample.method does not mention y",
    ]
