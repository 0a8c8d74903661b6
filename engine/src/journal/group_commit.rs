//! Group commit: what arrives during one commit goes in the next.
//!
//! A commit takes at least a page, so on a fast device a stream of small appends would write mostly
//! padding. While they keep coming, a commit therefore waits a little for its page to fill.

use std::time::Duration;

use crate::{device::PAGE_BYTES, time::Tick};

/// A commit of at least this many bytes does not wait for more.
const WORTHWHILE_BYTES: u64 = PAGE_BYTES as u64 * 2 / 5;
/// A commit waits for at most this long, and for at most this many times what a commit takes.
const PATIENCE: (Duration, u32) = (Duration::from_millis(2), 12);

pub(crate) struct GroupCommit {
    /// The records before this journal position may be written.
    pub released: u64,
    pub commits: u64,
    released_at: Tick,
    arrived_at: Tick,
    /// How many appends the last commit had, and how many wait for the next.
    group_sizes: [u64; 2],
    /// A running average of how long a commit takes.
    commit_time: Duration,
    is_committing: bool,
}

impl GroupCommit {
    pub fn new(released: u64) -> Self {
        let (commits, released_at, arrived_at, group_sizes, commit_time, is_committing) =
            Default::default();
        Self { released, commits, released_at, arrived_at, group_sizes, commit_time, is_committing }
    }

    pub fn arrive(&mut self, now: Tick) {
        (self.arrived_at, self.group_sizes[1]) = (now, self.group_sizes[1] + 1);
    }

    /// When the records up to `end` are released, if no more come. A lone appender never waits. Appenders
    /// that each wait for their answer are delayed only until none has arrived for two commit times.
    pub fn due(&self, end: u64) -> Tick {
        if self.is_committing || end <= self.released {
            Tick::NEVER
        } else if self.group_sizes[0] < 2 || end - self.released >= WORTHWHILE_BYTES {
            Tick::ZERO
        } else {
            let patience = PATIENCE.0.min(self.commit_time * PATIENCE.1);
            (self.released_at + patience).min(self.arrived_at + self.commit_time * 2)
        }
    }

    /// Ends the last commit if it is durable, and releases the next if it is due. Returns whether it has.
    pub fn advance(&mut self, durable: u64, end: u64, now: Tick) -> bool {
        if self.is_committing && durable >= self.released {
            let took = now.since(self.released_at).min(PATIENCE.0);
            (self.is_committing, self.commit_time) = (false, (self.commit_time * 7 + took) / 8);
        }
        if now < self.due(end) {
            return false;
        }
        (self.released, self.released_at, self.is_committing) = (end, now, true);
        (self.group_sizes, self.commits) = ([self.group_sizes[1], 0], self.commits + 1);
        true
    }
}
