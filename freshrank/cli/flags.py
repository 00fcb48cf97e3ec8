"""Flags made from the fields of a settings model, so that each setting is written once."""

import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin

import typer
from pydantic import BaseModel, ValidationError

from freshrank.models.errors import InvalidInputError
from freshrank.settings import explain

Command = TypeVar("Command", bound=Callable[..., Any])
Model = TypeVar("Model", bound=BaseModel)

Config = Annotated[
    Path | None,
    typer.Option(envvar="FRESHRANK_CONFIG", metavar="FILE", help="A TOML file of settings."),
]
_METAVARS = {"int": "N", "float": "X", "Path": "PATH", "dict": "JSON"}


def _parameter(name: str, field: Any) -> inspect.Parameter:
    kinds = [field.annotation, *get_args(field.annotation)]
    kind: Any
    flag = "--" + name.replace("_", "-")
    metavar = next((_METAVARS[k.__name__] for k in kinds if _name(k) in _METAVARS), "TEXT")
    if bool in kinds:
        flag, kind = flag if field.default is False else f"{flag}/--no-{flag[2:]}", bool | None
    else:
        kind = list[str] | None if get_origin(field.annotation) is list else str | None
    shown = field.default not in (None, "", [], {}) and bool not in kinds
    text = f"{field.description} Default: {field.default}." if shown else field.description
    option = typer.Option(flag, help=text, metavar=metavar, show_default=False)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option]
    )


def _name(kind: Any) -> str:
    return getattr(kind, "__name__", "")


def with_flags(model: type[BaseModel], names: Iterable[str] = ()) -> Callable[[Command], Command]:
    """Give a command that takes `**flags` a flag for each of these fields; by default, for all."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        added = [_parameter(name, model.model_fields[name]) for name in names or model.model_fields]
        command.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in own + added}
        return command

    return decorate


def given(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that were on the command line."""
    values = {name: value for name, value in flags.items() if value not in (None, [])}
    if "event_types" in values:
        try:
            values["event_types"] = json.loads(values["event_types"])
        except ValueError as error:
            raise InvalidInputError(f"--event-types is not JSON ({error}); see --help") from None
    return values


def parsed(model: type[Model], flags: Mapping[str, Any]) -> Model:
    try:
        return model(**given(flags))
    except ValidationError as error:
        raise explain(error) from None
