"""etcd and some nodes: on loopback, or each in a network namespace of its own on one bridge."""

import ctypes
import json
import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

from conftest import FOREBAY, Site, eventually, frame
from skip import program, skip

TOKEN = "c" * 16


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def marked(name, ordinal):
    """A frame that says which node had it."""
    return frame(ordinal, name[-1].encode() * 1000)


class Loopback:
    def join(self, name):
        return [], "127.0.0.1"

    def socket(self, name):
        return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def close(self):
        pass


class Bridge:
    def __init__(self):
        if os.geteuid() != 0:
            skip("root")
        program("ip")
        self.prefix, self.names = f"forebay{os.getpid()}", []
        self.add("hub")
        ip(f"-n {self.prefix}hub link add bridge up type bridge")

    def add(self, name):
        ip(f"netns add {self.prefix}{name}")
        self.names.append(name)
        ip(f"-n {self.prefix}{name} link set lo up")

    def join(self, name):
        """Returns how to run a program there, and its address."""
        self.add(name)
        own, address = self.prefix + name, f"10.77.0.{len(self.names)}"
        ip(f"-n {self.prefix}hub link add to-{name} master bridge up type veth peer name wire netns {own}")
        ip(f"-n {own} address add {address}/24 dev wire")
        ip(f"-n {own} link set wire up")
        return ["ip", "netns", "exec", own], address

    def plug(self, name, is_in):
        """Its link stays up, so that nothing tells it."""
        ip(f"-n {self.prefix}hub link set to-{name} {'master bridge' if is_in else 'nomaster'}")

    def socket(self, name):
        def make():
            with open(f"/run/netns/{self.prefix}{name}") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(make).result()

    def close(self):
        for name in self.names:
            ip(f"netns delete {self.prefix}{name}")


class Etcd:
    def __init__(self, folder, network, name="etcd", scheme="http"):
        self.launcher, address = network.join(name)
        self.folder, self.name, self.process, self.login = folder, name, None, []
        self.url, self.peer = f"{scheme}://{address}:{free_port()}", f"http://127.0.0.1:{free_port()}"

    def spawn(self, *more, members=None, url=None):
        self.current = url or self.url
        peers = ",".join(f"{member.name}={member.peer}" for member in members or [self])
        options = f"""--name {self.name} --initial-cluster {peers} --heartbeat-interval 50 --election-timeout 500
            --listen-client-urls {self.current} --advertise-client-urls {self.current}
            --listen-peer-urls {self.peer} --initial-advertise-peer-urls {self.peer}"""
        with open(self.folder / f"{self.name}.log", "a") as log:
            command = [*self.launcher, program("etcd"), *options.split(), *more]
            self.process = subprocess.Popen(command, cwd=self.folder, stderr=log)

    def start(self, *more, url=None):
        self.spawn(*more, url=url)
        self.await_health()

    def await_health(self):
        eventually(lambda: self.ctl("endpoint", "health", check=False).returncode == 0)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def ctl(self, *words, check=True):
        command = [*self.launcher, program("etcdctl"), "--endpoints", self.current, *self.login, *words]
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=check)

    def values(self, folder):
        lines = self.ctl("get", "--prefix", f"/forebay/{folder}").stdout.splitlines()
        return {
            key.removeprefix(f"/forebay/{folder}"): json.loads(value)
            for key, value in zip(lines[::2], lines[1::2], strict=True)
        }

    def compact(self):
        self.ctl("put", "/other", "1")
        written = json.loads(self.ctl("put", "/other", "2", "-w", "json").stdout)
        self.ctl("compact", "--physical", str(written["header"]["revision"]))


class Node(Site):
    def __init__(self, array, name):
        super().__init__(array.folder / name)
        self.folder.mkdir()
        self.name, self.network = name, array.network
        self.launcher, self.host = array.network.join(name)

    def ask(self, words, *more, exits=0):
        command = [*self.launcher, FOREBAY, *words.split(), *more]
        ran = subprocess.run(command, cwd=self.folder, capture_output=True, timeout=100, check=False)
        ran.stderr = ran.stderr.decode()
        assert ran.returncode == exits, ran.stderr
        return ran

    def configure(self, old, new):
        config = self.folder / "forebay.toml"
        assert old in config.read_text()
        config.write_text(config.read_text().replace(old, new))

    def log(self):
        return (self.folder / "serve.log").read_text()

    def status(self):
        return json.loads(self.ask("status --json").stdout)

    def streams(self):
        return {stream["name"]: stream for stream in self.status()["streams"]}

    def holds(self):
        return {hold["name"]: (hold["from"], hold["to"]) for hold in self.status()["holds"]}

    def feed(self, ordinals, stream="s"):
        data = b"".join(marked(self.name, ordinal) for ordinal in ordinals)
        command = [FOREBAY, "record", stream, "--format", "vdif", "--frame-rate", "1000"]
        subprocess.run(command, cwd=self.folder, input=data, capture_output=True, check=True)

    def is_whole(self):
        command = [*self.launcher, FOREBAY, "status", "--cluster"]
        return subprocess.run(command, cwd=self.folder, capture_output=True, check=False).returncode == 0


class Array:
    def __init__(self, folder, network):
        self.folder, self.network, self.nodes, self.etcds = folder, network, [], []

    def add_etcd(self, **how):
        self.etcds.append(Etcd(self.folder, self.network, **how))
        return self.etcds[-1]

    def add(self, name, config="", cluster="", http="", shape="--size 16MiB --chunk 256KiB"):
        node, urls = Node(self, name), json.dumps([etcd.url for etcd in self.etcds])
        self.nodes.append(node)
        table = f'[cluster]\nnode = "{name}"\netcd = {urls}\ntoken = "{TOKEN}"\n{cluster}'
        node.init(f"{config}\n{table}", http, shape)
        if node.launcher:
            node.configure('[http]\nlisten = "127.0.0.1:0"', '[http]\nlisten = "0.0.0.0:7340"')
        return node

    def serve(self):
        for node in self.nodes:
            node.serve()
        eventually(lambda: all("in the cluster as" in node.log() for node in self.nodes))
        return self.nodes

    def close(self):
        crashed = [
            node.log() for node in self.nodes if node.process and node.process.poll() not in (None, 0, -9)
        ]
        for each in self.nodes + self.etcds:
            each.kill()
        self.network.close()
        for large in [*self.folder.glob("*/*.img"), *self.folder.glob("*.etcd/member/wal/*")]:
            large.unlink()
        assert crashed == []
