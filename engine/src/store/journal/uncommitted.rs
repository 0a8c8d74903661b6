//! The records that are in the journal and not yet durable, and who waits for each.

use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    ops::Range,
};

use crate::{
    error::{Error, Result},
    layout::StreamId,
    store::Reply,
    time::Tick,
};

/// Who is told when a batch of records is durable.
pub(super) enum Waiter {
    /// A source's callers wait at barriers instead.
    Nobody,
    /// A caller of `append`, who is told the element's offset in its stream.
    Appender {
        reply: Reply<u64>,
        offset: u64,
    },
    Remover(Reply<()>),
}

impl Waiter {
    /// A waiter is told only once.
    fn tell(&mut self, result: Result<()>) {
        match std::mem::replace(self, Self::Nobody) {
            Self::Nobody => {}
            Self::Appender { reply, offset } => reply.send(result.map(|()| offset)),
            Self::Remover(reply) => reply.send(result),
        }
    }
}

/// The records of one append, short chunk or removal.
pub(super) struct Batch {
    /// The journal position after the last of them.
    pub end: u64,
    pub stream: StreamId,
    /// Empty for a removal.
    pub elements: Range<u64>,
    pub arrived: Tick,
    pub waiter: Waiter,
}

pub(super) struct Uncommitted {
    /// In the order of their positions.
    batches: VecDeque<Batch>,
    /// For each stream, the elements that the batches have.
    elements: HashMap<StreamId, Range<u64>>,
}

impl Uncommitted {
    pub fn new() -> Self {
        Self { batches: VecDeque::with_capacity(1024), elements: HashMap::with_capacity(1024) }
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    pub fn oldest_arrival(&self) -> Option<Tick> {
        self.batches.front().map(|batch| batch.arrived)
    }

    pub fn first_element(&self, stream: StreamId) -> Option<u64> {
        self.elements.get(&stream).map(|elements| elements.start)
    }

    pub fn push(&mut self, batch: Batch) {
        if !batch.elements.is_empty() {
            let known = self.elements.entry(batch.stream).or_insert(batch.elements.clone());
            known.end = batch.elements.end;
        }
        self.batches.push_back(batch);
    }

    /// Acknowledges the oldest batch if it ends by `durable`. Returns its stream, and its end in that stream.
    pub fn acknowledge_next(&mut self, durable: u64) -> Option<(StreamId, u64)> {
        let Batch { stream, elements, mut waiter, .. } =
            self.batches.pop_front_if(|first| first.end <= durable)?;
        if let Entry::Occupied(mut left) = self.elements.entry(stream) {
            left.get_mut().start = elements.end;
            if left.get().is_empty() {
                left.remove();
            }
        }
        waiter.tell(Ok(()));
        Some((stream, elements.end))
    }

    /// Tells every waiter that the journal has failed. The records stay, and may yet become durable.
    pub fn fail_all(&mut self, error: &Error) {
        self.batches.iter_mut().for_each(|batch| batch.waiter.tell(Err(error.clone())));
    }

    #[cfg(any(test, feature = "simulation"))]
    pub fn check_invariants(&self, positions: Range<u64>) {
        assert!(
            self.batches.iter().is_sorted_by_key(|batch| batch.end),
            "batches are out of order"
        );
        let ends = self.batches.front().into_iter().chain(self.batches.back());
        assert!(
            ends.map(|batch| batch.end).all(|end| positions.start < end && end <= positions.end),
            "a batch is durable and not acknowledged, or is not in the journal"
        );
        assert!(!self.is_empty() || self.elements.is_empty(), "elements outlive their batches");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::error;

    const STREAM: StreamId = StreamId(1);

    fn push_append(all: &mut Uncommitted, end: u64, element: u64) -> crate::store::Answer<u64> {
        let (reply, answer) = Reply::new();
        let waiter = Waiter::Appender { reply, offset: 10 * element };
        let (elements, arrived) = (element..element + 1, Tick::ZERO);
        all.push(Batch { end, stream: STREAM, elements, arrived, waiter });
        answer
    }

    #[test]
    fn an_append_is_acknowledged_only_when_all_of_its_records_are_durable() {
        let mut all = Uncommitted::new();
        let [first, second] = [(100, 7), (200, 8)].map(|(end, at)| push_append(&mut all, end, at));
        assert_eq!(all.acknowledge_next(99), None);
        assert_eq!(all.first_element(STREAM), Some(7));
        assert_eq!(all.acknowledge_next(199), Some((STREAM, 8)));
        assert_eq!(all.acknowledge_next(199), None);
        assert_eq!(first.try_recv().unwrap().unwrap(), 70);
        assert!(second.try_recv().is_err());
        assert_eq!(all.first_element(STREAM), Some(8));
        all.check_invariants(199..200);
    }

    #[test]
    fn a_waiter_that_has_been_told_of_a_failure_is_not_told_of_a_later_success() {
        let mut all = Uncommitted::new();
        let answer = push_append(&mut all, 100, 0);
        all.fail_all(&error!(Io, "no copy can be written"));
        assert!(answer.try_recv().unwrap().is_err());
        assert_eq!(all.acknowledge_next(100), Some((STREAM, 1)));
        assert!(answer.try_recv().is_err());
        assert_eq!(all.first_element(STREAM), None);
    }
}
