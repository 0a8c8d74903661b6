"""Lists what an interface offers, one fact to a line, so that an addition only adds lines."""

import inspect
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from harness import Site


def command_facts(site: Site, command: str = "") -> Iterator[str]:
    """Each subcommand, argument and flag in `-h`, with its short form, default and choices."""
    page = site.run(f"{command} -h").decode()
    name = f"forebay {command}".strip()
    yield name
    for title, body in re.findall(r"^(Commands|Arguments|Options):\n((?:.+\n)+)", page, re.MULTILINE):
        entries = [" ".join(entry.split()) for entry in re.split(r"\n(?= {2,6}\S)", body)]
        for place, entry in enumerate(entries, 1):
            if title == "Arguments":
                yield from with_values(f"{name}: argument {place}", entry)
            elif title == "Options":
                yield from flag_facts(name, entry)
            elif entry.split()[0] != "help":
                yield from command_facts(site, f"{command} {entry.split()[0]}".strip())


def flag_facts(command: str, entry: str) -> Iterator[str]:
    parts = re.match(r"(?:(-\w), )?(--[\w-]+)( <)?", entry)
    assert parts, f"{command} has an option that cannot be read: {entry}"
    short, long, value = parts.groups()
    yield from with_values(f"{command}: {long}{' VALUE' if value else ''}", entry)
    if short:
        yield f"{command}: {long} is also {short}"


def with_values(subject: str, entry: str) -> Iterator[str]:
    yield subject
    # A default of several words is a description, and wording is not promised.
    yield from (f"{subject} defaults to {value}" for value in re.findall(r"\[default: (\S+)\]", entry))
    yield from (f"{subject} is read from {name}" for name in re.findall(r"\[env: (\w+)", entry))
    for choices in re.findall(r"\[possible values: (.+?)\]", entry):
        yield from (f"{subject} may be {choice}" for choice in choices.split(", "))


def route_facts(openapi: Any) -> Iterator[str]:
    """Each route in an OpenAPI document, with its parameters, statuses, headers and request keys."""

    def resolve(node: Any) -> Any:
        if "$ref" not in node:
            return node
        kind, name = node["$ref"].split("/")[-2:]
        return openapi["components"][kind][name]

    def types(schema: Any) -> list[str]:
        kinds = resolve(schema).get("type", [])
        return [kinds] if isinstance(kinds, str) else list(kinds)

    for path, item in openapi["paths"].items():
        for method in item.keys() - {"parameters"}:
            route, operation = f"{method.upper()} {path}", item[method]
            yield route
            yield f"{route}: is named {operation['operationId']}"
            for taken in map(resolve, item.get("parameters", []) + operation.get("parameters", [])):
                yield from (f"{route}: {taken['in']} {taken['name']} {t}" for t in types(taken["schema"]))
            for content in operation.get("requestBody", {}).get("content", {}).values():
                for key, schema in resolve(content["schema"]).get("properties", {}).items():
                    yield from (f"{route}: body {key} {kind}" for kind in types(schema))
            for status, response in operation["responses"].items():
                yield f"{route}: answers {status}"
                for header in resolve(response).get("headers", {}):
                    yield f"{route}: answers {status} with {header}"


def metric_facts(text: str) -> Iterator[str]:
    """The name, type and labels of each metric that has a sample."""
    kinds = dict(re.findall(r"^# TYPE (\w+) (\w+)$", text, re.MULTILINE))
    for name, labels in re.findall(r"^(\w+)(?:\{(.*)\})? \S+$", text, re.MULTILINE):
        yield f"{name}: {kinds[name]}"
        yield from (f"{name}: label {label}" for label in re.findall(r'(\w+)="', labels))


def python_facts(module: ModuleType) -> Iterator[str]:
    """Each class in `__all__`, with its bases and the place and default of each method's parameters."""
    for name in module.__all__:
        item = getattr(module, name)
        yield name
        yield from (f"{name}: is a {base.__name__}" for base in getattr(item, "__mro__", [])[1:-1])
        for method_name, method in inspect.getmembers(item, inspect.isfunction):
            if method_name == "__init__" or not method_name.startswith("_"):
                yield f"{name}.{method_name}"
                for place, parameter in enumerate(inspect.signature(method).parameters.values()):
                    yield from parameter_facts(f"{name}.{method_name}", place, parameter)


def parameter_facts(method: str, place: int, parameter: inspect.Parameter) -> Iterator[str]:
    if place == 0:
        return
    subject = f"{method}: {parameter.name}"
    if parameter.kind is parameter.VAR_KEYWORD:
        yield f"{method}: takes any keyword"
    if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
        yield f"{subject} is argument {place}"
    if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
        yield f"{subject} is a keyword"
    if parameter.default is not parameter.empty:
        yield f"{subject} defaults to {parameter.default!r}"
