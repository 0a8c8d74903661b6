"""The cluster's commands, routes, Python calls and keys in etcd, and a node's metrics."""

import json
from collections import defaultdict
from collections.abc import Callable
from typing import Any, assert_type

import pytest
from forebay import Client
from harness import Etcd, Site, at, eventually, frames, window
from lists import Lists
from surface import metric_facts

STREAM = '[[stream]]\nname = "s"\nformat = "vdif"\nlisten = "udp://127.0.0.1:0"\nrate = "1 MB/s"'
EVEN, ODD = range(0, 2000, 2), range(1, 2000, 2)


@pytest.fixture
def nodes(etcd: Etcd, new_site: Callable[[str], Site]) -> list[Site]:
    """Node a has the even frames of `s`, and b the odd ones. On a, the start of `old` has expired."""
    a, b = new_site("a"), new_site("b")
    for node in a, b:
        node.init(f"{STREAM}\nframe_rate = 1000", "--size 8MiB --chunk 64KiB")
        node.listen_for_http()
        node.configure(f'[cluster]\nnode = "{node.folder.name}"\netcd = ["{etcd.url}"]\nlease = "3 s"')
    a.record("old", range(10_000))
    for node, ordinals in (a, EVEN), (b, ODD):
        node.record("s", ordinals)
        node.serve()
    eventually(lambda: etcd.values("/forebay/nodes/").keys() == {"a", "b"})
    return [a, b]


def lose(node: Site, etcd: Etcd) -> None:
    node.kill()
    eventually(lambda: node.folder.name not in etcd.values("/forebay/nodes/"))


def test_commands(nodes: list[Site], etcd: Etcd, lists: Lists) -> None:
    a, b = nodes
    a.run(f"hold h --cluster --stream s {window(100, 200)} --where len=1032 --for 7d")
    a.run(f"hold partly --cluster {window(100, 200)}", exits=3)
    assert a.run("export --cluster --hold h") == frames(range(100, 200))
    terms = "--format vdif --rate 10kB/s --retention 1s --listen udp://127.0.0.1:0 --set frame_rate=1000"
    placed, whole = a.json(f"stream place new {terms} --json"), a.json("status --cluster --json")
    lose(b, etcd)
    a.run(f"hold late --cluster --stream s {window(100, 200)}", exits=3)
    lacking = a.json("status --cluster --json", exits=3)
    assert a.run("export --cluster --hold h", exits=3) == frames(range(100, 200, 2))
    a.run("node remove b")
    a.run("release h --cluster")
    a.run("export --hold h", exits=2)
    lists.check_answers("cluster_commands", {"status": [whole, lacking], "stream place": [placed]})


def test_routes(nodes: list[Site], etcd: Etcd, lists: Lists) -> None:
    a, b = nodes
    answers: dict[str, list[Any]] = defaultdict(list)

    def ask(name: str, line: str, body: object = None, status: int = 200) -> None:
        answers[name].append(a.request(line, body, status=status).json())

    for name in ["whole", "lacking"]:
        hold = {"name": name, "from": at(100), "to": at(200), "where": "len=1032", "for": "7d"}
        ask("POST holds", "POST /v1/cluster/holds", hold, 201)
        ask("GET holds/NAME", f"GET /v1/cluster/holds/{name}")
        ask("GET status", "GET /v1/cluster/status")
        stream = {"name": name, "format": "raw", "rate": "10 kB/s", "listen": "udp://127.0.0.1:0"}
        ask("POST streams", "POST /v1/cluster/streams", stream | {"retention": "1 s"}, 201)
        expected = frames(range(110, 150, 1 if name == "whole" else 2))
        terms = f"from={at(110)}&to={at(150)}&where=len%3D1032&follow=false"
        assert a.request(f"GET /v1/cluster/holds/{name}/data?{terms}").body == expected
        export = a.request(f"GET /v1/cluster/streams/s/data?{terms}&hold={name}")
        answers["Forebay-Lacking"].append(lacks := json.loads(export.headers["Forebay-Lacking"]))
        assert (export.body, int(export.headers["Forebay-Lacking-Count"])) == (expected, len(lacks))
        ask("DELETE holds/NAME", f"DELETE /v1/cluster/holds/{name}")
        lose(b, etcd)
    a.request("DELETE /v1/cluster/nodes/b", status=204)
    lists.check_answers("cluster_routes", answers)


def test_python_etcd_and_metrics(nodes: list[Site], etcd: Etcd, lists: Lists) -> None:
    a, _ = nodes
    client = Client(a.url)
    assert client.hold("h", "s", at(100), at(200), cluster=True)["lacking"] == []
    with client.export("s", hold="h", cluster=True) as export:
        assert export.read() == frames(range(100, 200))
    assert client.release("h", cluster=True)["lacking"] == []
    assert assert_type(client.place("new", format="raw"), dict[str, Any])["node"] in ["a", "b"]
    assert [node["name"] for node in client.status(cluster=True)["nodes"]] == ["a", "b"]

    etcd.run("put", "/forebay/holds/frb", json.dumps({"from": at(100), "to": at(200), "for": "7d"}))
    eventually(lambda: etcd.values("/forebay/reports/frb/").keys() == {"a", "b"})
    # Only the keys that docs/cluster.md names are promised.
    promised = {
        "holds/": ["from", "to", "for", "settled"],
        "reports/frb/": ["holds", "refused", "ended", "at", "revision"],
        "nodes/": ["url", "unreserved_rate", "reserved_share", "capacity_bytes", "holdable_bytes", "streams"],
        "members/": ["url", "streams"],
    }
    answers = {
        prefix: [{key: value[key] for key in keys} for value in etcd.values(f"/forebay/{prefix}").values()]
        for prefix, keys in promised.items()
    }
    lists.check_answers("etcd", answers)

    # A stream has a deadline's slack only once a reserved chunk has been written.
    a.capture("s", range(2000, 2300))
    eventually(lambda: a.stream("s")["slack_seconds"] is not None)
    lists.check_facts("metrics", metric_facts(a.request("GET /metrics").body.decode()))
