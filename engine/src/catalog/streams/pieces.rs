//! One stream's pieces: the runs of its elements that have no chunk of their own.
//!
//! Pieces are stored in element order. Their times usually rise too, so [`Pieces`] remembers the few places
//! where time goes back, and a search by time is a binary search of each sorted stretch between them.

use std::{
    collections::VecDeque,
    ops::{Index, Range},
};

use super::order::is_inversion;
use crate::{
    layout::{Extent, Run, StreamId},
    time::{Span, Window},
};

/// If the sorted stretches average fewer pieces than this, a linear scan is faster.
const STRETCH_PIECES_MIN: usize = 16;

/// Where a piece's bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Home {
    /// In the journal. This is the position of the piece's last record.
    Journal(u64),
    /// In a shared chunk. This is the piece's element number in the shared stream.
    Shared(u64),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    pub run: Run,
    pub home: Home,
    is_kept: bool,
}

impl Piece {
    /// Whether the piece pins its shared chunk, for a hold or for retention.
    pub(in crate::catalog) fn is_kept(&self) -> bool {
        self.is_kept
    }

    /// Whether the piece is one of these elements of the shared stream.
    pub(in crate::catalog) fn is_among(&self, numbers: &Range<u64>) -> bool {
        matches!(self.home, Home::Shared(number) if numbers.contains(&number))
    }

    /// Spans every time at which a selection can match one of the piece's elements.
    fn reach(&self) -> Span {
        self.run.extent(StreamId::default()).reach().fold(Span::EMPTY, Span::join)
    }
}

/// A piece's position among its stream's pieces, counted from the oldest. Adding or removing a piece
/// changes the positions of the pieces after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PieceIndex(usize);

impl PieceIndex {
    pub(in crate::catalog) const FIRST: Self = Self(0);

    pub(in crate::catalog) fn next(self) -> Self {
        Self(self.0 + 1)
    }

    pub(in crate::catalog) fn previous(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}

/// A stream's pieces, in element order.
pub(crate) struct Pieces {
    stream: StreamId,
    all: VecDeque<Piece>,
    /// The first element of each piece whose times are out of order with the previous piece's, ascending.
    inversions: VecDeque<u64>,
}

impl Pieces {
    pub(super) fn new(stream: StreamId) -> Self {
        Self { stream, all: VecDeque::new(), inversions: VecDeque::new() }
    }

    pub(in crate::catalog) fn len(&self) -> usize {
        self.all.len()
    }

    pub(in crate::catalog) fn get(&self, at: PieceIndex) -> Option<&Piece> {
        self.all.get(at.0)
    }

    pub(in crate::catalog) fn iter(&self) -> impl DoubleEndedIterator<Item = &Piece> {
        self.all.iter()
    }

    pub(in crate::catalog) fn extents(&self) -> impl DoubleEndedIterator<Item = Extent> + '_ {
        self.iter().map(|piece| piece.run.extent(self.stream))
    }

    /// The position of the piece that has `element`, or else of the first piece after it.
    pub(in crate::catalog) fn position(&self, element: u64) -> PieceIndex {
        PieceIndex(self.all.partition_point(|piece| piece.run.end_element() <= element))
    }

    /// The position of the first piece that is one of these elements of the shared stream.
    pub(in crate::catalog) fn first_among(&self, numbers: &Range<u64>) -> Option<PieceIndex> {
        self.iter().position(|piece| piece.is_among(numbers)).map(PieceIndex)
    }

    pub(super) fn last_position(&self) -> Option<PieceIndex> {
        PieceIndex(self.len()).previous()
    }

    /// The pieces in order, starting with the one that has `element`, or else with the first after it.
    pub fn iter_from(&self, element: u64) -> impl DoubleEndedIterator<Item = &Piece> {
        self.all.range(self.position(element).0..)
    }

    pub fn starting_at(&self, first_element: u64) -> Option<&Piece> {
        let next = self.iter_from(first_element).next();
        next.filter(|piece| piece.run.first_element == first_element)
    }

    /// Whether a piece has any of these elements.
    pub(in crate::catalog) fn has_any_among(&self, elements: &Range<u64>) -> bool {
        let next = self.iter_from(elements.start).next();
        next.is_some_and(|piece| piece.run.first_element < elements.end)
    }

    /// The extents of the last piece that starts at or before a byte offset, and of the piece after it.
    pub(super) fn around_byte(&self, offset: u64) -> [Option<Extent>; 2] {
        let at = self.all.partition_point(|piece| piece.run.first_byte <= offset);
        [at.checked_sub(1), Some(at)].map(|at| Some(self.all.get(at?)?.run.extent(self.stream)))
    }

    /// The positions, in order, of every piece that may have elements in the window, and perhaps of others.
    pub(in crate::catalog) fn positions_near(
        &self,
        window: Window,
    ) -> impl DoubleEndedIterator<Item = PieceIndex> {
        self.select(move |stretch| {
            let start = self.first_late(stretch.clone(), |span| span.greatest < window.from);
            start..self.first_late(start..stretch.end, |span| span.least < window.to)
        })
    }

