//! What an open pool needs done now and then, on threads that its owner provides.

use std::time::Duration;

use super::Pool;
use crate::error::{ErrorKind, Result};

const INTERVAL: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(10);
/// How often a missing device is looked for.
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
const NICENESS: i32 = 19;

/// Has this thread give way to capture when they share a core.
pub fn give_way() {
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
}

/// Narrows holds and consolidates indexes, until the pool closes or `wait` returns false.
pub fn keep_tidy(pool: &Pool, wait: impl Fn(Duration) -> bool) {
    repeat(wait, "holds keep more than they need", || pool.tidy());
}

/// Rebuilds held data whenever a fault calls for it, for as long.
pub fn keep_rebuilt(pool: &Pool, wait: impl Fn(Duration) -> bool) {
    repeat(wait, "held data was not rebuilt", || {
        let repaired = pool.rebuild(|_, _| true)?;
        if repaired.written > 0 {
            tracing::info!("rebuilt chunks of held data and its parity: {}", repaired.written);
        }
        for (stream, gap) in &repaired.lost {
            tracing::error!("{stream} cannot be rebuilt; {gap}");
        }
        Ok(())
    });
}

/// Takes in each missing device when it appears, until the pool closes or `wait` returns false.
pub fn keep_complete(pool: &Pool, wait: impl Fn(Duration) -> bool) {
    let wait = |pause: Duration| wait(pause.max(SEARCH_INTERVAL));
    repeat(wait, "a missing device was not looked for", || pool.take_in_missing());
}

fn repeat(wait: impl Fn(Duration) -> bool, harm: &str, chore: impl Fn() -> Result<()>) {
    give_way();
    let mut pause = INTERVAL;
    while wait(pause) {
        pause = match chore() {
            Ok(()) => INTERVAL,
            Err(error) if error.kind() == ErrorKind::Closed => return,
            Err(error) => {
                tracing::warn!("{harm}: {error}");
                RETRY
            }
        };
    }
}
