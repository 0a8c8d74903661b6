"""The one way for a Python test to skip. tests/support/skip.rs is the same for Rust and C."""

import os
import shutil
from typing import NoReturn

import pytest


def skip(need: str) -> NoReturn:
    """Skips the running test for want of `need`, or fails it if .ci/run lists that in FOREBAY_PROVIDED."""
    __tracebackhide__ = True  # So that pytest's report names the test, and not this line.
    if need in os.environ.get("FOREBAY_PROVIDED", "").split():
        pytest.fail(f"this test needs {need} and cannot find it, although FOREBAY_PROVIDED lists it")
    pytest.skip(f"it needs {need}")


def program(name: str) -> str:
    """The path of a program that the running test needs."""
    __tracebackhide__ = True
    return shutil.which(name) or skip(name)
