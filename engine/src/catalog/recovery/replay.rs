//! Loads the pieces that are in shared chunks and in the journal, and then finishes recovery.

use std::ops::Range;

use super::{gaps::Evidence, restarts::note_restarts};
use crate::{
    catalog::{Catalog, Home, Piece, Stream, Streams, streams::PieceIndex},
    layout::{Coding, Element, Fate, Label, Record, Run, StreamId, StreamRecord},
    name::Name,
    time::Window,
};

/// After a crash, a missing device may be the only one to know of this many new streams. Their ids are skipped.
const STREAMS_UNSEEN_MAX: u32 = 256;

/// Frees the shared chunks from piece `number` on. They belong to a drain that never ended, so the journal
/// still has all of their pieces.
pub(crate) fn drop_shared_from(catalog: &mut Catalog, number: u64) {
    let chunks: Vec<_> = catalog.contents(StreamId::SHARED).chunks_from(number, None).collect();
    chunks.into_iter().for_each(|slot| catalog.lose(slot));
    if let Some(record) = catalog.streams.record_mut(StreamId::SHARED) {
        record.write_off(number);
    }
}

/// Loads the directory of the shared chunk that has the piece numbers `chunk`. Where two pieces have the same
/// elements, the one with the higher number is a later copy, and wins. A new stream is given `parity`.
pub(crate) fn load_shared(
    catalog: &mut Catalog,
    chunk: Range<u64>,
    labels: Vec<(u64, Label)>,
    parity: u8,
) {
    catalog.streams.note_shared(chunk.clone(), None);
    let slot = |catalog: &Catalog| catalog.streams.shared_slot(&catalog.ring, chunk.start);
    let seq = slot(catalog).map(|slot| catalog.ring[slot].seq);
    for (number, Label { stream: id, run, coding, name }) in labels {
        discover(catalog, id, coding, name, parity);
        let Some(stream) = wanting(&catalog.streams, id, &run) else { continue };
        let is_later_copy = |piece: &Piece| {
            piece.run.first_element < run.end_element()
                && !matches!(piece.home, Home::Shared(own) if own < number)
        };
        let has_later_copy =
            stream.pieces().iter_from(run.first_element).next().is_some_and(is_later_copy);
        let is_void = seq.is_some_and(|seq| stream.record.has_renumbered(seq, run.end_element()));
        if !has_later_copy && !is_void {
            catalog.put_shared_piece(id, run, number, chunk.clone());
        }
    }
    if let Some(slot) = slot(catalog) {
        catalog.streams.keep_shared(&mut catalog.ring, slot);
    }
}

/// Applies the journal's record at `position`, unless its elements are already stored or its stream has been
/// removed. If the record starts a piece, returns the piece's stream and first element.
pub(crate) fn replay(
    catalog: &mut Catalog,
    position: u64,
    record: &[u8],
    is_durable: bool,
    parity: u8,
) -> Option<(StreamId, u64)> {
    match Record::decode(record)? {
        (Record::Stream(id, coding, name), _) => discover(catalog, id, coding, name, parity),
        (Record::Removal(id), _) => remove_with_holds(catalog, id),
        (Record::Elements { stream: id, first_element, first_byte, back }, elements) => {
            // Even if the stream is unknown, its id is used up: a new stream must not inherit these elements.
            if !id.is_index() {
                catalog.totals.last_stream = catalog.totals.last_stream.max(id);
            }
            let own = Element::all(elements).fold(Run::at(first_element, first_byte), Run::with);
            let pieces = wanting(&catalog.streams, id, &own)?.pieces();
            if pieces.has_any_among(&own.element_range()) {
                return None;
            }
            let continued =
                pieces.iter_from(first_element.saturating_sub(1)).next().filter(|piece| {
                    Some(piece.home) == position.checked_sub(back).map(Home::Journal)
                        && piece.run.end_element() == first_element
                });
            let run =
                continued.map_or(own, |piece| Element::all(elements).fold(piece.run, Run::with));
            catalog.put_piece(id, run, Home::Journal(position));
            if let Some(record) = catalog.streams.record_mut(id).filter(|_| is_durable) {
                record.acknowledged = record.acknowledged.max(run.end_element());
            }
            return (run.first_element == first_element).then_some((id, first_element));
        }
    }
    None
}

/// Creates a stream that is newer than the state. An older stream that the state does not list was removed.
fn discover(catalog: &mut Catalog, id: StreamId, coding: Coding, name: Name, parity: u8) {
    let streams = &catalog.streams;
    let namesake = streams.named(name.as_str()).map(|stream| stream.record.id);
    if id.is_index()
        || !streams.is_unlisted(id)
        || namesake >= Some(id)
        || streams.get(id).is_some()
    {
        return;
    }
    // Two streams share a name only if the state was lost, and then the earlier had been removed.
    namesake.into_iter().for_each(|earlier| remove_with_holds(catalog, earlier));
    catalog.totals.last_stream = catalog.totals.last_stream.max(id);
    catalog.streams.insert(StreamRecord { parity, ..StreamRecord::new(id, name, coding) });
}

