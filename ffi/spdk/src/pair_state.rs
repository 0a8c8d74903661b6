//! The state of one queue pair, which a channel shares with its controller's supervisor. It says which
//! of the two may touch the pair.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::pair::{Pair, Tally};

pub(crate) enum Phase {
    Up(Pair),
    /// The supervisor has the pair, whose commands may still be under way.
    Recovering,
    /// No command is under way, and the supervisor goes on trying. This is why the last try failed.
    Down(String),
}

pub(crate) struct Turn {
    pub phase: Phase,
    /// How many pairs have been freed, with their commands aborted.
    pub pairs_freed: u64,
    /// How many times the controller has been detached, and so may have lost its cache.
    pub detachments: u64,
}

pub(crate) struct PairState {
    pub namespace: u32,
    /// The channel only ever tries this lock, and the supervisor takes it only to recover.
    pub turn: Mutex<Turn>,
    /// One for each operation that the channel can have.
    pub tallies: Box<[Tally]>,
}

impl PairState {
    pub fn new(namespace: u32, depth: usize, pair: Pair) -> Self {
        let turn = Turn { phase: Phase::Up(pair), pairs_freed: 0, detachments: 0 };
        let tallies = (0..depth).map(|_| Tally::default()).collect();
        Self { namespace, turn: turn.into(), tallies }
    }

    pub fn lock(&self) -> MutexGuard<'_, Turn> {
        self.turn.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take_pair(&self) -> Option<Pair> {
        let phase = &mut self.lock().phase;
        match std::mem::replace(phase, Phase::Recovering) {
            Phase::Up(pair) => Some(pair),
            other => {
                *phase = other;
                None
            }
        }
    }
}
