"""Nodes and etcd on loopback."""

import json
import shutil
import signal
import socket
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
from array_of_nodes import TOKEN, Array, Loopback, marked
from conftest import FOREBAY, at, eventually, stream
from forebay import Client, Error, GapError
from playwright.sync_api import expect

ODD = '<b>"é"/x\\'


@pytest.fixture
def array(tmp_path):
    array = Array(tmp_path, Loopback())
    yield array
    array.close()


@pytest.fixture
def etcd(array):
    array.add_etcd().start()
    return array.etcds[0]


@pytest.fixture
def pair(array, etcd):
    """One has the even frames of a stream's first two seconds, and the other the odd ones."""
    for first, name in enumerate("ab"):
        array.add(name).feed(range(first, 2000, 2))
    return array.serve()


def both(ordinals):
    return b"".join(marked("ab"[ordinal % 2], ordinal) for ordinal in ordinals)


def window(start, stop):
    return f"--from {at(start).isoformat()} --to {at(stop).isoformat()}"


def stop(node):
    node.process.terminate()
    assert node.process.wait() == 0


def test_a_node_registers_what_it_has_until_it_stops(pair, etcd):
    a, b = pair
    card = etcd.values("nodes/")["b"]
    (listed,) = card["streams"]
    assert (listed["oldest"], listed["newest"]) == ("2025-01-01T00:16:40.001Z", "2025-01-01T00:16:41.999Z")
    assert card["unreserved_rate"] > 0 and card["url"] == b.url
    assert b"\nforebay_cluster_registered 1\n" in b.request("GET", "/metrics").body
    assert "2 of 2 nodes answered" in a.ask("status --cluster").stdout.decode()
    assert "stop it first" in a.ask("node remove b", exits=1).stderr
    stop(b)
    assert list(etcd.values("nodes/")) == ["a"]
    assert "lacking b: " in a.ask("status --cluster", exits=3).stderr
    a.ask("node remove b")
    a.ask("node remove b", exits=2)
    assert [stream["node"] for stream in json.loads(a.ask("status --cluster --json").stdout)["streams"]] == [
        "a"
    ]
    etcd.kill()
    eventually(lambda: b"\nforebay_cluster_registered 0\n" in a.request("GET", "/metrics").body)


def test_any_etcd_client_can_hold_and_release_and_now_is_one_moment(pair, etcd):
    a, b = pair
    b.ask("hold mine --stream s")
    etcd.ctl("put", f"/forebay/holds/{ODD}", '{"from": "now-1s", "to": "now-0.5s"}')
    for name, value in [("junk", "[1"), ("typo", '{"form": 1}'), ("mine", '{"to": 1735690601}')]:
        etcd.ctl("put", f"/forebay/holds/{name}", value)
    eventually(lambda: len(etcd.values("reports/")) == 8)
    reports = etcd.values("reports/")
    assert (
        a.holds()[ODD]
        == b.holds()[ODD]
        == ("2025-01-01T00:16:40.999000001Z", "2025-01-01T00:16:41.499000001Z")
    )
    assert (
        "JSON" in reports["junk/a"]["refused"][0]["reason"]
        and "form" in reports["typo/b"]["refused"][0]["reason"]
    )
    assert "already keeps" in reports["mine/b"]["refused"][0]["reason"]
    assert a.ask("export --cluster --hold", ODD).stdout == both(range(1000, 1500))
    etcd.ctl("del", "--prefix", "/forebay/holds/")
    eventually(lambda: etcd.values("reports/") == {})
    assert (list(a.holds()), list(b.holds())) == ([], ["mine"])


