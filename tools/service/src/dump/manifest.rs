//! A dump's state, as it is saved in its folder and returned to users. The JSON keys are a stable interface.

use forebay_engine::{Format, Gap, HoldStatus, Timestamp};
use serde::{Deserialize, Serialize};

use crate::HoldTerms;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DumpState {
    /// Waiting for its turn, for a retry, or for a stream to reach the end of its window.
    Waiting,
    Writing,
    Done,
    /// A hold was released before all of its data had been written.
    Failed,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Dump {
    pub name: String,
    pub state: DumpState,
    pub written_bytes: u64,
    /// When the dump was asked for, by the host's clock.
    pub(super) asked: Timestamp,
    /// The holds to be written, one for each stream.
    pub(super) parts: Vec<Part>,
    pub files: Vec<DumpedFile>,
    /// Why the last try failed.
    pub error: Option<String>,
    /// Tells a retry from another trigger of the same name. A dump of an existing hold has none.
    pub(super) trigger_sha256: Option<String>,
}

/// The file that one stream's hold was written to.
#[derive(Clone, Serialize, Deserialize)]
pub struct DumpedFile {
    pub file: String,
    #[serde(flatten)]
    pub(super) part: Part,
    pub format: Format,
    /// Whether the stream had yet to reach the window's end, so that the file will be written again.
    pub unfinished: bool,
    pub elements: u64,
    pub bytes: u64,
    pub sha256: String,
    pub gaps: Vec<Gap>,
}

/// How the manifest stores the [`HoldTerms`] of one stream's hold.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Part {
    pub stream: String,
    from: Option<Timestamp>,
    to: Option<Timestamp>,
    query: Option<String>,
}

impl Part {
    pub fn of(hold: &HoldStatus) -> Self {
        Self {
            stream: hold.stream.clone(),
            from: hold.from,
            to: hold.to,
            query: hold.query.clone(),
        }
    }

    fn terms(&self) -> HoldTerms {
        HoldTerms::as_shown(&self.stream, self.from, self.to, self.query.as_deref())
    }
}

impl DumpedFile {
    pub fn stream(&self) -> &str {
        &self.part.stream
    }

    pub(super) fn is_of(&self, part: &Part) -> bool {
        self.part.terms().is_same_as(&part.terms())
    }
}

impl Dump {
    /// The part that `hold` keeps. A hold that only reuses the dump's name has none.
    pub(super) fn part_of(&self, hold: &HoldStatus) -> Option<&Part> {
        self.parts.iter().find(|part| part.terms().describes(hold))
    }

    /// The file of `part`, if it has been written to the end of its window.
    pub(super) fn finished_file(&self, part: &Part) -> Option<&DumpedFile> {
        self.files.iter().find(|file| file.is_of(part) && !file.unfinished)
    }

    pub(super) fn file_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }
}
