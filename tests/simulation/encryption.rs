//! Encrypted streams: what the disks show at every write, and what comes back with the key and without.

use std::{
    fs,
    io::{Read, Seek, SeekFrom},
    time::Duration,
};

use fastrand::Rng;
use forebay_engine::{
    ErrorKind, Format, Item, Pool, Result, Selection, StreamOptions,
    simulation::{Crash, Disk, Model, Simulation},
};

use crate::{
    rig::{Replay, Rig},
    support::{
        plant::stream,
        secrets::{KeyFile, has},
    },
};

const MARKER: &[u8] = b"for our eyes only";
/// Every element has both. The index keeps the first whole.
const CLASS: u64 = 0x2a5c_3e71_9b4d;
const TAG: u64 = 0x8d3f_61c7_a95e_24b1;

fn options(key: Option<&KeyFile>) -> StreamOptions {
    let mut options = StreamOptions::new("s", Format::Raw);
    (options.keys, options.index) = (vec!["class".into(), "tag".into()], vec!["class".into()]);
    options.key_file = key.map(KeyFile::path);
    options
}

fn open(rig: &Rig, key: Option<&KeyFile>) -> Pool {
    let pool = rig.open();
    for name in ["s", "log"] {
        pool.set_key(name, key.map(KeyFile::path).as_deref()).unwrap();
    }
    pool
}

fn element(ordinal: u64) -> Vec<u8> {
    [&ordinal.to_le_bytes(), &MARKER.repeat(1 + ordinal as usize * 37 % 150)[..]].concat()
}

fn matching(query: &str) -> Selection {
    let mut selection = Selection::stream("s");
    selection.query = Some(query.into());
    selection
}

/// The ordinals of the elements, each checked byte for byte, and how many gaps there were.
fn read(pool: &Pool, selection: &Selection) -> (Vec<u64>, usize) {
    let (mut reader, mut ordinals, mut gaps) = (pool.reader(selection).unwrap(), Vec::new(), 0);
    while let Some(item) = reader.next_item().unwrap() {
        match item {
            Item::Data(batch) => ordinals.extend(batch.elements().map(|(_, bytes)| {
                let ordinal = u64::from_le_bytes(*bytes.first_chunk().unwrap());
                assert!(bytes == element(ordinal), "element {ordinal} has wrong bytes");
                ordinal
            })),
            Item::Gap(_) => gaps += 1,
            _ => {}
        }
    }
    (ordinals, gaps)
}

/// Whether the disks show the payload, a supplied key, an indexed value and a hold's query.
fn shown(disks: &[Disk]) -> [bool; 4] {
    let image = disks.iter().map(Disk::image).collect::<Vec<_>>().concat();
    [MARKER, &TAG.to_le_bytes(), &[CLASS.to_le_bytes(); 2].concat(), TAG.to_string().as_bytes()]
        .map(|secret| has(&image, secret))
}

/// Takes every path to a disk. `acknowledged` counts the elements of "s" and of "log" that are durable.
fn work(rig: &Rig, pool: &Pool, key: Option<&KeyFile>, acknowledged: &mut [u64; 2]) -> Result<()> {
    let (mut writer, mut sent) = (pool.writer(&options(key))?, 0);
    for count in [3, 130, 1, 20, 20, 40, 20, 20, 20, 2] {
        for ordinal in sent..sent + count {
            writer.append_keyed(&element(ordinal), &[("class", CLASS), ("tag", TAG)])?;
        }
        sent += count;
        writer.sync()?;
        // With parity a pool outlives a failed flush, and so can acknowledge a moment after a crash.
        acknowledged[0] = if rig.simulation.crashes() == 0 { sent } else { return Ok(()) };
        pool.append("log", &element(acknowledged[1]))?;
        acknowledged[1] += u64::from(rig.simulation.crashes() == 0);
    }
    writer.finish()?;
    pool.hold("h", &matching(&format!("tag = {TAG}")), None).map(drop)
}

#[test]
fn the_disks_show_nothing_that_they_show_of_a_stream_in_the_clear() {
    for key in [None, Some(&KeyFile::new(1))] {
        let rig = Rig::with_parity(0, 3, 24, 1);
        let pool = open(&rig, key);
        work(&rig, &pool, key, &mut [0; 2]).unwrap();
        let journal = pool.status().unwrap().journal;
        assert!(journal.checkpoints > 0 && journal.used_bytes > 0, "{journal:?}");
        assert_eq!(read(&pool, &Selection::hold("h")), (Vec::from_iter(0..276), 0));
        // The readers' buffers have been in the clear, and now go to the disks.
        rig.disks[1].set_dead(true);
        assert!(pool.scrub(|_, _| true).unwrap().written > 0);
        pool.close().unwrap();
        assert_eq!(shown(&rig.disks), [key.is_none(); 4]);
    }
}