def test_a_retry_keeps_its_window_and_a_mistake_leaves_nothing(pair, etcd):
    a, b = pair
    a.ask("hold h --cluster --from now-1s --to now")
    first = a.holds()
    a.feed(range(2000, 3000))
    b.ask("hold h --cluster --from now-1s --to now")
    assert a.holds() == b.holds() == first
    assert "already" in a.ask("hold h --cluster --from now-2s", exits=1).stderr
    assert "no node has a stream named t" in a.ask("hold x --cluster --stream t", exits=2).stderr
    assert "b: " in a.ask("hold x --cluster --where nonsense=1", exits=1).stderr
    assert "has nothing" in a.ask(f"hold x --cluster {window(-9, -8)}", exits=1).stderr
    a.ask(f"hold x --cluster {window(1, 0)}", exits=2)
    a.ask("release x --cluster", exits=2)
    assert list(etcd.values("holds/")) == ["h"]
    assert "named t" in a.ask(f"hold y --cluster --stream s --stream t {window(0, 1)}", exits=3).stderr


def test_a_node_that_was_away_holds_what_is_left_and_reports_the_rest(pair, etcd):
    a, b = pair
    stop(b)
    for name, end in [("gone", 1), ("part", 8)]:
        assert "lacking b" in a.ask(f"hold {name} --cluster {window(0, end)}", exits=3).stderr
    a.ask(f"hold brief --cluster {window(0, 19)} --for 1s", exits=3)
    b.feed(range(2001, 20_000))
    eventually(lambda: "brief" not in a.holds())
    b.serve()
    eventually(lambda: {"gone/b", "part/b"} <= set(etcd.values("reports/")))
    gone, part = (
        json.loads(a.request("GET", f"/v1/cluster/holds/{name}").body)["nodes"][1]
        for name in ("gone", "part")
    )
    (gap,) = gone["refused"][0]["gaps"]
    assert gap["kind"] == "expired" and gap["first"] == "2025-01-01T00:16:40.001Z"
    assert [gap["kind"] for gap in part["holds"][0]["gaps"]] == ["expired"]
    assert "b: s: expired" in a.ask("export --cluster --hold part", exits=3).stderr
    eventually(lambda: set(etcd.values("holds/")) == {"gone", "part"})
    assert list(b.holds()) == ["part"]


def test_an_etcd_that_has_lost_everything_releases_nothing(pair, etcd):
    a, b = pair
    a.ask("hold h --cluster")
    etcd.kill()
    shutil.rmtree(etcd.folder / "etcd.etcd")
    etcd.start()
    eventually(lambda: len(etcd.values("nodes/")) == 2)
    a.ask(f"hold later --cluster {window(0, 1)}")
    assert set(a.holds()) == set(b.holds()) == {"h", "later"}
    a.ask("release h --cluster")
    assert set(a.holds()) == set(b.holds()) == {"later"}


def test_a_dispersed_trigger_has_one_reference_and_its_key_goes_with_the_last_dump(array, etcd):
    for name, band in [("a", '["1 GHz", "2 GHz"]'), ("b", '["500 MHz", "1 GHz"]')]:
        array.add(name, stream(f"band-{name}", f"band = {band}")).feed(range(4000), f"band-{name}")
    a, b = array.serve()
    a.ask(f"hold burst --cluster {window(1, 1.1)} --dm 100 --dump")
    eventually(lambda: etcd.values("holds/") == etcd.values("reports/") == {})
    # 4148.808 s times 100, by 1/f² - 1/2000²: 0.31116 s at 1 GHz, and 1.55580 s at 500 MHz.
    for node, ordinals in [(a, range(1000, 1412)), (b, range(1312, 2656))]:
        dumped = (node.folder / f"dumps/burst/band-{node.name}.vdif").read_bytes()
        assert dumped == b"".join(marked(node.name, ordinal) for ordinal in ordinals)


