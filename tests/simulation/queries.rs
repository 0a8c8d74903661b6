//! Queries and their index, against a plain scan.

use std::{ops::Range, path::PathBuf, time::Duration};

use fastrand::Rng;
use forebay_engine::{
    ErrorKind, Format, Gap, GapKind, Item, Packet, Pool, Reader, Selection, StreamOptions, Writer,
    simulation::{Crash, Fault},
};

use crate::{
    oracle,
    rig::{CHUNK_BYTES, Replay, Rig},
    support::{
        packets::{self, MIXED, Sent, file_header},
        plant::stream,
        secrets::{KeyFile, has},
    },
};

/// About, for `MIXED`.
const PER_CHUNK: u64 = 190;

fn indexed(keys: &[&str]) -> StreamOptions {
    let mut stream = StreamOptions::new("s", Format::Pcap);
    stream.index = keys.iter().map(|key| key.to_string()).collect();
    stream
}

fn begin(pool: &Pool, keys: &[&str]) -> Writer {
    let mut writer = pool.writer(&indexed(keys)).unwrap();
    writer.append(&file_header()).unwrap();
    writer
}

fn record(pool: &Pool, keys: &[&str], ordinals: Range<u64>) {
    let mut writer = begin(pool, keys);
    writer.append(&MIXED.records(ordinals)).unwrap();
    writer.finish().unwrap();
}

fn matching(query: &str) -> Selection {
    let mut selection = Selection::stream("s");
    selection.query = Some(query.into());
    selection
}

fn during(ordinals: Range<u64>, mut selection: Selection) -> Selection {
    selection.from = Some(packets::time(ordinals.start).into());
    selection.to = Some(packets::time(ordinals.end).into());
    selection
}

/// The ordinals of the packets, each checked byte for byte, and the gaps.
fn drain(mut reader: Reader) -> (Vec<u64>, Vec<Gap>) {
    let (mut ordinals, mut gaps, mut sent) = (Vec::new(), Vec::new(), Vec::new());
    while let Some(item) = reader.next_item().unwrap() {
        match item {
            Item::Data(batch) => ordinals.extend(batch.elements().map(|(time, element)| {
                let ordinal = packets::ordinal(time.unwrap());
                sent.clear();
                MIXED.write_packet(ordinal, &mut sent);
                assert_eq!(Packet::from_element(element).unwrap().bytes, sent);
                ordinal
            })),
            Item::Gap(gap) => gaps.push(gap),
            _ => {}
        }
    }
    (ordinals, gaps)
}

fn read(pool: &Pool, selection: &Selection) -> Vec<u64> {
    let (ordinals, gaps) = drain(pool.reader(selection).unwrap());
    assert_eq!(gaps, []);
    ordinals
}

fn scan(ordinals: impl IntoIterator<Item = u64>, holds: impl Fn(&Sent) -> bool) -> Vec<u64> {
    ordinals.into_iter().filter(|&ordinal| holds(&MIXED.sent(ordinal))).collect()
}

/// A query for one packet's two ends.
fn pair(ordinal: u64) -> (String, impl Fn(&Sent) -> bool) {
    let Sent { src, dst, .. } = MIXED.sent(ordinal);
    (format!("src {src} and dst {dst}"), move |p: &Sent| (p.src, p.dst) == (src, dst))
}

/// The share of the window that a query would read.
fn share_read(pool: &Pool, selection: &Selection) -> f64 {
    let plan = pool.explain(selection).unwrap();
    plan.bytes_to_read as f64 / plan.stored_bytes as f64
}

