"""The comparison of JSON answers lets additions pass, and nothing else."""

from typing import Any

import pytest
from lists import changes

LIST = [
    "status.streams: array",
    "status.streams[].name: string",
    "status.streams[].rate: integer null",
    "status.streams[].warnings: array",
    "status.streams[].warnings[]: string (if any)",
]
A: dict[str, Any] = {"name": "a", "rate": 5, "warnings": []}
B: dict[str, Any] = {"name": "b", "rate": None, "warnings": []}


@pytest.mark.parametrize("streams", [[A, B], [A], [A | {"lanes": 4}, B | {"warnings": ["slow"]}]])
def test_the_same_or_more_passes(streams: list[Any]) -> None:
    assert list(changes(LIST, {"status": [{"streams": streams}]})) == []


@pytest.mark.parametrize(
    ("streams", "place"),
    [
        ([A, {"name": "b", "warnings": []}], "[].rate"),
        ([A | {"rate": 5.0}, B], "[].rate"),
        ([A | {"rate": None}, B], "[].rate"),
        ([A, B | {"name": None}], "[].name"),
        ([A | {"warnings": [1]}, B], "[].warnings[]"),
        ([], "[].name"),
        ({"a": A}, ""),
    ],
)
def test_a_removal_or_another_type_is_named(streams: Any, place: str) -> None:
    first, *_ = changes(LIST, {"status": [{"streams": streams}]})
    assert first.startswith(f"status.streams{place}: ")
