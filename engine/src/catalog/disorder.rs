//! Finds a stream's pieces by time. Between the few places where their times go back, that is a binary search.

use std::{collections::VecDeque, ops::Range};

use super::{Piece, Stream, is_inversion};
use crate::{
    layout::{Extent, StreamId},
    time::{Span, Window},
};

/// With fewer pieces than this to each stretch that is in order, it is quicker to look at them all.
const STRETCH_PIECES_MIN: usize = 16;

/// The first element of each piece whose times are out of order with the one before it, in order.
#[derive(Default)]
pub(super) struct Disorder(VecDeque<u64>);

impl Disorder {
    fn set(&mut self, first_element: u64, is_out_of_order: bool) {
        match self.0.binary_search(&first_element) {
            Err(at) if is_out_of_order => self.0.insert(at, first_element),
            Ok(at) if !is_out_of_order => _ = self.0.remove(at),
            _ => {}
        }
    }
}

fn reach(piece: &Piece) -> Span {
    piece.run.extent(StreamId::default()).reach().fold(Span::EMPTY, Span::join)
}

impl Stream {
    pub(super) fn insert_piece(&mut self, at: usize, piece: Piece) {
        self.pieces.insert(at, piece);
        self.note_order(at);
        self.note_order(at + 1);
    }

    pub(super) fn remove_piece(&mut self, at: usize) -> Piece {
        let piece = self.pieces.remove(at).expect("it is there");
        self.disorder.set(piece.run.first_element, false);
        self.note_order(at);
        piece
    }

    fn note_order(&mut self, at: usize) {
        let Some(late) = self.pieces.get(at) else { return };
        let is_out_of_order = at.checked_sub(1).map(|at| &self.pieces[at]).is_some_and(|early| {
            is_inversion(early.run.times, late.run.times) || is_inversion(reach(early), reach(late))
        });
        self.disorder.set(late.run.first_element, is_out_of_order);
    }

    /// The places of the pieces, in stretches. `narrow` is given each that is in order.
    fn stretches<R: DoubleEndedIterator<Item = usize>>(
        &self,
        narrow: impl Fn(Range<usize>) -> R,
    ) -> impl DoubleEndedIterator<Item = usize> {
        let (Disorder(starts), len) = (&self.disorder, self.pieces.len());
        let start = move |stretch: usize| match stretch.checked_sub(1) {
            Some(at) => starts.get(at).map_or(len, |&element| self.piece_from(element)),
            None => 0,
        };
        let (stretches, unsorted) = match len >= (starts.len() + 1) * STRETCH_PIECES_MIN {
            true => (starts.len() + 1, 0),
            false => (0, len),
        };
        (0..stretches).flat_map(move |at| narrow(start(at)..start(at + 1))).chain(0..unsorted)
    }

    /// The first of these places whose piece is not early, if those that are all come first.
    fn first_late(&self, mut places: Range<usize>, is_early: impl Fn(Span) -> bool) -> usize {
        while !places.is_empty() {
            let middle = places.start.midpoint(places.end);
            match is_early(reach(&self.pieces[middle])) {
                true => places.start = middle + 1,
                false => places.end = middle,
            }
        }
        places.start
    }

    /// The places of all the pieces that may have elements in the window, and perhaps of others, in order.
    pub(super) fn places_near(&self, window: Window) -> impl DoubleEndedIterator<Item = usize> {
        self.stretches(move |places| {
            let start = self.first_late(places.clone(), |span| span.greatest < window.from);
            start..self.first_late(start..places.end, |span| span.least < window.to)
        })
    }

    /// The extents of the pieces that may have elements in the window, in order.
    pub fn pieces_in(&self, window: Window) -> impl DoubleEndedIterator<Item = Extent> + '_ {
        let extents = self.places_near(window).map(|at| self.pieces[at].run.extent(self.record.id));
        extents.filter(move |extent| extent.matches(window))
    }

    /// The least and greatest time in its pieces.
    pub(super) fn piece_times(&self) -> Span {
        let ends = self.stretches(|places| [places.start, places.end - 1].into_iter());
        ends.map(|at| self.pieces[at].run.times).fold(Span::EMPTY, Span::join)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        catalog::Home,
        frame::Format,
        layout::{Coding, Run, StreamRecord},
        name::Name,
        time::{SECOND, Timestamp},
    };

    /// About a second long, from a clock that steps back now and then. One in `wild` is odd in some way.
    fn piece(number: u64, wild: u32, rng: &mut fastrand::Rng) -> Piece {
        let least = Timestamp((number - number / 1500 * 200) as i64 * SECOND);
        let times = Span { least, greatest: least.plus(rng.i64(0..SECOND)) };
        let mut run = Run { elements: 1, times, ..Run::at(number, number) };
        match rng.u32(..4 * wild) {
            0 => run.times = Span::at(Timestamp(rng.i64(..) / 2)),
            1 => run.coarse = true,
            2 => run.untimed = true,
            3 => (run.untimed, run.times) = (true, Span::EMPTY),
            _ => {}
        }
        Piece { run, home: Home::Shared(number), is_kept: false }
    }

    #[test]
    fn a_search_finds_what_a_look_at_every_piece_does_and_visits_few_unless_most_are_wild() {
        for (wild, visits_max) in [(1000, 50), (100, 100), (2, usize::MAX)] {
            let (name, mut rng) = (Name::new("s").unwrap(), fastrand::Rng::with_seed(wild.into()));
            let coding = Coding { format: Format::Raw, key_check: None };
            let mut stream = Stream::new(StreamRecord::new(StreamId(1), name, coding));
            for step in 0..8000 {
                let number = rng.u64(..4000);
                let at = stream.piece_from(number);
                match stream.piece(number) {
                    Some(_) => _ = stream.remove_piece(at),
                    None => stream.insert_piece(at, piece(number, wild, &mut rng)),
                }
                if step % 20 != 0 {
                    continue;
                }
                let from = Timestamp(rng.i64(0..3600 * SECOND));
                let window = Window { from, to: from.plus(rng.i64(0..20 * SECOND)) };
                let all = || stream.pieces.iter().map(|piece| piece.run.extent(StreamId(1)));
                for window in [window, Window { from: Timestamp::MIN, ..window }, Window::ALL] {
                    assert!(stream.pieces_in(window).eq(all().filter(|it| it.matches(window))));
                }
                let times = all().map(|extent| extent.times.hull());
                assert_eq!(stream.piece_times(), times.fold(Span::EMPTY, Span::join));
                assert!(stream.places_near(window).count() <= visits_max);
            }
        }
    }
}