/// Returns how many of the queries the index spared most of the reading.
fn agrees_with_a_scan(pool: &Pool, rng: &mut Rng, queries: usize) -> usize {
    let (all, _) = drain(pool.reader(&Selection::stream("s")).unwrap());
    let mut like = |rng: &mut Rng| MIXED.sent(all[rng.usize(..all.len())]);
    let check = |_: &usize| {
        let (text, holds) = oracle::query(&mut like, rng, 2);
        let start = all[rng.usize(..all.len())];
        let window = if rng.bool() { 0..1 << 40 } else { start..start + rng.u64(1..9000) };
        let selection = during(window.clone(), matching(&text));
        let (mut found, gaps) = drain(pool.reader(&selection).unwrap());
        // Capture goes on, and so does expiry. It takes whole stripes, so what goes is not always the oldest.
        let mut expected = scan(all.iter().copied().filter(|at| window.contains(at)), holds);
        if found != expected {
            let (left, _) = drain(pool.reader(&Selection::stream("s")).unwrap());
            for ordinals in [&mut found, &mut expected] {
                ordinals.retain(|ordinal| left.binary_search(ordinal).is_ok());
            }
        }
        let ends = |all: &[u64]| (all.len(), all.first().copied(), all.last().copied());
        assert!(
            found == expected,
            "{text} in {window:?}: {:?} for {:?}, {gaps:?}",
            ends(&found),
            ends(&expected)
        );
        share_read(pool, &selection) < 0.5
    };
    (0..queries).filter(check).count()
}

#[test]
fn random_queries_agree_with_a_scan_across_wraps_crashes_and_a_lost_disk() {
    let mut narrowed = 0;
    for seed in 0..12 {
        let (_replay, rng) = (Replay(format!("seed {seed}")), &mut Rng::with_seed(seed));
        let (rig, mut next) = (Rig::with_parity(seed, 4, 30, 1), 0);
        for round in 0..6 {
            let pool = if round == 5 { rig.open_without(&[rng.usize(..4)]) } else { rig.open() };
            let keys = [&["host", "port"][..], &["src", "dscp", "len"], &[]][rng.usize(..5) % 3];
            let mut writer = begin(&pool, keys);
            let mut more = |rng: &mut Rng| {
                next += rng.u64(2000..7000);
                MIXED.records(next * 2..next * 2 + 4000)
            };
            writer.append(&more(rng)).unwrap();
            narrowed += agrees_with_a_scan(&pool, rng, 8);
            if rng.bool() {
                rig.simulation.crash_after(rng.u64(..30), Crash::PowerCut);
            }
            let _ = writer.append(&more(rng)).and_then(|()| writer.finish());
            rig.simulation.crash_after(0, Crash::PowerCut);
        }
    }
    assert!(narrowed > 60, "{narrowed}");
}

#[test]
fn an_index_that_outlives_its_data_says_nothing_of_what_takes_that_place() {
    for writes in 0..24 {
        let (_replay, rig) = (Replay(format!("{writes} writes")), Rig::new(writes, 3, 30));
        let pool = rig.open();
        let mut writer = begin(&pool, &["host"]);
        rig.simulation.stall(&rig.disks[1], Duration::from_millis(400));
        rig.simulation.crash_after(writes / 3, Crash::PowerCut);
        let _ = writer.append(&MIXED.records(0..3 * PER_CHUNK)).and_then(|()| writer.finish());
        rig.simulation.crash_after(0, Crash::PowerCut);
        drop(pool);
        let pool = rig.open();
        record(&pool, &[], 5000..5000 + 3 * PER_CHUNK);
        for ordinal in (5000..5000 + 3 * PER_CHUNK).step_by(50) {
            assert!(drain(pool.reader(&matching(&pair(ordinal).0)).unwrap()).0.contains(&ordinal));
        }
    }
}

#[test]
fn a_damaged_index_costs_time_and_never_an_answer() {
    let mut slower = 0;
    for writes in 0..40 {
        let (_replay, rig) = (Replay(format!("write {writes}")), Rig::new(writes, 1, 60));
        let pool = rig.open();
        let mut writer = begin(&pool, &["host", "port"]);
        rig.disks[0]
            .plan_fault(writes, [Fault::Corrupt, Fault::Tear, Fault::Drop][writes as usize % 3]);
        writer.append(&MIXED.records(0..6000)).and_then(|()| writer.finish()).unwrap();
        agrees_with_a_scan(&pool, &mut Rng::with_seed(writes), 4);
        slower += usize::from(share_read(&pool, &matching("port 0 or host 1.1.1.1")) > 0.1);
    }
    assert!((1..10).contains(&slower), "{slower}");
}

