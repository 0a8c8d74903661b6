//! Reloads and placed streams, against a config in memory.

use forebay_config::StreamTable;
use forebay_engine::ErrorKind;

use crate::{
    Exit, lock,
    testing::{CONFIG, Rig},
};

fn edit(rig: &Rig, text: String) {
    *lock(&rig.config_file.text) = text;
}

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
    edit(&rig, CONFIG.replace("\"low\"", "\"lower\""));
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
        edit(&rig, format!("{}\n{addition}", CONFIG.replace("/dumps", "/elsewhere")));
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
