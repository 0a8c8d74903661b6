"""Every key of the config, as the command reads it. rust/config.rs checks the value that each gets."""

import re
import tomllib
from pathlib import Path

import pytest
from harness import Site
from lists import Lists

FOLDER = Path(__file__).parent / "config"
EVERY_KEY = (FOLDER / "every_key.toml").read_text()
PLAN = "plan --profile profile.json --devices 8 --parity 1 --chunk 4MiB --json"


@pytest.fixture(autouse=True)
def saved_profile(site: Site) -> None:
    site.write("profile.json", (FOLDER / "profile.json").read_bytes())


def test_a_config_with_every_key_is_planned(site: Site, lists: Lists) -> None:
    site.write("forebay.toml", EVERY_KEY.encode())
    plan = site.json(PLAN)
    names = ["(journal)", "beam", "scan", "feng", "events", "wire", "drx", "boards"]
    assert [stream["name"] for stream in plan["streams"] if stream["admitted"]] == names
    assert (len(plan["devices"]), plan["chunk_bytes"]) == (8, 4 << 20)
    beam = plan["streams"][1]
    assert (beam["stripe_parity"], beam["survives_failures"], beam["flush_after_seconds"]) == (2, True, 1.5)
    assert beam["retained_bytes"] >= 90 * 400_000_000

    site.write("forebay.toml", EVERY_KEY.replace("3.2 Gb/s", "9 TB/s").encode())
    refused = site.json(PLAN, exits=2)
    assert not refused["streams"][1]["admitted"]
    lists.check_answers("plan", {"plan": [plan, refused]})


@pytest.mark.parametrize("header", ["", *dict.fromkeys(re.findall(r"^\[.+\]\n", EVERY_KEY, re.MULTILINE))])
def test_an_unknown_key_is_refused(site: Site, lists: Lists, header: str) -> None:
    site.write("forebay.toml", EVERY_KEY.replace(header, f"{header}qqqq = 1\n", 1).encode())
    ran = site.attempt(PLAN)
    assert ran.returncode == 2 and b"qqqq" in ran.stderr
    if lists.is_freezing:
        # The release names the keys that it knows, so none can be missing from the file.
        tables = [tomllib.loads(EVERY_KEY)]
        for step in re.findall(r"\w+", header):
            found = tables[0][step]
            tables = found if isinstance(found, list) else [found]
        known = ran.stderr.decode().split("the keys here are ")[1].strip().split(", ")
        assert set(known) == {key for table in tables for key in table}
