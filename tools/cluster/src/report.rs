//! A node's report on a hold spec: which streams the node holds, and which it refused.

use forebay_engine::{Gap, HoldStatus, Timestamp};
use serde::{Deserialize, Serialize};

/// The value of a report's key in etcd. A node releases a hold only if it finds its own report without
/// the hold's key, so an etcd that has lost all its data releases nothing.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// The revision at which the hold's key was made.
    pub created: i64,
    /// The revision of the hold's key that this report answers. It is 0 in the blank report that a
    /// release writes for a node that has not reported.
    pub revision: i64,
    /// The identity of the node's pool, since a node may be given a new pool.
    pub pool: String,
    /// When the node's holds became durable. In a blank report, the time of the release.
    pub at: Option<Timestamp>,
    pub holds: Vec<HoldStatus>,
    pub refused: Vec<Refusal>,
    /// Whether the node's holds have since expired, been dumped, or been released locally.
    pub ended: bool,
    /// The hold spec that the node applied. Its JSON key is a released name.
    #[serde(rename = "order")]
    pub spec: serde_json::Value,
    /// Whether some listed gaps stand for several, so that their times may include data that is held.
    pub gaps_merged: bool,
    /// Whether holds or refusals were left out for etcd's sake. The last refusal then sums them up.
    #[serde(rename = "abridged")]
    pub is_abridged: bool,
    /// How many holds were left out.
    pub unlisted_holds: u64,
    /// The bytes that those holds keep.
    pub unlisted_bytes: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Refusal {
    /// The refused stream, or `None` if the refusal is not about one stream.
    pub stream: Option<String>,
    pub reason: String,
    /// The parts of the window that had expired or were lost.
    pub gaps: Vec<Gap>,
    /// Whether the refusal is harmless: the hold did not name this stream, and the stream never had
    /// data in the window.
    pub idle: bool,
}

impl Refusal {
    pub fn new(stream: Option<&str>, reason: impl ToString) -> Self {
        let (stream, reason) = (stream.map(String::from), reason.to_string());
        Self { stream, reason, gaps: Vec::new(), idle: false }
    }
}

impl Report {
    pub fn is_holding(&self) -> bool {
        !self.holds.is_empty() && !self.ended
    }

    /// The bytes that the node's holds keep, listed or not.
    pub fn held_bytes(&self) -> u64 {
        self.holds.iter().map(|hold| hold.bytes).sum::<u64>() + self.unlisted_bytes
    }

    /// Whether the node holds this stream, or may do so in a hold that was left out.
    pub fn may_hold(&self, stream: &str) -> bool {
        let is_refused = self.refused.iter().any(|each| each.stream.as_deref() == Some(stream));
        let is_listed = self.holds.iter().any(|hold| hold.stream == stream);
        !self.ended && (is_listed || (self.unlisted_holds > 0 && !is_refused))
    }

    /// The reasons why the node keeps less than the hold asks for, on `stream` or else on any stream.
    pub fn shortfalls<'a>(
        &'a self,
        stream: Option<&'a String>,
    ) -> impl Iterator<Item = String> + 'a {
        let is_about = move |own: &String| stream.is_none_or(|stream| stream == own);
        let was_held =
            self.unlisted_holds > 0 || self.holds.iter().any(|hold| is_about(&hold.stream));
        let has_ended = self.ended && was_held;
        let refusals = self
            .refused
            .iter()
            .filter(move |refusal| !refusal.idle && refusal.stream.as_ref().is_none_or(is_about));
        let told = refusals.map(|refusal| {
            refusal.gaps.iter().fold(refusal.reason.clone(), |text, gap| format!("{text}; {gap}"))
        });
        told.chain(has_ended.then(|| "the hold has ended there".into()))
    }

    pub fn is_whole(&self) -> bool {
        self.refused.iter().all(|refusal| refusal.idle)
            && self.holds.iter().all(|hold| !hold.cut && hold.gaps.is_empty())
    }
}
