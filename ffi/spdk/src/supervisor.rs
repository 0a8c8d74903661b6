//! The thread that owns a controller: it connects, keeps it alive, resets it and connects again.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock, Mutex, PoisonError},
    thread,
    time::{Duration, Instant},
};

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, unbounded};
use forebay_sys::Op;

use crate::{
    controller::{Controller, Target},
    pair::{Namespace, Pair},
    pair_state::{PairState, Phase},
};

const TEND_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) enum Request {
    Open {
        namespace: u32,
        depth: usize,
        reply: Sender<Result<(Arc<PairState>, Namespace), String>>,
    },
    /// The pair that the pair state had after this many were freed is broken.
    Recover { pair_state: Arc<PairState>, pairs_freed: u64 },
    /// `ops` are those that the device may still touch. `done` is dropped when it cannot.
    Close { pair_state: Arc<PairState>, ops: Vec<Op>, done: Sender<()> },
}

/// SPDK attaches a controller once in a process, so its namespaces share a supervisor. A supervisor with
/// no pair state sleeps, and stays, so that none can start while another is still detaching.
pub(crate) fn of(target: &Target) -> Result<Sender<Request>, String> {
    static SUPERVISORS: LazyLock<Mutex<HashMap<Target, Sender<Request>>>> =
        LazyLock::new(Mutex::default);
    let mut supervisors = SUPERVISORS.lock().unwrap_or_else(PoisonError::into_inner);
    if !supervisors.contains_key(target) {
        let ((sender, requests), own) = (unbounded(), target.clone());
        let run = move || {
            Supervisor { target: own, controller: None, pair_states: Vec::new(), retry_at: None }
                .run(&requests);
        };
        let spawned = thread::Builder::new().name("forebay-nvme".into()).spawn(run);
        spawned.map_err(|cause| format!("cannot start a thread: {cause}"))?;
        supervisors.insert(target.clone(), sender);
    }
    Ok(supervisors[target].clone())
}

struct Supervisor {
    target: Target,
    /// Every pair is in one of the pair states, and is taken out and freed before this is dropped.
    controller: Option<Controller>,
    pair_states: Vec<Arc<PairState>>,
    /// When to try again, if a pair state is down.
    retry_at: Option<Instant>,
}

impl Supervisor {
    fn run(mut self, requests: &Receiver<Request>) {
        loop {
            let patience = if self.pair_states.is_empty() { Duration::MAX } else { TEND_INTERVAL };
            match requests.recv_timeout(patience) {
                Ok(Request::Open { namespace, depth, reply }) => {
                    let opened = self.open(namespace, depth);
                    self.let_go_if_unused();
                    let _ = reply.send(opened);
                }
                Ok(Request::Recover { pair_state, pairs_freed }) => {
                    if pair_state.lock().pairs_freed == pairs_freed {
                        self.recover();
                    }
                }
                Ok(Request::Close { pair_state, ops, done }) => {
                    self.close(&pair_state, !ops.is_empty());
                    drop((ops, done));
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => unreachable!("a sender is kept for ever"),
            }
            if self.controller.as_ref().is_some_and(|controller| !controller.tend()) {
                self.recover();
            } else if self.retry_at.is_some_and(|at| at <= Instant::now()) {
                self.restore();
            }
        }
    }

    fn new_pair(&mut self, namespace: u32) -> Result<Pair, String> {
        let controller = match self.controller.take() {
            Some(controller) => controller,
            None => Controller::connect(&self.target)?,
        };
        // SAFETY: the pair goes into one of the pair states; see `controller`.
        unsafe { Pair::new(self.controller.insert(controller), namespace) }
    }

    fn open(&mut self, number: u32, depth: usize) -> Result<(Arc<PairState>, Namespace), String> {
        let pair = self.new_pair(number)?;
        let (namespace, pair_state) =
            (pair.namespace, Arc::new(PairState::new(number, depth, pair)));
        self.pair_states.push(pair_state.clone());
        Ok((pair_state, namespace))
    }

    fn close(&mut self, pair_state: &Arc<PairState>, is_busy: bool) {
        if is_busy {
            self.abort_all();
        }
        drop(pair_state.take_pair());
        self.pair_states.retain(|other| !Arc::ptr_eq(other, pair_state));
        self.let_go_if_unused();
        self.restore();
    }

    fn let_go_if_unused(&mut self) {
        if self.pair_states.is_empty() {
            self.controller = None;
        }
    }

    fn recover(&mut self) {
        self.abort_all();
        self.restore();
    }

    /// Afterwards the device touches no buffer.
    fn abort_all(&mut self) {
        let pairs: Vec<_> =
            self.pair_states.iter().filter_map(|pair_state| pair_state.take_pair()).collect();
        // SAFETY: every pair is here.
        let is_usable =
            self.controller.as_ref().is_some_and(|controller| unsafe { controller.reset() });
        drop(pairs);
        if !is_usable {
            self.controller = None;
        }
        for pair_state in &self.pair_states {
            let mut turn = pair_state.lock();
            turn.pairs_freed += 1;
            turn.detachments += u64::from(!is_usable);
        }
    }

    /// Tries once to give a pair to each pair state that has none.
    fn restore(&mut self) {
        self.retry_at = None;
        for pair_state in self.pair_states.clone() {
            if matches!(pair_state.lock().phase, Phase::Up(_)) {
                continue;
            }
            let phase = self.new_pair(pair_state.namespace).map_or_else(Phase::Down, Phase::Up);
            if matches!(phase, Phase::Down(_)) {
                self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
            }
            pair_state.lock().phase = phase;
        }
    }
}
