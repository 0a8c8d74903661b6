#!/usr/bin/env python3
"""Builds each release from git history, and holds the present binary to it. See docs/testing.md.

The present binary must take over a pool that the release wrote, and pass the release's own program
and Python tests. FOREBAY_PYTHON names a Python that has tests/python/requirements.txt.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
PYTHON = os.environ.get("FOREBAY_PYTHON", sys.executable)
PYTEST = [os.path.abspath(PYTHON) if "/" in PYTHON else PYTHON, "-m", "pytest", "-q"]

Command = Sequence[str | Path]


class Failure(Exception):
    """A reason to stop, as a sentence for the user."""


def output(command: Command, folder: Path, env: Mapping[str, str] | None = None) -> str:
    """The standard output of a command that must succeed."""
    ran = subprocess.run(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True, check=False)
    if ran.returncode != 0:
        raise Failure(f"{ran.stdout[-2000:]}`{' '.join(map(str, command))}` failed in {folder}")
    return ran.stdout


def cargo_executables(words: str, source: Path, target: Path) -> dict[str, Path]:
    """Runs cargo, and returns the executables that it built, by the name of their cargo target."""
    command = ["cargo", *words.split(), "--locked", "--message-format=json-render-diagnostics"]
    lines = output(command, source, os.environ | {"CARGO_TARGET_DIR": str(target)}).splitlines()
    built = [message for message in map(json.loads, lines) if message.get("executable")]
    return {message["target"]["name"]: Path(message["executable"]) for message in built}


def copy_dependencies(source: Path, destination: Path) -> None:
    """Copies compiled third-party crates between two profile folders, so that cargo need not build them.

    Two checkouts cannot share a target folder, because cargo gives their own crates the same file names.
    """
    crates = [path.name for path in source.glob(".fingerprint/*") if not path.name.startswith("forebay")]
    hashes = {name.rpartition("-")[2] for name in crates}
    for kind in [".fingerprint", "build", "deps"]:
        (destination / kind).mkdir(parents=True)
        for path in source.glob(f"{kind}/*"):
            if path.stem.rpartition("-")[2] in hashes:
                copy = shutil.copytree if path.is_dir() else shutil.copy2
                copy(path, destination / kind / path.name)


@dataclass(frozen=True)
class Release:
    version: str
    commit: str
    excused: Mapping[str, str]

    @staticmethod
    def read(file: Path) -> "Release":
        table = tomllib.loads(file.read_text())
        for test, reason in table["excused"].items():
            if not isinstance(reason, str) or not reason.strip():
                raise Failure(f"{file} excuses {test} without a reason")
        version = file.parent.name.removeprefix("v").replace("_", ".")
        return Release(version, table["commit"], table["excused"])

    @property
    def folder(self) -> Path:
        return TARGET / "released" / self.commit[:10]

    @property
    def source(self) -> Path:
        return self.folder / "source"

    @property
    def binary(self) -> Path:
        return self.folder / "forebay"

    @property
    def binary_under_test(self) -> Path:
        """The path that is compiled into the release's program tests."""
        return self.folder / "target/debug/forebay"

    def check_out(self) -> None:
        git = ["git", "-C", str(ROOT)]
        if subprocess.run([*git, "cat-file", "-e", self.commit], check=False).returncode != 0:
            is_shallow = output([*git, "rev-parse", "--is-shallow-repository"], ROOT).strip() == "true"
            advice = "is shallow; run `git fetch --unshallow`" if is_shallow else "lacks it; fetch it"
            raise Failure(f"release {self.version} is commit {self.commit}, but this git history {advice}")
        draft = self.folder / "draft"
        shutil.rmtree(self.folder, ignore_errors=True)
        draft.mkdir(parents=True)
        # A repository of its own, so that the build stamps the binary with the release's commit.
        output(["git", "init", "--quiet"], draft)
        output(["git", "fetch", "--quiet", "--depth=1", ROOT, self.commit], draft)
        output(["git", "checkout", "--quiet", "--detach", self.commit], draft)
        copy_dependencies(TARGET / "debug", self.folder / "target/debug")
        draft.rename(self.source)

    def build(self) -> Path:
        """Builds `binary`, and returns the executable of the release's program tests."""
        if not self.source.exists():
            self.check_out()
        # An earlier run has left a link to the present binary here.
        self.binary_under_test.unlink(missing_ok=True)
        built = cargo_executables("test --no-run --test program", self.source, self.folder / "target")
        stamp = output([built["forebay"], "--version"], ROOT).strip()
        if self.commit[:10] not in stamp:
            raise Failure(f"{self.folder} has built {stamp}, not commit {self.commit}; delete that folder")
        # A test may be running the earlier copy, so that is replaced and not written to.
        draft = self.folder / "forebay.new"
        shutil.copy2(built["forebay"], draft)
        draft.replace(self.binary)
        return built["program"]


