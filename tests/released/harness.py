"""Runs a forebay binary and etcd on loopback, for the frozen callers of every release."""

import http.client
import json
import os
import re
import shlex
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skip import program

ROOT = Path(__file__).parents[2]
FOREBAY = Path(os.environ.get("FOREBAY", ROOT / "target/debug/forebay")).absolute()

CALLS: list[list[str]] = []
"""The words of every command and request so far, so that `--freeze` can tell what has no caller."""


def frames(ordinals: Iterable[int]) -> bytes:
    """VDIF at 1,000 frames a second from 2025-01-01T00:16:40Z. Every tenth frame is in thread 1."""

    def frame(ordinal: int) -> bytes:
        (second, number), thread = divmod(ordinal, 1000), int(ordinal % 10 == 0)
        words = 1000 + second, 50 << 24 | number, 1032 // 8, 7 << 26 | thread << 16 | 0x4162
        return struct.pack("<4I16x", *words) + struct.pack("<Q", ordinal) * 125

    return b"".join(map(frame, ordinals))


def at(ordinal: int) -> str:
    """The time of one of those frames."""
    minute, millisecond = divmod(1_000_000 + ordinal, 60_000)
    return f"2025-01-01T00:{minute:02}:{millisecond / 1000:06.3f}Z"


def window(start: int, stop: int) -> str:
    return f"--from {at(start)} --to {at(stop)}"


def eventually(is_so: Callable[[], object]) -> None:
    end = time.monotonic() + 60
    while not is_so():
        assert time.monotonic() < end, "still waiting after 60 s"
        time.sleep(0.02)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@dataclass
class Response:
    headers: http.client.HTTPMessage
    body: bytes

    def json(self) -> Any:
        assert self.headers.get_content_type() == "application/json"
        return json.loads(self.body)


class Site:
    """A folder for a pool, and the binary that works on it."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder, self.binary, self.url = folder, FOREBAY, ""
        self.processes: list[subprocess.Popen[bytes]] = []

    def command(self, words: str) -> list[str]:
        CALLS.append(shlex.split(words))
        return [str(self.binary), *CALLS[-1]]

    def attempt(self, words: str, stdin: bytes = b"") -> subprocess.CompletedProcess[bytes]:
        return subprocess.run(
            self.command(words), cwd=self.folder, input=stdin, capture_output=True, timeout=200, check=False
        )

    def run(self, words: str, stdin: bytes = b"", *, exits: int = 0) -> bytes:
        """The standard output of a command, which must end with that exit status."""
        ran = self.attempt(words, stdin)
        assert ran.returncode == exits, f"`forebay {words}` exits {ran.returncode}: {ran.stderr.decode()}"
        return ran.stdout

    def json(self, words: str, *, exits: int = 0) -> Any:
        return json.loads(self.run(words, exits=exits))

    def spawn(self, words: str, log: str) -> subprocess.Popen[bytes]:
        """Starts a command, with both of its outputs in the file `log`."""
        with open(self.folder / log, "wb") as file:
            process = subprocess.Popen(self.command(words), cwd=self.folder, stdout=file, stderr=file)
        self.processes.append(process)
        return process

    def read(self, name: str) -> bytes:
        return (self.folder / name).read_bytes()

    def write(self, name: str, data: bytes) -> None:
        (self.folder / name).write_bytes(data)

    def init(self, config: str = "", shape: str = "--size 16MiB --chunk 256KiB") -> None:
        self.run(f"init . {shape}")
        self.configure(f'memory = "96 MiB"\n[dump]\ndirectory = "dumps"\n{config}')

    def configure(self, text: str) -> None:
        self.write("forebay.toml", self.read("forebay.toml") + text.encode() + b"\n")

    def record(self, stream: str, ordinals: Iterable[int]) -> None:
        self.run(f"record {stream} --format vdif --frame-rate 1000", frames(ordinals))

    def capture(self, stream: str, ordinals: Iterable[int]) -> None:
        """Sends frames, and then a datagram that is not one, to a stream that listens on UDP."""
        port = int(self.stream(stream)["listen"].rpartition(":")[2])
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for datagram in [*(frames([ordinal]) for ordinal in ordinals), b"not a frame"]:
                sender.sendto(datagram, ("127.0.0.1", port))
                time.sleep(0.001)

    def stream(self, name: str) -> Any:
        return next(each for each in self.json("status --json")["streams"] if each["name"] == name)

    def listen_for_http(self, more: str = "") -> None:
        self.url = f"http://127.0.0.1:{free_port()}"
        self.configure(f'[http]\nlisten = "{self.url.removeprefix("http://")}"\n{more}')

    def serve(self, flags: str = "") -> subprocess.Popen[bytes]:
        server = self.spawn(f"serve {flags}", "serve.log")
        eventually(lambda: b"ready:" in self.read("serve.log") or server.poll() is not None)
        assert server.poll() is None, self.read("serve.log").decode()
        return server

    def request(self, line: str, body: object = None, *, status: int = 200, **headers: str) -> Response:
        """Sends a request such as "GET /v1/status". A body that is not bytes is sent as JSON."""
        method, path = line.split()
        CALLS.append([method, path])
        connection = http.client.HTTPConnection(self.url.removeprefix("http://"), timeout=60)
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        connection.request(method, path, data, headers)
        response = connection.getresponse()
        answer = Response(response.headers, response.read())
        connection.close()
        assert response.status == status, f"{line} gives {response.status}: {answer.body[:500]!r}"
        return answer

    def kill(self) -> None:
        """Ends every process that was started here, as a crash would."""
        for process in self.processes:
            process.kill()
            process.wait()


class Etcd:
    def __init__(self, folder: Path) -> None:
        self.url, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self.etcdctl = [program("etcdctl"), "--endpoints", self.url]
        options = f"""--initial-cluster default={peer} --data-dir etcd
            --listen-client-urls {self.url} --advertise-client-urls {self.url}
            --listen-peer-urls {peer} --initial-advertise-peer-urls {peer}"""
        with open(folder / "etcd.log", "w") as log:
            self.process = subprocess.Popen([program("etcd"), *options.split()], cwd=folder, stderr=log)

    def is_healthy(self) -> bool:
        command = [*self.etcdctl, "endpoint", "health"]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0

    def run(self, *words: str) -> str:
        return subprocess.check_output([*self.etcdctl, *words], text=True)

    def values(self, prefix: str) -> dict[str, Any]:
        """The JSON of each key that starts with `prefix`, by the rest of the key."""
        pairs = re.findall(r"(.+)\n(.+)\n", self.run("get", "--prefix", prefix))
        return {key.removeprefix(prefix): json.loads(value) for key, value in pairs}
