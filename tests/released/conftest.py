"""Fixtures for the frozen callers, and `--freeze`, which writes a new release's lists."""

import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
from harness import CALLS, Etcd, Site, eventually
from lists import Lists


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--freeze", action="store_true", help="write missing lists; check that all is called")


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.delenv("FOREBAY_CONFIG", raising=False)


@pytest.fixture
def lists(request: pytest.FixtureRequest) -> Lists:
    return Lists(request.path.parent / "lists", request.config.getoption("--freeze"))


@pytest.fixture
def new_site(tmp_path: Path) -> Iterator[Callable[[str], Site]]:
    sites: list[Site] = []

    def make(name: str) -> Site:
        sites.append(Site(tmp_path / name))
        return sites[-1]

    yield make
    for site in sites:
        site.kill()
    for image in tmp_path.rglob("*.img"):
        image.unlink()


@pytest.fixture
def site(new_site: Callable[[str], Site]) -> Site:
    return new_site("site")


@pytest.fixture
def etcd(tmp_path: Path) -> Iterator[Etcd]:
    etcd = Etcd(tmp_path)
    try:
        eventually(etcd.is_healthy)
        yield etcd
    finally:
        etcd.process.kill()
        etcd.process.wait()
        shutil.rmtree(tmp_path / "etcd", ignore_errors=True)


def uncalled(folder: Path) -> Iterator[str]:
    """The subcommands, flags and routes in a release's lists that no test has used."""
    calls = [" ".join(words) + " " for words in CALLS if "-h" not in words]
    for line in (folder / "commands.txt").read_text().splitlines():
        used = re.fullmatch(r"forebay ([a-z ]+)(?:: (--(?!help|config)[\w-]+)(?: VALUE)?)?", line)
        if used and not any(c.startswith(f"{used[1]} ") and used[2] in [None, *c.split()] for c in calls):
            yield line
    for line in (folder / "routes.txt").read_text().splitlines():
        if ":" not in line and not any(re.match(line.replace("{name}", "[^/]+") + "[ ?]", c) for c in calls):
            yield line


@pytest.fixture(scope="session", autouse=True)
def everything_is_called(request: pytest.FixtureRequest) -> Iterator[None]:
    yield
    if request.config.getoption("--freeze"):
        folders = {item.path.parent / "lists" for item in request.session.items}
        assert [line for folder in folders if folder.exists() for line in uncalled(folder)] == []
