//! Helpers for threads and locks, shared by the service and the crates above it.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    thread,
};

use crate::{Doing, Result};

/// Locks a mutex and ignores poisoning, since the command's panic hook ends the whole process.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts a detached thread named `forebay-NAME`.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = thread::Builder::new().name(format!("forebay-{name}"));
    thread.spawn(work).map(drop).doing("cannot start a thread")
}