def test_exports_are_merged_by_time_for_a_machine_with_no_pool(pair, etcd):
    a, b = pair
    (a.folder / "asker.toml").write_text(f'[cluster]\netcd = ["{etcd.url}"]\ntoken = "{TOKEN}"\n')
    assert a.ask("-c asker.toml export s --cluster").stdout == both(range(2000))
    assert a.ask("export s --cluster --from now-10ms").stdout == both(range(1990, 2000))
    assert b.client.export("s", at(0.5), at(1), cluster=True).read() == both(range(500, 1000))
    assert "no node has a stream" in a.ask("export t --cluster", exits=2).stderr
    assert "nonsense" in a.ask("export s --cluster --where nonsense=1", exits=2).stderr
    b.client.append("log", b"x")
    a.ask("hold all --cluster")
    assert "one format" in a.ask("export --cluster --hold all", exits=2).stderr
    assert a.ask("export log --cluster --hold all").stdout == b"x"
    stop(b)
    with pytest.raises(GapError, match="lacking b"):
        a.client.export("s", cluster=True)
    assert len(a.client.export("s", cluster=True, allow_gaps=True).read()) == 1000 * 1032


def test_packets_from_two_nodes_make_one_capture(array, etcd):
    def record(node, seconds):
        packets = (struct.pack("<4I", second, 0, 60, 60) + bytes([second]) * 60 for second in seconds)
        (node.folder / "in").write_bytes(
            struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(packets)
        )
        return node

    record(array.add("a"), [1, 4, 5]).ask("record p --format pcap in")
    record(array.add("b"), [2, 3, 6]).ask("record p --format pcap in")
    record(array.nodes[0], range(1, 7)).ask("record whole --format pcap in")
    a, _ = array.serve()
    assert a.ask("export p --cluster").stdout == a.ask("export whole").stdout


def test_a_follower_passes_a_silent_node_and_names_one_that_dies(pair):
    a, b = pair
    output = a.folder / "out"
    command = [FOREBAY, "export", "s", "--cluster", "--follow", "-o", output]
    with subprocess.Popen(command, cwd=a.folder, stderr=subprocess.PIPE, text=True) as follower:
        try:
            eventually(lambda: output.exists() and output.stat().st_size == 2000 * 1032)
            a.feed(range(2000, 2200, 2))
            eventually(lambda: output.stat().st_size == 2100 * 1032)
            b.kill()
            a.feed(range(2200, 2400, 2))
            eventually(lambda: output.stat().st_size == 2200 * 1032)
        finally:
            follower.send_signal(signal.SIGINT)
        assert "lacking b: s broke off after 2025-01-01T00:16:41.999Z" in follower.stderr.read()
        assert follower.wait() == 3
    assert output.read_bytes() == both([*range(2000), *range(2000, 2400, 2)])


def test_requests_at_once_never_take_the_same_capacity(pair):
    a, b = pair
    # Each ring has room for one of these.
    terms = {
        "format": "vdif",
        "rate": "1 MB/s",
        "retention": "8 s",
        "frame_rate": 1000,
        "listen": "udp://127.0.0.1:0",
    }

    def place(number):
        try:
            return pair[number % 2].client.place(f"beam{number}", **terms)
        except Error as error:
            return error

    with ThreadPoolExecutor(6) as threads:
        answers = list(threads.map(place, range(6)))
    placed = {each["node"]: each for each in answers if not isinstance(each, Error)}
    refused = [each for each in answers if isinstance(each, Error)]
    assert (sorted(placed), [each.status for each in refused]) == (["a", "b"], [409] * 4)
    assert all("\na: " in str(each) and "\nb: " in str(each) and "MiB" in str(each) for each in refused)
    assert [len(node.streams()) for node in pair] == [2, 2]

    name, listen = placed["b"]["name"], placed["b"]["listen"]
    assert a.client.place(name, **terms) == placed["b"]
    assert "another stream is named" in a.ask(f"stream place {name} --format raw", exits=2).stderr
    stop(b)
    assert "is on b already" in a.ask(f"stream place {name} --format raw", exits=1).stderr
    b.serve().send([name], range(10))
    assert (b.streams()[name]["listen"], b.streams()[name]["rate"]) == (listen, 1_000_000)


