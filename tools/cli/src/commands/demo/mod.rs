//! `forebay demo`: the main job from end to end, on a small pool that it makes and removes.
//!
//! The demo has no config and no server, so it uses the engine as any program that embeds it would.

mod sky;

use std::{
    fs,
    net::UdpSocket,
    ops::Range,
    thread,
    time::{Duration, Instant},
};

use bytesize::ByteSize;
use forebay_client::Caller as _;
use forebay_engine::{Format, Item, NewPool, Pool, PoolOptions, Selection, StreamOptions};
use forebay_service::{Doing, Exit, Failure, Result};

use crate::output::{Terminal, count, print};

const STREAM: &str = "beam0";
const DEVICES: usize = 4;
const DEVICE_BYTES: u64 = 24 << 20;
/// How many times the ring wraps before a disk is lost, and again afterwards.
const WRAPS: u64 = 3;
/// How much is held on each side of the trigger.
const MARGIN_FRAMES: u64 = 480;
/// The most frames in flight. This many fit in the socket buffer that an unprivileged user gets.
const WINDOW_FRAMES: u64 = 16;
const TIMEOUT: Duration = Duration::from_secs(10);

macro_rules! tell {
    ($($line:tt)+) => { print(&(format!($($line)+) + "\n"))? };
}

pub fn run() -> Result<Exit> {
    let terminal = Terminal::interruptible()?;
    let folder =
        tempfile::Builder::new().prefix("forebay-demo-").tempdir().doing("cannot make a folder")?;
    let mut new =
        NewPool::new((0..DEVICES).map(|n| folder.path().join(format!("disk{n}.img"))).collect());
    (new.file_bytes, new.chunk_bytes, new.parity) = (Some(DEVICE_BYTES), Some(1 << 20), 1);
    Pool::create(&new)?;
    let mut options = PoolOptions::new(new.devices.clone());
    options.memory_bytes = Some(64 << 20);
    let pool = Pool::open(&options)?;
    let ring_bytes = pool.status()?.capacity_bytes;
    tell!(
        "1. Made a ring of {} with parity, on {DEVICES} files in {}.",
        ByteSize(ring_bytes),
        folder.path().display()
    );

    let mut telescope = Telescope::aim(&pool, &terminal)?;
    let trigger = telescope.observe(u64::MAX, |frame| sky::power(frame) > 0.5)?;
    let held = trigger - MARGIN_FRAMES..trigger + MARGIN_FRAMES;
    let mut selection = Selection::stream(STREAM);
    (selection.from, selection.to) =
        (Some(sky::time(held.start).into()), Some(sky::time(held.end).into()));
    pool.hold("burst", &selection, None)?;
    tell!(
        "3. A burst at {}! Holding 30 ms before it, and the 30 ms still to come.",
        sky::time(trigger)
    );

    telescope.observe(WRAPS * ring_bytes / sky::FRAME_BYTES as u64, |_| false)?;
    let disk = &new.devices[1];
    fs::File::create(disk).and_then(|_| fs::remove_file(disk)).doing("cannot destroy a disk")?;
    tell!(
        "4. The ring has wrapped {WRAPS} times. Now disk 1 is wiped and deleted, in mid-capture."
    );
    let rebuilt = thread::scope(|scope| {
        let rebuilding = scope.spawn(|| pool.rebuild(|_, _| true));
        telescope.observe(WRAPS * ring_bytes / sky::FRAME_BYTES as u64, |_| false)?;
        Ok::<_, Failure>(rebuilding.join().expect("a panic ends the process")?.written)
    })?;
    tell!(
        "5. Rebuilt {} of the hold on the other disks, while the ring wrapped {WRAPS} times more.",
        count(rebuilt, "chunk")
    );
    let stream = pool.status()?.streams.remove(0);
    let (sent, stored) = (count(stream.received, "frame"), count(stream.elements, "frame"));
    tell!("   In all: {sent} taken, {} dropped, {stored} still stored.", stream.dropped);

    let powers = export_and_check(&pool, held)?;
    tell!(
        "6. Exported the hold: {}, byte for byte what was sent.\n\n   {}\n",
        count(powers.len() as u64, "frame"),
        plot(&powers)
    );
    pool.close()?;
    folder.close().doing("cannot remove the pool")?;
    tell!("7. Removed the pool. To make your own: forebay init DIR");
    Ok(Exit::Done)
}

