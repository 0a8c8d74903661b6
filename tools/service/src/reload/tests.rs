//! Reloads and placed streams, against a config in memory.

use std::{
    cell::Cell,
    fs::File,
    io::{Seek, Write},
};

use forebay_config::StreamTable;
use forebay_engine::{ErrorKind, Format, Gap, StreamOptions};

use crate::{
    Console, Exit, Progress, Result, lock,
    testing::{CONFIG, Rig},
};

fn streams_in_force(rig: &Rig) -> Vec<String> {
    rig.service.config().pool.streams.iter().map(|stream| stream.name.clone()).collect()
}

fn reserved_share(rig: &Rig) -> f64 {
    rig.service.status().unwrap().reserved_share
}

fn table(rate: &str) -> StreamTable {
    format!("name = 'new'\nformat = 'vdif'\nrate = '{rate}'").parse().unwrap()
}

#[test]
fn a_reload_changes_only_the_streams_that_differ() {
    let rig = Rig::new();
    rig.edit(CONFIG.replace("\"low\"", "\"lower\""));
    assert_eq!(
        rig.service.reload().unwrap(),
        ["low: dismissed; its data stays until it expires", "lower: admitted on spare time"]
    );
    assert_eq!(streams_in_force(&rig), ["high", "lower"]);
    assert_eq!(rig.service.reload().unwrap(), [""; 0]);
}

#[test]
fn a_refused_reload_leaves_the_old_config_in_force() {
    let rig = Rig::new();
    for (addition, reason) in [
        ("[pool]\nmemory = '1 GiB'", "the [pool] table has changed"),
        ("[[stream]]\nname = 'greedy'\nformat = 'vdif'\nrate = '10 GB/s'", "greedy"),
        ("[[stream]]\nnmae = 'typo'", "nmae"),
    ] {
        rig.edit(format!("{}\n{addition}", CONFIG.replace("/dumps", "/elsewhere")));
        let failure = rig.service.reload().unwrap_err();
        assert!(failure.to_string().contains(reason), "{failure}");
        assert_eq!(streams_in_force(&rig), ["high", "low"]);
        assert_eq!(rig.service.config().dump_directory, Some("/dumps".into()));
    }
}

#[test]
fn a_placed_stream_is_both_running_and_in_the_file() {
    let rig = Rig::new();
    rig.service.add_stream("new", &table("1 MB/s")).unwrap();
    assert_eq!(streams_in_force(&rig), ["high", "low", "new"]);
    assert!(reserved_share(&rig) > reserved_share(&Rig::new()));
    // A stream that does not listen appears in the status only once it has been written.
    rig.record("new", 0..10);
    assert_eq!(rig.service.stream("new").unwrap().unwrap().rate, Some(1_000_000));
    assert_eq!(rig.service.reload().unwrap(), [""; 0]);
}

#[test]
fn a_placed_stream_is_undone_if_the_file_cannot_be_written() {
    let rig = Rig::new();
    *lock(&rig.config_file.is_read_only) = true;
    let failure = rig.service.add_stream("new", &table("1 MB/s")).unwrap_err();
    assert_eq!(failure.kind(), Some(ErrorKind::Refused));
    assert_eq!(streams_in_force(&rig), ["high", "low"]);
    assert!(rig.service.stream("new").unwrap().is_none());
    assert_eq!(reserved_share(&rig), reserved_share(&Rig::new()));
    assert_eq!(rig.service.reload().unwrap(), [""; 0]);
}

#[test]
fn a_mistake_in_a_placed_stream_s_table_is_a_usage_error() {
    let failure = Rig::new().service.add_stream("new", &table("fast")).unwrap_err();
    assert_eq!((failure.exit(), failure.kind()), (Exit::Usage, None));
}

