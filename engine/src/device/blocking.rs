//! Drives a queue from an ordinary thread, for the work done before the reactors start.

use std::io;

use super::{Arena, Buf, Completion, Device, HANG, Op, QUEUE_DEPTH, whole_pages};
use crate::{
    error::{Error, Result},
    poller::{Wait, readable},
    time::{Clock, Tick},
};

/// The size of the scratch buffer, and so of the pieces that `read` and `write` move.
const PIECE_BYTES: usize = 2 << 20;

pub(crate) struct Blocking {
    pub device: Device,
    clock: Clock,
    wait: Wait,
    scratch: Option<Buf>,
    /// A read that was over as soon as it had been begun.
    finished: Option<Completion>,
    /// Whether a read, and whether a write or a flush, is given up when it has taken [`HANG`].
    times_reads: bool,
    times_writes: bool,
    /// Once an operation has been given up, the device still has it, and every later one fails.
    has_hung: bool,
    /// Why the first read that failed did.
    read_failure: Option<String>,
}

fn hang() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("it has not answered for {HANG:?}"))
}

impl Blocking {
    /// Reads are given up if the device hangs. The device must then be dropped.
    pub fn new(device: Device, clock: &Clock) -> Result<Self> {
        Ok(Self { times_reads: true, ..Self::with_wait(device, clock, Self::new_wait()?) })
    }

    /// The part of `new` that can fail, for a caller who must not lose the device.
    pub fn new_wait() -> Result<Wait> {
        Wait::new().map_err(|cause| Error::io("cannot wait for a device", cause))
    }

    /// Waits for ever, as a caller must who has to give the device back.
    pub fn with_wait(device: Device, clock: &Clock, wait: Wait) -> Self {
        let (scratch, finished, times_reads, times_writes, has_hung, read_failure) =
            Default::default();
        let clock = clock.clone();
        Self {
            device,
            clock,
            wait,
            scratch,
            finished,
            times_reads,
            times_writes,
            has_hung,
            read_failure,
        }
    }

    /// Gives up on writes and flushes too. Only a caller who writes little may ask for that.
    pub fn time_writes(&mut self) {
        self.times_writes = true;
    }

    pub fn has_hung(&self) -> bool {
        self.has_hung
    }

    /// The cause, if any read has failed.
    pub fn read_failure(&self) -> Option<String> {
        self.read_failure.clone()
    }

    pub fn now(&self) -> Tick {
        self.clock.now().tick
    }

    pub fn into_device(mut self) -> Device {
        self.device.queue.unwatch();
        self.device
    }

    /// Reads `bytes` at a page boundary.
    pub fn read(&mut self, offset: u64, bytes: usize) -> io::Result<Vec<u8>> {
        let mut all = Vec::with_capacity(bytes);
        while all.len() < bytes {
            let piece = (bytes - all.len()).min(PIECE_BYTES);
            let op = Op::read(offset + all.len() as u64, self.scratch()?, 0..whole_pages(piece), 0);
            self.submit(op);
            all.extend_from_slice(&self.finish_read()?[..piece]);
        }
        Ok(all)
    }

    /// Starts to read up to 2 MiB of whole pages, so that many devices can work at once. Unless it fails,
    /// `finish_read` must come next.
    pub fn begin_read(&mut self, offset: u64, bytes: usize) -> io::Result<()> {
        let op = Op::read(offset, self.scratch()?, 0..bytes, 0);
        self.submit(op);
        // A queue starts what has been submitted when it is polled.
        self.finished = self.device.queue.complete(self.clock.now().tick);
        Ok(())
    }

    /// Waits until `limit` at most for the read that has been begun, and returns whether it has finished.
    pub fn has_finished_by(&mut self, limit: Tick) -> bool {
        self.finished = self.finished.take().or_else(|| self.next_by(limit));
        self.finished.is_some()
    }

    /// The bytes that were read, and more that mean nothing.
    pub fn finish_read(&mut self) -> io::Result<&[u8]> {
        let Completion { op, result } = self.next_read()?;
        let buf = self.scratch.insert(op.into_buf());
        result.map(|()| &buf[..])
    }