#[test]
fn two_addresses_take_two_partitions_a_period_and_almost_no_data() {
    let rig = Rig::new(0, 2, 100);
    let pool = rig.open();
    record(&pool, &["src", "dst", "dscp"], 0..30_000);
    for ordinal in (0..30_000).step_by(1000) {
        let (query, holds) = pair(ordinal);
        let plan = pool.explain(&matching(&query)).unwrap();
        assert!(
            plan.periods > 10 && plan.partitions_max == 2 && plan.scanned.is_empty(),
            "{plan:?}"
        );
        assert!(plan.bytes_to_read < 8 * CHUNK_BYTES, "{plan:?}");
        assert_eq!(read(&pool, &matching(&query)), scan(0..30_000, holds));
    }
    let plan = pool.explain(&matching("src 10.100.0.1 or port 7")).unwrap();
    assert_eq!((plan.partitions, plan.bytes_to_read), (0, plan.stored_bytes));
}

#[test]
fn a_search_that_expiry_overtakes_names_what_it_missed() {
    let rig = Rig::new(0, 1, 40);
    let pool = rig.open();
    let mut writer = begin(&pool, &[]);
    writer.append(&MIXED.records(0..6000)).unwrap();
    let reader = pool.reader(&matching("icmp")).unwrap();
    writer.append(&MIXED.records(6000..11_000)).and_then(|()| writer.sync()).unwrap();
    let ((found, gaps), all) =
        (drain(reader), scan(0..6000, |p| p.protocol == 1 && p.src.is_ipv4()));
    let [Gap { kind: GapKind::Expired, first: Some(first), last: Some(last), .. }] = gaps[..]
    else {
        panic!("{gaps:?}")
    };
    assert_eq!(first, packets::time(0));
    assert!(
        !found.is_empty() && found.iter().eq(all.iter().filter(|&&at| packets::time(at) > last))
    );
}

#[test]
fn a_hold_by_query_keeps_its_matches_past_and_future_and_little_else() {
    for (seed, keys) in [&["host"][..], &[]].into_iter().enumerate() {
        let rig = Rig::with_parity(seed as u64, 3, 90, 1);
        let mut pool = rig.open();
        let wanted = [25_000, 33_333, 47_000, 70_000];
        let query = wanted.map(|ordinal| format!("({})", pair(ordinal).0)).join(" or ");
        record(&pool, keys, 0..40_000);
        let held = pool.hold("h", &matching(&query), None).unwrap();
        assert!(held.bytes <= 3 * CHUNK_BYTES && held.gaps.is_empty() && !held.cut, "{held:?}");
        for start in (40_000..130_000).step_by(9000) {
            record(&pool, keys, start..start + 9000);
            pool.tidy().unwrap();
            if start % 2000 == 0 {
                rig.simulation.crash_after(0, Crash::PowerCut);
                drop(pool);
                pool = rig.open();
            }
        }
        let expected = scan(20_000..130_000, |p| wanted.iter().any(|&ordinal| pair(ordinal).1(p)));
        assert_eq!(read(&pool, &Selection::hold("h")), expected);
        let status = pool.status().unwrap();
        assert!(
            status.holds[0].bytes <= expected.len() as u64 * CHUNK_BYTES
                && status.holds[0].gaps.is_empty()
        );
        pool.release("h").unwrap();
        assert_eq!(pool.status().unwrap().held_bytes, 0);
    }
}

#[test]
fn what_a_hold_by_query_let_go_is_no_gap_once_later_data_has_expired_too() {
    let rig = Rig::new(0, 1, 40);
    let pool = rig.open();
    let (query, holds) = pair(100);
    record(&pool, &[], 0..2000);
    pool.hold("h", &during(0..2000, matching(&query)), None).unwrap();
    record(&pool, &[], 2000..20_000);
    assert_eq!(pool.holds("h").unwrap()[0].gaps, []);
    let reader = pool.reader(&Selection::hold("h")).unwrap();
    record(&pool, &[], 20_000..22_000);
    assert_eq!(drain(reader), (scan(0..2000, holds), vec![]));
}

