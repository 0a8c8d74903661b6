//! Gives each element keys of the producer's own, and finds a few by a query.
//!
//! `cargo run -p forebay-engine --example query` prints:
//!
//! ```text
//! indexed: ["antenna"], scanned: ["snr"]
//! candidate 259: antenna 3, snr 59
//! candidate 579: antenna 3, snr 79
//! candidate 899: antenna 3, snr 99
//! ```

use std::error::Error;

use forebay_engine::{Format, Item, NewPool, Pool, PoolOptions, Selection, StreamOptions};

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let devices = vec![folder.path().join("disk0.img")];
    let mut new = NewPool::new(devices.clone());
    (new.file_bytes, new.chunk_bytes) = (Some(16 << 20), Some(256 << 10));
    Pool::create(&new)?;
    let pool = Pool::open(&PoolOptions::new(devices))?;

    // A raw stream declares its keys. Formats such as VDIF and pcap read theirs from the headers.
    let mut stream = StreamOptions::new("candidates", Format::Raw);
    stream.keys = vec!["antenna".into(), "snr".into()];
    stream.index = vec!["antenna".into()];
    let mut writer = pool.writer(&stream)?;
    for number in 0..1000 {
        let (antenna, snr) = (number % 64, number % 100);
        let text = format!("candidate {number}: antenna {antenna}, snr {snr}");
        writer.append_keyed(text.as_bytes(), &[("antenna", antenna), ("snr", snr)])?;
    }
    writer.finish()?;

    // Any key can be queried. An index only saves reading, and never changes the answer.
    let mut bright = Selection::stream("candidates");
    bright.query = Some("antenna = 3 and snr in {59, 79, 99}".into());
    let plan = pool.explain(&bright)?;
    println!("indexed: {:?}, scanned: {:?}", plan.indexed, plan.scanned);

    let mut reader = pool.reader(&bright)?;
    while let Some(item) = reader.next_item()? {
        match item {
            Item::Data(batch) => {
                for (_time, bytes) in batch.elements() {
                    println!("{}", str::from_utf8(bytes)?);
                }
            }
            Item::Gap(gap) => println!("{gap}"),
            _ => {}
        }
    }
    Ok(pool.close()?)
}
