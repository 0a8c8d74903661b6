//! Goes on past what is stored: into the open chunk, and for a follower until the selection's end.

use std::time::Duration;

use crossbeam::channel::bounded;

use super::{Reader, Step};
use crate::{
    error::Result,
    ingest::Peek,
    layout::{ChunkSeq, bind_blocks},
    store::request::PeekOpenChunk,
    time::Tick,
};

/// How long a follower waits for late elements once the stream has passed the selection's end.
const GRACE: Duration = Duration::from_millis(250);

impl Reader {
    /// Everything that was located has been read.
    pub(super) fn look_further(&mut self) -> Result<Step> {
        self.wanted.start = self.located;
        if self.wanted.is_empty() {
            return Ok(Step::End);
        }
        let Some(tail) = self.locate()? else { return Ok(Step::Again) };
        let now = self.gateway.driver.clock.now().tick;
        if self.wanted.end == u64::MAX && tail.now >= self.scope.window.to {
            self.ends_at = self.ends_at.min(now + GRACE);
            self.wanted.end = if now >= self.ends_at { tail.end } else { u64::MAX };
        } else {
            self.ends_at = Tick::NEVER;
        }
        if self.located < tail.sealed_end || self.located >= tail.end {
            return Ok(Step::Idle);
        }
        if !self.scope.window.overlaps(tail.open) {
            self.located = tail.end;
            return Ok(if self.wanted.end == u64::MAX { Step::Idle } else { Step::Again });
        }
        self.peek()
    }

    /// Has the source copy out the part of its open chunk that comes next.
    fn peek(&mut self) -> Result<Step> {
        let Some(buffer) = self.borrow() else { return Ok(Step::Idle) };
        let ((reply, copy), stream, from) = (bounded(1), self.scope.stream, self.located);
        self.gateway.tell(PeekOpenChunk { stream, peek: Peek { from, buffer, reply } })?;
        // If the chunk has been sealed meanwhile, the catalog is about to have it.
        let Ok((mut chunk, mut extent)) = self.gateway.driver.receive(&copy) else {
            return Ok(Step::Again);
        };
        if !(extent.first_element..extent.end_element()).contains(&from) {
            return Ok(Step::Again);
        }
        bind_blocks(&mut chunk, &mut extent, self.gateway.pool, ChunkSeq(0));
        self.located = extent.end_element();
        Ok(self.sift(chunk, &extent))
    }
}
