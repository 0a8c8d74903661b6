//! Groups a source's chunks into stripes, as wide as the devices and the stream's rate allow.

use std::sync::atomic::Ordering::Relaxed;

use super::{Message, Packer, Sealed};
use crate::{
    device::Buf,
    layout::Extent,
    parity::{Encoder, PARITY_MAX},
    time::Tick,
};

pub(super) struct Striping {
    pub encoder: Encoder<Buf>,
    /// When the open stripe must close: the deadline for sealing its first chunk, once that is sealed.
    pub close_at: Tick,
    flush_by: Tick,
}

impl Striping {
    pub fn new() -> Self {
        Self {
            encoder: Encoder::new(Vec::with_capacity(PARITY_MAX)),
            close_at: Tick::NEVER,
            flush_by: Tick::NEVER,
        }
    }

    pub fn has_parity(&self) -> bool {
        !self.encoder.sums.buffers.is_empty()
    }
}

impl Packer {
    /// Gets a new stripe's parity buffers, and returns false until the store has supplied them all.
    pub(super) fn prepare_stripe(&mut self) -> bool {
        let encoder = &mut self.striping.encoder;
        while encoder.members().is_empty()
            && encoder.sums.buffers.len() < self.link.parity.load(Relaxed).into()
        {
            let Some(buf) = self.link.supply.pop() else { return false };
            encoder.sums.buffers.push(buf);
            self.link.store_bell.ring();
        }
        true
    }

    /// The first element that waits for something to be sealed.
    pub(super) fn unsealed_from(&self) -> u64 {
        self.striping
            .encoder
            .members()
            .first()
            .map_or(self.directory.elements().start, |first| first.first_element)
    }

    /// Sends a finished chunk, which had to be sealed by `seal_at`. Its stripe closes if it is full,
    /// or if another chunk that fills as slowly as this one would come too late.
    pub(super) fn send_chunk(
        &mut self,
        buf: Buf,
        mut extent: Extent,
        is_short: bool,
        [opened, seal_at, flush_by]: [Tick; 3],
    ) {
        let is_hot = self.indexing.as_mut().is_some_and(|indexing| indexing.end_chunk());
        let striping = &mut self.striping;
        let (is_striped, is_short) =
            (striping.has_parity(), is_short && striping.encoder.members().is_empty());
        if is_striped {
            extent.position = striping.encoder.members().len() as u8;
            striping.encoder.finish_chunk(&buf, &extent);
            (striping.close_at, striping.flush_by) =
                (striping.close_at.min(seal_at), striping.flush_by.min(flush_by));
        }
        self.link.send(Message::Chunk(Sealed {
            buf,
            extent,
            flush_by,
            arrived: Tick::NEVER,
            more_follows: is_striped,
            is_hot,
            is_short,
        }));
        let is_full = striping.encoder.members().len() >= self.link.width.load(Relaxed).into();
        // From a chunk's first element to its last is one interval less than the next chunk will take.
        let filled = self.latest.since(opened);
        let next = filled + filled / extent.elements.saturating_sub(1).max(1);
        if is_full || self.latest + next > striping.close_at {
            self.close_stripe();
        }
    }

    /// The open chunk has no elements.
    pub(super) fn close_stripe(&mut self) {
        let Striping { encoder, close_at, flush_by } = &mut self.striping;
        if encoder.members().is_empty() {
            return;
        }
        let (flush_by, mut left) =
            (std::mem::replace(flush_by, Tick::NEVER), encoder.sums.buffers.len());
        *close_at = Tick::NEVER;
        encoder.finish_stripe(|buf, extent| {
            left -= 1;
            self.link.send(Message::Chunk(Sealed {
                buf,
                extent,
                flush_by,
                arrived: Tick::NEVER,
                more_follows: left > 0,
                is_hot: false,
                is_short: false,
            }));
        });
    }
}