def unexcused(release: Release, suites: Collection[list[str]]) -> list[list[str]]:
    """Each suite's tests, without those that are excused."""
    unknown = set(release.excused).difference(*suites)
    if unknown:
        raise Failure(f"release {release.version} has no such test to excuse: {', '.join(sorted(unknown))}")
    for test, reason in release.excused.items():
        print(f"EXCUSED {test}: {reason}", flush=True)
    return [[test for test in suite if test not in release.excused] for suite in suites]


def passes(command: Command, folder: Path, env: Mapping[str, str]) -> bool:
    """Runs tests. A release's skip helper may not know FOREBAY_PROVIDED, so its skips are judged here."""
    provided, missed = set(env.get("FOREBAY_PROVIDED", "").split()), set()
    with subprocess.Popen(
        command, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as tests:
        for line in tests.stdout or []:
            print(line, end="", flush=True)
            if skipped := re.search(r"SKIPPED .*?: (?:it needs )?(\S+)", line):
                missed |= provided & {skipped[1]}
    for need in sorted(missed):
        print(f"FAILED: a test was skipped for want of {need}, although FOREBAY_PROVIDED lists it")
    return tests.returncode == 0 and not missed


def check(release: Release, present: Path) -> list[str]:
    """Runs every check of one release, and returns the names of those that failed."""
    program, python_folder = release.build(), release.source / "tests/python"
    release.binary_under_test.unlink()
    release.binary_under_test.symlink_to(present)
    env = os.environ | {"FOREBAY": str(present), "FOREBAY_RELEASE_BINARY": str(release.binary)}
    listed = output([program, "--list", "--format=terse"], release.source)
    collected = output([*PYTEST, "--collect-only"], python_folder, env)
    program_tests, python_tests = unexcused(
        release,
        [
            re.findall(r"^(.+): test$", listed, re.MULTILINE),
            re.findall(r"^\S+\.py::.+$", collected, re.MULTILINE),
        ],
    )
    steps: list[tuple[str, Command, Path]] = [
        ("pool with a waiting dump", [*PYTEST, "-rsfE", "upgrade.py"], HERE),
        ("program tests", [program, "--quiet", "--exact", *program_tests], release.source),
        ("Python tests", [*PYTEST, "-rsfE", *python_tests], python_folder),
    ]
    failed = []
    for name, command, folder in steps:
        title, started = f"release {release.version}'s {name}", time.monotonic()
        print(f"== {title}, against {present}", flush=True)
        if not passes(command, folder, env):
            failed.append(title)
        print(f"== {title} took {time.monotonic() - started:.0f} s", flush=True)
    return failed


def main() -> None:
    releases = {release.version: release for release in map(Release.read, HERE.glob("v*/release.toml"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("version", nargs="?", choices=releases, help="one release, instead of all")
    parser.add_argument("--build-only", action="store_true", help="print the path of the release's binary")
    parser.add_argument("--binary", type=Path, help="check this binary, instead of building the present one")
    arguments = parser.parse_args()
    chosen = [releases[version] for version in sorted(releases) if arguments.version in (None, version)]
    if arguments.build_only:
        for release in chosen:
            release.build()
            print(release.binary)
        return
    # `cargo build` would choose other features than `cargo test`, and compile the engine once more.
    present = arguments.binary or cargo_executables("test --no-run --test program", ROOT, TARGET)["forebay"]
    failed = [title for release in chosen for title in check(release, present.resolve())]
    if failed:
        raise Failure(f"the present binary fails {' and '.join(failed)}")


if __name__ == "__main__":
    try:
        main()
    except Failure as failure:
        sys.exit(f"{sys.argv[0]}: {failure}")
