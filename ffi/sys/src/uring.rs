//! An io_uring bound to one file, which keeps each buffer until the kernel is done with it.

use std::{
    collections::VecDeque,
    fs::File,
    io, mem,
    ops::Range,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    thread::{self, ThreadId},
};

use io_uring::{IoUring, opcode, squeue::Entry, types};

use crate::{Action, Arena, Completion, Op};

const FILE: types::Fixed = types::Fixed(0);
/// How often one operation's requests are made again, before that is taken for a fault.
const RETRIES_MAX: u32 = 256;

/// How a ring feeds its device.
#[derive(Clone, Copy)]
pub struct Feed {
    /// Completions are found by asking the device, with no interrupt. Such a ring cannot flush.
    pub is_polled: bool,
    /// Transfers are cut into requests at multiples of this on the device. At most 1 GiB.
    pub request_bytes: u64,
    /// How many requests the kernel has at once.
    pub requests: u32,
}

struct InFlight {
    op: Op,
    /// How far it has been cut into requests, until all of it has.
    next_byte: Option<usize>,
    requests: u32,
    retries: u32,
    result: io::Result<()>,
}

pub struct Uring {
    ring: IoUring,
    operations: Vec<Option<InFlight>>,
    free: Vec<usize>,
    /// The flights that have requests still to make, oldest first.
    uncut: VecDeque<usize>,
    requests: u32,
    registered: Option<Arena>,
    feed: Feed,
    /// The cores that the process may use, which the kernel's helper threads would otherwise ignore.
    cores: libc::cpu_set_t,
    submitter: Option<ThreadId>,
}

