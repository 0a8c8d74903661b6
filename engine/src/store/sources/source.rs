//! The store's side of one source: its link, the chunks that it has sealed, and what it has reported.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::{SourceKind, slack::Slack};
use crate::{
    catalog::Interest,
    device::Buf,
    error::Error,
    ingest::{Endpoint, Gauges, Message, Peek, Sealed, SourceLink},
    layout::{Counters, Dropped, Extent, StreamId, StreamRecord},
    name::Name,
    notice::Problem,
    parity::width_max,
    time::{Span, Tick, Timestamp},
};

/// What a source is opened with.
pub(super) struct Opening {
    pub kind: SourceKind,
    pub link: Arc<SourceLink>,
    pub flush_after: Option<Duration>,
    pub cut_off: Option<Timestamp>,
    pub is_trial: bool,
    /// The most chunks that can ever be in its queue.
    pub queue_capacity: usize,
}

pub(in crate::store) struct Source {
    stream: StreamId,
    name: Name,
    kind: SourceKind,
    /// `None` once the source has closed. Its entry stays until its chunks are durable.
    link: Option<Arc<SourceLink>>,
    /// The sealed chunks that wait for a slot, in the order of their elements.
    queue: VecDeque<Sealed>,
    /// How many buffers it has: in its link, being filled, in its queue and being written.
    buffers: usize,
    /// How many buffers it can count on, whatever other sources do.
    buffers_min: usize,
    parity: usize,
    /// The first element of the stripe whose parity it has yet to send.
    open_stripe: Option<u64>,
    /// The first element of the last chunk that went to the journal. That chunk's parity is discarded.
    journaled: Option<u64>,
    /// The stream's own `flush_after`, if its options give one.
    flush_after: Option<Duration>,
    /// The number of its last write on spare time. The source with the lowest goes next.
    last_turn: u64,
    /// How many of its reserved chunks have missed their deadlines.
    late_chunks: u64,
    slack: Slack,
    /// The stream's counters when the source was opened. The link counts from zero.
    counters_before: Counters,
    problem: Option<Problem>,
    /// After a crash, the time from which the stream lacks data. Cleared by its first new chunk.
    cut_off: Option<Timestamp>,
    /// Whether the stream was made for this source, and so is removed if the source brings nothing.
    is_trial: bool,
    /// Whether it has no use for buffers yet, as an index without keys has none.
    is_dormant: bool,
    /// Whether a new listener is about to take its place. Until then it keeps the stream, even once closed.
    is_changing: bool,
    /// Why a listener cannot receive now.
    outage: Option<Outage>,
}

/// Why a listener cannot receive.
#[derive(Clone, PartialEq)]
pub(crate) struct Outage {
    pub why: String,
    /// Whether it still has a socket, which will resume by itself.
    pub has_socket: bool,
}

/// What the source is, and its link.
impl Source {
    pub(super) fn new(record: &StreamRecord, opening: Opening) -> Self {
        let Opening { kind, link, flush_after, cut_off, is_trial, queue_capacity } = opening;
        Self {
            stream: record.id,
            name: record.name.clone(),
            link: Some(link),
            queue: VecDeque::with_capacity(queue_capacity),
            buffers: 0,
            buffers_min: kind.buffers_min(record.parity.into()),
            parity: record.parity.into(),
            open_stripe: None,
            journaled: None,
            flush_after,
            last_turn: 0,
            late_chunks: 0,
            slack: Slack::default(),
            counters_before: record.counters,
            problem: None,
            cut_off,
            is_trial,
            is_dormant: matches!(kind, SourceKind::Journal),
            is_changing: false,
            outage: None,
            kind,
        }
    }

    /// Takes over the chunks of the stream's previous source, which are still on their way to the devices.
    pub(super) fn succeed(&mut self, mut previous: Self) {
        self.queue.append(&mut previous.queue);
        self.buffers = previous.buffers;
    }

    pub fn stream(&self) -> StreamId {
        self.stream
    }

    pub fn name(&self) -> &Name {
        &self.name
    }

    pub fn kind(&self) -> &SourceKind {
        &self.kind
    }

    pub fn parity(&self) -> usize {
        self.parity
    }

    pub fn link(&self) -> Option<&SourceLink> {
        self.link.as_deref()
    }

    pub fn is_open(&self) -> bool {
        self.link.is_some()
    }

    pub(super) fn is_trial(&self) -> bool {
        self.is_trial
    }

    pub fn is_changing(&self) -> bool {
        self.is_changing
    }

    pub fn expect_successor(&mut self) {
        self.is_changing = true;
    }

    /// Whether it has its stream: it is open, or a new listener is about to take its place.
    pub fn is_current(&self) -> bool {
        self.is_open() || self.is_changing
    }

