//! The only way into the store from another thread: a typed request, sent through a [`Handle`].
//!
//! Each request is a struct, and its `serve` or `answer` runs on the store's reactor between two polls. It
//! must not block, and its work must be bounded. A request lives beside the part that it concerns, and all
//! are listed here.

use std::sync::Arc;

use crossbeam::channel::{Receiver, Sender, bounded, unbounded};

use super::Store;
#[cfg(feature = "simulation")]
pub(crate) use super::control::simulation::*;
pub(crate) use super::{
    control::{holds::*, indexes::*, lookups::*, scavenge::*, searches::*, status::*, streams::*},
    devices::{requests::*, returning::*},
    journal::{requests::*, rescue::*},
    repair::requests::*,
    schedule::ReadSlot,
};
use crate::{
    error::{Error, Result},
    poller::Doorbell,
    time::Now,
};

/// A request that is answered when something has happened, such as a checkpoint.
pub(crate) trait Request: Send + 'static {
    type Answer: Send + 'static;

    fn serve(self, store: &mut Store, now: Now, reply: Reply<Self::Answer>);
}

/// A request that is answered at once.
pub(crate) trait Immediate: Send + 'static {
    type Answer: Send + 'static;

    fn answer(self, store: &mut Store, now: Now) -> Result<Self::Answer>;
}

impl<R: Immediate> Request for R {
    type Answer = R::Answer;

    fn serve(self, store: &mut Store, now: Now, reply: Reply<R::Answer>) {
        let answer = self.answer(store, now);
        store.apply_effects(now);
        reply.send(answer);
    }
}

/// Where a caller receives the answer to one request. It disconnects if the store drops the request.
pub(crate) type Answer<T> = Receiver<Result<T>>;

/// The way back to a caller. Dropping it unanswered tells the caller that the pool has closed.
pub(crate) struct Reply<T>(Option<Sender<Result<T>>>);

impl<T> Reply<T> {
    pub(super) fn new() -> (Self, Answer<T>) {
        let (sender, answer) = bounded(1);
        (Self(Some(sender)), answer)
    }

    pub(super) fn send(self, result: Result<T>) {
        if let Some(sender) = self.0 {
            let _ = sender.try_send(result);
        }
    }
}

/// A request and its reply, with the request's type erased so that one channel carries them all.
pub(super) trait Envelope: Send {
    fn open(self: Box<Self>, store: &mut Store, now: Now);
}

impl<R: Request> Envelope for (R, Reply<R::Answer>) {
    fn open(self: Box<Self>, store: &mut Store, now: Now) {
        self.0.serve(store, now, self.1);
    }
}

pub(super) type Inbox = Receiver<Box<dyn Envelope>>;

/// Sends the store requests, which it serves in order.
pub(crate) struct Handle {
    sender: Sender<Box<dyn Envelope>>,
    /// Wakes the store's reactor.
    bell: Arc<Doorbell>,
}

impl Handle {
    pub(super) fn new(bell: Arc<Doorbell>) -> (Self, Inbox) {
        let (sender, inbox) = unbounded();
        (Self { sender, bell }, inbox)
    }

    /// Sends a request, and returns where its answer will arrive.
    pub fn submit<R: Request>(&self, request: R) -> Result<Answer<R::Answer>> {
        let (reply, answer) = Reply::new();
        self.send(request, reply).map(|()| answer)
    }

    /// Sends a request whose answer is of no interest.
    pub fn tell<R: Request>(&self, request: R) -> Result<()> {
        self.send(request, Reply(None))
    }

    fn send<R: Request>(&self, request: R, reply: Reply<R::Answer>) -> Result<()> {
        self.sender.send(Box::new((request, reply))).map_err(|_| Error::closed())?;
        self.bell.ring();
        Ok(())
    }
}

/// Does nothing. A caller that polls for something else sends this to learn whether the pool has closed.
pub(crate) struct Ping;

impl Immediate for Ping {
    type Answer = ();

    fn answer(self, _: &mut Store, _: Now) -> Result<()> {
        Ok(())
    }
}

/// Answers when the catalog as it is now is durable.
pub(crate) struct Commit;

impl Request for Commit {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        store.commit(reply);
    }
}

/// Stops every source. Answers when all that they took is durable and the devices are unlocked.
pub(crate) struct Close;

impl Request for Close {
    type Answer = ();

    fn serve(self, store: &mut Store, _: Now, reply: Reply<()>) {
        store.begin_close(reply);
    }
}
