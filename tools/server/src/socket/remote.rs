//! The command at the other end of the socket, as the service sees it. The command may be stopped at
//! any moment, so nothing here blocks unless its caller holds no buffer and no lock.
//!
//! Progress is dropped while the command is not reading. A gap is never dropped: one waits in memory,
//! and the next makes the request wait, after it has given its buffers back.

use std::{
    fs::File,
    io::{BufRead, BufReader},
    os::unix::net::UnixStream,
    sync::Arc,
    time::{Duration, Instant},
};

use forebay_client::wire;
use forebay_engine::Gap;
use forebay_service::{Answer, Console, Doing, Failure, Progress, Result};
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
    net::{RecvFlags, SendFlags, recv, send},
};
use serde::de::DeserializeOwned;

use super::Event;
use crate::slots::Slot;

/// Enough for a trigger with the most streams and the longest query, or a plan of the most streams.
const REQUEST_BYTES_MAX: usize = 128 << 20;
/// How long a command may take to send its greeting, and then its request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);
/// How often a request that waits for its command looks whether it has been evicted.
const EVICTION_CHECK: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };
pub const UNREADABLE: &str = "cannot read the request";
const GONE: &str = "the command has gone";
const EVICTED: &str =
    "the server has ended this command, because it was stuck and another needed its place";

pub struct Remote {
    socket: BufReader<UnixStream>,
    slot: Arc<Slot>,
    /// The part of the last event that the socket had no room for.
    unsent: Vec<u8>,
    /// Whether the request's output has stopped taking data.
    is_stalled: bool,
    /// When the command last heard of progress.
    last_progress: Instant,
}

impl Remote {
    pub fn new(socket: UnixStream, slot: Arc<Slot>) -> Self {
        Self {
            socket: BufReader::new(socket),
            slot,
            unsent: Vec::new(),
            is_stalled: false,
            last_progress: Instant::now(),
        }
    }

    /// Gives up the request's slot for another.
    pub fn move_to(&mut self, slot: Arc<Slot>) {
        self.slot = slot;
    }

    /// Reads one line of JSON.
    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let (mut line, deadline) = (Vec::new(), Instant::now() + REQUEST_TIMEOUT);
        while !line.ends_with(b"\n") {
            if self.socket.buffer().is_empty() {
                self.wait(PollFlags::IN, Some(deadline))?;
            }
            let bytes = self.socket.fill_buf().doing(UNREADABLE)?;
            let len = bytes.iter().position(|&byte| byte == b'\n').map_or(bytes.len(), |at| at + 1);
            if len == 0 {
                return Err(Failure::new(GONE));
            } else if line.len() + len > REQUEST_BYTES_MAX {
                let why = format!("a request has at most {REQUEST_BYTES_MAX} bytes");
                return Err(Failure::usage(why));
            }
            line.extend_from_slice(&bytes[..len]);
            self.socket.consume(len);
        }
        serde_json::from_slice(&line).doing(UNREADABLE)
    }

    /// Sends an event, and waits until the socket has taken all of it.
    pub fn send(&mut self, event: &Event) -> Result<()> {
        self.post(event).and_then(|_| self.drain())
    }

    /// Sends the answer. A follower takes its cancellation for a normal end, so an eviction overrides it.
    pub fn end(mut self, answer: Result<Answer>) {
        let answer = if self.slot.is_evicted() { Err(Failure::new(EVICTED)) } else { answer };
        let _ = self.send(&Event::End(answer));
    }

    /// Queues an event, and sends what the socket has room for. Returns whether that was everything.
    fn post(&mut self, event: &Event) -> Result<bool> {
        self.unsent.extend(wire::line(event).doing("cannot send the answer")?);
        self.flush()
    }

    fn flush(&mut self) -> Result<bool> {
        while !self.unsent.is_empty() {
            let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
            match send(self.socket.get_ref(), &self.unsent, flags) {
                Err(Errno::AGAIN) => break,
                Err(Errno::INTR) => {}
                sent => drop(self.unsent.drain(..sent.doing(GONE)?)),
            }
        }
        self.slot.set_stuck(self.is_stalled || !self.unsent.is_empty());
        Ok(self.unsent.is_empty())
    }

    fn drain(&mut self) -> Result<()> {
        while !self.flush()? {
            self.wait(PollFlags::OUT, None)?;
        }
        Ok(())
    }

    /// Waits until the socket is ready or closed. The request counts as stuck meanwhile.
    fn wait(&self, ready: PollFlags, deadline: Option<Instant>) -> Result<()> {
        self.slot.set_stuck(true);
        while poll(&mut [PollFd::new(self.socket.get_ref(), ready)], Some(&EVICTION_CHECK)) != Ok(1)
        {
            if self.slot.is_evicted() {
                return Err(Failure::new(EVICTED));
            } else if deadline.is_some_and(|deadline| Instant::now() > deadline) {
                return Err(Failure::new(format_args!(
                    "the command took over {REQUEST_TIMEOUT:?} to send its request, and nothing was done; run it again"
                )));
            }
        }
        self.slot.set_stuck(self.is_stalled);
        Ok(())
    }
}

