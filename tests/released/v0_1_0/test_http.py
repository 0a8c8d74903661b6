"""Every route of one server, with the keys of its answers. test_cluster.py has the cluster's routes."""

import json
from collections import defaultdict
from typing import Any

from harness import Site, at, eventually, frames
from lists import Lists
from surface import route_facts

from .scene import serve_damaged_pool


def test_the_keys_of_what_a_server_reports(site: Site, lists: Lists) -> None:
    serve_damaged_pool(site)
    lists.check_facts("routes", route_facts(site.request("GET /openapi.json").json()))
    status = site.request("GET /v1/status").json()
    answers = {"GET status": [status]}
    for name in ["plan", "profiles", "streams", "holds", "dumps"]:
        answers[f"GET {name}"] = [site.request(f"GET /v1/{name}").json()]
    for route, names in {"streams": ["beam", "sky"], "holds": ["all", "part"], "dumps": ["damaged"]}.items():
        answers[f"GET {route}/NAME"] = [site.request(f"GET /v1/{route}/{name}").json() for name in names]
    export = site.request("GET /v1/streams/sky/data?hold=all")
    answers["Forebay-Gaps"] = [gaps := json.loads(export.headers["Forebay-Gaps"])]
    assert int(export.headers["Forebay-Gap-Count"]) == len(gaps) > 0
    assert site.request("GET /").headers.get_content_type() == "text/html"
    lists.check_answers("http_reports", answers)


def test_appends_holds_exports_and_dumps(site: Site, lists: Lists) -> None:
    site.init('[[stream]]\nname = "beam"\nformat = "vdif"\nband = ["400 MHz", "800 MHz"]')
    site.listen_for_http()
    site.record("beam", range(4000))
    site.serve()
    answers: dict[str, list[Any]] = defaultdict(list)

    answers["POST elements"] = [site.request("POST /v1/streams/log/elements", b"abc").json() for _ in "12"]
    assert [(each["bytes"], each["offset"]) for each in answers["POST elements"]] == [(3, 0), (3, 3)]
    assert site.request("GET /v1/streams/log/data").body == b"abcabc"
    site.request("DELETE /v1/streams/log", status=204)

    rare = {"name": "rare", "stream": "beam", "from": at(0), "to": at(500), "where": "thread=1", "for": "7d"}
    burst = {"name": "burst", "streams": ["beam"], "from": 1735690601, "to": 1735690601.5, "dump": True}
    burst |= {"dm": 10, "dm_error": 0.5, "reference_mhz": 800.0}
    answers["POST holds"] = [
        site.request("POST /v1/holds", hold, status=201).json() for hold in [rare, burst]
    ]
    eventually(lambda: site.request("GET /v1/dumps/burst").json()["state"] == "done")
    # A measure of 10.5 delays 400 MHz by 0.2042 s after 800 MHz.
    assert site.read("dumps/burst/beam.vdif") == frames(range(1000, 1705))

    data = f"GET /v1/streams/beam/data?from={at(100)}&to={at(200)}&where=len%3D1032&hold=rare"
    export, expected = site.request(f"{data}&follow=true"), frames(range(100, 200, 10))
    told = [export.headers[f"Forebay-{name}"] for name in ["Gap-Count", "Gaps", "Unfinished"]]
    assert (export.body, told) == (expected, ["0", "[]", "false"])
    assert site.request(data, status=206, Range="bytes=10-19").body == expected[10:20]
    site.request(data, status=416, Range="bytes=99999-")
    assert site.request("GET /v1/streams/beam/data?to=now%2B1h").headers["Forebay-Unfinished"] == "true"

    site.request(
        "POST /v1/holds", {"name": "open", "stream": "beam", "from": "now", "to": "now+1h"}, status=201
    )
    waiting = site.request("PUT /v1/dumps/open").json()
    assert waiting["state"] == "waiting"
    site.request("DELETE /v1/holds/open", status=204)
    eventually(lambda: site.request("GET /v1/dumps/open").json()["state"] == "failed")
    answers["PUT dumps/NAME"] = [
        waiting,
        *(site.request(f"PUT /v1/dumps/{n}").json() for n in ["open", "burst"]),
    ]

    for line, body, status in [
        ("POST /v1/holds", rare | {"qqqq": 1}, 400),
        ("GET /v1/streams/beam/data?from=qqqq", None, 400),
        ("GET /v1/streams/log", None, 404),
        ("POST /v1/holds", rare | {"to": at(600)}, 409),
        ("DELETE /v1/streams/beam", None, 409),
    ]:
        answers["failure"].append(site.request(line, body, status=status).json())
    lists.check_answers("http_requests", answers)


def test_tokens(site: Site) -> None:
    site.init()
    site.listen_for_http(f'read_tokens = ["{"r" * 16}"]\ncontrol_tokens = ["{"c" * 16}"]')
    site.serve()
    site.request("GET /openapi.json")
    site.request("GET /v1/status", status=401)
    site.request("GET /v1/status", Authorization=f"Bearer {'r' * 16}")
    site.request("POST /v1/streams/log/elements", b"a", status=403, Authorization=f"Bearer {'r' * 16}")
    site.request("POST /v1/streams/log/elements", b"a", Authorization=f"Bearer {'c' * 16}")
