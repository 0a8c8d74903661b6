//! What every stage is: a state machine that is handed the time and does a bounded amount of work.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::atomic::{AtomicBool, Ordering::SeqCst, fence},
    time::Duration,
};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, epoll, eventfd};

use crate::time::{Now, Tick};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Idle,
    Busy,
    /// The poller has finished for good, and is dropped.
    Done,
}

impl Progress {
    pub fn busy_if(busy: bool) -> Self {
        if busy { Self::Busy } else { Self::Idle }
    }
}

pub(crate) trait Poller: Send {
    /// Never blocks.
    fn poll(&mut self, now: Now) -> Progress;

    /// After an idle poll, says what should wake the reactor besides its doorbell.
    fn wait(&mut self, now: Now, wait: &mut Wait);

    /// Panics if the poller's state is inconsistent. A simulation calls this after every step.
    #[cfg(any(test, feature = "simulation"))]
    fn check_invariants(&self) {}
}

/// The descriptors and the deadline that end a thread's sleep.
pub(crate) struct Wait {
    epoll: OwnedFd,
    deadline: Tick,
}

/// One descriptor's place in a [`Wait`], kept so that it costs a system call only on a change.
#[derive(Default)]
pub(crate) struct Watch(bool);

impl Wait {
    pub fn new() -> io::Result<Self> {
        Ok(Self { epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?, deadline: Tick::NEVER })
    }

    /// Ends the coming sleep by `deadline`.
    pub fn until(&mut self, deadline: Tick) {
        self.deadline = self.deadline.min(deadline);
    }

    /// Sets whether sleep ends when `fd` is readable. Closing it ends the watch.
    pub fn watch(&mut self, fd: BorrowedFd<'_>, watch: &mut Watch, wanted: bool) {
        if watch.0 == wanted {
            return;
        }
        let changed = match wanted {
            true => {
                epoll::add(&self.epoll, fd, epoll::EventData::new_u64(0), epoll::EventFlags::IN)
            }
            false => epoll::delete(&self.epoll, fd),
        };
        match changed {
            // A device that has been lent out and given back was never taken off the list.
            Ok(()) | Err(rustix::io::Errno::EXIST) => watch.0 = wanted,
            Err(_) => self.until(Tick::ZERO),
        }
    }

    /// The earliest deadline given since the last call.
    pub fn take_deadline(&mut self) -> Tick {
        std::mem::replace(&mut self.deadline, Tick::NEVER)
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

/// Waits until one of `fds` is readable or closed, and says which are.
pub(crate) fn readable<const N: usize>(fds: [BorrowedFd<'_>; N], timeout: Duration) -> [bool; N] {
    let mut polls = fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    // An interrupted wait is a short one, and every caller checks again.
    let _ = rustix::event::poll(&mut polls, Timespec::try_from(timeout).ok().as_ref());
    polls.map(|poll| !poll.revents().is_empty())
}

/// Wakes one sleeping thread. Ringing costs a system call only while that thread is going to sleep.
pub(crate) struct Doorbell {
    event: OwnedFd,
    armed: AtomicBool,
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { event, armed: AtomicBool::new(false) })
    }

    /// Call after publishing the work.
    pub fn ring(&self) {
        fence(SeqCst);
        if self.armed.load(SeqCst) && self.armed.swap(false, SeqCst) {
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }

    /// Call before the last look for work, so that none can slip in between that and the sleep.
    pub fn arm(&self) {
        self.armed.store(true, SeqCst);
        fence(SeqCst);
    }

    pub fn disarm(&self) {
        self.armed.store(false, SeqCst);
    }

    /// Forgets a ring that has been heard.
    pub fn clear(&self) {
        let _ = rustix::io::read(&self.event, &mut [0; 8]);
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}