def test_a_stream_that_cannot_be_placed_leaves_no_trace(pair):
    a, _ = pair
    before = [(node.folder / "forebay.toml").read_text() for node in pair]
    assert a.ask("stream place x --format vdif --rate 9TB/s", exits=1).stderr.count("B/s unreserved") == 2
    assert "frame_rate" in a.ask("stream place x --format vdif --set frame_rat=1", exits=2).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        a.ask(f"stream place x --format vdif --listen tcp://127.0.0.1:{taken.getsockname()[1]}", exits=1)
    assert [(node.folder / "forebay.toml").read_text() for node in pair] == before
    assert [list(node.streams()) for node in pair] == [["s"], ["s"]]
    odd = json.loads(
        a.ask(
            "stream place --json --format vdif --listen udp://127.0.0.1:0 --set", 'index=["thread"]', ODD
        ).stdout
    )
    (home,) = (node for node in pair if node.name == odd["node"])
    assert "already as the config has them" in home.ask("reload").stderr and ODD in home.streams()


@pytest.fixture
def encrypted(array, etcd):
    """As `pair`, but each has a key of its own."""
    for first, name in enumerate("ab"):
        node = array.add(name, stream("s", 'key_file = "key"').replace("listen", "#listen"))
        (node.folder / "key").write_text(name * 64)
        node.feed(range(first, 2000, 2))
    return array.serve()


def restart(node, moving):
    """It renames a file while the node is down."""
    stop(node)
    (node.folder / moving[0]).rename(node.folder / moving[1])
    node.serve()
    eventually(lambda: "in the cluster as" in node.log())


def test_a_node_without_its_key_holds_but_neither_exports_nor_dumps(encrypted):
    a, b = encrypted
    assert a.ask("export s --cluster").stdout == both(range(2000))
    assert not any(node.name.encode() * 100 in (node.folder / "disk0.img").read_bytes() for node in (a, b))
    restart(b, moving=("key", "away"))
    ran = a.ask("export s --cluster", exits=3)
    assert ran.stdout == both(range(0, 2000, 2)) and "the key of s" in ran.stderr

    trigger = f"hold burst --cluster {window(0, 1)} --dump"
    said = a.ask(trigger, exits=3).stderr
    assert "the key of s" in said and "hold burst stands, but cannot be dumped" in said
    a.await_file("dumps/burst/manifest.json")
    assert list(b.holds()) == ["burst"] and not (b.folder / "dumps").exists()

    (b.folder / "away").rename(b.folder / "key")
    b.ask("reload")
    a.ask(trigger)
    b.await_file("dumps/burst/manifest.json")
    for first, node in enumerate(encrypted):
        assert (node.folder / "dumps/burst/s.vdif").read_bytes() == both(range(first, 1000, 2))


def test_a_hold_by_query_is_still_the_clusters_while_its_key_is_away(encrypted, etcd):
    a, b = encrypted
    a.ask(f"hold q --cluster {window(0, 1)} --where thread=0")
    restart(b, moving=("key", "away"))
    assert b.status()["holds"][0]["query"] == "(encrypted)"
    etcd.ctl("del", "/forebay/holds/q")
    eventually(lambda: etcd.values("reports/") == {})
    assert a.holds() == b.holds() == {}


def test_a_stream_is_placed_only_where_its_key_is(encrypted):
    a, b = encrypted
    before = [(node.folder / "forebay.toml").read_text() for node in encrypted]
    place = "stream place log --format raw --json --set key_file=log.key"
    assert a.ask(place, exits=1).stderr.count("the key of log") == 2
    assert [(node.folder / "forebay.toml").read_text() for node in encrypted] == before
    (b.folder / "log.key").write_text("c" * 64)
    assert json.loads(a.ask(place).stdout)["node"] == "b"
    b.client.append("log", b"hail expected")
    assert a.ask("export log --cluster").stdout == b"hail expected"
    assert b"hail expected" not in (b.folder / "disk0.img").read_bytes()


