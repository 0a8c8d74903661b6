//! What encryption adds to writing and to reading a stream, beside the bare library's cost for the same blocks.
//!
//! The engine runs on a simulated disk and clock, and so on this one thread, whose CPU time is what counts.

mod support;

use std::{hint::black_box, process::ExitCode, slice};

use forebay_engine::{
    Format, Item, NewPool, Pool, Selection, StreamOptions,
    simulation::{Disk, Model, Simulation},
};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use rustix::time::{ClockId, clock_gettime};
use support::{
    MB, cores, median, report,
    shared::{
        frames::{JUMBO, Vdif, noise},
        plant,
        secrets::KeyFile,
    },
    verdict,
};

/// The time that encryption may add, over the library's. Small appends and slow flushes have no target.
const TARGET: Option<f64> = Some(1.2);
const RUNS: usize = 31;
const BLOCK_BYTES: usize = 64 << 10;
const TINY: Vdif = Vdif { bytes: 200, ..JUMBO };

fn main() -> ExitCode {
    assert!(core_affinity::set_for_current(core_affinity::CoreId { id: cores()[1] }));
    support::run(&[
        ("frames", || chunks(JUMBO)),
        ("small", || chunks(TINY)),
        ("appends", || appends(8192, TARGET) & appends(256, None)),
        ("flushes", flushes),
    ])
}

fn cpu_seconds(work: impl FnOnce()) -> f64 {
    let now = || std::time::Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap();
    let started = now();
    work();
    (now() - started).as_secs_f64()
}

/// Seconds to encrypt, and to decrypt, `bytes` as messages of `message_bytes` that never leave the cache.
fn library(bytes: usize, message_bytes: usize) -> [f64; 2] {
    let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &[7; 32]).unwrap());
    let (nonce, count) = (|| Nonce::assume_unique_for_key([0; 12]), bytes / message_bytes);
    let mut message = noise(0, message_bytes);
    let encrypt = |message: &mut [u8]| {
        key.seal_in_place_separate_tag(nonce(), Aad::empty(), message).unwrap()
    };
    let encrypting = cpu_seconds(|| (0..count).for_each(|_| _ = black_box(encrypt(&mut message))));
    // With one nonce, each pass undoes the last. So two tags serve for ever, and every message is authentic.
    let tags = [encrypt(&mut message), encrypt(&mut message)];
    let decrypting = cpu_seconds(|| {
        for &tag in tags.iter().rev().cycle().take(count) {
            key.open_in_place_separate_tag(nonce(), Aad::empty(), tag, &mut message, 0..).unwrap();
        }
    });
    [encrypting, decrypting].map(|seconds| seconds * bytes as f64 / (count * message_bytes) as f64)
}

/// A stream with a pool to itself. In a shared one, either stream would pay for the other's checkpoints, and
/// push it out of the journal's memory.
struct Side {
    pool: Pool,
    disk: Disk,
    stream: StreamOptions,
    _key: Option<KeyFile>,
}

impl Side {
    /// One in the clear, and an encrypted one.
    fn both(format: Format) -> [Self; 2] {
        [None, Some(KeyFile::new(0))].map(|key| {
            let (simulation, mut new) = (Simulation::new(0), NewPool::new(Vec::new()));
            let disks = [simulation.add_disk(1 << 30, Model::instant())];
            new.chunk_bytes = Some(4 << 20);
            simulation.create(&disks, &new).unwrap();
            let mut stream = StreamOptions::new("s", format);
            stream.key_file = key.as_ref().map(KeyFile::path);
            let options = plant::options(slice::from_ref(&stream), 256 << 20);
            let (pool, [disk]) = (simulation.open(&disks, &options).unwrap(), disks);
            Self { pool, disk, stream, _key: key }
        })
    }

    fn read(&self, bytes: usize) {
        let (mut reader, mut read) = (self.pool.reader(&Selection::stream("s")).unwrap(), 0);
        while let Some(item) = reader.next_item().unwrap() {
            if let Item::Data(batch) = item {
                read += batch.slices().map(<[u8]>::len).sum::<usize>();
            }
        }
        assert_eq!(read, bytes);
    }
}

/// Times the library, and then `work` on each side in turn. Judges the median of the ratios, if there is a target.
fn compare(
    sides: &[Side; 2],
    what: &str,
    bytes: usize,
    target: Option<f64>,
    library: impl Fn() -> f64,
    work: impl Fn(&Side),
) -> bool {
    let run = |run: usize| {
        let mut seconds = [0.0, 0.0, library()];
        for at in [run % 2, 1 - run % 2] {
            seconds[at] = cpu_seconds(|| work(&sides[at]));
        }
        seconds
    };
    let runs: Vec<_> = (0..RUNS).map(run).collect();
    let [clear, encrypted, bare] =
        [0, 1, 2].map(|at| bytes as f64 / MB / median(runs.iter().map(|run| run[at])));
    let ratio = median(runs.iter().map(|[clear, encrypted, bare]| (encrypted - clear) / bare));
    let line = format!(
        "{what}: {clear:.0} MB/s in the clear, {encrypted:.0} encrypted, the library {bare:.0}; \
         the extra is {ratio:.3} of the library's time over {RUNS} runs"
    );
    match target {
        Some(target) => verdict(ratio <= target, &format!("{line}, target {target}")),
        None => {
            report(&line);
            true
        }
    }
}

/// Judges reading what one `write` has stored, and then writing. The library has messages of `message_bytes`.
fn judge(
    format: Format,
    what: &str,
    [bytes, message_bytes]: [usize; 2],
    target: Option<f64>,
    write: impl Fn(&Side),
) -> bool {
    let (sides, bare) = (Side::both(format), || library(bytes, message_bytes));
    sides.iter().for_each(&write);
    let is_met = compare(
        &sides,
        &format!("reading {what}"),
        bytes,
        target,
        || bare()[1],
        |side| side.read(bytes),
    );
    // The simulator's own copy of each write would only add noise.
    sides.iter().for_each(|side| side.disk.set_discarding(true));
    compare(&sides, &format!("writing {what}"), bytes, target, || bare()[0], write) && is_met
}

/// Frames in full chunks.
fn chunks(sender: Vdif) -> bool {
    let frames = sender.frames(0..(128 << 20) / sender.bytes as u64);
    let sizes = [frames.len(), BLOCK_BYTES.next_multiple_of(sender.bytes)];
    judge(Format::Vdif, &format!("{}-byte frames", sender.bytes), sizes, TARGET, |side| {
        let mut writer = side.pool.writer(&side.stream).unwrap();
        writer.append(&frames).and_then(|()| writer.finish()).unwrap();
    })
}

/// Synced appends, each of which is one message.
fn appends(element_bytes: usize, target: Option<f64>) -> bool {
    let (element, count) = (noise(0, element_bytes), 1024);
    let sizes = [count * element_bytes, element_bytes];
    judge(Format::Raw, &format!("{element_bytes}-byte appends"), sizes, target, |side| {
        let pending: Vec<_> =
            (0..count).map(|_| side.pool.submit("s", &element).unwrap()).collect();
        pending.into_iter().for_each(|pending| _ = pending.wait().unwrap());
    })
}

/// A slow source, whose short chunks the journal takes element by element.
fn flushes() -> bool {
    let frames = JUMBO.frames(0..1024);
    judge(Format::Vdif, "flushes of 32 frames", [frames.len(), JUMBO.bytes], None, |side| {
        let mut writer = side.pool.writer(&side.stream).unwrap();
        for flush in frames.chunks(32 * JUMBO.bytes) {
            writer.append(flush).and_then(|()| writer.sync()).unwrap();
        }
    })
}
