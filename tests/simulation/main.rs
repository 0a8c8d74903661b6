//! Tests of the whole engine on simulated disks and time. Each failure prints its seed.

mod admission;
mod catalog;
mod crashes;
mod encryption;
mod faults;
mod features;
mod journal;
mod members;
mod objects;
mod oracle;
mod parity;
mod profiles;
mod queries;
mod regressions;
mod returns;
mod rig;
mod starts;
mod state;
#[path = "../support/mod.rs"]
mod support;