def test_two_nodes_cannot_share_a_name(array, pair):
    twin = array.add("c")
    twin.configure('node = "c"', 'node = "b"')
    twin.feed(range(10))
    twin.serve()
    eventually(lambda: "is named b too" in twin.log())
    pair[0].ask("hold h --cluster")
    assert twin.holds() == {} and list(pair[1].holds()) == ["h"]


def test_etcd_may_lose_any_one_of_three_members(array):
    members = [array.add_etcd(name=f"etcd{number}") for number in range(3)]
    for member in members:
        member.spawn(members=members)
    array.add("a").feed(range(10))
    (a,) = array.serve()
    for member in members:
        member.await_health()
    members[0].kill()
    members[1].await_health()
    members[1].ctl("put", "/forebay/holds/h", "{}")
    eventually(lambda: "h/a" in members[2].values("reports/") and a.is_whole())
    a.ask("release h --cluster")
    assert a.holds() == {}


def certify(folder):
    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)

    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    openssl(f"{new} -keyout ca.key -out ca.pem -subj /CN=authority")
    leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    openssl(f"{new} -keyout own.key -out own.pem -subj /CN=own -CA ca.pem -CAkey ca.key {leaf}")


def test_etcd_and_nodes_need_certificates_passwords_and_tokens(array):
    certify(array.folder)
    etcd = array.add_etcd(scheme="https")
    etcd.login = ["--cacert=ca.pem", "--cert=own.pem", "--key=own.key"]
    etcd.start(
        "--cert-file=own.pem",
        "--key-file=own.key",
        "--trusted-ca-file=ca.pem",
        "--client-cert-auth",
        "--bcrypt-cost=4",
    )
    for words in [
        "user add root:rootword",
        "user grant-role root root",
        "user add recorder:secretword",
        "role add recorder",
        "role grant-permission recorder --prefix readwrite /forebay/",
        "user grant-role recorder recorder",
        "auth enable",
    ]:
        etcd.ctl(*words.split())
    etcd.login.append("--user=root:rootword")
    own = 'tls_certificate = "../own.pem"\ntls_key = "../own.key"'
    for first, name in enumerate("ab"):
        cluster = f'{own}\ntls_ca = "../ca.pem"\nuser = "recorder"\npassword = "secretword"'
        array.add(name, cluster=cluster, http=f'{own}\nread_tokens = ["{"r" * 16}"]').feed(
            range(first, 100, 2)
        )
    a, b = array.serve()
    a.ask("hold h --cluster")
    assert b.ask("export --cluster --hold h").stdout == both(range(100))

    # A change of users ends every token that etcd has given out.
    etcd.ctl("user", "add", "other:x")
    b.ask("release h --cluster")
    reader = Client(a.url, "r" * 16, cafile=str(array.folder / "ca.pem"))
    assert reader.status(cluster=True)["lacking"] == []
    with pytest.raises(Error, match="only read"):
        reader.hold("x", [], cluster=True)

    config = (a.folder / "forebay.toml").read_text()
    for old, new, exits, says in [
        ("secretword", "wrongword", 1, "authentication failed"),
        ('tls_ca = "../ca.pem"', "", 1, "certificate"),
        ('node = "a"', 'prefix = "/other"', 1, "permission denied"),
        (TOKEN, "w" * 16, 3, "lacking b: it needs the cluster's `token`"),
    ]:
        (a.folder / "other.toml").write_text(config.replace(old, new))
        assert says in a.ask("-c other.toml status --cluster", exits=exits).stderr
    assert not any(secret in node.log() for secret in ("secretword", TOKEN) for node in (a, b))