#[test]
fn a_power_cut_at_any_write_loses_nothing_acknowledged_and_shows_nothing() {
    let (key, new) = (KeyFile::new(1), Rig::with_parity(0, 3, 16, 1));
    for writes in (0..).step_by(3) {
        let _replay = Replay(format!("a power cut after {writes} writes"));
        let (rig, mut acknowledged) = (new.fork(writes), [0; 2]);
        let pool = open(&rig, Some(&key));
        rig.simulation.crash_after(writes, Crash::PowerCut);
        let _ = work(&rig, &pool, Some(&key), &mut acknowledged);
        if rig.simulation.crashes() == 0 {
            return assert!(writes > 100);
        }
        drop(pool);
        assert_eq!(shown(&rig.disks), [false; 4]);

        // Recovery needs no key, and never takes either stream for one in the clear.
        let pool = rig.open();
        assert!(pool.status().unwrap().streams.iter().all(|s| s.encrypted && !s.key_loaded));
        drop(pool);
        let pool = open(&rig, Some(&key));
        for (name, count) in ["s", "log"].into_iter().zip(acknowledged).filter(|each| each.1 > 0) {
            pool.append(name, &element(1000)).unwrap();
            let (ordinals, _) = read(&pool, &Selection::stream(name));
            assert!(ordinals.starts_with(&Vec::from_iter(0..count)), "{name}: {ordinals:?}");
            assert_eq!(ordinals.last(), Some(&1000));
        }
    }
}

#[test]
fn the_state_has_its_flag_before_an_encrypted_append_is_acknowledged() {
    for key in [None, Some(&KeyFile::new(1))] {
        let rig = Rig::new(0, 1, 16);
        let pool = open(&rig, key);
        pool.append("other", b"so that this run's state has been written").unwrap();
        pool.append("log", MARKER).unwrap();
        rig.simulation.crash_after(0, Crash::PowerCut);
        let image = rig.disks[0].image();
        let is_flagged = |page: &[u8]| {
            (page.starts_with(b"FOREBAYs") || page.starts_with(b"FOREBAYa")) && page[20] == 1
        };
        let (first, second) = image.split_at(image.len() / 8192 * 4096);
        let flags = [first, second].map(|half| half.chunks(4096).any(is_flagged));
        assert_eq!(flags, [key.is_some(); 2]);
    }
}

#[test]
fn what_is_still_in_memory_reads_back_at_every_fill_of_a_chunk() {
    let (key, simulation) = (KeyFile::new(1), Simulation::new(0));
    let disks = vec![simulation.add_disk(64 << 20, Model::flat(100_000_000))];
    let mut new = forebay_engine::NewPool::new(Vec::new());
    new.chunk_bytes = Some(2 << 20);
    simulation.create(&disks, &new).unwrap();
    let pool = simulation.open(&disks, &crate::support::plant::options(&[], 16 << 20)).unwrap();
    let mut options = options(Some(&key));
    options.flush_after = Some(Duration::from_secs(600));
    let (mut writer, mut rng, mut sent) = (pool.writer(&options).unwrap(), Rng::with_seed(0), 0);
    while sent < 2500 {
        for _ in 0..rng.u64(1..120) {
            writer.append_keyed(&element(sent), &[("tag", sent % 2)]).unwrap();
            sent += 1;
        }
        assert_eq!(read(&pool, &matching("tag = 0")), (Vec::from_iter((0..sent).step_by(2)), 0));
    }
    let (all, mut file) =
        ((0..sent).flat_map(element).collect::<Vec<_>>(), pool.file("s").unwrap());
    for at in [2_500_000, 0, 1_234_567] {
        let mut bytes = vec![0; 100_000];
        file.seek(SeekFrom::Start(at as u64)).and_then(|_| file.read_exact(&mut bytes)).unwrap();
        assert!(bytes == all[at..][..100_000]);
    }
}

#[test]
fn the_largest_element_and_the_smallest_fit_an_encrypted_chunk() {
    let (key, rig) = (KeyFile::new(1), Rig::new(0, 1, 64));
    let pool = rig.open();
    let mut writer = pool.writer(&options(Some(&key))).unwrap();
    let largest = (0..1 << 16).rev().find(|&bytes| writer.append(&vec![7; bytes]).is_ok()).unwrap();
    (0..70_000).try_for_each(|at| writer.append(&vec![7; at % 2])).unwrap();
    writer.finish().unwrap();
    pool.append("s", &vec![7; pool.append_bytes_max()]).unwrap();
    let mut bytes = Vec::new();
    pool.file("s").unwrap().read_to_end(&mut bytes).unwrap();
    assert!(largest > 60_000 && bytes == vec![7; largest + 35_000 + pool.append_bytes_max()]);
}

