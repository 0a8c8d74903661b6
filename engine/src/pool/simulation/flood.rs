//! A source on a reactor that always has more, for measuring what reactors can take.

use std::sync::Arc;

use crate::{
    ingest::Packer,
    poller::{Poller, Progress, Wait},
    time::Now,
};

/// Copies the same frames in over and over, as a socket's would be, until it is dismissed.
pub(super) struct Flood {
    pub packer: Packer,
    pub frames: Arc<[u8]>,
    pub at: usize,
}

impl Poller for Flood {
    fn poll(&mut self, now: Now) -> Progress {
        if self.packer.link.stopped().is_some() {
            return Progress::Done;
        }
        let mut rest = &self.frames[self.at..];
        let has_poured = self.packer.pour_from(&mut rest, now).is_some();
        self.at = (self.frames.len() - rest.len()) % self.frames.len();
        Progress::busy_if(self.packer.tend(now) || has_poured)
    }

    fn wait(&mut self, _: Now, wait: &mut Wait) {
        wait.until(self.packer.due());
    }
}
