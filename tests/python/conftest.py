"""Runs the built command, which FOREBAY names, on a pool in a folder of its own."""

import http.client
import os
import re
import socket
import struct
import subprocess
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from forebay import Client
from playwright.sync_api import expect, sync_playwright
from skip import program

ROOT = Path(__file__).parents[2]
FOREBAY = Path(os.environ.get("FOREBAY", ROOT / "target/debug/forebay")).absolute()
START = datetime(2025, 1, 1, 0, 16, 40, tzinfo=UTC)
FRAME_RATE = 1000
QUIET = (
    "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
)


def frame(ordinal, samples=bytes(1000)):
    """VDIF with 1,000 real samples of 8 bits."""
    second, number = divmod(ordinal, FRAME_RATE)
    return struct.pack("<4I16x", 1000 + second, 50 << 24 | number, 1032 // 8, 7 << 26 | 0x4162) + samples


def at(seconds):
    return START + timedelta(seconds=seconds)


def eventually(is_so):
    end = time.monotonic() + 60
    while not (result := is_so()):
        assert time.monotonic() < end
        time.sleep(0.002)
    return result


def stream(name, more=""):
    return f"""
[[stream]]
name = '''{name}'''
format = "vdif"
listen = "udp://127.0.0.1:0"
frame_rate = {FRAME_RATE}
{more}
"""


class Site:
    def __init__(self, folder):
        self.folder, self.process, self.launcher = folder, None, []

    def run(self, *arguments):
        return subprocess.run([FOREBAY, *arguments], cwd=self.folder, capture_output=True, check=True)

    def init(self, config="", http="", shape="--size 32MiB --chunk 256KiB"):
        self.run("init", ".", *shape.split())
        with open(self.folder / "forebay.toml", "a") as file:
            file.write(f'memory = "96 MiB"\n[dump]\ndirectory = "dumps"\n{config}\n')
            file.write(f'[http]\nlisten = "127.0.0.1:0"\n{http}\n')
        return self

    def serve(self):
        log = self.folder / "serve.log"
        with open(log, "w") as file:
            self.process = subprocess.Popen([*self.launcher, FOREBAY, "serve"], cwd=self.folder, stderr=file)
        eventually(lambda: "ready:" in log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, log.read_text()
        self.url = re.search(r"serving (\S+)/", log.read_text())[1]
        self.address = ("127.0.0.1", int(self.url.rsplit(":")[-1]))
        self.client = Client(self.url)
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def request(self, method, path, body=None, **headers):
        connection = http.client.HTTPConnection(*self.address, timeout=60)
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        response.body = response.read()
        connection.close()
        return response

    def await_file(self, name):
        eventually((self.folder / name).exists)

    def streams(self):
        return {stream["name"]: stream for stream in self.client.status()["streams"]}

    def settle(self):
        """Waits until all that was received is on the disk, and so until what it replaces has expired."""
        for name in self.streams():
            self.client.hold("settle", name, "now-1ms", "now")
            self.client.release("settle")

    def send(self, names, ordinals, make=lambda name, ordinal: frame(ordinal)):
        """A few frames at a time, so that even a small socket buffer drops none."""
        before = self.streams()
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            for start in range(0, len(ordinals), 50):
                for name in names:
                    port = int(before[name]["listen"].rsplit(":")[-1])
                    for ordinal in ordinals[start : start + 50]:
                        sender.sendto(make(name, ordinal), ("127.0.0.1", port))
                total = sum(each["received"] for each in before.values())
                total += len(names) * min(start + 50, len(ordinals))
                eventually(lambda total=total: sum(s["received"] for s in self.streams().values()) == total)


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    has_crashed = site.process and site.process.poll() not in (None, -9)
    site.kill()
    for image in tmp_path.glob("*.img"):
        image.unlink()
    assert not has_crashed, (tmp_path / "serve.log").read_text()


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET.split())
        page, errors = browser.new_page(viewport={"width": 1200, "height": 760}), []
        page.on("pageerror", lambda error: errors.append(error))
        expect.set_options(timeout=30_000)
        yield page
        browser.close()
        assert errors == []
