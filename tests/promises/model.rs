//! What was sent and what was promised of it: a list for each stream, with no chunks, slots or stripes.

use std::ops::{Range, RangeInclusive};

use crate::elements::Query;

/// Why an element must outlast a crash.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pledge {
    /// A sync or a hold returned.
    Synced,
    Appended,
    /// Its stream's `flush_after` passed.
    Aged,
    /// Its writer finished or the pool closed, so the state counts it too.
    Finished,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// The running pool has it.
    Taken,
    Durable(Pledge),
    /// It found no buffer.
    Dropped,
    /// A crash or an error came before any pledge, so it may be there or not.
    Doubtful,
    Removed,
}

#[derive(Clone, Debug)]
pub struct Element {
    pub bytes: usize,
    pub tag: u64,
    /// An append's time is somewhere between its submission and its answer, until it has been read.
    pub time: RangeInclusive<i64>,
    /// When it was sent: by the machine's clock, in which life of the pool, and after how many chunks.
    pub sent_at: i64,
    pub life: u32,
    pub chunks_before: u64,
    pub standing: Standing,
    pub has_met_crash: bool,
    /// Whether it may have been expiring when a crash came, which can leave a part of its stripe.
    pub may_be_remnant: bool,
}

impl Element {
    pub fn pledge(&mut self, pledge: Pledge) {
        let is_stronger = pledge == Pledge::Finished && !self.has_met_crash;
        match self.standing {
            Standing::Taken => self.standing = Standing::Durable(pledge),
            Standing::Durable(_) if is_stronger => self.standing = Standing::Durable(pledge),
            _ => {}
        }
    }

    pub fn doubt(&mut self) {
        if matches!(self.standing, Standing::Taken | Standing::Dropped) {
            self.standing = Standing::Doubtful;
        }
    }
}

/// Some of one stream's elements.
#[derive(Clone, Debug)]
pub struct Choice {
    pub stream: usize,
    /// `None` is a selection with no bounds.
    pub window: Option<Range<i64>>,
    pub query: Option<Query>,
}

impl Choice {
    fn matches(&self, element: &Element) -> bool {
        self.query.is_none_or(|query| query.matches(element.tag, element.bytes))
    }

    pub fn surely_has(&self, element: &Element) -> bool {
        let (earliest, latest) = (element.time.start(), element.time.end());
        let covers = |window: &Range<i64>| window.contains(earliest) && window.contains(latest);
        self.matches(element) && self.window.as_ref().is_none_or(covers)
    }
}

#[derive(Debug)]
pub struct Hold {
    pub name: String,
    pub choice: Choice,
    pub life: u32,
    /// It lasts at least until then.
    pub expires: i64,
    /// False if a crash or an error came while it was being made or released.
    pub is_certain: bool,
    /// The elements that were read through it once it was made, in order.
    pub kept: Vec<usize>,
    /// It also keeps what it matches from this element on, unless it says that it was cut.
    pub future: usize,
    pub is_cut: bool,
}

impl Hold {
    pub fn is_in_force(&self, now: i64) -> bool {
        self.is_certain && now < self.expires
    }

    pub fn keeps(&self, ordinal: usize, element: &Element) -> bool {
        let has_grown = ordinal >= self.future && !self.is_cut && self.choice.surely_has(element);
        has_grown || self.kept.binary_search(&ordinal).is_ok()
    }
}