    /// Reads into the start of a caller's buffer, and returns that unless the device has hung with it.
    pub fn read_into(&mut self, offset: u64, buf: Buf, bytes: usize) -> io::Result<(Buf, bool)> {
        self.check_not_hung()?;
        self.submit(Op::read(offset, buf, 0..bytes, 0));
        self.next_read().map(|Completion { op, result }| (op.into_buf(), result.is_ok()))
    }

    /// Writes `bytes` at a page boundary, and zeros up to the next.
    pub fn write(&mut self, mut offset: u64, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(PIECE_BYTES) {
            let (mut buf, padded) = (self.scratch()?, whole_pages(piece.len()));
            buf[..piece.len()].copy_from_slice(piece);
            buf[piece.len()..padded].fill(0);
            self.submit(Op::write(offset, buf, 0..padded, 0));
            let Completion { op, result } = self.next_or_hang(self.times_writes)?;
            self.scratch = Some(op.into_buf());
            result?;
            offset += padded as u64;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.check_not_hung()?;
        self.submit(Op::flush(0));
        self.next_or_hang(self.times_writes)?.result
    }

    /// Reads `bytes` at each offset with a full queue, and visits the ones that could be read.
    pub fn read_each(
        &mut self,
        offsets: impl IntoIterator<Item = (u64, u64)>,
        bytes: usize,
        mut visit: impl FnMut(u64, &[u8]),
    ) -> io::Result<()> {
        let mut offsets = offsets.into_iter().peekable();
        if offsets.peek().is_none() {
            return Ok(());
        }
        self.check_not_hung()?;
        let mut free = self.buffers(&[bytes; QUEUE_DEPTH])?;
        while offsets.peek().is_some() || free.len() < QUEUE_DEPTH {
            while offsets.peek().is_some()
                && let Some(buf) = free.pop()
                && let Some((tag, offset)) = offsets.next()
            {
                self.submit(Op::read(offset, buf, 0..bytes, tag));
            }
            let Completion { mut op, result } = self.next_read()?;
            if result.is_ok() {
                visit(op.tag, op.bytes());
            }
            free.push(op.into_buf());
        }
        Ok(())
    }

    pub fn submit(&mut self, op: Op) {
        self.device.queue.submit(op, self.clock.now().tick);
    }

    /// Waits for one of the submitted operations, for ever.
    pub fn next(&mut self) -> Completion {
        self.next_by(Tick::NEVER).expect("that time never comes")
    }

    fn next_by(&mut self, limit: Tick) -> Option<Completion> {
        loop {
            let now = self.clock.now();
            let completion = self.device.queue.complete(now.tick);
            if completion.is_some() || now.tick >= limit {
                return completion;
            }
            self.device.queue.wait(now, &mut self.wait);
            let deadline = self.wait.take_deadline().min(limit);
            if !self.clock.skip_to(deadline) {
                readable([self.wait.fd()], deadline.since(now.tick));
            }
        }
    }

    fn next_or_hang(&mut self, is_timed: bool) -> io::Result<Completion> {
        let limit = if is_timed { self.now() + HANG } else { Tick::NEVER };
        let completion = self.finished.take().or_else(|| self.next_by(limit));
        self.has_hung |= completion.is_none();
        completion.ok_or_else(hang)
    }

    fn next_read(&mut self) -> io::Result<Completion> {
        let completion = self.next_or_hang(self.times_reads);
        let cause = completion.as_ref().map_or_else(Some, |done| done.result.as_ref().err());
        self.read_failure = self.read_failure.take().or(cause.map(io::Error::to_string));
        completion
    }

    fn check_not_hung(&self) -> io::Result<()> {
        if self.has_hung { Err(hang()) } else { Ok(()) }
    }

    /// A simulation opens pools by the thousand, and so touches only the memory that it uses.
    pub fn buffers(&self, sizes: &[usize]) -> io::Result<Vec<Buf>> {
        let arena = match self.clock {
            Clock::Real => Arena::new(sizes, None),
            Clock::Simulated(_) => Arena::untouched(sizes),
        };
        arena.map(|(_, buffers)| buffers)
    }

    fn scratch(&mut self) -> io::Result<Buf> {
        self.check_not_hung()?;
        match self.scratch.take() {
            Some(buf) => Ok(buf),
            None => Ok(self.buffers(&[PIECE_BYTES])?.remove(0)),
        }
    }
}
