//! A queue of operations on one namespace. It cuts them into commands, and sees them through faults.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    ptr,
    sync::Arc,
    time::Duration,
};

use crossbeam::channel::{Sender, bounded};
use forebay_sys::{Action, Arena, Completion, Op, PAGE_BYTES};

use crate::{
    controller::Target,
    memory::Mapped,
    pair::{Namespace, Pair, Refusal, Tally},
    pair_state::{PairState, Phase, Turn},
    supervisor::{self, Request},
};

/// How long dropping a channel waits for a controller to shut down.
const CLOSE_PATIENCE: Duration = Duration::from_secs(10);

struct InFlight {
    op: Op,
    /// Its tally.
    place: usize,
    /// How far its commands have been submitted, or `None` once they all have.
    next_byte: Option<usize>,
    /// It has had its one retry after a reset.
    is_retried: bool,
    /// Why it has no more commands, and fails when those that it has are done.
    failure: Option<io::Error>,
    /// For a flush, how many writes it covers.
    covers: u64,
}

/// What a controller that has been detached may have lost.
#[derive(Default)]
struct Cache {
    written: u64,
    /// How many of those are durable, or have been said to be in doubt.
    settled: u64,
    /// A write or a flush has failed since the last one succeeded, so the owner will check the device.
    is_distrusted: bool,
    /// Why the next write or flush must fail.
    loss: Option<&'static str>,
}

/// Operations complete in any order. If the controller hangs or the connection breaks, they are
/// tried once more after a reset or a new connection; while neither works, they fail at once.
///
/// As with `fsync`, a write or a flush that fails puts all unflushed writes in doubt, and one always
/// fails if those may have been lost, or if another disk may have taken this one's place.
pub struct Channel {
    supervisor: Sender<Request>,
    pair_state: Arc<PairState>,
    work: Work,
}

struct Work {
    namespace: Namespace,
    is_pcie: bool,
    /// In the order they came.
    operations: VecDeque<InFlight>,
    free: Vec<usize>,
    cache: Cache,
    timeout: Duration,
    /// When a command last finished, or the device was given work after having none.
    progress_at: Duration,
    /// Why the supervisor has been asked to recover.
    trouble: Option<ErrorKind>,
    pairs_freed: u64,
    detachments: u64,
}

impl Channel {
    /// Takes `depth` operations at once. The controller is reset if it finishes no command for `timeout`.
    pub fn open(
        target: &Target,
        namespace: u32,
        depth: usize,
        timeout: Duration,
    ) -> Result<Self, String> {
        let (supervisor, (reply, opened)) = (supervisor::of(target)?, bounded(1));
        let _ = supervisor.send(Request::Open { namespace, depth, reply });
        let (pair_state, namespace) = opened.recv().expect("a supervisor never ends")?;
        let work = Work {
            namespace,
            is_pcie: matches!(target, Target::Pcie(_)),
            operations: VecDeque::with_capacity(depth),
            free: (0..depth).collect(),
            cache: Cache::default(),
            timeout,
            progress_at: Duration::ZERO,
            trouble: None,
            pairs_freed: 0,
            detachments: 0,
        };
        Ok(Self { supervisor, pair_state, work })
    }

    pub fn namespace(&self) -> Namespace {
        self.work.namespace
    }

    /// Maps the arena for the device now, instead of at the first operation on one of its buffers.
    pub fn register(&self, arena: &Arena) -> Result<(), String> {
        if self.work.is_pcie { arena.register(Mapped::new) } else { Ok(()) }
    }

    /// When the device last made progress, if it has work. Times are from any fixed start.
    pub fn busy_since(&self) -> Option<Duration> {
        (!self.work.operations.is_empty()).then_some(self.work.progress_at)
    }

    /// Queues an operation on whole pages, which the next `complete` starts. Panics beyond the depth.
    pub fn submit(&mut self, op: Op, now: Duration) {
        assert!(
            (op.offset | (op.range.start | op.range.end) as u64).is_multiple_of(PAGE_BYTES as u64)
        );
        let work = &mut self.work;
        let place = work.free.pop().expect("no more operations than the channel's depth");
        if work.operations.is_empty() {
            work.progress_at = now;
        }
        let buf = op.buf.as_ref().filter(|_| work.is_pcie);
        let failure = buf.and_then(|buf| buf.register(Mapped::new).err()).map(io::Error::other);
        self.pair_state.tallies[place].clear();
        let covers = work.cache.written;
        work.operations.push_back(InFlight {
            op,
            place,
            next_byte: Some(0),
            is_retried: false,
            failure,
            covers,
        });
    }

    /// Starts what is queued, and returns one finished operation if there is any. Never waits.
    pub fn complete(&mut self, now: Duration) -> Option<Completion> {
        let Self { supervisor, pair_state, work } = self;
        let mut turn = pair_state.turn.try_lock().ok().filter(|_| !work.operations.is_empty())?;
        if matches!(turn.phase, Phase::Recovering) {
            return None;
        }
        if turn.pairs_freed != work.pairs_freed {
            work.restart(&pair_state.tallies, now);
            work.pairs_freed = turn.pairs_freed;
        }
        let Turn { phase, detachments, pairs_freed } = &mut *turn;
        let pair = match phase {
            Phase::Up(pair) if work.trouble.is_none() => pair,
            Phase::Up(_) | Phase::Recovering => return None,
            Phase::Down(why) => {
                let why = format!("it cannot be reached: {why}");
                return Some(work.finish(0, Err(io::Error::new(ErrorKind::NotConnected, why))));
            }
        };
        if *detachments != work.detachments {
            work.note_detachment(pair.namespace);
            work.detachments = *detachments;
        }
        work.namespace = pair.namespace;
        work.drive(pair, &pair_state.tallies, now).unwrap_or_else(|trouble| {
            work.trouble = Some(trouble);
            let _ = supervisor.send(Request::Recover {
                pair_state: pair_state.clone(),
                pairs_freed: *pairs_freed,
            });
            None
        })
    }
}

