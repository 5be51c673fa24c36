"""The public names, members, parameters and command flags of whichever hwlink is imported."""

import functools
import importlib
import inspect
import re
import typing

import click

MODULES = (
    "hwlink",
    *(f"hwlink.{name}" for name in ("cost", "estimators", "files", "link", "paper", "rigs")),
    *(f"hwlink.{name}" for name in ("selftest", "sweep", "tables", "pytest_plugin")),
    "calibration",
    *("sim_backend", "sim_backend.board", "sim_backend.cosim"),
    *("firmware_protocol", "firmware_protocol.gateware"),
)
_FIXTURES = ("crossbar", "hwlink_device")
PACKAGES = ("hwlink", "calibration", "sim_backend", "firmware_protocol")
_PROTOCOLS = re.compile(r"__(enter|exit|iter|len|bool|add|sub|call|getitem)__")


def facts():
    """Return one line for each thing that a user's program may rest on."""
    from hwlink.cli import cli

    lines = set()
    for module in map(importlib.import_module, MODULES):
        for name in getattr(module, "__all__", _FIXTURES):
            lines.add(path := f"{module.__name__}.{name}")
            value = _public(module, name)
            if inspect.isclass(value):
                lines.update(_of_class(path, value))
            elif inspect.isfunction(value):
                lines.update(_of_call(path, value))
    for name in cli.list_commands(None):
        lines.update(_of_command(f"hwlink {name}", cli.get_command(None, name)))
    return lines | set(_of_command("hwlink", cli))


def is_internal(cls, name):
    """Say whether a member is marked `@private`, in its docstring or in the one under a field."""
    if "@private" in (getattr(getattr(cls, name, None), "__doc__", None) or ""):
        return True
    return name in _internal_fields(cls)


@functools.cache
def _internal_fields(cls):
    return re.findall(
        r'(?:^ +|self\.)(\w+)(?:: .*| = .*)(?<!:)\n +"""@private', inspect.getsource(cls), re.M
    )


def _public(module, name):
    try:
        return getattr(module, name)
    except ModuleNotFoundError as error:
        if error.name != "hwlink.crossbar.writing":  # the first release's wrong path to WriteReport
            raise
        return getattr(importlib.import_module("hwlink.crossbar.writing"), name)


def _of_class(path, cls):
    if issubclass(cls, BaseException):
        yield from (f"{path} is a {base.__name__}" for base in cls.__mro__[1:-2])
    for owner in (each for each in cls.__mro__ if each.__module__.startswith(PACKAGES)):
        assigned = re.findall(
            r"\bself\.(\w+)(?=[\w., ]*(?::[^=\n]+)? = )", inspect.getsource(owner)
        )
        for name in {*vars(owner), *inspect.get_annotations(owner), *assigned}:
            if is_internal(cls, name):
                continue
            member = getattr(cls, name, None)
            if name == "__init__" and not inspect.isabstract(cls):
                yield from _of_call(path, member)
            elif not name.startswith("_") or _PROTOCOLS.fullmatch(name):
                yield f"{path}.{name}"
                if inspect.isroutine(member) and callable(member) and not name.startswith("_"):
                    yield from _of_call(f"{path}.{name}", member)


def _of_call(path, function):
    given = inspect.signature(function).parameters.values()
    if any(each.name.startswith("_") for each in given):
        return  # a result with private fields, which only hwlink makes
    yield f"{path}()"
    for place, each in enumerate(p for p in given if p.name != "self"):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{path}() takes {each.name} at {place}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{path}() takes {each.name}="
        if each.kind is each.VAR_KEYWORD:
            for options in typing.get_args(each.annotation):
                yield from (
                    f"{path}() takes {key}=" for key in getattr(options, "__annotations__", ())
                )
        elif each.kind is not each.VAR_POSITIONAL and each.default is each.empty:
            yield f"{path}() needs {each.name}"


def _of_command(path, command):
    yield path
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    yield from (f"{path} takes an argument at {place}" for place in range(len(arguments)))
    for each in (each for each in command.params if isinstance(each, click.Option)):
        for flag in (*each.opts, *each.secondary_opts):
            yield f"{path} takes {flag}"
            choices = getattr(each.type, "choices", ())
            yield from (f"{path} takes {flag} {choice}" for choice in choices)
        if each.required:
            yield f"{path} needs {each.opts[0]}"
