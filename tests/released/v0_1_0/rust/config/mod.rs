//! `forebay-config` 0.1.0: its whole API as declarations, and the value that every key gets.

mod functions;
mod traits;
mod types;

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    time::Duration,
};

use forebay_config::Config;
use forebay_engine::{Format, LayoutField, Timebase, Timestamp};

const NEW_YEAR_2025: Timestamp = Timestamp::from_unix_nanos(1_735_689_600_000_000_000);

fn beside(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/released/v0_1_0/config").join(name)
}

fn every_key() -> Config {
    Config::load(&beside("every_key.toml")).unwrap()
}

fn shown(items: impl IntoIterator<Item = impl Display>) -> Vec<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}

fn parts(timebase: Timebase) -> (u64, u64, Timestamp) {
    (timebase.ticks, timebase.seconds, timebase.epoch)
}

#[test]
fn pool_dump_http_and_vsi() {
    let config = every_key();
    let (pool, http, vsi) = (config.pool, config.http.unwrap(), config.vsi.unwrap());
    assert_eq!(pool.devices, [beside("disk0.img"), "/dev/disk/by-id/absent".into()]);
    assert_eq!((pool.memory_bytes, pool.journal_rate), (Some(64 << 30), Some(1_000_000)));
    assert_eq!((pool.cores, pool.spin), (vec![0, 1], true));
    assert_eq!(config.dump_directory, Some(beside("dumps")));
    assert_eq!(shown([http.listen, vsi.listen]), ["127.0.0.1:7341", "127.0.0.1:2620"]);
    assert_eq!(http.read_tokens, ["read-read-read-read"]);
    assert_eq!(http.control_tokens, ["control-control-control", "cluster-cluster-cluster"]);
    assert_eq!(http.tls, Some(["http.pem", "http.key"].map(beside)));
    assert_eq!(shown(vsi.allow), ["127.0.0.1", "::1"]);
    assert_eq!((&*vsi.stream, vsi.directory), ("beam", Some(beside("fringe"))));
}

#[test]
fn cluster() {
    let cluster = every_key().cluster.unwrap();
    assert_eq!((cluster.node.as_deref(), &*cluster.prefix), (Some("rack1-a"), "/array/"));
    assert_eq!(shown(cluster.etcd), ["https://127.0.0.1:2379", "https://[::1]:2379"]);
    assert_eq!(shown(cluster.url), ["https://localhost:7341"]);
    assert_eq!(cluster.lease, Duration::from_secs(7));
    assert_eq!(cluster.token.unwrap(), "cluster-cluster-cluster");
    assert_eq!(cluster.login.unwrap(), ["forebay", "example"]);
    assert_eq!(cluster.tls_ca, Some(beside("ca.pem")));
    assert_eq!(cluster.tls, Some(["etcd.pem", "etcd.key"].map(beside)));
}

#[test]
fn streams() {
    let config = every_key();
    let formats = shown(config.pool.streams.iter().map(|stream| stream.format));
    assert_eq!(formats, ["vdif", "mark5b", "spead", "raw", "pcap", "lwa", "fpga"]);
    let listens = [
        "udp://127.0.0.1:2630",
        "tcp://[::1]:2631",
        "udp://239.2.0.1:7148?interface=lo",
        "packet://lo?promiscuous=false",
        "xdp://127.0.0.1:2632?interface=lo",
    ];
    assert_eq!(shown(config.listens.iter().flatten()), listens);
    let [beam, scan, feng, events] =
        ["beam", "scan", "feng", "events"].map(|name| config.stream(name).unwrap());
    assert_eq!((config.bands["beam"].low_mhz, config.bands["beam"].high_mhz), (1280.0, 1530.0));
    assert_eq!((beam.frame_rate, beam.leap_seconds, beam.vtp), (Some(16_000), false, Some(true)));
    assert_eq!((beam.rate, beam.read_rate), (Some(400_000_000), Some(50 << 20)));
    assert_eq!(beam.flush_after, Some(Duration::from_millis(1500)));
    assert_eq!(beam.retention, Some(Duration::from_secs(90)));
    assert_eq!((beam.parity, beam.survives_failures), (Some(2), true));
    assert_eq!(beam.index, ["thread", "station"]);
    assert_eq!((beam.index_memory, beam.index_budget), (8 << 20, Some(0.02)));
    assert_eq!(beam.key_file, Some(beside("beam.key")));
    assert_eq!(scan.reference_date.unwrap().unix_nanos(), 1_401_580_800_000_000_000);
    let (item, timebase) = feng.time_item.unwrap();
    assert_eq!((item, parts(timebase)), (0x1600, (1000, 1, NEW_YEAR_2025)));
    assert_eq!(feng.heap_step, Some(4));
    assert_eq!(events.keys, ["antenna", "kind"]);
}

#[test]
fn layout() {
    let Ok(Format::Layout(layout)) = every_key().format("fpga") else { panic!("no such layout") };
    let field = |offset, width, is_big_endian, shift, bits| LayoutField {
        offset,
        width,
        is_big_endian,
        shift,
        bits,
    };
    assert_eq!((layout.frame_bytes, layout.sync_offset), (8208, 2));
    assert_eq!(layout.sync, [0xFE, 0xED, 0xF0, 0x0D]);
    assert_eq!(parts(layout.timebase), (800_000_000, 2048, NEW_YEAR_2025));
    assert_eq!(layout.time, Some(field(8, 4, true, 1, 30)));
    assert_eq!(layout.seconds, Some(field(12, 4, false, 2, 28)));
    assert_eq!(layout.sequence, Some((field(6, 2, true, 1, 14), 2)));
    assert_eq!(layout.sequence_per, ["antenna"]);
    assert_eq!(layout.keys, [("antenna".into(), field(0, 2, true, 4, 10))]);
}
