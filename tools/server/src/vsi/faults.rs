//! A queue of errors that arose outside any command's reply. `error?` returns them one at a time.

use std::{collections::VecDeque, sync::Mutex};

use forebay_service::{lock, machine_time};

use super::{
    syntax::{Reply, done},
    vex,
};

const FAULTS_MAX: usize = 16;

/// The error numbers that `error?` reports.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Silent = 1,
    Malformed = 2,
    Incomplete = 3,
    Copy = 4,
    OverRate = 5,
}

#[derive(Default)]
pub struct Faults(Mutex<VecDeque<Reply>>);

impl Faults {
    pub fn raise(&self, fault: Fault, message: &str) {
        tracing::warn!("{message}");
        let now = machine_time().unix_nanos();
        let mut faults = lock(&self.0);
        if faults.len() == FAULTS_MAX {
            faults.pop_front();
        }
        faults.push_back(done![fault as u8, message, vex::show(now)]);
    }

    pub fn is_pending(&self) -> bool {
        !lock(&self.0).is_empty()
    }

    pub fn take(&self) -> Reply {
        lock(&self.0).pop_front().unwrap_or_else(|| done![0])
    }
}
