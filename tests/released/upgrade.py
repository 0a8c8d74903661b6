"""The present binary takes over a pool that a release left with a waiting dump. check.py runs this."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import pytest
from harness import FOREBAY, Site, eventually, frames, window

CONFIG = """
[[stream]]
name = "beam"
format = "vdif"
frame_rate = 1000
index = ["thread"]

[[stream]]
name = "secret"
format = "vdif"
frame_rate = 1000
key_file = "secret.key"
"""
TRIGGER = f"hold frb --stream beam --stream secret {window(9500, 10_500)} --dump"
LINES = b"".join(b"wind %d m/s\n" % speed for speed in range(50))
EXPORTS = {
    "--hold early": frames(range(100, 300)),
    "--hold rare": frames(range(500, 1000, 10)),
    f"beam {window(9000, 10_000)}": frames(range(9000, 10_000)),
    f"beam {window(9000, 10_000)} --where thread=1": frames(range(9000, 10_000, 10)),
    "secret --hold frb": frames(range(9500, 10_000)),
    "weather": LINES,
}


def contents(status: Any) -> Any:
    """What a status says is in the pool, in keys that every release has."""
    streams = ["name", "format", "received", "newest", "encrypted", "index", "gaps"]
    holds = ["name", "stream", "from", "to", "query", "expires", "cut", "gaps"]
    return [
        status["pool"],
        [{key: stream[key] for key in streams} for stream in status["streams"]],
        [{key: hold[key] for key in holds} for hold in status["holds"]],
    ]


def write_pool(site: Site, has_server: bool) -> Any:
    """Leaves a ring that has wrapped, holds, and a dump whose streams have not reached its end."""
    site.write("secret.key", b"5a" * 32)
    site.init(CONFIG, "--devices 3 --size 5MiB --chunk 64KiB --parity 1")
    site.record("beam", range(1000))
    site.run(f"hold early --stream beam {window(100, 300)} --for 7d")
    site.run(f"hold rare --stream beam {window(500, 1000)} --where thread=1")
    site.record("beam", range(1000, 10_000))
    site.record("secret", range(9000, 10_000))
    if has_server:
        site.serve()
    site.run("append weather --lines", LINES)
    site.run(TRIGGER, exits=0 if has_server else 3)
    status = site.json("status --json")
    site.kill()
    assert json.loads(site.read("dumps/frb/pending.json"))["state"] == "waiting"
    return contents(status)


@pytest.mark.parametrize("finisher", ["command", "server"])
@pytest.mark.parametrize("writer", ["command", "killed server"])
def test_the_pool_opens_whole_and_its_dump_is_finished(site: Site, writer: str, finisher: str) -> None:
    site.binary = Path(os.environ["FOREBAY_RELEASE_BINARY"])
    written = write_pool(site, writer == "killed server")

    site.binary = FOREBAY
    if finisher == "server":
        site.serve()
    assert contents(site.json("status --json")) == written
    for selection, expected in EXPORTS.items():
        assert site.run(f"export {selection}") == expected, selection
    site.run(f"export beam {window(1000, 2000)}", exits=3)
    site.run("scrub")

    for stream in ["beam", "secret"]:
        site.record(stream, range(10_000, 11_000))
    if finisher == "command":
        site.run("dump frb")
    eventually((site.folder / "dumps/frb/manifest.json").exists)
    manifest, burst = json.loads(site.read("dumps/frb/manifest.json")), frames(range(9500, 10_500))
    assert (manifest["state"], [file["stream"] for file in manifest["files"]]) == ("done", ["beam", "secret"])
    for file in manifest["files"]:
        assert site.read(f"dumps/frb/{file['file']}") == burst
        assert (file["sha256"], file["gaps"]) == (hashlib.sha256(burst).hexdigest(), [])
    # A detector's retry of the trigger is known as one, and holds nothing again.
    site.run(TRIGGER)
    assert [hold["name"] for hold in site.json("status --json")["holds"]] == ["early", "rare"]
