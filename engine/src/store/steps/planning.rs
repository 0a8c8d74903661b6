//! Admits and cancels reservations, and tells every part its share when they or the drives have changed.

use crate::{admission::Resources, error::Result, ingest::StreamOptions, store::Store};

impl Store {
    /// Admits those of a pool's first reservations that fit. Their buffers need not be there yet.
    pub(in crate::store) fn admit_at_start(&mut self, streams: &[StreamOptions]) {
        self.replan();
        for stream in streams {
            if self.reservations.admit(stream, &self.devices.resources(&self.catalog)).is_ok() {
                self.replan();
            }
        }
    }

    /// Reserves what a stream asks for, buffers included, in place of any reservation of the same name.
    pub(in crate::store) fn admit(&mut self, stream: &StreamOptions) -> Result<()> {
        let reading = self.read_buffers.capacity();
        let buffers =
            Some(self.reservations.reservable_buffers(&stream.name, &self.sources, reading));
        let resources = Resources { buffers, ..self.devices.resources(&self.catalog) };
        self.reservations.admit(stream, &resources)?;
        self.replan();
        Ok(())
    }

    pub(in crate::store) fn unreserve(&mut self, name: &str) {
        self.reservations.cancel(name);
        self.replan();
    }

    /// Recomputes the reservations, and everything that follows from them.
    pub(in crate::store) fn replan(&mut self) {
        self.reservations.recompute(&self.devices.resources(&self.catalog), &mut self.catalog);
        let booking = self.reservations.booking();
        for source in self.sources.iter_mut() {
            source
                .set_share(self.reservations.source_buffers(source.stream()), booking.flush_after);
        }
        self.read_buffers.set_aside(booking.buffers().reading);
        self.placer.set_quotas(&self.devices, booking.shares.iter().map(|share| share.quota));
        self.choose_drives();
    }

    /// Chooses the journal's copies, and fits each source's stripes to the drives that it can use. A sender
    /// that cannot wait goes round a stalled drive, even if that costs it parity.
    pub(super) fn choose_drives(&mut self) {
        let booking = self.reservations.booking();
        self.journal.choose_copies(&self.devices, booking);
        let all = self.devices.writable().count();
        let prompt = self.devices.writable().filter(|drive| !drive.is_stalled()).count();
        for source in self.sources.iter() {
            let drives = if source.kind().can_wait() || prompt == 0 { all } else { prompt };
            source.shape_stripes(drives, booking.width);
        }
    }
}