    /// Where a listener has a socket now.
    pub fn endpoint(&self) -> Option<&Endpoint> {
        let has_socket = self.outage.as_ref().is_none_or(|outage| outage.has_socket);
        match &self.kind {
            SourceKind::Listener(endpoint) if self.is_current() && has_socket => Some(endpoint),
            _ => None,
        }
    }

    /// Why a listener cannot receive now.
    pub fn outage(&self) -> Option<&str> {
        self.outage.as_ref().filter(|_| self.is_current()).map(|outage| outage.why.as_str())
    }

    /// Notes what has become of a listener's socket.
    pub fn set_socket(&mut self, endpoint: Endpoint, outage: Option<Outage>) {
        (self.kind, self.outage) = (SourceKind::Listener(endpoint), outage);
    }

    /// It takes effect at the next `set_share`.
    pub fn set_flush_after(&mut self, flush_after: Option<Duration>) {
        self.flush_after = flush_after;
    }

    /// Tells the source to seal what it has and close.
    pub fn stop(&self, why: Error) {
        self.link.iter().for_each(|link| link.stop(why.clone()));
    }

    /// Has the open chunk sealed now, if it has an element before `element`.
    pub fn seal_before(&self, element: u64) {
        if let Some(link) = &self.link {
            link.seal_before.fetch_max(element, Relaxed);
            link.source_bell.ring();
        }
    }

    /// Asks for a copy of the open chunk. If the request is dropped, the reader looks again.
    pub fn peek(&self, peek: Peek) {
        if let Some(link) = &self.link
            && link.peeks.push(peek).is_ok()
        {
            link.source_bell.ring();
        }
    }

    /// Tells an index what queries have been asking for. With no keys at all it is given no buffers.
    pub fn set_interest(&mut self, interest: Interest, has_keys: bool) {
        self.is_dormant = !has_keys;
        if let Some(link) = &self.link {
            link.interests.force_push(interest);
            link.source_bell.ring();
        }
    }

    /// Tells an index whether its chunks are waiting for the devices' time.
    pub fn report_backlog(&self) {
        if let Some(link) = self.link.as_ref().filter(|_| self.stream.is_index()) {
            link.is_behind.store(!self.queue.is_empty(), Relaxed);
        }
    }

    /// Takes the source's share of new reservations. `flush_after` is for a stream that gives none.
    pub fn set_share(&mut self, reserved_buffers: usize, flush_after: Duration) {
        self.buffers_min = reserved_buffers.max(self.kind.buffers_min(self.parity));
        let nanos = self.flush_after.unwrap_or(flush_after).as_nanos();
        if let Some(link) = &self.link {
            link.flush_after_ns.store(nanos.try_into().unwrap_or(u64::MAX), Relaxed);
        }
    }

    /// Shapes the next stripe to fit on `drives` drives, with at most `chunks_max` chunks in all.
    pub fn shape_stripes(&self, drives: usize, chunks_max: usize) {
        let Some(link) = &self.link else { return };
        let parity = self.parity.min(drives.saturating_sub(1));
        let width = chunks_max.min(drives).saturating_sub(parity);
        link.parity.store(parity as u8, Relaxed);
        link.width.store(width.clamp(1, width_max(link.chunk_bytes)) as u8, Relaxed);
    }

    pub(super) fn next_message(&self) -> Option<Message> {
        self.link.as_ref()?.outbox.pop()
    }

    /// The stream's counters, including what this source has counted.
    pub(super) fn counters(&self, gauges: &Gauges) -> Counters {
        self.counters_before.plus(gauges.counters)
    }

    /// Ends the link after its last message, and returns it. Readers that wait on it are woken.
    pub(super) fn close(&mut self) -> Arc<SourceLink> {
        let link = self.link.take().expect("a source closes once");
        disconnect(&link);
        link
    }
}

/// The queue of sealed chunks.
impl Source {
    /// The chunks that wait for a slot, parity included.
    pub fn queue(&self) -> &VecDeque<Sealed> {
        &self.queue
    }

    /// The data chunks that wait for a slot.
    pub fn queued_data(&self) -> impl DoubleEndedIterator<Item = &Extent> {
        self.queue.iter().map(|sealed| &sealed.extent).filter(|extent| extent.row().is_none())
    }

    pub fn enqueue(&mut self, sealed: Sealed, now: Tick) {
        let first_element = self.open_stripe.unwrap_or(sealed.extent.first_element);
        self.open_stripe = sealed.more_follows.then_some(first_element);
        self.queue.push_back(Sealed { arrived: now, ..sealed });
    }

    pub fn dequeue(&mut self) -> Sealed {
        self.queue.pop_front().expect("the dispatcher has seen a chunk in the queue")
    }

    /// Puts a chunk whose write has failed back in its place.
    pub fn requeue(&mut self, sealed: Sealed) {
        let place = self.queue.partition_point(|other| order(other) < order(&sealed));
        self.queue.insert(place, sealed);
    }

