//! What a node made of a hold.

use forebay_engine::{Gap, HoldStatus, Timestamp};
use serde::{Deserialize, Serialize};

/// A node releases a hold only if it finds its own report and not the hold, so an etcd that has lost
/// everything releases nothing.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// The revision at which the hold's key was made.
    pub created: i64,
    /// The revision of that key which this answers. It is 0 in one that a release has left for an absent node.
    pub revision: i64,
    /// The identity of the node's pool, since a node may be given another.
    pub pool: String,
    /// When its holds were durable, or when that release was.
    pub at: Option<Timestamp>,
    pub holds: Vec<HoldStatus>,
    pub refused: Vec<Refusal>,
    /// Whether its holds have since run out, been dumped, or been released on the node.
    pub ended: bool,
    /// As it was applied.
    #[serde(rename = "order")]
    pub spec: serde_json::Value,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Refusal {
    /// `None` if it is not about one stream.
    pub stream: Option<String>,
    pub reason: String,
    /// What had gone of the window.
    pub gaps: Vec<Gap>,
    /// Whether the hold did not name the stream, and that never had anything in the window.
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

    /// Why the node has not all that the hold asks for of this stream, or of any.
    pub fn shortfalls<'a>(
        &'a self,
        stream: Option<&'a String>,
    ) -> impl Iterator<Item = String> + 'a {
        let is_about = move |own: &String| stream.is_none_or(|stream| stream == own);
        let has_ended = self.ended && self.holds.iter().any(|hold| is_about(&hold.stream));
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
