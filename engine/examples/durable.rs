//! Appends small records durably through the journal, and reads them back as a file.
//!
//! `cargo run -p forebay-engine --example durable` prints:
//!
//! ```text
//! durable at offset 0
//! durable at offset 10
//! durable at offset 22
//! dome open
//! wind 12 m/s
//! wind 31 m/s
//! ```

use std::{error::Error, io};

use forebay_engine::{NewPool, Pool, PoolOptions};

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let devices = vec![folder.path().join("disk0.img")];
    let mut new = NewPool::new(devices.clone());
    (new.file_bytes, new.chunk_bytes) = (Some(16 << 20), Some(256 << 10));
    Pool::create(&new)?;
    let options = PoolOptions::new(devices);
    let pool = Pool::open(&options)?;

    // A slow stream needs no writer. Once `append` returns, the record survives a power cut.
    println!("durable at offset {}", pool.append("log", b"dome open\n")?);

    // `submit` does not wait, so records that are submitted together can share one commit.
    let pending = [pool.submit("log", b"wind 12 m/s\n")?, pool.submit("log", b"wind 31 m/s\n")?];
    for append in pending {
        println!("durable at offset {}", append.wait()?);
    }
    pool.close()?;

    // After a restart, the stream reads like a file: `StreamFile` implements `Read` and `Seek`.
    let pool = Pool::open(&options)?;
    io::copy(&mut pool.file("log")?, &mut io::stdout())?;
    Ok(pool.close()?)
}
