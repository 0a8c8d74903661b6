//! Limits how many requests of one kind run at once, without letting stuck clients use up the limit.
//!
//! A stuck request keeps its slot for as long as nobody else needs it. When every slot is taken, a new
//! request evicts the one that has been stuck longest.

use std::{
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use forebay_service::lock;

/// A request that has waited this long for its client may be evicted.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Slots {
    limit: usize,
    taken: Mutex<Vec<Weak<Slot>>>,
}

/// One request's place. It is free again when it is dropped.
pub struct Slot {
    stuck_since: Mutex<Option<Instant>>,
    is_evicted: AtomicBool,
    on_eviction: Box<dyn Fn() + Send + Sync>,
}

impl Slots {
    pub fn new(limit: usize) -> Self {
        Self { limit, taken: Mutex::default() }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Returns `None` if every slot has a request that is getting on. A request that does not watch
    /// [`Slot::is_evicted`] must be ended by `on_eviction`.
    pub fn take(&self, on_eviction: impl Fn() + Send + Sync + 'static) -> Option<Arc<Slot>> {
        let mut taken = lock(&self.taken);
        taken.retain(|slot| slot.upgrade().is_some_and(|slot| !slot.is_evicted()));
        if taken.len() >= self.limit {
            let stuck = taken.iter().filter_map(Weak::upgrade).filter_map(|slot| {
                let since = *lock(&slot.stuck_since);
                Some((since.filter(|since| since.elapsed() >= PATIENCE)?, slot))
            });
            let (_, longest) = stuck.min_by_key(|(since, _)| *since)?;
            longest.is_evicted.store(true, Relaxed);
            (longest.on_eviction)();
        }
        let slot = Arc::new(Slot {
            stuck_since: Mutex::default(),
            is_evicted: false.into(),
            on_eviction: Box::new(on_eviction),
        });
        taken.push(Arc::downgrade(&slot));
        Some(slot)
    }
}

impl Slot {
    /// Notes whether the request is waiting for its client.
    pub fn set_stuck(&self, is_stuck: bool) {
        let mut since = lock(&self.stuck_since);
        *since = is_stuck.then(|| since.unwrap_or_else(Instant::now));
    }

    pub fn is_evicted(&self) -> bool {
        self.is_evicted.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_full_limit_evicts_and_only_the_request_that_has_been_stuck_longest() {
        let slots = Slots::new(4);
        let take = || slots.take(|| {});
        let stuck_for = |patiences: u32| {
            let slot = take().unwrap();
            *lock(&slot.stuck_since) = Some(Instant::now() - patiences * PATIENCE);
            slot
        };
        let all = [stuck_for(1), stuck_for(2), stuck_for(0), stuck_for(3)];
        all[3].set_stuck(false);
        let evicted = || all.each_ref().map(|slot| slot.is_evicted());
        assert_eq!(evicted(), [false; 4]);

        let first = take().unwrap();
        assert_eq!(evicted(), [false, true, false, false]);
        let _second = take().unwrap();
        assert!(take().is_none());
        drop(first);
        assert!(take().is_some());
        assert_eq!(evicted(), [true, true, false, false]);
    }
}