#[test]
fn without_the_key_holds_keep_their_data_while_the_ring_wraps() {
    let (key, rig) = (KeyFile::new(1), Rig::with_parity(0, 3, 40, 1));
    let pool = open(&rig, Some(&key));
    let record = |class: fn(u64) -> u64, ordinals: std::ops::Range<u64>| {
        let mut writer = pool.writer(&options(Some(&key))).unwrap();
        ordinals.for_each(|at| writer.append_keyed(&element(at), &[("class", class(at))]).unwrap());
        writer.finish().unwrap();
    };
    record(|_| 0, 0..100);
    pool.hold("rare", &matching("class = 1"), None).unwrap();
    record(|at| u64::from(at == 300), 100..500);
    pool.append("log", &element(7)).unwrap();
    drop(pool);

    let pool = rig.open();
    let rare = |pool: &Pool| pool.status().unwrap().holds.remove(0);
    let candidates = rare(&pool).bytes;
    pool.hold("log", &Selection::stream("log"), None).unwrap();
    assert_eq!(
        pool.hold("new", &matching("class = 2"), None).unwrap_err().kind(),
        ErrorKind::Refused
    );
    let mut flood = pool.writer(&StreamOptions::new("flood", Format::Raw)).unwrap();
    for _ in 0..300 {
        flood.append(&[0; 50_000]).and_then(|()| pool.tidy()).unwrap();
    }
    flood.finish().unwrap();
    assert_eq!((rare(&pool).bytes, rare(&pool).query.unwrap()), (candidates, "(encrypted)".into()));
    assert!(stream(&pool, "s").elements < 500);
    drop(pool);

    let pool = open(&rig, Some(&key));
    pool.tidy().unwrap();
    assert!(rare(&pool).bytes < candidates / 4 && rare(&pool).query.unwrap() == "class = 1");
    assert_eq!(read(&pool, &Selection::hold("rare")).0, [300]);
    assert_eq!(read(&pool, &Selection::hold("log")), (vec![7], 0));
}

#[test]
fn a_source_that_is_refused_leaves_the_stream_and_its_key_as_they_were() {
    let (key, other, rig) = (KeyFile::new(1), KeyFile::new(2), Rig::new(0, 1, 16));
    let pool = open(&rig, Some(&key));
    let refusal = |key| pool.writer(&options(key)).err().unwrap().to_string();
    assert!(refusal(None).contains("s is to be encrypted"));
    pool.append("s", &element(0)).unwrap();
    assert!(refusal(None).contains("s is encrypted"));
    assert!(refusal(Some(&other)).contains("is not the key"));
    assert!(pool.set_key("s", Some(&other.path())).is_err());
    fs::remove_file(key.path()).unwrap();
    pool.writer(&options(Some(&key))).unwrap().append(&element(1)).unwrap();
    assert_eq!(read(&pool, &Selection::stream("s")), (vec![0, 1], 0));

    pool.set_key("s", None).unwrap();
    assert_eq!(pool.append("s", b"x").unwrap_err().kind(), ErrorKind::Refused);
    pool.remove_stream("s").and_then(|()| pool.append("s", &element(2))).unwrap();
    assert!(refusal(Some(&other)).contains("stored unencrypted"));
    assert_eq!(read(&pool, &Selection::stream("s")), (vec![2], 0));
}

#[test]
fn the_longest_name_that_takes_a_key_survives_a_checkpoint_of_the_journal() {
    let (key, rig, name) = (KeyFile::new(1), Rig::new(0, 1, 16), "n".repeat(183));
    let pool = rig.open();
    let refusal = pool.set_key(&format!("{name}n"), Some(&key.path())).unwrap_err();
    assert!(refusal.to_string().contains("too long"), "{refusal}");
    pool.set_key(&name, Some(&key.path())).unwrap();
    (0..150).for_each(|ordinal| _ = pool.append(&name, &element(ordinal)).unwrap());
    assert!(pool.status().unwrap().journal.checkpoints > 0);
    drop(pool);
    let pool = rig.open();
    pool.set_key(&name, Some(&key.path())).unwrap();
    assert_eq!(read(&pool, &Selection::stream(&name)), (Vec::from_iter(0..150), 0));
}
