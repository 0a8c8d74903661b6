//! Records five seconds of VDIF, and reads back a window by the frames' own times.
//!
//! `cargo run -p forebay-engine --example window` prints:
//!
//! ```text
//! recorded 50 frames
//! 2025-01-01T00:00:02Z: 1032 bytes
//! 2025-01-01T00:00:02.1Z: 1032 bytes
//! 2025-01-01T00:00:02.2Z: 1032 bytes
//! ```

use std::error::Error;

use forebay_engine::{Format, Item, NewPool, Pool, PoolOptions, Selection, StreamOptions};

const FRAMES_PER_SECOND: u32 = 10;

/// A VDIF frame of 1,032 bytes. Its header counts from epoch 50, which is the start of 2025.
fn frame(ordinal: u32) -> Vec<u8> {
    let (second, number) = (ordinal / FRAMES_PER_SECOND, ordinal % FRAMES_PER_SECOND);
    let mut frame = [second, 50 << 24 | number, 1032 / 8, 1 << 26].map(u32::to_le_bytes).concat();
    frame.resize(1032, 0);
    frame
}

fn main() -> Result<(), Box<dyn Error>> {
    // A pool is formatted once. Its devices are files here, and raw disks in production.
    let folder = tempfile::tempdir()?;
    let devices = vec![folder.path().join("disk0.img")];
    let mut new = NewPool::new(devices.clone());
    (new.file_bytes, new.chunk_bytes) = (Some(16 << 20), Some(256 << 10));
    Pool::create(&new)?;
    let pool = Pool::open(&PoolOptions::new(devices))?;

    // The format tells the engine where each frame ends and when it was taken.
    let mut beam = StreamOptions::new("beam", Format::Vdif);
    beam.frame_rate = Some(FRAMES_PER_SECOND);
    let mut writer = pool.writer(&beam)?;
    for ordinal in 0..50 {
        writer.append(&frame(ordinal))?;
    }
    // `finish` returns once everything is durable.
    println!("recorded {} frames", writer.finish()?.elements);

    // A window includes `from` and excludes `to`.
    let mut window = Selection::stream("beam");
    window.from = Some("2025-01-01T00:00:02Z".parse()?);
    window.to = Some("2025-01-01T00:00:02.3Z".parse()?);
    let mut reader = pool.reader(&window)?;
    while let Some(item) = reader.next_item()? {
        match item {
            // A batch borrows the pool's buffer until the next call, so nothing is copied.
            Item::Data(batch) => {
                for (time, bytes) in batch.elements() {
                    println!("{}: {} bytes", time.ok_or("a frame has no time")?, bytes.len());
                }
            }
            // Whatever the window lacks is named, with the reason.
            Item::Gap(gap) => println!("{gap}"),
            _ => {}
        }
    }
    Ok(pool.close()?)
}
