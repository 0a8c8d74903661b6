"""Every subcommand and flag, the exit statuses, and the keys of `--json`. test_cluster.py has `--cluster`."""

import json
import signal
import socket
import struct

import pytest
from harness import Site, at, eventually, frames, window
from lists import Lists
from surface import command_facts

from .scene import serve_damaged_pool

BANDS = """
[[stream]]
name = "high"
format = "vdif"
band = ["800 MHz", "800 MHz"]

[[stream]]
name = "low"
format = "vdif"
band = ["400 MHz", "500 MHz"]
"""


def states(site: Site) -> dict[str, str]:
    devices = site.json("status --json")["devices"]
    return {device["path"].rpartition("/")[2]: device["state"] for device in devices}


def test_the_help_has_every_subcommand_and_flag(site: Site, lists: Lists) -> None:
    lists.check_facts("commands", command_facts(site))


def test_commands_that_need_no_pool(site: Site) -> None:
    assert site.run("--version").startswith(b"forebay ")
    assert site.run("demo")
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"]:
        assert b"scavenge" in site.run(f"completions {shell}")
    site.run("manual pages")
    assert site.read("pages/forebay.1") and site.read("pages/forebay-hold.1")


def test_the_config_is_named_by_a_flag_or_a_variable(site: Site, monkeypatch: pytest.MonkeyPatch) -> None:
    site.run("init pool --size 16MiB --chunk 256KiB")
    site.run("status", exits=2)
    site.run("-c pool status")
    site.run("status --config pool/forebay.toml")
    monkeypatch.setenv("FOREBAY_CONFIG", "pool")
    site.run("status")


def test_init_and_device(site: Site) -> None:
    for name in ["a.img", "b.img", "c.img", "j.img"]:
        site.write(name, b"in use".ljust(16 << 20, b"\0"))
    init = "init . --device a.img --device b.img --device c.img --journal j.img --journal-size 2MiB"
    site.run(init, exits=1)
    site.run(f"{init} --chunk 256KiB --parity 1 --ring-order reversed --force")
    status = site.json("status --json")
    assert (status["chunk_bytes"], status["parity"]) == (256 << 10, 1)
    site.record("s", range(1000))
    site.run("device add spare.img --size 16MiB --spare")
    site.run("device add j2.img --size 16MiB --journal --force")
    site.serve()
    site.run("device rest a.img")
    expected = {"a.img": "resting", "b.img": "online", "spare.img": "spare", "j2.img": "journal"}
    assert states(site).items() >= expected.items()
    site.run("device wake 0")
    site.run("device remove spare.img")
    site.run("device replace b.img new.img --size 16MiB --force")
    assert states(site).keys() == {"a.img", "new.img", "c.img", "j.img", "j2.img"}
    site.run("scrub")
    site.run("scavenge")
    assert site.run("export s") == frames(range(1000))


def test_record_append_export_count_and_replay(site: Site) -> None:
    site.init(shape="--devices 2 --size 16MiB --chunk 256KiB")
    site.write("in.vdif", frames(range(2000)))
    site.run("record s --format vdif --index thread,station --frame-rate 1000 --parity 1 in.vdif")
    mark5b = struct.pack("<4I", 0xABADDEED, 0, 0x80900010, 0) + bytes(10_000)
    site.run("record m --format mark5b --reference-date 2014-06-01 --frame-rate 25 -", mark5b)
    site.run("append log --lines", b"a\nb\n")
    site.run("append log in.txt", exits=1)
    site.write("in.txt", b"c\nd\n")
    site.run("append log in.txt")
    assert (site.run("export log"), site.run("count log")) == (b"a\nb\nc\nd\n", b"3\n")
    s, m, _ = site.json("status --json")["streams"]
    assert (sorted(s["index"]), s["parity"]) == (["station", "thread"], 1)
    assert m["oldest"].startswith("2014-06-01T00:00:10")

    site.run(f"hold h --stream s {window(100, 200)}")
    chosen, expected = f"s {window(150, 300)} --where 'thread = 1' --hold h", range(150, 200, 10)
    assert site.run(f"export {chosen}") == frames(expected)
    assert site.run(f"count {chosen}") == b"5\n"
    site.run("export --hold h -o short.vdif")
    site.run("export --hold h --output long.vdif")
    assert site.read("short.vdif") == site.read("long.vdif") == frames(range(100, 200))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(60)
        replay = f"replay {chosen} --send-to udp://127.0.0.1:{receiver.getsockname()[1]}"
        site.run(f"{replay} --speed 2.5")
        assert [receiver.recv(2000) for _ in expected] == [frames([ordinal]) for ordinal in expected]
    for words in [f"export {chosen}", f"count {chosen}", replay, "hold x --stream s --where thread=1"]:
        assert b"thread" in site.run(f"{words} --explain")

    start = ["'2025-01-01 00:16:41.5'", "2025y001d00h16m41.5s", "1735690601.5", "@1735690601.5", at(1500)]
    assert {site.run(f"count s --from {time} --to now") for time in start} == {b"500\n"}
    assert site.run("count s --from 'MJD 60676.0' --to now-1.5s") == b"500\n"
    site.run("stream remove log")
    site.run("export log", exits=2)