impl Work {
    /// The error is why the controller needs to be recovered.
    fn drive(
        &mut self,
        pair: &mut Pair,
        tallies: &[Tally],
        now: Duration,
    ) -> Result<Option<Completion>, ErrorKind> {
        self.start_commands(pair, tallies)?;
        if pair.poll().ok_or(ErrorKind::ConnectionReset)? > 0 {
            self.progress_at = now;
        }
        let is_done = |operation: &InFlight| {
            operation.next_byte.is_none() && tallies[operation.place].outstanding() == 0
        };
        let Some(at) = self.operations.iter().position(is_done) else {
            let is_hung = now.saturating_sub(self.progress_at) > self.timeout;
            return if is_hung { Err(ErrorKind::TimedOut) } else { Ok(None) };
        };
        let operation = &mut self.operations[at];
        let result = match tallies[operation.place].outcome() {
            Err(Refusal::Aborted) => return Err(ErrorKind::ConnectionReset),
            Err(Refusal::ByDevice(cause)) => Err(cause),
            Ok(()) => operation.failure.take().map_or(Ok(()), Err),
        };
        Ok(Some(self.finish(at, result)))
    }

    /// Fills the pair from the oldest operations, so that they also finish first.
    fn start_commands(&mut self, pair: &mut Pair, tallies: &[Tally]) -> Result<(), ErrorKind> {
        let Namespace { commands, transfer_bytes, has_write_cache, .. } = self.namespace;
        let outstanding: u32 =
            self.operations.iter().map(|operation| tallies[operation.place].outstanding()).sum();
        let mut room = commands.saturating_sub(outstanding);
        for operation in &mut self.operations {
            let (tally, action) = (&tallies[operation.place], operation.op.action);
            while let Some(start) = operation.next_byte {
                if let Some(why) = self.cache.loss.filter(|_| action != Action::Read) {
                    operation.failure = Some(io::Error::other(why));
                }
                let is_needed = if action == Action::Flush {
                    has_write_cache
                } else {
                    !operation.op.range.is_empty()
                };
                if operation.failure.is_some() || tally.has_failed() || !is_needed {
                    operation.next_byte = None;
                    break;
                } else if room == 0 {
                    return Ok(());
                }
                let (offset, all) = (operation.op.offset + start as u64, operation.op.bytes());
                let end = all.len().min(start + transfer_bytes);
                let (next_byte, bytes) =
                    ((end < all.len()).then_some(end), ptr::from_mut(&mut all[start..end]));
                // SAFETY: the operation owns the buffer, whose bytes never move, and leaves only once
                // its tally is at zero or its pair has been freed. The supervisor has the pair state, and so
                // the tally, until then too.
                match unsafe { pair.submit(action, offset, bytes, tally) } {
                    Ok(()) => (operation.next_byte, room) = (next_byte, room - 1),
                    // SPDK has no request free until one finishes.
                    Err(libc::ENOMEM) => return Ok(()),
                    Err(libc::ENXIO) => return Err(ErrorKind::ConnectionReset),
                    Err(code) => operation.failure = Some(io::Error::from_raw_os_error(code)),
                }
            }
        }
        Ok(())
    }

    fn finish(&mut self, at: usize, result: io::Result<()>) -> Completion {
        let InFlight { op, place, covers, .. } =
            self.operations.remove(at).expect("it was just found");
        self.free.push(place);
        let cache = &mut self.cache;
        match (op.action, result.is_ok()) {
            (Action::Read, _) => {}
            (Action::Write, true) => {
                cache.written += u64::from(self.namespace.has_write_cache);
                cache.is_distrusted = false;
            }
            (Action::Flush, true) => {
                (cache.settled, cache.is_distrusted) = (cache.settled.max(covers), false)
            }
            (_, false) => {
                (cache.settled, cache.is_distrusted, cache.loss) = (cache.written, true, None)
            }
        }
        Completion { op, result }
    }

    /// The pair has been freed, and none of its commands is under way.
    fn restart(&mut self, tallies: &[Tally], now: Duration) {
        let trouble = self.trouble.take().unwrap_or(ErrorKind::ConnectionReset);
        for operation in &mut self.operations {
            tallies[operation.place].clear();
            operation.next_byte = Some(0);
            if std::mem::replace(&mut operation.is_retried, true) {
                operation.failure =
                    Some(io::Error::new(trouble, format!("{trouble}, and again after a reset")));
            }
        }
        self.progress_at = now;
    }

    fn note_detachment(&mut self, now: Namespace) {
        let cache = &mut self.cache;
        if cache.written > cache.settled {
            cache.loss = Some("it was disconnected with writes in its cache");
        } else if now.identity != self.namespace.identity && !cache.is_distrusted {
            cache.loss = Some("it has come back with another identity");
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        let ops: Vec<_> = self.work.operations.drain(..).map(|operation| operation.op).collect();
        let is_well = ops.is_empty() && matches!(self.pair_state.lock().phase, Phase::Up(_));
        let (done, closed) = bounded(0);
        let _ =
            self.supervisor.send(Request::Close { pair_state: self.pair_state.clone(), ops, done });
        if is_well {
            let _ = closed.recv_timeout(CLOSE_PATIENCE);
        }
    }
}