/// Repeats a stream's removal. Its holds had been released first, but the state may be too old to show that.
fn remove_with_holds(catalog: &mut Catalog, id: StreamId) {
    let names: Vec<_> = catalog.holds.of(id).map(|hold| hold.record.name.clone()).collect();
    names.iter().for_each(|name| catalog.release_hold(name));
    catalog.remove_stream(id);
}

/// The stream of a piece that has been found, if the stream exists and none of the piece has expired.
fn wanting<'a>(streams: &'a Streams, id: StreamId, run: &Run) -> Option<&'a Stream> {
    let stream = streams.get(id).filter(|_| !id.is_index() && run.elements > 0)?;
    (!stream.record.has_expired_any(run.element_range())).then_some(stream)
}

/// Explains every stream's gaps and pins its kept pieces, once all pieces are loaded. `has_lost_pieces` says
/// that a shared chunk or part of the journal could not be read.
pub(crate) fn finish_loading(catalog: &mut Catalog, devices_missing: usize, has_lost_pieces: bool) {
    let shared = &catalog.streams[StreamId::SHARED].record.tombstones;
    let has_lost_pieces = has_lost_pieces || shared.iter().any(|run| run.fate == Fate::Lost);
    for id in catalog.streams.visible().map(|stream| stream.record.id).collect::<Vec<_>>() {
        drop_superseded(catalog, id);
        let Catalog { ring, streams, holds, totals, .. } = catalog;
        let expired_through = totals.expired_through;
        Evidence { holds, expired_through, devices_missing, has_lost_pieces }
            .explain(ring, streams, id);
        holds.keep_pieces(ring, streams, id, Window::ALL);
    }
    if catalog.streams.is_between_drains() {
        catalog.totals.shared_end = catalog.streams[StreamId::SHARED].end_element();
    }
}

/// Where a chunk and a piece claim the same element, drops the older. It was on a missing device when a crash
/// caused its element numbers to be reused.
fn drop_superseded(catalog: &mut Catalog, id: StreamId) {
    let (mut at, mut next) = (PieceIndex::FIRST, catalog.contents(id).first_chunk());
    while let Some((slot, piece)) = next.zip(catalog.streams[id].pieces().get(at).copied()) {
        let Catalog { ring, streams, .. } = catalog;
        let (extent, seq) = (ring[slot].extent, ring[slot].seq);
        let is_older =
            |number| streams.shared_slot(ring, number).is_none_or(|own| ring[own].seq < seq);
        if piece.run.end_element() <= extent.first_element {
            at = at.next();
        } else if extent.end_element() <= piece.run.first_element {
            next = streams.next(slot);
        } else if matches!(piece.home, Home::Shared(number) if is_older(number)) {
            streams.take_piece(ring, id, at);
        } else {
            next = streams.next(slot);
            catalog.remove(slot);
            catalog.mark_changed();
        }
    }
}

/// The last step of start-up: makes indexes and holds forget the elements that a crash cut off, so that each
/// stream can go on from its end. `has_state` is false if every checkpoint was damaged.
pub(crate) fn finish_recovery(catalog: &mut Catalog, has_state: bool, devices_missing: usize) {
    let end = |stream: &Stream| (stream.record.id, stream.end_element(), stream.elements());
    for (id, end_element, elements) in catalog.streams.visible().map(end).collect::<Vec<_>>() {
        catalog.cut_index(id, end_element);
        catalog.holds.rewind(id, end_element);
        if catalog.changed {
            expire_outlived_pieces(catalog, id);
        }
        if !has_state && elements == 0 {
            catalog.remove_stream(id);
        }
    }
    // No checkpoint has been taken yet, so `changed` means that the pool was not closed cleanly.
    let has_crashed = catalog.changed;
    note_restarts(&mut catalog.streams, catalog.totals.seq.run(), has_crashed, devices_missing > 0);
    if has_crashed && devices_missing > 0 {
        catalog.totals.last_stream.0 += STREAMS_UNSEEN_MAX;
    }
    catalog.streams.list_through(catalog.totals.last_stream);
    let records = catalog.streams.iter().map(|stream| &stream.record);
    for record in records.filter(|record| record.is_listening && has_crashed) {
        let clock = catalog.contents(record.id).clock();
        let last = clock.map_or("its start".into(), |time| time.to_string());
        tracing::warn!(
            "the pool was not closed, so {} lacks whatever it was sent after {last}",
            record.name
        );
    }
}

/// Expires again the pieces that had expired along with the chunks after them. A crash brings such pieces back
/// if their shared chunks are still there.
fn expire_outlived_pieces(catalog: &mut Catalog, id: StreamId) {
    let first_chunk = catalog.contents(id).first_chunk();
    let start = first_chunk.map_or(0, |slot| catalog.ring[slot].extent.first_element);
    let tombstones = catalog.streams[id].record.tombstones_among(0..start);
    if let Some(run) = tombstones.iter().rfind(|run| run.fate == Fate::Expired) {
        catalog.expire_pieces_before(id, run.elements.start);
    }
}