/// Appends by each way in that brings no key of its own, and returns the refusals.
fn refusals_to_append(rig: &Rig, stream: &str) -> Vec<String> {
    struct Input;
    impl Progress for Input {
        fn progress(&mut self, _: u64, _: Option<u64>) -> bool {
            true
        }

        fn gap(&mut self, _: Gap) {}
    }
    impl Console for Input {
        fn data(&mut self) -> Result<File> {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(b"secret").and_then(|()| file.rewind()).unwrap();
            Ok(file)
        }
    }
    let (service, oversized) = (&rig.service, vec![7; rig.service.pool.append_bytes_max() + 1]);
    let outcomes = [
        service.append_element(stream, b"secret").err(),
        service.append_element(stream, &oversized).err(),
        service.append_input(stream, None, false, &mut Input).err(),
        service.record(&StreamOptions::new(stream, Format::Raw), &mut Input).err(),
    ];
    outcomes.into_iter().flatten().map(|failure| failure.to_string()).collect()
}

#[test]
fn a_stream_whose_key_is_only_in_the_file_is_not_written_in_the_clear() {
    let (rig, key) = (Rig::new(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&key, "ab".repeat(32)).unwrap();
    let keyed = |name: &str| {
        format!("[[stream]]\nname = '{name}'\nformat = 'raw'\nkey_file = {:?}\n", key.path())
    };
    let are_all_refused = |stream: &str, why: &str| {
        let refusals = refusals_to_append(&rig, stream);
        assert!(refusals.len() == 4 && refusals.iter().all(|it| it.contains(why)), "{refusals:?}");
    };
    assert_eq!(refusals_to_append(&rig, "old"), [""; 0]);

    rig.edit(keyed("new") + &keyed("old"));
    are_all_refused("new", "has not been loaded");
    are_all_refused("old", "stored unencrypted");
    for mistake in ["rate = '9 TB/s'", "rtae = 1"] {
        rig.edit(keyed("new") + mistake);
        rig.service.reload().unwrap_err();
        are_all_refused("new", "has not been loaded");
    }
    rig.edit(keyed("new") + "not TOML");
    are_all_refused("new", "correct the file");
    assert_eq!(refusals_to_append(&rig, "old"), [""; 0]);
    assert!(rig.service.stream("new").unwrap().is_none());

    rig.edit(keyed("new"));
    rig.service.reload().unwrap();
    rig.service.append_element("new", b"secret").unwrap();
    assert!(rig.service.stream("new").unwrap().unwrap().encrypted);
}

#[test]
fn a_reload_starts_a_listener_again_whose_stream_was_removed() {
    let rig = Rig::new();
    rig.edit(
        "[[stream]]\nname = 's'\nformat = 'raw'\nlisten = 'udp://127.0.0.1:0'\nrate = '1 MB/s'",
    );
    rig.service.reload().unwrap();
    rig.service.remove_stream("s").unwrap();
    let rounds = Cell::new(0);
    rig.service.keep_listening(|_| rounds.replace(rounds.get() + 1) < 2);
    assert!(rig.service.stream("s").unwrap().is_none());
    rig.service.reload().unwrap();
    let stream = rig.service.stream("s").unwrap().unwrap();
    assert!(stream.listen.is_some() && stream.rate == Some(1_000_000));
}

#[test]
fn a_reload_whose_streams_would_overfill_the_state_makes_none_of_them() {
    let rig = Rig::new();
    let fill = |number: &usize| rig.service.pool.append(&format!("{number:0200}"), b"x").is_ok();
    let filled = (0..).take_while(fill).count();
    let listener = |number: usize| {
        format!(
            "[[stream]]\nname = 'l{number:0180}'\nformat = 'raw'\nlisten = 'udp://127.0.0.1:0'\n"
        )
    };
    rig.edit((0..filled).map(listener).collect::<String>());
    let failure = rig.service.reload().unwrap_err();
    assert!(failure.to_string().contains("fill its record"), "{failure}");
    assert_eq!(rig.service.status().unwrap().streams.len(), filled);
}
