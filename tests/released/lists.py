"""Compares the present interfaces with a release's frozen lists, so that only additions pass.

A list of a JSON answer has a line for each place in it, with the types that the release gives there:

    status.streams[].rate: integer null
    status.devices[].warnings[]: string (if any)

`absent` is the type of a key that is left out. Every listed type but that and `null` must turn up,
unless "(if any)" says that this depends on the machine or on timing.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ABSENT = ...
IF_ANY = " (if any)"
TYPES: dict[type, str] = {
    dict: "object",
    list: "array",
    str: "string",
    int: "integer",
    float: "float",
    bool: "boolean",
    type(None): "null",
    type(ABSENT): "absent",
}

Answers = Mapping[str, list[Any]]
"""Examples of each JSON answer, by a name that has no dot or bracket."""


def places(value: Any, path: str) -> Iterator[str]:
    yield path
    if isinstance(value, list):
        for item in value:
            yield from places(item, f"{path}[]")
    # What is inside a stream's `layout` is not promised.
    elif isinstance(value, dict) and not path.endswith(".layout"):
        for key, item in value.items():
            yield from places(item, f"{path}.{key}")


def types_at(answers: Answers, path: str) -> set[str]:
    name, *steps = re.findall(r"\[\]|[^.\[]+", path)
    values = answers.get(name, [])
    for step in steps:
        if step == "[]":
            values = [item for value in values if isinstance(value, list) for item in value]
        else:
            values = [value.get(step, ABSENT) for value in values if isinstance(value, dict)]
    return {TYPES[type(value)] for value in values}


def changes(lines: Iterable[str], answers: Answers) -> Iterator[str]:
    """The lines of a list that these answers no longer bear out."""
    for line in lines:
        path, _, listed = line.removesuffix(IF_ANY).rpartition(": ")
        allowed, seen = set(listed.split()), types_at(answers, path)
        needed = set() if line.endswith(IF_ANY) else allowed - {"null", "absent"}
        if not needed <= seen <= allowed:
            yield f"{line}, but now: {' '.join(sorted(seen)) or 'nothing'}"


@dataclass(frozen=True)
class Lists:
    """One release's folder of lists. While freezing, a list that is not there yet is written first."""

    folder: Path
    is_freezing: bool

    def lines(self, name: str, present: Iterable[str]) -> list[str]:
        file = self.folder / f"{name}.txt"
        if self.is_freezing and not file.exists():
            file.write_text("".join(f"{line}\n" for line in sorted(set(present))))
        lines = file.read_text().splitlines()
        assert lines, f"{file} is empty"
        return lines

    def check_facts(self, name: str, facts: Iterable[str]) -> None:
        present = set(facts)
        lost = [line for line in self.lines(name, present) if line not in present]
        assert not lost, "\n".join([f"{name}.txt promises what is no longer so:", *lost])

    def check_answers(self, name: str, answers: Answers) -> None:
        paths = {path for key, values in answers.items() for value in values for path in places(value, key)}
        present = (f"{path}: {' '.join(sorted(types_at(answers, path)))}" for path in paths)
        changed = list(changes(self.lines(name, present), answers))
        assert not changed, "\n".join([f"{name}.txt promises what is no longer so:", *changed])
