"""Each example of the Rust library, which `cargo test` has built, prints what its first comment says."""

import re
import subprocess
from pathlib import Path

import pytest
from conftest import FOREBAY, ROOT

EXAMPLES = sorted((ROOT / "engine/examples").glob("*.rs"))
assert EXAMPLES


@pytest.mark.parametrize("source", EXAMPLES, ids=lambda source: source.stem)
def test_an_example_prints_what_it_says(source: Path) -> None:
    comment = "".join(re.findall(r"^//! ?(.*\n)", source.read_text(), re.MULTILINE))
    (expected,) = re.findall(r"```text\n(.+?)```", comment, re.DOTALL)
    example = FOREBAY.parent / "examples" / source.stem
    assert subprocess.check_output([example], text=True, timeout=120) == expected
