//! The caller's side of a long request: where its data comes from or goes, and who hears of progress.

use std::fs::File;

use forebay_engine::Gap;

use crate::Result;

/// The start of the error when writing to a request's output fails.
pub const UNWRITABLE: &str = "the export is incomplete, because its output cannot be written";

/// Hears how a long request is going, and can cancel it.
pub trait Progress {
    /// Reports `done` units of work out of `total`. Returns false to cancel the request.
    fn progress(&mut self, done: u64, total: Option<u64>) -> bool;

    /// Reports a part of the selection that is lost or expired.
    fn gap(&mut self, gap: Gap);

    /// Reports a gap in an export that merges several streams. `source` names the node and the stream.
    fn gap_on(&mut self, _source: &str, gap: Gap) {
        self.gap(gap);
    }

    /// Whether the next [`Progress::gap`] may wait for the user. If so, the request first gives its
    /// buffers back. [`Progress::progress`] must never wait in a server, since it is called with
    /// buffers and locks held.
    fn may_block(&mut self) -> bool {
        false
    }

    /// Hears that the request's output has stopped taking data, or has begun again.
    fn set_stalled(&mut self, _is_stalled: bool) {}
}

/// A [`Progress`] that also supplies the request's input or output.
pub trait Console: Progress {
    /// Opens the input or output. The service calls this only after it has checked the request, so a
    /// mistyped export does not truncate its output file.
    fn data(&mut self) -> Result<File>;
}
