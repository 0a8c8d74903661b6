//! Holds a burst while the ring wraps, and then exports it to a file.
//!
//! `cargo run -p forebay-engine --example hold` prints:
//!
//! ```text
//! the ring has wrapped: true
//! exported 800000 bytes, intact: true
//! ```

use std::{
    error::Error,
    fs::{self, File},
    io::Write,
    time::Duration,
};

use forebay_engine::{Format, Item, NewPool, Pool, PoolOptions, Selection, StreamOptions};

const LOUD: [u8; 8000] = [255; 8000];
const QUIET: [u8; 8000] = [1; 8000];

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let devices = vec![folder.path().join("disk0.img")];
    let mut new = NewPool::new(devices.clone());
    (new.file_bytes, new.chunk_bytes) = (Some(16 << 20), Some(256 << 10));
    Pool::create(&new)?;
    let pool = Pool::open(&PoolOptions::new(devices))?;

    // Each append to a raw stream is one element, timed by its arrival.
    let mut writer = pool.writer(&StreamOptions::new("spectra", Format::Raw))?;
    for _ in 0..100 {
        writer.append(&LOUD)?;
    }
    writer.sync()?;

    // A detector fires. The hold keeps the last minute for a day, or until it is released.
    let mut burst = Selection::stream("spectra");
    (burst.from, burst.to) = (Some("now-1min".parse()?), Some("now".parse()?));
    pool.hold("burst", &burst, Some(Duration::from_secs(24 * 3600)))?;

    // Capture goes on: 40 MB pass through a ring of 16 MiB, and overwrite all that is not held.
    for _ in 0..5000 {
        writer.append(&QUIET)?;
    }
    writer.finish()?;
    let stream = pool.stream("spectra")?.ok_or("there is no such stream")?;
    println!("the ring has wrapped: {}", stream.elements < stream.received);

    let path = folder.path().join("burst.raw");
    let (mut file, mut reader) = (File::create(&path)?, pool.reader(&Selection::hold("burst"))?);
    while let Some(item) = reader.next_item()? {
        match item {
            Item::Data(batch) => batch.slices().try_for_each(|bytes| file.write_all(bytes))?,
            Item::Gap(gap) => return Err(format!("the burst is not whole: {gap}").into()),
            _ => {}
        }
    }
    // Release a hold only once its copy is durable.
    file.sync_all()?;
    pool.release("burst")?;

    let exported = fs::read(&path)?;
    println!("exported {} bytes, intact: {}", exported.len(), exported == LOUD.repeat(100));
    Ok(pool.close()?)
}