#[test]
fn a_hold_by_query_protects_its_candidates_while_capture_outruns_its_search() {
    let rig = Rig::new(0, 1, 200);
    let pool = rig.open();
    record(&pool, &[], 0..6000);
    // The flood leaves the search so little of the disk that the ring wraps first.
    let mut flood = StreamOptions::new("flood", Format::Raw);
    flood.flush_after = Some(Duration::from_secs(9));
    let load = forebay_engine::simulation::Load {
        rate: 99_000_000,
        element_bytes: 8000,
        has_payload: false,
    };
    rig.simulation.feed(&pool, &flood, load).unwrap();
    let (query, holds) = pair(5900);
    let held = pool.hold("h", &matching(&query), None).unwrap();
    assert!(stream(&pool, "flood").received * 8000 > 300 * CHUNK_BYTES, "the ring has wrapped");
    assert!(held.gaps.is_empty() && held.bytes <= CHUNK_BYTES, "{held:?}");
    assert_eq!(read(&pool, &Selection::hold("h")), scan(0..6000, holds));
}

#[test]
fn a_hold_whose_matches_do_not_fit_is_refused_and_keeps_nothing() {
    let rig = Rig::new(0, 1, 40);
    let pool = rig.open();
    record(&pool, &[], 0..20_000);
    let error = pool.hold("h", &matching("tcp"), None).unwrap_err();
    assert!(
        error.kind() == ErrorKind::Refused && error.to_string().contains("may keep only"),
        "{error}"
    );
    assert_eq!(pool.hold("h", &matching("tcp or"), None).unwrap_err().kind(), ErrorKind::Invalid);
    let status = pool.status().unwrap();
    assert!(status.holds.is_empty() && status.held_bytes == 0);
}

#[test]
fn held_data_keeps_its_index_which_is_then_consolidated() {
    consolidate(None);
}

#[test]
fn an_encrypted_index_is_used_and_consolidated_only_with_its_key() {
    consolidate(Some(KeyFile::new(1).path()));
}

fn consolidate(key_file: Option<PathBuf>) {
    let rig = Rig::with_parity(0, 3, 120, 1);
    let (mut pool, mut options) = (rig.open(), indexed(&["host", "port"]));
    options.key_file = key_file;
    let load_key = |pool: &Pool| pool.set_key("s", options.key_file.as_deref()).unwrap();
    let record = |pool: &Pool, ordinals| {
        let mut writer = pool.writer(&options).unwrap();
        writer.append(&MIXED.file(ordinals)).and_then(|()| writer.finish()).unwrap();
    };
    let starts = (0..6).map(|hold| hold * 9000);
    for start in starts.clone() {
        record(&pool, start..start + 9000);
        pool.hold(&format!("{start}"), &during(start..start + 600, Selection::stream("s")), None)
            .unwrap();
    }
    record(&pool, 100_000..180_000);
    let is_indexed = |pool: &Pool, start: u64| {
        let (query, holds) = pair(start + 300);
        let selection = during(start..start + 600, matching(&query));
        assert_eq!(read(pool, &selection), scan(start..start + 600, holds));
        share_read(pool, &selection) < 0.4
    };
    assert!(starts.clone().all(|start| is_indexed(&pool, start)));
    let before = pool.status().unwrap().held_bytes;
    if options.key_file.is_some() {
        pool.set_key("s", None).and_then(|()| pool.tidy()).unwrap();
        assert_eq!(pool.status().unwrap().held_bytes, before);
        load_key(&pool);
    }
    pool.tidy().unwrap();
    let freed = (before - pool.status().unwrap().held_bytes) / CHUNK_BYTES;
    assert!(freed >= 8, "{freed} slots");

    record(&pool, 200_000..280_000);
    pool.rebuild(|_, _| true).and_then(|_| pool.close()).unwrap();
    pool = rig.open_without(&[1]);
    load_key(&pool);
    let is_shown = rig.disks.iter().any(|disk| has(&disk.image(), b"FOREBAYi"));
    assert_eq!(is_shown, options.key_file.is_none());
    assert!(starts.clone().all(|start| is_indexed(&pool, start)));
    starts.for_each(|start| pool.release(&format!("{start}")).unwrap());
    assert_eq!(pool.status().unwrap().held_bytes, 0);
    pool.remove_stream("s").unwrap();
    assert!(pool.status().unwrap().devices.iter().all(|device| device.used_bytes == 0));
}

