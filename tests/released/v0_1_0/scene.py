"""A served pool that has something at every place in the JSON answers."""

from harness import Site, eventually, frames, window

CONFIG = """
[[layout]]
name = "fpga"
size = 64

[[stream]]
name = "beam"
format = "vdif"
frame_rate = 1000
listen = "udp://127.0.0.1:0"
rate = "1 MB/s"
band = ["400 MHz", "800 MHz"]
"""


def serve_damaged_pool(site: Site) -> None:
    """Frames 0 to 3999 of `beam` and `sky` are held, and those that were on one device of three are lost."""
    site.init(CONFIG, "--devices 3 --size 16MiB --chunk 256KiB")
    site.listen_for_http()
    site.record("beam", range(4000))
    site.record("sky", range(4000))
    site.run("record boards --format fpga", bytes(640))
    site.run("hold all --stream sky")
    site.run(f"hold part --stream sky {window(0, 4000)} --where len=1032 --for 7d")
    site.run(f"hold damaged --stream beam {window(0, 3000)}")
    (site.folder / "disk1.img").unlink()
    site.serve()
    site.run("append weather", b"wind 12 m/s")
    site.run("record clean --format vdif --index thread", frames(range(2000)))
    site.run("count clean --where station=1")
    site.capture("beam", range(4000, 4600))
    eventually(lambda: None not in [site.stream("beam")[key] for key in ["slack_seconds", "problem"]])
    site.run("dump damaged")
    eventually((site.folder / "dumps/damaged/manifest.json").exists)