def test_the_page_holds_on_every_node_and_names_one_that_is_lacking(pair, page):
    a, b = pair
    page.goto(a.url)
    expect(page.locator("#nodes tr td:first-child")).to_have_text(["a", "b"])
    page.get_by_label("On every node").check()
    page.get_by_label("Stream", exact=True).fill("")
    page.get_by_label("From").fill("now-1s")
    page.get_by_label("Name of the hold").fill(ODD)
    page.get_by_role("button", name="Hold").click()
    expect(page.locator("#orders td")).to_contain_text([ODD, "a, b"])
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    assert download.value.path().read_bytes() == both(range(1000, 2000))
    stop(b)
    expect(page.locator("#lacking")).to_contain_text("Lacking b")
    page.on("dialog", lambda dialog: dialog.accept())
    page.locator("#orders").get_by_role("button", name="Release").click()
    expect(page.locator("output.bad")).to_contain_text("Lacking b")
    assert a.holds() == {} and page.locator("b").count() == 0


def test_now_is_when_it_was_asked_however_long_etcd_is_silent(pair, etcd):
    a, _ = pair
    a.client.append("log", b"x")
    etcd.process.send_signal(signal.SIGSTOP)
    began = time.time()
    a.ask("hold late --cluster --stream log --from now-1min --to now", exits=3)
    # The wait for etcd is most of the time that the command takes.
    assert datetime.fromisoformat(a.holds()["late"][1]).timestamp() < (began + time.time()) / 2


def test_a_node_with_its_own_hold_of_that_name_is_lacking_from_an_export(pair):
    a, b = pair
    b.ask(f"hold x --stream s {window(1, 2)}")
    a.ask(f"hold x --cluster {window(0, 1)}", exits=3)
    ran = a.ask("export --cluster --hold x", exits=3)
    assert ran.stdout == both(range(0, 1000, 2)) and "lacking b: hold x already keeps" in ran.stderr
    a.ask("release x --cluster")
    assert a.holds() == b.holds() == {}


def test_an_old_release_does_not_end_a_hold_that_came_while_etcd_was_down(pair, etcd):
    a, b = pair
    stop(b)
    a.ask(f"hold v --cluster {window(0, 1)}", exits=3)
    a.ask("release v --cluster", exits=3)
    stop(a)
    etcd.kill()
    b.configure('[http]\nlisten = "127.0.0.1:0"', f'[http]\nlisten = "127.0.0.1:{b.address[1]}"')
    b.serve().ask(f"hold v --cluster {window(0, 1)}", exits=3)
    etcd.start()
    a.serve()
    eventually(lambda: "v" in a.holds())
    assert a.holds() == b.holds()


def test_nodes_put_back_their_keys_and_a_new_pool_applies_old_holds(pair, etcd):
    a, b = pair
    etcd.ctl("del", "--prefix", "/forebay/")
    eventually(lambda: list(etcd.values("members/")) == ["a", "b"])
    a.ask("hold h --cluster")
    stop(b)
    config = (b.folder / "forebay.toml").read_text()
    b.ask("init . --size 16MiB --chunk 256KiB --force")
    (b.folder / "forebay.toml").write_text(config)
    b.feed(range(10))
    b.serve()
    eventually(lambda: "h" in b.holds())


def test_a_lifetime_that_ends_while_a_node_is_away_ends_there_too(pair, etcd):
    a, b = pair
    assert "clocks" in a.ask("hold brief --cluster --for 1us", exits=1).stderr
    a.ask("hold z --cluster")
    stop(b)
    a.ask("hold z --cluster --for 1s", exits=3)
    eventually(lambda: a.holds() == {})
    b.serve()
    eventually(lambda: etcd.values("holds/") == {})
    assert b.holds() == {}


def test_something_else_at_a_nodes_address_is_a_lack(array, pair, etcd):
    a, b = pair
    stop(b)
    b.configure('node = "b"', f'node = "b"\nurl = "{a.url}"')
    b.serve()
    eventually(lambda: "b" in etcd.values("nodes/"))
    assert "lacking b: another node" in a.ask("export s --cluster", exits=3).stderr
