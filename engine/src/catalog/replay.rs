//! Takes the pieces that start-up finds, in shared chunks and in the journal, into the catalog.

use std::ops::Range;

use super::{Catalog, Home, Piece, Stream};
use crate::{
    layout::{Coding, Element, Fate, Label, Record, Run, StreamId, StreamRecord},
    name::Name,
};

impl Catalog {
    /// Makes a stream that the state never knew of. One that it knew of and does not list has been removed.
    fn discover(&mut self, id: StreamId, coding: Coding, name: Name, parity: u8) {
        let namesake = self.names.get(&name).copied();
        if id <= self.listed_through
            || id.is_index()
            || namesake >= Some(id)
            || self.streams.contains_key(&id)
        {
            return;
        }
        // Only a lost state leaves two streams with one name, and then the earlier was removed.
        namesake.into_iter().for_each(|earlier| self.remove_with_holds(earlier));
        self.totals.last_stream = self.totals.last_stream.max(id);
        self.names.insert(name.clone(), id);
        self.streams.insert(
            id,
            Stream::new(StreamRecord { parity, ..StreamRecord::new(id, name, coding) }),
        );
    }

    /// Its holds had been released, though a crash may have come before the state said so.
    fn remove_with_holds(&mut self, id: StreamId) {
        let names: Vec<_> = self.holds.of(id).map(|hold| hold.record.name.clone()).collect();
        names.iter().for_each(|name| self.release_hold(name));
        self.remove_stream(id);
    }

    fn is_wanted(&self, id: StreamId, run: &Run) -> bool {
        let gone = self.stream(id).map(|stream| stream.record.gone_among(run.element_range()));
        !id.is_index()
            && run.elements > 0
            && gone.is_some_and(|gone| gone.iter().all(|run| run.fate != Fate::Expired))
    }

    /// Takes a shared chunk's directory. Of two pieces with the same elements, the later was moved there.
    pub fn load_shared(&mut self, chunk: Range<u64>, labels: Vec<(u64, Label)>, parity: u8) {
        self.note_shared(chunk.clone());
        let seq = self.shared_slot(chunk.start).map(|slot| self.ring[slot].seq);
        for (number, Label { stream, run, coding, name }) in labels {
            self.discover(stream, coding, name, parity);
            let is_later = |piece: &Piece| {
                piece.run.first_element < run.end_element()
                    && !matches!(piece.home, Home::Shared(own) if own < number)
            };
            let rival =
                self.stream(stream).and_then(|stream| stream.pieces_from(run.first_element).next());
            let is_void = seq
                .zip(self.stream(stream))
                .is_some_and(|(seq, stream)| stream.record.has_renumbered(seq, run.end_element()));
            if self.is_wanted(stream, &run) && !rival.is_some_and(is_later) && !is_void {
                self.lodge(stream, run, number, chunk.clone());
            }
        }
        self.shared_slot(chunk.start).into_iter().for_each(|slot| self.keep_shared(slot));
    }

    /// Does again what a record did, unless its elements are there already or its stream has been removed.
    /// Returns the piece that it began, if it began one.
    pub fn replay(
        &mut self,
        position: u64,
        record: &[u8],
        is_durable: bool,
        parity: u8,
    ) -> Option<(StreamId, u64)> {
        match Record::decode(record)? {
            (Record::Stream(id, coding, name), _) => self.discover(id, coding, name, parity),
            (Record::Removal(id), _) => self.remove_with_holds(id),
            (Record::Elements { stream: id, first_element, first_byte, back }, elements) => {
                // Even if nothing says whose they are, the next new stream must not inherit them.
                if !id.is_index() {
                    self.totals.last_stream = self.totals.last_stream.max(id);
                }
                let own =
                    Element::all(elements).fold(Run::at(first_element, first_byte), Run::with);
                let stream = self.stream(id).filter(|_| self.is_wanted(id, &own))?;
                let next = stream.pieces_from(first_element).next();
                next.is_none_or(|next| next.run.first_element >= own.end_element()).then_some(())?;
                let before =
                    stream.pieces_from(first_element.saturating_sub(1)).next().filter(|before| {
                        Some(before.home) == position.checked_sub(back).map(Home::Journal)
                            && before.run.end_element() == first_element
                    });
                let run =
                    before.map_or(own, |before| Element::all(elements).fold(before.run, Run::with));
                self.put_piece(id, run, Home::Journal(position));
                let record = self.record_mut(id).filter(|_| is_durable);
                record.into_iter().for_each(|record| {
                    record.acknowledged = record.acknowledged.max(run.end_element())
                });
                return (run.first_element == first_element).then_some((id, first_element));
            }
        }
        None
    }

    /// Every piece is known, so what is still lacking has gone. `is_damaged` says that pieces have been lost.
    pub fn finish_loading(&mut self, devices_missing: usize, is_damaged: bool) {
        let shared = &self.streams[&StreamId::SHARED].record.gone;
        let is_damaged = is_damaged || shared.iter().any(|run| run.fate == Fate::Lost);
        for id in self.data_streams().map(|stream| stream.record.id).collect::<Vec<_>>() {
            self.drop_superseded(id);
            self.explain_gaps(id, devices_missing, is_damaged);
            self.keep_pieces(id);
        }
        if self.draining_from == u64::MAX {
            self.totals.shared_end = self.streams[&StreamId::SHARED].end_element;
        }
    }

    /// What is left to do once, at start-up, when each stream's end is known.
    pub fn finish_recovery(&mut self, has_state: bool, devices_missing: usize) {
        let ends: Vec<_> = self
            .data_streams()
            .map(|stream| (stream.record.id, stream.end_element, stream.elements))
            .collect();
        for (id, end_element, elements) in ends {
            self.cut_index(id, end_element);
            self.rewind_holds(id, end_element);
            if self.changed {
                self.expire_outlived_pieces(id);
            }
            if !has_state && elements == 0 {
                self.remove_stream(id);
            }
        }
        if devices_missing > 0 {
            self.note_restarts();
        }
        self.listed_through = self.totals.last_stream;
        for stream in self.streams().filter(|stream| stream.record.is_listening && self.changed) {
            let last = self.clock(stream).map_or("its start".into(), |time| time.to_string());
            tracing::warn!(
                "the pool was not closed, so {} lacks whatever it was sent after {last}",
                stream.record.name
            );
        }
    }
}
