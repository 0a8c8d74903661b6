"""Reports that are too large for etcd, and requests that reach another cluster's nodes."""

import json
import shutil

import pytest
from array_of_nodes import TOKEN, Array, Loopback, marked
from conftest import at, eventually


@pytest.fixture
def array(tmp_path):
    array = Array(tmp_path, Loopback())
    yield array
    array.close()


def window(start, stop):
    return f"--from {at(start).isoformat()} --to {at(stop).isoformat()}"


@pytest.mark.parametrize("limit", [2048, 1_500_000])
def test_merged_gaps_cover_all_that_is_lost(array, limit):
    array.add_etcd().start("--max-request-bytes", str(limit))
    node = array.add("a", shape="--devices 2 --size 16MiB --chunk 64KiB")
    node.feed(range(12_000))
    (node.folder / "disk1.img").unlink()
    array.serve()
    node.ask(f"hold h --cluster {window(1, 11)}", exits=3)
    report, (hold,) = array.etcds[0].values("reports/")["h/a"], node.status()["holds"]
    exact, listed = hold["gaps"], report["holds"][0]["gaps"]
    assert len(listed) <= 32 < len(exact) and report["gaps_merged"]
    for end, pick in [("first", min), ("last", max)]:
        assert pick(gap[end][:-1] for gap in listed) == pick(gap[end][:-1] for gap in exact)
    node.ask("release h --cluster")
    assert node.holds() == {}


def test_holds_that_a_report_leaves_out_are_still_exported_and_released(array):
    etcd = array.add_etcd()
    etcd.start("--max-request-bytes", "16384")
    node, streams = array.add("a"), [f"s{number}" for number in range(12)]
    array.serve()
    for number, stream in enumerate(streams):
        node.feed([number], stream)
    query = " or ".join(["thread = 0"] * 200)
    held = node.request("POST", "/v1/cluster/holds", json.dumps({"name": "h", "where": query}))
    held = json.loads(held.body)
    (report,) = held["nodes"]
    assert report["abridged"] and len(report["holds"]) + report["unlisted_holds"] == 12
    assert held["lacking"] == [] and held["bytes"] == sum(hold["bytes"] for hold in node.status()["holds"])
    assert node.ask("export --cluster --hold h").stdout == b"".join(marked("a", n) for n in range(12))
    etcd.ctl("del", "/forebay/holds/h")
    eventually(lambda: node.holds() == {})


def test_the_members_noted_for_one_cluster_are_not_asked_for_another(array):
    etcd = array.add_etcd()
    etcd.start()
    node = array.add("a")
    node.feed(range(10))
    array.serve()
    node.ask("hold h --stream s --cluster")
    table = f'[cluster]\netcd = ["{etcd.url}"]\ntoken = "{TOKEN}"\nprefix = "/other"\n'
    (node.folder / "forebay.conf").write_text(table)
    etcd.kill()
    assert "cannot be reached" in node.ask("-c forebay.conf release h --cluster", exits=1).stderr
    assert list(node.holds()) == ["h"]
    node.ask("release h --cluster", exits=3)
    assert node.holds() == {}


def test_a_clone_of_a_nodes_pool_does_not_answer_for_that_node(array):
    etcd = array.add_etcd()
    etcd.start()
    a, b = array.add("a"), array.add("b")
    a.feed(range(10))
    shutil.copy(a.folder / "disk0.img", b.folder)
    a.serve()
    b.configure('node = "b"', f'node = "b"\nurl = "{a.url}"')
    b.serve()
    eventually(lambda: len(etcd.values("nodes/")) == 2)
    ran = a.ask("export s --cluster", exits=3)
    assert "lacking b: another node" in ran.stderr
    assert ran.stdout == b"".join(marked("a", ordinal) for ordinal in range(10))