    /// The extents, in order, of the pieces that may have elements in the window.
    pub fn extents_in(&self, window: Window) -> impl DoubleEndedIterator<Item = Extent> + '_ {
        let extents = self.positions_near(window).map(|at| self[at].run.extent(self.stream));
        extents.filter(move |extent| extent.matches(window))
    }

    /// The least and greatest time in any piece.
    pub(super) fn times(&self) -> Span {
        let ends = self.select(|stretch| [stretch.start, stretch.end - 1].into_iter());
        ends.map(|at| self[at].run.times).fold(Span::EMPTY, Span::join)
    }

    /// The positions that `pick` chooses from each sorted stretch, or all positions if stretches are short.
    fn select<R: DoubleEndedIterator<Item = usize>>(
        &self,
        pick: impl Fn(Range<usize>) -> R,
    ) -> impl DoubleEndedIterator<Item = PieceIndex> {
        let (starts, len) = (&self.inversions, self.all.len());
        let start = move |stretch: usize| match stretch.checked_sub(1) {
            Some(at) => starts.get(at).map_or(len, |&element| self.position(element).0),
            None => 0,
        };
        let (stretches, unsorted) = match len >= (starts.len() + 1) * STRETCH_PIECES_MIN {
            true => (starts.len() + 1, 0),
            false => (0, len),
        };
        (0..stretches)
            .flat_map(move |at| pick(start(at)..start(at + 1)))
            .chain(0..unsorted)
            .map(PieceIndex)
    }

    /// Binary search: the first position in a sorted stretch whose piece's times are not early.
    fn first_late(&self, mut stretch: Range<usize>, is_early: impl Fn(Span) -> bool) -> usize {
        while !stretch.is_empty() {
            let middle = stretch.start.midpoint(stretch.end);
            match is_early(self.all[middle].reach()) {
                true => stretch.start = middle + 1,
                false => stretch.end = middle,
            }
        }
        stretch.start
    }

    pub(super) fn insert(&mut self, PieceIndex(at): PieceIndex, run: Run, home: Home) {
        self.all.insert(at, Piece { run, home, is_kept: false });
        self.note_order(at);
        self.note_order(at + 1);
    }

    pub(super) fn remove(&mut self, PieceIndex(at): PieceIndex) -> Piece {
        let piece = self.all.remove(at).expect("the piece was just found");
        self.set_inversion(piece.run.first_element, false);
        self.note_order(at);
        piece
    }

    pub(super) fn set_kept(&mut self, PieceIndex(at): PieceIndex, is_kept: bool) {
        self.all[at].is_kept = is_kept;
    }

    /// Whether the times of the piece at a position are out of order with the previous piece's.
    fn is_inverted(&self, at: usize) -> bool {
        let late = &self.all[at];
        at.checked_sub(1).map(|at| &self.all[at]).is_some_and(|early| {
            is_inversion(early.run.times, late.run.times)
                || is_inversion(early.reach(), late.reach())
        })
    }

    /// Updates `inversions` for the piece at a position, if there is one, after its predecessor has changed.
    fn note_order(&mut self, at: usize) {
        if let Some(piece) = self.all.get(at) {
            self.set_inversion(piece.run.first_element, self.is_inverted(at));
        }
    }

    fn set_inversion(&mut self, first_element: u64, is_inverted: bool) {
        match self.inversions.binary_search(&first_element) {
            Err(at) if is_inverted => self.inversions.insert(at, first_element),
            Ok(at) if !is_inverted => _ = self.inversions.remove(at),
            _ => {}
        }
    }
}

impl Index<PieceIndex> for Pieces {
    type Output = Piece;

    fn index(&self, PieceIndex(at): PieceIndex) -> &Piece {
        &self.all[at]
    }
}

#[cfg(any(test, feature = "simulation"))]
impl Pieces {
    /// Panics if the list of inversions is wrong.
    pub(super) fn check_invariants(&self) {
        let inverted = (0..self.len()).filter(|&at| self.is_inverted(at));
        let expected = inverted.map(|at| &self.all[at].run.first_element);
        assert!(self.inversions.iter().eq(expected), "{:?} mislists its inversions", self.stream);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::{SECOND, Timestamp};

    /// A run about a second long, from a clock that steps back now and then. One in `odd` has a random time,
    /// a coarse time or no time.
    fn run(number: u64, odd: u32, rng: &mut fastrand::Rng) -> Run {
        let least = Timestamp((number - number / 1500 * 200) as i64 * SECOND);
        let times = Span { least, greatest: least.plus(rng.i64(0..SECOND)) };
        let mut run = Run { elements: 1, times, ..Run::at(number, number) };
        match rng.u32(..4 * odd) {
            0 => run.times = Span::at(Timestamp(rng.i64(..) / 2)),
            1 => run.coarse = true,
            2 => run.untimed = true,
            3 => (run.untimed, run.times) = (true, Span::EMPTY),
            _ => {}
        }
        run
    }

    #[test]
    fn a_search_by_time_agrees_with_a_linear_scan_and_visits_few_pieces_unless_most_are_odd() {
        for (odd, visits_max) in [(1000, 50), (100, 100), (2, usize::MAX)] {
            let mut rng = fastrand::Rng::with_seed(odd.into());
            let mut pieces = Pieces::new(StreamId(1));
            for step in 0..8000 {
                let number = rng.u64(..4000);
                let at = pieces.position(number);
                match pieces.starting_at(number) {
                    Some(_) => _ = pieces.remove(at),
                    None => pieces.insert(at, run(number, odd, &mut rng), Home::Shared(number)),
                }
                if step % 20 != 0 {
                    continue;
                }
                let from = Timestamp(rng.i64(0..3600 * SECOND));
                let window = Window { from, to: from.plus(rng.i64(0..20 * SECOND)) };
                for window in [window, Window { from: Timestamp::MIN, ..window }, Window::ALL] {
                    let scanned = pieces.extents().filter(|extent| extent.matches(window));
                    assert!(pieces.extents_in(window).eq(scanned));
                }
                let times = pieces.extents().map(|extent| extent.times.hull());
                assert_eq!(pieces.times(), times.fold(Span::EMPTY, Span::join));
                assert!(pieces.positions_near(window).count() <= visits_max);
            }
        }
    }
}