impl Uring {
    /// It takes `depth` operations at once.
    pub fn new(file: &File, depth: usize, feed: Feed) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        if feed.is_polled {
            builder.setup_iopoll();
        }
        let ring = builder.build(feed.requests)?;
        ring.submitter().register_files(&[file.as_raw_fd()])?;
        // SAFETY: an all-zero cpu_set_t is the empty set.
        let mut cores: libc::cpu_set_t = unsafe { mem::zeroed() };
        // SAFETY: the size given is that of `cores`.
        unsafe { libc::sched_getaffinity(0, size_of_val(&cores), &mut cores) };
        let operations = (0..depth).map(|_| None).collect();
        let free = (0..depth).collect();
        let uncut = VecDeque::with_capacity(depth);
        Ok(Self {
            ring,
            operations,
            free,
            uncut,
            requests: 0,
            registered: None,
            feed,
            cores,
            submitter: None,
        })
    }

    /// Pins the arena once, so that no operation on its buffers has to. Other buffers still work.
    pub fn register(&mut self, arena: &Arena) -> io::Result<()> {
        // SAFETY: the clone below keeps the memory mapped for as long as the ring lives.
        unsafe { self.ring.submitter().register_buffers(&arena.iovecs()) }?;
        self.registered = Some(arena.clone());
        Ok(())
    }

    fn in_flight(&self) -> usize {
        self.operations.len() - self.free.len()
    }

    /// Whether the ring must be polled, since its descriptor will not announce what comes next.
    pub fn needs_polling(&mut self) -> bool {
        (self.feed.is_polled && self.requests > 0) || !self.ring.submission().is_empty()
    }

    /// Readable when a completion is waiting.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }

    /// Queues an operation, which the next `complete` starts. Panics beyond the ring's depth.
    pub fn submit(&mut self, op: Op) {
        let index = self.free.pop().expect("no more operations than the ring's depth");
        self.operations[index] =
            Some(InFlight { op, next_byte: Some(0), requests: 0, retries: 0, result: Ok(()) });
        self.uncut.push_back(index);
        self.cut();
    }

    /// Starts what is queued, and returns one finished operation if there is any. Never waits.
    pub fn complete(&mut self) -> Option<Completion> {
        loop {
            if self.needs_polling() && (self.ring.completion().is_empty() || !self.feed.is_polled) {
                self.enter();
            }
            let entry = self.ring.completion().next()?;
            let (index, start) = ((entry.user_data() >> 32) as usize, entry.user_data() as u32);
            self.settle(index, start as usize, entry.result());
            self.cut();
            let is_done =
                |operation: &mut InFlight| operation.requests == 0 && operation.next_byte.is_none();
            if let Some(InFlight { op, result, .. }) = self.operations[index].take_if(is_done) {
                self.free.push(index);
                return Some(Completion { op, result });
            }
        }
    }

    /// Takes the result of the request that starts at `start`, and asks again for what it left undone.
    fn settle(&mut self, index: usize, start: usize, result: i32) {
        let asked = self.request_at(index, start);
        let operation = self.operations[index].as_mut().expect("the kernel completes ours only");
        (self.requests, operation.requests) = (self.requests - 1, operation.requests - 1);
        match usize::try_from(result) {
            // The kernel cannot restart a request as it would a system call, and does not always
            // reissue one that a busy driver turns away. Neither says anything against the device.
            Err(_)
                if matches!(-result, libc::EINTR | libc::EAGAIN)
                    && operation.retries < RETRIES_MAX =>
            {
                operation.retries += 1;
                self.push(index, asked);
            }
            Err(_) => operation.result = Err(io::Error::from_raw_os_error(-result)),
            Ok(bytes) if bytes >= asked.len() => {}
            Ok(0) => operation.result = Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(bytes) => self.push(index, asked.start + bytes..asked.end),
        }
    }

    fn operation(&mut self, index: usize) -> &mut InFlight {
        self.operations[index].as_mut().expect("it is in flight")
    }

    /// The bytes of an operation that the request which starts at `start` moves.
    fn request_at(&mut self, index: usize, start: usize) -> Range<usize> {
        let (unit, op) = (self.feed.request_bytes, &self.operation(index).op);
        let room = unit - (op.offset + start as u64) % unit;
        start..op.range.len().min(start + room as usize)
    }

    fn cut(&mut self) {
        while self.requests < self.feed.requests
            && let Some(&index) = self.uncut.front()
        {
            let start = self.operation(index).next_byte.expect("it is uncut");
            let bytes = self.request_at(index, start);
            let operation = self.operation(index);
            operation.next_byte = Some(bytes.end).filter(|&end| end < operation.op.range.len());
            if operation.next_byte.is_none() {
                self.uncut.pop_front();
            }
            self.push(index, bytes);
        }
    }

    fn enter(&mut self) {
        // A refusal is a passing shortage. The entries stay queued, and the next call tries again.
        let _ = self.ring.submit();
        let thread = Some(thread::current().id());
        if self.submitter != thread {
            // Helpers belong to the submitting thread, so each new one must confine its own.
            let _ = self.ring.submitter().register_iowq_aff(&self.cores);
            self.submitter = thread;
        }
    }

    fn push(&mut self, index: usize, bytes: Range<usize>) {
        self.requests += 1;
        self.operation(index).requests += 1;
        let mark = (index as u64) << 32 | bytes.start as u64;
        let entry = self.entry(index, bytes).user_data(mark);
        // SAFETY: the entry points into a `Buf` that `flights` owns. Its bytes never move, and
        // it is given back only after its last completion, or leaked by `drop`.
        unsafe { self.ring.submission().push(&entry) }.expect("one entry for each request");
    }

    fn entry(&mut self, index: usize, bytes: Range<usize>) -> Entry {
        let op = &mut self.operations[index].as_mut().expect("it is in flight").op;
        let fixed = self.registered.as_ref().zip(op.buf.as_ref());
        let fixed = fixed.and_then(|(arena, buf)| u16::try_from(arena.index_of(buf)?).ok());
        let (action, offset) = (op.action, op.offset + bytes.start as u64);
        let (start, len) = (op.bytes()[bytes.clone()].as_mut_ptr(), bytes.len() as u32);
        match (action, fixed) {
            (Action::Read, Some(index)) => {
                opcode::ReadFixed::new(FILE, start, len, index).offset(offset).build()
            }
            (Action::Write, Some(index)) => {
                opcode::WriteFixed::new(FILE, start, len, index).offset(offset).build()
            }
            (Action::Read, None) => opcode::Read::new(FILE, start, len).offset(offset).build(),
            (Action::Write, None) => opcode::Write::new(FILE, start, len).offset(offset).build(),
            (Action::Flush, _) => {
                opcode::Fsync::new(FILE).flags(types::FsyncFlags::DATASYNC).build()
            }
        }
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        if self.in_flight() == 0 {
            // The kernel tears a ring down later, and until then the file would stay locked.
            let _ = self.ring.submitter().unregister_files();
        }
        // Waiting could hang on a dead device, and the kernel may still write to these.
        self.operations.drain(..).flatten().for_each(mem::forget);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PAGE_BYTES;

    /// What becomes of a read whose first `times` results are replaced by `errno`.
    fn read_failing(errno: i32, times: u32) -> Option<io::Result<()>> {
        let file = File::open(std::env::current_exe().unwrap()).unwrap();
        let feed = Feed { is_polled: false, request_bytes: 1 << 30, requests: 2 };
        let mut uring = Uring::new(&file, 1, feed).ok()?;
        let buf = Arena::untouched(&[PAGE_BYTES]).unwrap().1.remove(0);
        uring.submit(Op::read(0, buf, 0..PAGE_BYTES, 0));
        for _ in 0..times {
            uring.ring.submit_and_wait(1).unwrap();
            uring.ring.completion().next().unwrap();
            uring.settle(0, 0, -errno);
        }
        if uring.requests == 0 {
            return uring.operations[0].take().map(|operation| operation.result);
        }
        uring.ring.submit_and_wait(1).unwrap();
        uring.complete().map(|done| done.result)
    }

    #[test]
    fn a_request_that_is_interrupted_or_turned_away_is_made_again_but_not_for_ever() {
        let Some(untroubled) = read_failing(0, 0) else {
            return eprintln!("SKIPPED: this kernel refuses io_uring");
        };
        untroubled.unwrap();
        let errno = |errno, times| read_failing(errno, times).unwrap().err()?.raw_os_error();
        assert_eq!(errno(libc::EINTR, 1), None);
        assert_eq!(errno(libc::EAGAIN, 3), None);
        assert_eq!(errno(libc::EAGAIN, RETRIES_MAX + 1), Some(libc::EAGAIN));
        assert_eq!(errno(libc::EIO, 1), Some(libc::EIO));
    }
}