struct Telescope<'a> {
    pool: &'a Pool,
    terminal: &'a Terminal,
    socket: UdpSocket,
    sent: u64,
}

impl<'a> Telescope<'a> {
    fn aim(pool: &'a Pool, terminal: &'a Terminal) -> Result<Self> {
        let mut stream = StreamOptions::new(STREAM, Format::Vdif);
        stream.frame_rate = Some(sky::FRAME_RATE as u32);
        let endpoint = pool.listen(&stream, &"udp://127.0.0.1:0".parse()?)?;
        let socket = UdpSocket::bind("127.0.0.1:0").doing("cannot make a socket")?;
        socket.connect(endpoint.address().expect("it is UDP")).doing("cannot make a socket")?;
        tell!("2. Sending made-up VDIF to {endpoint}.");
        Ok(Self { pool, terminal, socket, sent: 0 })
    }

    /// Sends up to `frames` frames. Returns the number of the first frame that triggers, or else of the
    /// next unsent frame.
    fn observe(&mut self, frames: u64, triggers: impl Fn(&[u8]) -> bool) -> Result<u64> {
        for number in self.sent..self.sent.saturating_add(frames) {
            let frame = sky::frame(number);
            self.socket.send(&frame).doing("cannot send a frame")?;
            self.sent += 1;
            if triggers(&frame) {
                return self.wait_for_pool().map(|()| number);
            } else if self.sent.is_multiple_of(WINDOW_FRAMES) {
                self.wait_for_pool()?;
            }
        }
        self.wait_for_pool().map(|()| self.sent)
    }

    fn wait_for_pool(&self) -> Result<()> {
        let started = Instant::now();
        while !self.terminal.is_interrupted() {
            let stream = self.pool.status()?.streams.remove(0);
            if stream.received == self.sent {
                return Ok(());
            } else if started.elapsed() > TIMEOUT {
                return Err(Failure::new(format_args!(
                    "only {} of {} frames arrived",
                    stream.received, self.sent
                )));
            }
            thread::sleep(Duration::from_micros(100));
        }
        Err(Failure::new("interrupted"))
    }
}

/// Reads the hold, checks that it has exactly the `expected` frames, and returns each frame's power.
fn export_and_check(pool: &Pool, mut expected: Range<u64>) -> Result<Vec<f64>> {
    let (mut reader, mut powers) = (pool.reader(&Selection::hold("burst"))?, Vec::new());
    while let Some(item) = reader.next_item()? {
        match item {
            Item::Data(batch) => {
                for (_, frame) in batch.elements() {
                    if expected.next().map(sky::frame).as_deref() != Some(frame) {
                        return Err(Failure::new(format_args!(
                            "frame {} of the hold is not what was sent",
                            powers.len()
                        )));
                    }
                    powers.push(sky::power(frame));
                }
            }
            Item::Gap(gap) => return Err(Failure::new(format_args!("the hold has a gap; {gap}"))),
            _ => {}
        }
    }
    if expected.is_empty() { Ok(powers) } else { Err(Failure::new("the hold ends early")) }
}

fn plot(powers: &[f64]) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let bar = |bin: &[f64]| {
        BARS[((bin.iter().sum::<f64>() / bin.len() as f64 - 0.2) * 14.0).clamp(0.0, 7.0) as usize]
    };
    format!("power {}", powers.chunks(powers.len().div_ceil(60)).map(bar).collect::<String>())
}
