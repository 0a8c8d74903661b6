//! Times, units, addresses, key files, the config, and the records of a timed export.

#![cfg_attr(fuzzing, no_main)]

use std::{fmt::Debug, fmt::Display, str::FromStr};

use forebay_config::{Config, Url, units};
use forebay_engine::{Endpoint, Format, Timestamp, When, fuzzing, hardware::Address};
use forebay_service::timed::Record;

forebay_fuzz::target!(check, seeds);

/// The first byte says what the rest is.
fn check(input: &[u8]) {
    let Some((kind, bytes)) = input.split_first() else { return };
    let text = &*String::from_utf8_lossy(bytes);
    match kind {
        b't' => time(text),
        b'u' => quantities(text),
        b'a' => addresses(text),
        b'k' => _ = fuzzing::is_key(bytes),
        b'c' => config(bytes),
        b'r' => records(bytes),
        _ => {}
    }
}

fn reads_back<T: FromStr + Display + Debug + PartialEq>(text: &str) -> Option<T> {
    let value = text.parse::<T>().ok()?;
    assert_eq!(value.to_string().parse().ok().as_ref(), Some(&value), "{text:?}");
    Some(value)
}

fn time(text: &str) {
    match (text.parse::<When>().ok(), reads_back::<Timestamp>(text)) {
        (Some(When::FromNow(nanos)), None) => assert!(nanos >= 0 || text.contains('-')),
        (when, time) => assert_eq!(when, time.map(When::At)),
    }
}

fn quantities(text: &str) {
    let (bytes, rate, duration) = (units::bytes(text), units::rate(text), units::duration(text));
    let (share, frequency) = (units::share(text), forebay_config::megahertz(text));
    let readings =
        [bytes.is_ok(), rate.is_ok(), duration.is_ok(), share.is_ok(), frequency.is_ok()];
    assert!(readings.iter().filter(|&&is_ok| is_ok).count() <= 1, "{text:?} means two things");
    assert!(share.ok().is_none_or(|share| (0.0..=1.0).contains(&share)));
    if text.ends_with('B') {
        assert_eq!(units::rate(&format!("{text}/s")).ok(), bytes.ok(), "{text:?}");
    }
}

fn addresses(text: &str) {
    reads_back::<Endpoint>(text);
    reads_back::<Url>(text);
    reads_back::<Format>(text);
    if let Ok(address) = Address::parse(text.as_ref()) {
        assert_eq!(Address::parse(address.to_string().as_ref()).ok(), Some(address), "{text:?}");
    }
}

fn config(bytes: &[u8]) {
    let Ok(text) = forebay_config::decode(bytes) else { return };
    if let Ok(config) = Config::of_text(&text) {
        config.pool.streams.iter().for_each(|stream| stream.check().unwrap());
    }
}

fn records(mut bytes: &[u8]) {
    while let Some((record, size)) = Record::read(bytes) {
        let mut written = Vec::new();
        record.write(&mut written);
        assert_eq!(Record::read(&written), Some((record, written.len())));
        for cut in [0, size / 2, size - 1] {
            assert_eq!(Record::size(&bytes[..cut]), None);
            assert!((1..=size - cut).contains(&Record::lack(&bytes[..cut])));
        }
        bytes = &bytes[size..];
    }
}

const TEXTS: &[&str] = &[
    "t2025-01-01T01:16:40.999999999+01:00",
    "t2025-01-01 00:16:40 UTC",
    "t2025y001d00h16m40.5s",
    "tMJD 60676.0125",
    "t@1735690600.25",
    "tnow - 1.5 min",
    "u1_024.5 MiB",
    "u3.2 Gbit/s",
    "u1h 30min",
    "u12.5%",
    "u1.4 GHz",
    "audp://239.1.2.3:2630?interface=eth0",
    "atcp://localhost:2630",
    "apacket://eth0?promiscuous=false",
    "ahttps://[::1]:2379/",
    "anvme://0000:3b:00.0/1",
    "anvme+tcp://[::1]:4420/nqn.2016-06.io.spdk:a/1",
    "amark5b",
    "k0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef\n",
    concat!("c", include_str!("../../config/examples/station.toml")),
    "c[http]\nlisten='127.0.0.1:7340'\n[cluster]\nnode='a'\netcd=['http://127.0.0.1:2379']\n",
    "c[vsi]\nlisten='127.0.0.1:2620'\nstream='s'\nallow=['127.0.0.0/8']\n[dump]\ndirectory='d'\n",
    "c[[stream]]\nname='s'\nformat='spead'\ntime_item=0x1600\ntick_rate='1.712e3 MHz / 2'\n\
     epoch='2025-01-01'\nband=['1 GHz','2 GHz']\n",
    "c[[layout]]\nname='f'\nsize=24\nsync={offset=2,width=4,value=7}\ntick_rate=1000\n\
     time={offset=8,width=6,byte_order='little'}\nsequence={offset=6,width=2,per=['a']}\n\
     keys=[{name='a',offset=0,width=2,shift=4,bits=3}]\n[[stream]]\nname='s'\nformat='f'\n",
];

fn seeds() -> Vec<Vec<u8>> {
    let gap = r#"{"kind":"lost","first":"2025-01-01T00:00:00Z","last":null,"elements":3}"#;
    let mut records = vec![b'r'];
    Record::Element(Some(Timestamp::from_unix_nanos(5)), b"bytes").write(&mut records);
    Record::Gap(serde_json::from_str(gap).unwrap()).write(&mut records);
    Record::Idle { has_caught_up: true }.write(&mut records);
    Record::End { is_unfinished: false }.write(&mut records);
    TEXTS.iter().map(|text| text.as_bytes().into()).chain([records]).collect()
}
