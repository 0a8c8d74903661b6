//! One device's copy of the journal: a ring of pages, none of which is written again while it is needed.

use std::ops::Range;

use super::Backlog;
use crate::{
    device::{PAGE_BYTES, whole_pages},
    layout::{CommitBlock, JournalSizes, PoolId},
};

/// A place in the journal, and the page of this copy that follows it.
#[derive(Clone, Copy)]
struct Point {
    position: u64,
    page: u64,
}

pub(crate) struct Log {
    pages: u64,
    /// The first page that is needed, and the first that will be after the present drain.
    tail: u64,
    pub next_tail: u64,
    /// The copy has every record before each of these, in that state.
    submitted: Point,
    written: Point,
    flushing: Point,
    flushed: Point,
    /// The blocks that no flush covers yet.
    unflushed: usize,
    /// Whether its last block ended a commit.
    is_complete: bool,
}

impl Log {
    /// Recovery looks this many blocks beyond the last good one, and so a power cut may take no more.
    pub const UNFLUSHED_MAX: usize = 2;

    /// It uses `pages`, and has every record before `position`.
    pub fn new(sizes: JournalSizes, pages: Range<u64>, position: u64) -> Self {
        let end = Point { position, page: pages.end };
        Self {
            pages: (sizes.area_bytes / PAGE_BYTES) as u64,
            tail: pages.start,
            next_tail: pages.start,
            submitted: end,
            written: end,
            flushing: end,
            flushed: end,
            unflushed: 0,
            is_complete: true,
        }
    }

    pub fn durable(&self) -> u64 {
        self.flushed.position
    }

    /// The share of its pages that is in use.
    pub fn fullness(&self) -> f64 {
        (self.submitted.page - self.tail) as f64 / self.pages as f64
    }

    /// Whether it lacks a record before `end`, and need not be flushed first.
    pub fn wants_block(&self, end: u64) -> bool {
        self.submitted.position < end && self.unflushed < Self::UNFLUSHED_MAX
    }

    /// Where the next block goes, and how long it may be. `None` if the ring is full.
    pub fn room(&self, backlog: &Backlog) -> Option<(u64, usize)> {
        let Point { position, mut page } = self.submitted;
        let first = (position < backlog.end).then(|| backlog.record(position).len());
        let needed = (CommitBlock::HEADER_BYTES + first.unwrap_or(0)).div_ceil(PAGE_BYTES) as u64;
        if page % self.pages + needed > self.pages {
            page = page.next_multiple_of(self.pages);
        }
        let pages =
            (self.pages - page % self.pages).min((self.tail + self.pages).saturating_sub(page));
        (pages >= needed).then_some((page, pages as usize * PAGE_BYTES))
    }

    /// How many bytes of records it lacks before `end`.
    pub fn lacks(&self, end: u64) -> u64 {
        end.saturating_sub(self.submitted.position)
    }

    /// Fills `buf` with the next block, for which there is room. Returns its place in the area.
    pub fn encode_block(
        &mut self,
        like: CommitBlock,
        pool: PoolId,
        backlog: &Backlog,
        end: u64,
        buf: &mut [u8],
    ) -> Range<u64> {
        let (page, room) = self.room(backlog).expect("there is room");
        let (position, mut left) =
            (self.submitted.position, room.min(buf.len()) - CommitBlock::HEADER_BYTES);
        let fits =
            |record: &&[u8]| left.checked_sub(record.len()).map(|rest| left = rest).is_some();
        let records = backlog.records(position..end).take_while(fits);
        let len = CommitBlock { page, position, ..like }.encode(pool, records, buf);
        buf[len..whole_pages(len)].fill(0);
        self.submitted = Point {
            position: position + (len - CommitBlock::HEADER_BYTES) as u64,
            page: page + len.div_ceil(PAGE_BYTES) as u64,
        };
        self.unflushed += 1;
        self.is_complete = self.submitted.position == end || self.room(backlog).is_none();
        let offset = page % self.pages * PAGE_BYTES as u64;
        offset..offset + whole_pages(len) as u64
    }

    pub fn wrote(&mut self) {
        self.written = self.submitted;
    }

    pub fn needs_flush(&self) -> bool {
        self.written.page == self.submitted.page
            && self.written.page > self.flushing.page
            && (self.is_complete || self.unflushed >= Self::UNFLUSHED_MAX)
    }

    /// Any flush of the device serves.
    pub fn begin_flush(&mut self) {
        self.flushing = self.written;
    }

    pub fn end_flush(&mut self) {
        self.flushed = self.flushing;
        if self.flushed.page == self.submitted.page {
            self.unflushed = 0;
        }
    }

    /// Forgets what was not flushed, because its device has failed.
    pub fn doubt(&mut self) {
        let pages = self.tail..self.flushed.page.max(self.next_tail);
        let end = Point { page: pages.end, ..self.flushed };
        (self.submitted, self.written, self.flushing, self.flushed) = (end, end, end, end);
        self.unflushed = 0;
    }

    /// A drain has begun, of every record so far.
    pub fn cut(&mut self) {
        self.next_tail = self.submitted.page;
    }

    /// That drain is durable, and it ended at `start`.
    pub fn free(&mut self, start: u64) {
        (self.tail, self.is_complete) = (self.next_tail, true);
        for point in [&mut self.submitted, &mut self.written, &mut self.flushing, &mut self.flushed]
        {
            point.position = point.position.max(start);
        }
    }
}
