//! Holds that need attention, handed to workers so that each has one at a time and none waits for another.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Condvar, Mutex, PoisonError},
};

use forebay_cluster::etcd::Entry;
use forebay_service::lock;

#[derive(Default)]
pub struct WorkQueue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Those in `due` that are not `busy`.
    queue: VecDeque<String>,
    /// Each with its key, if the one thing that has happened is that it was written.
    due: HashMap<String, Option<Entry>>,
    busy: HashSet<String>,
}

impl WorkQueue {
    /// One that was just written goes first, since its data may be about to expire.
    pub fn add(&self, name: &str, written: Option<Entry>) {
        let (mut state, is_urgent) = (lock(&self.state), written.is_some());
        if let Some(due) = state.due.get_mut(name) {
            *due = None;
            return;
        }
        state.due.insert(name.into(), written);
        if !state.busy.contains(name) {
            if is_urgent {
                state.queue.push_front(name.into())
            } else {
                state.queue.push_back(name.into())
            }
            self.changed.notify_one();
        }
    }

    /// Waits for one, and does `work` on it.
    pub fn take(&self, work: impl FnOnce(&str, Option<Entry>)) {
        let waited = self.changed.wait_while(lock(&self.state), |state| state.queue.is_empty());
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        let name = state.queue.pop_front().expect("it has waited for one");
        let written = state.due.remove(&name).flatten();
        state.busy.insert(name.clone());
        drop(state);
        work(&name, written);
        let mut state = lock(&self.state);
        state.busy.remove(&name);
        if state.due.contains_key(&name) {
            state.queue.push_front(name);
        }
    }
}
