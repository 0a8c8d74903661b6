"""The Python client. CI also runs mypy on this file, which pins the types of its arguments and results."""

import io
from datetime import UTC, datetime
from typing import Any, assert_type

import forebay
import pytest
from forebay import Client, Error, Export, GapError
from harness import Site, at, frames
from lists import Lists
from surface import python_facts

Json = dict[str, Any]


def test_every_name_and_parameter_is_there(lists: Lists) -> None:
    lists.check_facts("python", python_facts(forebay))


def test_every_method_of_one_server(site: Site) -> None:
    site.init(
        '[[stream]]\nname = "s"\nformat = "vdif"\nband = ["400 MHz", "800 MHz"]', "--size 4MiB --chunk 64KiB"
    )
    site.listen_for_http(f'control_tokens = ["{"c" * 16}"]')
    site.record("s", range(6000))
    site.serve()
    client = Client(site.url, "c" * 16, cafile=None, timeout=60.0)
    assert assert_type(client.status(cluster=False), Json)["streams"][0]["received"] == 6000
    assert assert_type(client.plan(), Json)["streams"][0]["admitted"]
    client.append("log", b"abc")
    with assert_type(client.export("log"), Export) as export:
        assert (export.read(), assert_type(export.gaps, list[Json])) == (b"abc", [])

    start, stop = datetime(2025, 1, 1, 0, 16, 45, tzinfo=UTC), 1735690605.5
    held = client.hold("rare", "s", start, stop, where="thread=1", lifetime="7d", dump=False, cluster=False)
    assert assert_type(held, Json)["holds"][0]["query"] == "thread=1"
    file, expected = io.BytesIO(), frames(range(5000, 5500, 10))
    gaps = client.export_to(
        file, "s", start, stop, where="len=1032", hold="rare", follow=True, allow_gaps=False, cluster=False
    )
    assert (file.getvalue(), assert_type(gaps, list[Json])) == (expected, [])
    assert assert_type(client.dump("rare", wait=60.0), Json)["state"] == "done"
    client.hold("burst", ("s",), at(5000), at(5100), dm=10.0, dm_error=0.5, reference_mhz=800.0)
    with client.export("s", None, None, where=None, hold="burst", follow=False, cluster=False) as export:
        assert export.read() == frames(range(5000, 5305))
    assert assert_type(client.release("burst", cluster=False), Json) == {}

    with pytest.raises(GapError) as expired:
        client.export("s", at(0), at(100))
    with client.export("s", at(0), at(100), allow_gaps=True) as export:
        assert export.gaps == assert_type(expired.value.gaps, list[Json])
        assert export.gaps[0]["kind"] == "expired"
    with pytest.raises(Error) as absent:
        client.release("absent")
    assert assert_type(absent.value.status, int | None) == 404
