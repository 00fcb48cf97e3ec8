"""Everything that a program may rely on, as lines of text that two versions can be compared by.

Run as a script, it prints the command, settings and exports of whichever `freshrank` it imports.
It runs under the release too, so it uses only what every version has.
"""

import contextlib
import inspect
import json
import os
from dataclasses import dataclass, field
from unittest import mock

import typer.main
from prometheus_client.parser import text_string_to_metric_families

import freshrank
from freshrank.settings import Settings

try:
    from freshrank.cli.commands import app
except ModuleNotFoundError:  # under the release
    from freshrank.cli import app


@dataclass
class Surface:
    """`offers` must all stay. `demands` are pairs of an offer and an input that it requires."""

    offers: set = field(default_factory=set)
    demands: set = field(default_factory=set)

    def add_input(self, owner, name, required):
        self.offers.add(f"{owner} {name}")
        if required:
            self.demands.add((owner, name))

    def breaks(self, older):
        """What a program that was written against `older` would trip over."""
        gone = [f"gone: {offer}" for offer in older.offers - self.offers]
        return sorted(gone) + sorted(
            f"now required: {owner} {name}"
            for owner, name in self.demands - older.demands
            if owner in older.offers
        )

    def to_json(self):
        return json.dumps([sorted(self.offers), sorted(self.demands)])

    @classmethod
    def from_json(cls, text):
        offers, demands = json.loads(text)
        return cls(set(offers), set(map(tuple, demands)))


def _alternatives(document, schema, followed):
    """The plain schemas that one stands for, each with the references that led to it."""
    if not isinstance(schema, dict):
        return
    if reference := schema.get("$ref"):
        if reference not in followed:  # a schema may contain itself
            target = document
            for step in reference.split("/")[1:]:
                target = target[step]
            yield from _alternatives(document, target, followed | {reference})
    elif choices := schema.get("anyOf") or schema.get("oneOf"):
        for choice in choices:
            yield from _alternatives(document, choice, followed)
    else:
        yield schema, followed


def _add_schema(surface, document, place, schema, is_input, followed=frozenset()):
    """Fields are named by the way to them, so the names of schemas do not matter."""
    surface.offers.add(place)
    required = []
    for shape, way in _alternatives(document, schema, followed):
        kind = shape.get("type")
        if kind and (is_input or kind != "null"):
            surface.offers.add(f"{place} as {kind}")
        if is_input and kind == "number":
            surface.offers.add(f"{place} as integer")
        values = [shape["const"]] if "const" in shape else shape.get("enum", ())
        surface.offers.update(f"{place} = {value!r}" for value in values)

        parts = {f".{name}": part for name, part in shape.get("properties", {}).items()}
        parts |= {"[]": shape.get("items"), "{}": shape.get("additionalProperties")}
        for name, part in parts.items():
            if isinstance(part, dict):
                _add_schema(surface, document, f"{place} {name}", part, is_input, way)
        if kind == "object":
            required.append(set(shape.get("required", ())))

    for name in set.intersection(*required) if required else ():
        if is_input:
            surface.demands.add((place, f".{name}"))
        else:
            surface.offers.add(f"{place} .{name} always")


def of_openapi(document):
    surface = Surface()

    def add_content(place, message, is_input):
        surface.offers.add(place)
        for media_type, content in message.get("content", {}).items():
            if is_input and content.get("schema", {}).get("format") == "binary":
                media_type = "file"  # the service takes a file under any Content-Type
            _add_schema(surface, document, f"{place} {media_type}", content.get("schema"), is_input)

    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            surface.offers.add(route := f"{method.upper()} {path}")
            for parameter in operation.get("parameters", ()):
                name = f"{parameter['in']} {parameter['name']}"
                surface.add_input(route, name, parameter.get("required"))
                _add_schema(surface, document, f"{route} {name}", parameter.get("schema"), True)
            if body := operation.get("requestBody"):
                surface.add_input(route, "body", body.get("required"))
                add_content(f"{route} body", body, True)
            for status, response in operation["responses"].items():
                add_content(f"{route} {status}", response, False)
    return surface


def of_metrics(text):
    surface = Surface()
    for family in text_string_to_metric_families(text):
        surface.offers.add(f"{family.type} {family.name}")
        for sample in family.samples:
            surface.offers.update(f"{sample.name} by {label}" for label in sample.labels)
    return surface


def add_command(surface, place, command):
    surface.offers.add(place)
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for position, argument in enumerate(arguments):
        surface.add_input(place, f"argument {position}", argument.required)
    for option in (p for p in command.params if p not in arguments):
        for flag in (*option.opts, *option.secondary_opts):
            surface.add_input(place, flag, option.required)
            surface.offers.add(f"{place} {flag} {'alone' if option.is_flag else 'with a value'}")
            if option.multiple:
                surface.offers.add(f"{place} {flag} repeated")
        variables = [option.envvar] if isinstance(option.envvar, str) else option.envvar or ()
        surface.offers.update(f"{place} ${variable}" for variable in variables)
    for name, subcommand in getattr(command, "commands", {}).items():
        add_command(surface, f"{place} {name}", subcommand)


class _InterruptedError(Exception):
    """Stops a command at the moment that it has gathered its settings."""


def add_settings(surface):
    schema = Settings.model_json_schema()
    _add_schema(surface, schema, "setting", schema, True)

    # Set every variable, and see which reach the settings. They are nonsense, so nothing starts.
    variables = {f"FRESHRANK_{name.upper()}": json.dumps(name) for name in Settings.model_fields}
    with (
        mock.patch.dict(os.environ, variables),
        mock.patch.object(Settings, "__init__", side_effect=_InterruptedError) as made,
        contextlib.suppress(_InterruptedError),
    ):
        app(["serve"], standalone_mode=False)
    for name, value in made.call_args.kwargs.items():
        if name in str(value):
            surface.offers.add(f"setting .{name} $FRESHRANK_{name.upper()}")


def _add_signature(surface, place, function):
    surface.offers.add(place := f"{place}()")
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        name, kind, default = parameter.name, parameter.kind, parameter.default
        gathers = kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        surface.add_input(place, name, default is parameter.empty and not gathers)
        if kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            surface.offers.add(f"{place} {name} at {position}")
        if kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            surface.offers.add(f"{place} {name} by name")
        if default is not parameter.empty:
            surface.offers.add(f"{place} {name} = {default!r}")


def add_export(surface, place, export):
    surface.offers.add(place)
    if inspect.isfunction(export):
        _add_signature(surface, place, export)
    if not inspect.isclass(export):
        return
    if inspect.isfunction(export.__init__):
        _add_signature(surface, place, export)
    # What `fit` learns is declared by annotations, and what `__init__` keeps shows on an instance.
    names = set(dir(export()))
    for base in export.__mro__:
        names.update(inspect.get_annotations(base))
        if base.__module__ == "builtins" or base.__name__ in freshrank.__all__:
            surface.offers.add(f"{place} is {base.__name__}")
    for name in (name for name in names if not name.startswith("_")):
        surface.offers.add(f"{place}.{name}")
        member = getattr(export, name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            _add_signature(surface, f"{place}.{name}", member)


def of_package():
    surface = Surface()
    add_command(surface, "freshrank", typer.main.get_command(app))
    add_settings(surface)
    for name in freshrank.__all__:
        add_export(surface, f"freshrank.{name}", getattr(freshrank, name))
    return surface


if __name__ == "__main__":
    print(of_package().to_json())