def test_hold_release_and_dump(site: Site) -> None:
    site.init(BANDS)
    for stream in ["high", "low"]:
        site.record(stream, range(4000))
    # 4148.808 s x DM x (f^-2 - 800^-2) is 0.910 s for DM 90 at 500 MHz, and 2.139 s for DM 110 at 400 MHz.
    terms = f"--stream high --stream low {window(1000, 1100)} --dm 100 --dm-error 10 --reference 800MHz"
    site.run(f"hold frb {terms} --dump")
    assert site.read("dumps/frb/high.vdif") == frames(range(1000, 1100))
    assert site.read("dumps/frb/low.vdif") == frames(range(1911, 3240))
    site.run(f"hold rare --stream low {window(0, 100)} --where thread=1 --for 7d")
    site.run("dump rare")
    assert site.read("dumps/rare/low.vdif") == frames(range(0, 100, 10))
    site.run("hold kept --stream low")
    site.run("release kept")
    assert site.json("status --json")["holds"] == []


def test_exit_statuses(site: Site) -> None:
    site.init(shape="--size 4MiB --chunk 64KiB")
    site.record("s", range(6000))
    site.run(f"hold h --stream s {window(5000, 5100)}")
    for status, commands in {
        1: ["stream remove s", f"hold h --stream s {window(5000, 5200)}", "record t --format vdif"],
        2: ["qqqq", "status --qqqq", "export absent", "release absent", "count s --where 'thread ='"],
        3: [f"export s {window(0, 100)}", f"count s {window(0, 100)}"],
    }.items():
        for words in commands:
            site.run(words, b"not a frame", exits=status)
    site.run(f"hold open --stream s {window(5900, 7000)} --dump", exits=3)


def test_serve_reload_follow_and_watch(site: Site, lists: Lists) -> None:
    site.init()
    server = site.serve("--log-format json")
    site.configure('[[stream]]\nname = "s"\nformat = "vdif"\nframe_rate = 1000\nlisten = "tcp://127.0.0.1:0"')
    site.run("reload")
    watcher = site.spawn("status --watch --json", "watch.log")
    follower = site.spawn(f"export s {window(0, 500)} --follow -o followed.vdif", "follow.log")
    port = int(site.json("status --json")["streams"][0]["listen"].rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port)) as sender:
        sender.sendall(frames(range(2000)))
    assert follower.wait(60) == 0 and site.read("followed.vdif") == frames(range(500))
    eventually(lambda: site.read("watch.log").count(b"\n") >= 2)
    watcher.kill()
    assert json.loads(site.read("watch.log").splitlines()[1])["streams"][0]["name"] == "s"
    site.configure('rate = "9 TB/s"')
    site.run("reload", exits=2)
    server.send_signal(signal.SIGTERM)
    assert server.wait(60) == 0
    log = [json.loads(line) for line in site.read("serve.log").splitlines()]
    promised = [{key: line[key] for key in ["timestamp", "level", "message"]} for line in log]
    lists.check_answers("log", {"line": promised})
    site.run("serve", exits=2)


def test_profile_bench_and_doctor(site: Site, lists: Lists) -> None:
    site.init(shape="--devices 2 --size 32MiB --chunk 256KiB")
    measured = site.json("profile --quick --use 80% --json --svg profile.svg")
    assert site.json("profile --stored --json") == measured
    # A full profile takes ten minutes, so this one gets only as far as looking for its config.
    assert b"absent.toml" in site.attempt("profile --full -c absent.toml").stderr
    site.write("saved.json", json.dumps(measured).encode())
    assert len(site.json("plan --profile saved.json --json")["devices"]) == 2
    load = "--format raw --frame-size 4096 --parity 1 --index len --read-rate 1kB/s --streams 2"
    ran = site.attempt(f"bench {load} --trial 30ms --force --json --svg bench.svg")
    # On a busy machine no trial this short may pass, which is a failure with the same output.
    bench = json.loads(ran.stdout)
    assert ran.returncode == (bench["lossless_rate"] == 0)
    assert [bench[key] for key in ["format", "frame_bytes", "parity", "streams"]] == ["raw", 4096, 1, 2]
    assert b"<svg" in site.read("profile.svg") and b"<svg" in site.read("bench.svg")
    doctor = site.json("doctor --device absent.img --json", exits=1)
    assert "broken" in {finding["verdict"] for finding in doctor}
    lists.check_answers("measurements", {"profile": [measured], "bench": [bench], "doctor": [doctor]})


def test_the_keys_of_the_status_and_the_manifest(site: Site, lists: Lists) -> None:
    serve_damaged_pool(site)
    status, manifest = site.json("status --json"), json.loads(site.read("dumps/damaged/manifest.json"))
    assert "missing" in [device["state"] for device in status["devices"]]
    assert {gap["kind"] for gap in status["streams"][0]["gaps"]} == {"lost"}
    site.run(f"hold rare --stream clean {window(0, 100)} --where thread=1 --dump")
    eventually((site.folder / "dumps/rare/manifest.json").exists)
    manifests = [manifest, json.loads(site.read("dumps/rare/manifest.json"))]
    lists.check_answers("status", {"status": [status], "manifest": manifests})
