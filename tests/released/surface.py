"""Describes commands, routes and Python names in a form in which two releases can be compared.

A surface gives for each part what it `offers`, which may only grow, and what it `needs` from a caller, which may only
shrink. Run as a script with docs/interface.md, it prints the commands and names of the Peerwatt that is installed.
"""

import argparse
import enum
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

from peerwatt_cli.main import build_parser

_FOR_PEOPLE = {"description", "examples", "operationId", "summary", "title"}
_UPPER_BOUNDS = {"exclusiveMaximum", "maxItems", "maxLength", "maximum"}
_LOWER_BOUNDS = {"exclusiveMinimum", "minItems", "minLength", "minimum"}


def broken(then, now):
    """What a program that was written for the surface `then` would trip over."""
    found = []
    for name, old in then.items():
        if (new := now.get(name)) is None:
            found.append(f"{name} is gone")
            continue
        found += [f"{name} no longer offers {offer}" for offer in old["offers"] if offer not in new["offers"]]
        found += [f"{name} now needs {need}" for need in new["needs"] if need not in old["needs"]]
        for place, bound in new.get("bounds", {}).items():
            direction = 1 if place.rpartition("/")[2] in _UPPER_BOUNDS else -1
            if place in old["bounds"] and direction * bound < direction * old["bounds"][place]:
                found.append(f"{name} has narrowed {place} to {bound}")
    return found


def of_commands(parser):
    offers, needs, surface, position = [], [], {}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                surface |= of_commands(child)
            continue
        position += not action.option_strings
        for name in action.option_strings or [f"argument {position}"]:
            offers.append(name)
            offers += [f"{name} {choice}" for choice in action.choices or ()]
            offers += [f"{name} with {count} values" for count in _value_counts(action)]
            if action.default not in (None, argparse.SUPPRESS):
                offers.append(f"{name} by default {action.default}")
            if isinstance(action, argparse._AppendAction):
                offers.append(f"{name} repeated")
            if action.required and action.nargs != "*":
                needs.append(name)
    needs += [f"choice {n}" for n, group in enumerate(parser._mutually_exclusive_groups, 1) if group.required]
    return surface | {parser.prog: {"offers": offers, "needs": needs}}


def _value_counts(action):
    return {None: [1], "?": [0, 1], "*": [0, 1, "many"], "+": [1, "many"]}.get(action.nargs, [action.nargs])


def of_python(interface):
    """The classes that the text of docs/interface.md lists."""
    surface = {}
    for module, names in re.findall(r"^\| `(peerwatt_[\w.]+)` \| (.*) \|$", interface, re.MULTILINE):
        for name in re.findall(r"`(\w+)`", names):
            surface |= of_class(f"{module}.{name}", getattr(importlib.import_module(module), name))
    return surface


def of_class(name, kind):
    if issubclass(kind, enum.Enum):
        surface = {f"{name}.{member.name}": {"offers": [repr(member.value)], "needs": []} for member in kind}
    else:
        surface = {name: _of_signature(kind)}
    ours = [base for base in kind.__mro__ if base.__module__.partition(".")[0] not in ("builtins", "enum", "msgspec")]
    for attribute in sorted({key for base in ours for key in vars(base) if not key.startswith("_")}):
        value = inspect.getattr_static(kind, attribute)
        if isinstance(value, classmethod | staticmethod) or inspect.isfunction(value):
            surface[f"{name}.{attribute}"] = _of_signature(getattr(kind, attribute))
        else:
            surface.setdefault(f"{name}.{attribute}", {"offers": ["a value"], "needs": []})
    return surface


def _of_signature(function):
    offers, needs = ["a call"], []
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items(), 1):
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            offers.append(name)
        if parameter.kind is not parameter.KEYWORD_ONLY:
            offers.append(f"{name} as argument {position}")
        if parameter.default is parameter.empty:
            needs.append(name)
        else:
            offers.append(f"{name} by default {parameter.default!r}")
    return {"offers": offers, "needs": needs}


def of_api(document):
    """The routes and schemas of an OpenAPI document."""
    surface, schemas = {}, document["components"]["schemas"]
    sent = set()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            parameters = {f"{each['in']} {each['name']}": each for each in operation.get("parameters", [])}
            body = operation.get("requestBody", {})
            needs = [name for name, each in (parameters | {"a body": body}).items() if each.get("required")]
            described = {name: each["schema"] for name, each in parameters.items()}
            described |= {"body": body.get("content", {}), "responses": operation["responses"]}
            surface[f"{method.upper()} {path}"] = _of_schema(described, needs)
            sent |= _schemas_in(body, schemas)
    for name, schema in schemas.items():
        # A field that is required in an answer is a promise. In a request it is a demand.
        if name in sent:
            surface[f"schema {name}"] = _of_schema(schema | {"required": []}, schema.get("required", []))
        else:
            surface[f"schema {name}"] = _of_schema(schema, [])
    return surface


def _schemas_in(value, schemas):
    names = set(re.findall(r"#/components/schemas/([^\"]+)", json.dumps(value)))
    return names.union(*(_schemas_in(schemas[name], schemas) for name in names))


def _of_schema(schema, needs):
    part = {"offers": [], "needs": needs, "bounds": {}}
    for place, value in _leaves(schema, ""):
        if place.rpartition("/")[2] in _UPPER_BOUNDS | _LOWER_BOUNDS:
            part["bounds"][place] = value
        else:
            part["offers"].append(f"{place} {value}")
    return part


def _leaves(value, place):
    if isinstance(value, list):
        for item in value:
            yield from _leaves(item, place)
    elif isinstance(value, dict):
        for key, item in value.items():
            if place.endswith("/properties"):
                yield f"{place}/{key}/is", "a field"
            elif key in _FOR_PEOPLE:
                continue
            yield from _leaves(item, f"{place}/{key}")
    else:
        yield place, value


if __name__ == "__main__":
    print(json.dumps({"commands": of_commands(build_parser()), "python": of_python(Path(sys.argv[1]).read_text())}))