    /// The first element that is in a queued chunk, or in a stripe that still lacks its parity.
    pub fn first_unwritten(&self) -> Option<u64> {
        self.queue.iter().map(|sealed| sealed.extent.first_element).chain(self.open_stripe).min()
    }

    /// Whether the stripe that starts at or before `element` has parity still to be written.
    pub(super) fn is_awaiting_parity(&self, element: u64) -> bool {
        let covers = |Sealed { extent, .. }: &Sealed| {
            extent.row().is_some() && extent.first_element <= element
        };
        self.open_stripe.is_some_and(|first| first <= element) || self.queue.iter().any(covers)
    }

    /// Whether this is the parity of a chunk that went to the journal.
    pub fn is_journaled(&self, extent: &Extent) -> bool {
        self.journaled == Some(extent.first_element)
    }

    pub(super) fn set_journaled(&mut self, extent: &Extent) {
        self.journaled = Some(extent.first_element);
    }

    pub(super) fn cut_off(&self) -> Option<Timestamp> {
        self.cut_off
    }

    /// Given the first chunk after a crash, returns the time that the crash has cost the stream.
    pub(super) fn resume(&mut self, first: &Extent) -> Option<Dropped> {
        let (least, resumed) = (self.cut_off.take()?, first.times.hull().least.known()?);
        let span = Span { least, greatest: resumed.plus(-1) };
        (least < resumed).then_some(Dropped { before_element: first.first_element, count: 0, span })
    }
}

/// Its account of buffers.
impl Source {
    pub(super) fn buffers(&self) -> usize {
        self.buffers
    }

    pub fn buffers_min(&self) -> usize {
        self.buffers_min
    }

    /// How many of the buffers that it can count on it does not have now.
    pub(super) fn buffers_owed(&self) -> usize {
        if self.is_open() { self.buffers_min.saturating_sub(self.buffers) } else { 0 }
    }

    /// Whether too few empty buffers are waiting in its link.
    pub(super) fn is_short(&self) -> bool {
        let wanted = || self.kind.buffers_waiting(self.parity);
        !self.is_dormant && self.link.as_ref().is_some_and(|link| link.supply.len() < wanted())
    }

    pub(super) fn give_buffer(&mut self, buf: Buf) {
        let link = self.link.as_ref().expect("only an open source is given buffers");
        link.supply.push(buf).expect("a link has room for every buffer");
        link.source_bell.ring();
        self.buffers += 1;
    }

    pub(super) fn forget_buffer(&mut self) {
        self.buffers -= 1;
    }
}

/// What `status` shows, and fairness.
impl Source {
    /// Counts a finished write against its deadline. Returns by how much it was late, if it was.
    pub(super) fn time_write(&mut self, deadline: Tick, now: Tick) -> Option<Duration> {
        self.slack.note(deadline, now);
        self.late_chunks += u64::from(now > deadline);
        (now > deadline).then(|| now.since(deadline))
    }

    pub fn late_chunks(&self) -> u64 {
        self.late_chunks
    }

    pub fn slack_seconds(&self, now: Tick) -> Option<f64> {
        self.slack.least_seconds(now)
    }

    pub fn problem(&self) -> Option<Problem> {
        self.problem
    }

    pub(super) fn set_problem(&mut self, problem: Problem) {
        self.problem = Some(problem);
    }

    pub fn last_turn(&self) -> u64 {
        self.last_turn
    }

    pub fn set_last_turn(&mut self, turn: u64) {
        self.last_turn = turn;
    }

    /// `writing` is how many of its chunks are being written.
    #[cfg(any(test, feature = "simulation"))]
    pub(super) fn check_invariants(&self, writing: usize) {
        let (name, on_their_way) = (&self.name, self.queue.len() + writing);
        assert!(self.queue.iter().map(order).is_sorted(), "{name}'s queue is out of order");
        let is_own = |sealed: &Sealed| sealed.extent.stream == self.stream;
        assert!(self.queue.iter().all(is_own), "{name} has queued another stream's chunk");
        let waiting = self.link.as_ref().map_or(0, |link| link.supply.len());
        assert!(self.buffers >= on_their_way + waiting, "{name} has buffers that are not counted");
        assert!(self.is_open() || self.buffers == on_their_way, "{name} closed with a buffer");
    }
}

/// A stripe's parity comes after its data, in the order of its rows.
fn order(sealed: &Sealed) -> impl PartialOrd + use<> {
    (sealed.extent.end_element(), sealed.extent.row())
}

fn disconnect(link: &SourceLink) {
    link.stop(Error::closed());
    while link.peeks.pop().is_some() {}
}

/// Nobody is left waiting on a store that has gone.
impl Drop for Source {
    fn drop(&mut self) {
        self.link.iter().for_each(|link| disconnect(link));
    }
}
