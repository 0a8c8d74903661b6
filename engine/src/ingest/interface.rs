//! Captures every packet of a network interface.

use std::{io, os::fd::AsFd, time::Duration};

use forebay_sys::{PacketRing, RingPacket};

use super::{Packer, listener::Turn};
use crate::{
    frame::{PREFIX_BYTES, Packet, Stamp},
    poller::{Progress, Wait, Watch},
    time::{Now, Tick, Timestamp},
};

/// The most packets that one poll takes.
const BATCH: usize = 512;
/// How often the kernel is asked for drops and errors, while packets come.
const AUDIT_INTERVAL: Duration = Duration::from_millis(100);
/// An Ethernet frame's addresses, which a VLAN tag follows.
const ADDRESS_BYTES: usize = 12;

pub(crate) struct PacketIntake {
    packet_ring: PacketRing,
    watch: Watch,
    is_starved: bool,
    /// Whether it has been woken for nothing, as it is by an interface that goes down.
    is_doubtful: bool,
    /// Packets that the kernel has dropped, each time with how many it had stored by then.
    pending_drops: Option<(u64, u64)>,
    taken: u64,
    audit_at: Tick,
    /// Whether the ring has been told to take no more.
    is_stopped: bool,
}

impl PacketIntake {
    pub(super) fn new(packet_ring: PacketRing) -> Self {
        Self {
            packet_ring,
            watch: Watch::default(),
            is_starved: false,
            is_doubtful: false,
            pending_drops: None,
            taken: 0,
            audit_at: Tick::NEVER,
            is_stopped: false,
        }
    }

    pub(super) fn set_promiscuous(&mut self, is_promiscuous: bool) -> io::Result<()> {
        self.packet_ring.set_promiscuous(is_promiscuous)
    }

    /// Returns whether there was a packet and a buffer for it.
    fn take(&mut self, packer: &mut Packer, now: Now) -> bool {
        let link_type = self.packet_ring.link_type();
        let Some(RingPacket { bytes, length, unix_nanos, tag }) = self.packet_ring.peek() else {
            return false;
        };
        // The kernel takes the outer VLAN tag out.
        let tag = tag.as_ref().filter(|_| link_type == 1 && bytes.len() >= ADDRESS_BYTES);
        let tag = tag.map_or(&[][..], |tag| tag);
        let bytes =
            &bytes[..bytes.len().min(packer.element_bytes_max() - PREFIX_BYTES - tag.len())];
        let (before, after) = bytes.split_at(if tag.is_empty() { 0 } else { ADDRESS_BYTES });
        let parts = [&Packet::prefix(link_type, length + tag.len() as u32), before, tag, after];
        let len = parts.iter().map(|part| part.len()).sum();
        let space = packer.space(len);
        self.is_starved = space.is_none();
        let Some(space) = space else { return false };
        parts.iter().fold(0, |at, part| {
            space[at..][..part.len()].copy_from_slice(part);
            at + part.len()
        });
        packer.accept_as(len, Stamp::Exact(Timestamp(unix_nanos)), &[], now);
        self.packet_ring.advance();
        self.taken += 1;
        if let Some((count, _)) = self.pending_drops.take_if(|(_, stored)| *stored <= self.taken) {
            packer.note_dropped(count);
        }
        true
    }

    /// The kernel drops only when its ring is full, so what it dropped comes after what it has stored.
    fn audit(&mut self, packer: &mut Packer, now: Now) {
        let [stored, dropped] = self.packet_ring.count();
        packer.counters.dropped += dropped;
        if dropped > 0 {
            self.pending_drops.get_or_insert((0, stored)).0 += dropped;
        }
        if stored <= self.taken {
            self.pending_drops.take().into_iter().for_each(|(count, _)| packer.note_dropped(count));
            packer.report_dropped(now);
        }
        self.audit_at = if stored > self.taken { now.tick + AUDIT_INTERVAL } else { Tick::NEVER };
    }

    /// Whatever is still in the ring is lost with it, so it is counted.
    fn abandon(&mut self, packer: &mut Packer, now: Now) {
        let [stored, dropped] = self.packet_ring.count();
        let left = stored.saturating_sub(self.taken) + dropped;
        packer.counters.dropped += left;
        if let unplaced @ 1.. = left + self.pending_drops.map_or(0, |(count, _)| count) {
            packer.note_dropped(unplaced);
        }
        packer.report_dropped(now);
    }

    pub(super) fn poll(&mut self, turn: &mut Turn<'_>) -> Progress {
        let now = turn.now;
        let busy = (0..BATCH).take_while(|_| self.take(turn.packer, now)).count() > 0;
        if std::mem::take(&mut self.is_doubtful)
            && !busy
            && let Some(cause) = self.packet_ring.take_error()
        {
            turn.report(cause);
        }
        if busy || self.is_starved {
            self.audit_at = self.audit_at.min(now.tick + AUDIT_INTERVAL);
        }
        if now.tick >= self.audit_at {
            self.audit(turn.packer, now);
        }
        if let Some(close_by) = turn.close_by {
            if !std::mem::replace(&mut self.is_stopped, true) {
                self.packet_ring.stop();
            }
            self.audit(turn.packer, now);
            if self.audit_at == Tick::NEVER || now.tick >= close_by {
                self.abandon(turn.packer, now);
                return Progress::Done;
            }
        }
        Progress::busy_if(busy)
    }

    pub(super) fn wait(&mut self, wait: &mut Wait) {
        self.is_doubtful = true;
        wait.watch(self.packet_ring.as_fd(), &mut self.watch, !self.is_starved);
        wait.until(self.audit_at);
    }
}