#[test]
fn a_queried_key_is_indexed_from_then_on_as_far_as_the_budget_goes() {
    for (budget, is_indexed) in [(0.05, true), (0.0001, false), (0.0, false)] {
        let rig = Rig::new(0, 1, 600);
        let (pool, mut options) = (rig.open(), indexed(&["dscp"]));
        options.index_budget = Some(budget);
        let mut writer = pool.writer(&options).unwrap();
        writer.append(&MIXED.file(0..5000)).unwrap();
        let query = matching(&format!("dst {}", MIXED.sent(0).dst));
        assert_eq!(share_read(&pool, &query), 1.0);
        read(&pool, &query);
        writer.append(&MIXED.records(5000..90_000)).and_then(|()| writer.finish()).unwrap();
        assert_eq!(share_read(&pool, &during(0..4000, query.clone())), 1.0);
        let share = share_read(&pool, &during(60_000..90_000, query));
        assert!(if is_indexed { share < 0.2 } else { share > 0.8 }, "{share} with {budget}");
        assert_eq!(stream(&pool, "s").predicted, ["dst"]);
    }
}

/// Each of `count` elements fills about a tenth of a chunk, and has a key of its own.
fn append_classes(writer: &mut Writer, count: u64, class: impl Fn(u64) -> u64) {
    let append =
        |at: u64| writer.append_keyed(&[at as u8; 6000], &[("class", class(at)), ("id", !at)]);
    (0..count).try_for_each(append).unwrap();
}

fn with_classes() -> StreamOptions {
    let mut options = StreamOptions::new("s", Format::Raw);
    (options.keys, options.index) = (vec!["class".into(), "id".into()], vec!["class".into()]);
    options
}

fn count(pool: &Pool, query: &str) -> usize {
    let (mut reader, mut count) = (pool.reader(&matching(query)).unwrap(), 0);
    while let Some(item) = reader.next_item().unwrap() {
        count += if let Item::Data(batch) = item { batch.elements().len() } else { 0 };
    }
    count
}

#[test]
fn keys_from_the_producer_are_stored_and_found_with_or_without_an_index() {
    let rig = Rig::new(0, 1, 100);
    let pool = rig.open();
    let mut writer = pool.writer(&with_classes()).unwrap();
    append_classes(&mut writer, 500, |at| at / 50);
    writer.append(b"no keys").unwrap();
    assert!(writer.append_keyed(b"", &[("colour", 1)]).unwrap_err().to_string().contains("colour"));
    assert_eq!(count(&pool, "class = 9"), 50, "memory included");
    writer.finish().and_then(|_| pool.close()).unwrap();
    let pool = rig.open();
    let counts =
        ["class in 2..3", "class != 0", "not class = 0", "id >= 0xfffffffffffffffd", "len < 9"];
    assert_eq!(counts.map(|query| count(&pool, query)), [100, 450, 451, 3, 1]);
    assert!(share_read(&pool, &matching("class = 4")) < 0.15);
}

#[test]
fn a_range_that_is_asked_for_again_gets_its_own_partition_and_is_spread_over_the_disks() {
    let run = |asked: usize| {
        let rig = Rig::new(0, 4, 150);
        let pool = rig.open();
        let mut writer = pool.writer(&with_classes()).unwrap();
        (0..asked).for_each(|_| _ = count(&pool, "class = 5000"));
        // Every fourth chunk has the class, and so would always land on one disk.
        append_classes(&mut writer, 4000, |at| {
            if at / 10 % 4 == 3 { 5000 } else { at * 7919 % 4999 * 2 + 1 }
        });
        writer.finish().unwrap();
        let index_bytes = pool.explain(&matching("class = 5000")).unwrap();
        let others = pool.explain(&matching("class in {4999, 5000, 5001}")).unwrap();
        assert_eq!(count(&pool, "class = 5000"), 1000);
        let read: Vec<_> =
            pool.status().unwrap().devices.iter().map(|device| device.read_bytes).collect();
        (
            others.partitions / index_bytes.partitions,
            *read.iter().max().unwrap() as f64 / read.iter().sum::<u64>() as f64,
        )
    };
    let ((cold_partitions, cold_share), (hot_partitions, hot_share)) = (run(1), run(2));
    assert_eq!((cold_partitions, hot_partitions), (1, 3));
    assert!(
        cold_share > 0.9 && hot_share < 0.35,
        "the busiest disk has {cold_share} and {hot_share}"
    );
}