impl Console for Remote {
    fn data(&mut self) -> Result<File> {
        self.send(&Event::NeedData)?;
        self.wait(PollFlags::IN, None)?;
        wire::receive_file(self.socket.get_ref()).doing(GONE)
    }
}

impl Progress for Remote {
    fn progress(&mut self, done: u64, total: Option<u64>) -> bool {
        if self.last_progress.elapsed() < PROGRESS_INTERVAL {
            return true;
        }
        self.last_progress = Instant::now();
        let has_hung_up = recv(self.socket.get_ref(), &mut [0], RecvFlags::DONTWAIT).is_ok();
        let sent = match self.flush() {
            Ok(true) => self.post(&Event::Progress(done, total)),
            behind_or_gone => behind_or_gone,
        };
        sent.is_ok() && !has_hung_up && !self.slot.is_evicted()
    }

    fn gap(&mut self, gap: Gap) {
        // If this fails the command has gone or been evicted, and gets no successful answer either.
        let _ = self.drain().and_then(|()| self.post(&Event::Gap(gap)));
    }

    fn may_block(&mut self) -> bool {
        matches!(self.flush(), Ok(false))
    }

    fn set_stalled(&mut self, is_stalled: bool) {
        self.is_stalled = is_stalled;
        let _ = self.flush();
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use serde_json::{Value, json};

    use super::*;
    use crate::slots::Slots;

    #[test]
    fn a_command_that_reads_nothing_loses_progress_but_no_gap() {
        let (near, far) = UnixStream::pair().unwrap();
        let mut remote = Remote::new(far, Slots::new(1).take(|| {}).unwrap());
        // That is many times what the socket holds, and none of the calls may block.
        for done in 0..100_000 {
            remote.last_progress -= PROGRESS_INTERVAL;
            assert!(remote.progress(done, None));
        }
        assert!(remote.may_block() && remote.unsent.len() < 100);

        let gap =
            |count: u64| json!({ "kind": "lost", "first": null, "last": null, "elements": count });
        let server = thread::spawn(move || {
            (0..5000).for_each(|count| remote.gap(serde_json::from_value(gap(count)).unwrap()));
            remote.end(Ok(Answer::Done));
        });
        let parse = |line: std::io::Result<String>| serde_json::from_str(&line.unwrap()).unwrap();
        let mut events: Vec<Value> = BufReader::new(near).lines().map(parse).collect();
        server.join().unwrap();
        assert_eq!(events.pop().unwrap(), json!({ "End": { "Ok": "Done" } }));
        let gaps = events.iter().filter_map(|event| event.get("Gap").cloned());
        assert!(gaps.eq((0..5000).map(gap)));
    }
}
