//! A queue of holds to reconcile. Only one worker has a given hold at a time, and a slow hold does not
//! delay the others.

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
    /// The names that are in `due` and not in `busy`.
    queue: VecDeque<String>,
    /// The holds that need work. A hold has its etcd entry here if a single write is all that has
    /// happened to it.
    due: HashMap<String, Option<Entry>>,
    /// The holds that a worker has now.
    busy: HashSet<String>,
}

impl WorkQueue {
    /// Queues a hold. A hold that was just `written` goes to the front, since its data may be about to
    /// expire.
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

    /// Waits for the next hold in the queue, and runs `work` on it.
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
