//! What one source and the store share: lock-free queues of empty buffers, sealed chunks and
//! readers' requests, and a few atomic figures.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64, Ordering::*},
};

use crossbeam::{channel::Sender, queue::ArrayQueue};

use crate::{
    catalog::Interest,
    cipher::StreamKey,
    device::{Buf, ReadBuffer},
    error::Error,
    frame::{KeySet, Schema},
    layout::{Counters, Dropped, Extent, LearnedRate, PoolId, StreamId},
    notice::Problem,
    poller::Doorbell,
    time::{Span, Tick, Timestamp},
};

/// Room in the outbox for messages that carry no buffer.
const NOTES_MAX: usize = 64;

/// A chunk that has all its elements, and no slot yet.
pub(crate) struct Sealed {
    pub buf: Buf,
    pub extent: Extent,
    /// When its flush must start, if the stream's `flush_after` is to hold.
    pub flush_by: Tick,
    /// When the store got it.
    pub arrived: Tick,
    /// Whether its stripe has more chunks to come.
    pub more_follows: bool,
    /// Whether it has values that are often asked for.
    pub is_hot: bool,
    /// Whether the chunk is all that a slow source has to flush, and so may go to the journal instead of a slot.
    pub is_short: bool,
}

pub(crate) enum Message {
    Chunk(Sealed),
    Unused(Buf),
    Dropped(Dropped),
    Rate(LearnedRate),
    Problem(Problem),
    /// The last message.
    Closed,
}

/// A reader's request for a copy of the open chunk, from the block that has element `from`.
pub(crate) struct Peek {
    pub from: u64,
    pub buffer: ReadBuffer,
    pub reply: Sender<(ReadBuffer, Extent)>,
}

/// How far a source has got, as of its last batch.
#[derive(Clone, Copy)]
pub(crate) struct Gauges {
    pub end_element: u64,
    pub end_byte: u64,
    /// Payload in the open chunk, and the times that it can match.
    pub open_bytes: u64,
    pub open: Span,
    /// The greatest time in the open chunk, without the rounding that `open` may have.
    pub newest: Timestamp,
    /// `Timestamp::MIN` until an element has had a time.
    pub clock: Timestamp,
    /// What the source has counted since it began.
    pub counters: Counters,
}

/// What a new source is given.
pub(crate) struct SourceLinks {
    pub data: Arc<SourceLink>,
    /// The link of the stream's index, if it has one, with the keys to index.
    pub index: Option<(Arc<SourceLink>, KeySet)>,
    pub schema: Schema,
}

pub(crate) struct SourceLink {
    pub pool: PoolId,
    pub stream: StreamId,
    /// The key of an encrypted stream. An index has the key of the stream that it indexes.
    pub key: Option<Arc<StreamKey>>,
    pub chunk_bytes: usize,
    /// Empty buffers, from the store.
    pub supply: ArrayQueue<Buf>,
    pub outbox: ArrayQueue<Message>,
    pub peeks: ArrayQueue<Peek>,
    /// The open chunk is sealed at once if it has an element before this one.
    pub seal_before: AtomicU64,
    /// When the open chunk is sealed in any case.
    pub seal_at: AtomicU64,
    pub flush_after_ns: AtomicU64,
    /// The parity chunks of the next stripe, and the most data chunks.
    pub parity: AtomicU8,
    pub width: AtomicU8,
    /// For an index: the latest prediction, and whether a chunk is still waiting for the devices' time.
    pub interests: ArrayQueue<Interest>,
    pub is_behind: AtomicBool,
    pub store_bell: Arc<Doorbell>,
    pub source_bell: Arc<Doorbell>,
    stopped: AtomicBool,
    why_stopped: OnceLock<Error>,
    counts: [AtomicU64; 7],
    times: [AtomicI64; 4],
}

impl SourceLink {
    /// `buffers` is the number of the pool's capture and read buffers together.
    pub fn new(
        pool: PoolId,
        stream: StreamId,
        key: Option<Arc<StreamKey>>,
        chunk_bytes: usize,
        buffers: usize,
        [store_bell, source_bell]: [Arc<Doorbell>; 2],
        gauges: Gauges,
    ) -> Self {
        let link = Self {
            pool,
            stream,
            key,
            chunk_bytes,
            supply: ArrayQueue::new(buffers),
            outbox: ArrayQueue::new(buffers + NOTES_MAX + 1),
            peeks: ArrayQueue::new(buffers),
            seal_before: AtomicU64::new(0),
            seal_at: AtomicU64::new(Tick::NEVER.0),
            flush_after_ns: AtomicU64::new(0),
            parity: AtomicU8::new(0),
            width: AtomicU8::new(1),
            interests: ArrayQueue::new(1),
            is_behind: AtomicBool::new(false),
            store_bell,
            source_bell,
            stopped: AtomicBool::new(false),
            why_stopped: OnceLock::new(),
            counts: Default::default(),
            times: Default::default(),
        };
        link.publish(gauges);
        link
    }

    /// Sends a buffer or the last message, for which there is always room.
    pub fn send(&self, message: Message) {
        assert!(self.outbox.push(message).is_ok(), "the outbox holds every buffer of the pool");
        self.store_bell.ring();
    }

    /// Sends a message that carries no buffer. Returns false if the outbox is too full; try again later.
    pub fn note(&self, message: Message) -> bool {
        let has_room = self.outbox.len() < NOTES_MAX;
        if has_room {
            self.send(message);
        }
        has_room
    }

    /// Tells the source to seal what it has and close.
    pub fn stop(&self, why: Error) {
        let _ = self.why_stopped.set(why);
        self.stopped.store(true, Release);
        self.source_bell.ring();
    }

    pub fn stopped(&self) -> Option<&Error> {
        self.stopped.load(Acquire).then(|| self.why_stopped.get())?
    }

    pub fn publish(&self, gauges: Gauges) {
        let Counters { dropped, missing, malformed, skipped_bytes } = gauges.counters;
        let times = [gauges.open.least, gauges.open.greatest, gauges.newest, gauges.clock];
        self.times.iter().zip(times).for_each(|(cell, time)| cell.store(time.0, Release));
        let counts = [
            dropped,
            missing,
            malformed,
            skipped_bytes,
            gauges.open_bytes,
            gauges.end_byte,
            gauges.end_element,
        ];
        self.counts.iter().zip(counts).for_each(|(cell, count)| cell.store(count, Release));
    }

    /// The times are at least as new as `end_element`. Empty the outbox afterwards, and every
    /// element before that one is then either in a chunk received or within `open`.
    pub fn gauges(&self) -> Gauges {
        let end_element = self.counts[6].load(Acquire);
        let [dropped, missing, malformed, skipped_bytes, open_bytes, end_byte, _] =
            self.counts.each_ref().map(|cell| cell.load(Acquire));
        let [least, greatest, newest, clock] =
            self.times.each_ref().map(|cell| Timestamp(cell.load(Acquire)));
        let counters = Counters { dropped, missing, malformed, skipped_bytes };
        Gauges {
            end_element,
            end_byte,
            open_bytes,
            open: Span { least, greatest },
            newest,
            clock,
            counters,
        }
    }
}

impl Gauges {
    /// The gauges of a source that has yet to take anything.
    pub fn at_start(end_element: u64, end_byte: u64, clock: Option<Timestamp>) -> Self {
        Self {
            end_element,
            end_byte,
            open_bytes: 0,
            open: Span::EMPTY,
            newest: Timestamp::MIN,
            clock: clock.unwrap_or(Timestamp::MIN),
            counters: Counters::default(),
        }
    }
}
