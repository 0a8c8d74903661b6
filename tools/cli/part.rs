//! What a hold keeps of one stream. A name may since have gone to another hold, so this is how one is known again.

use forebay_engine::{HoldStatus, Selection, Timestamp, When};
use serde::{Deserialize, Serialize};

/// What a pool shows in place of a query that it lacks the key to.
const HIDDEN_QUERY: &str = "(encrypted)";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Part {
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

    /// What a hold of this selection keeps, if `now` is then.
    pub fn selected(selection: &Selection, now: Timestamp) -> Self {
        let time = |when| match when {
            When::At(time) => time,
            When::FromNow(nanos) => {
                Timestamp::from_unix_nanos(now.unix_nanos().saturating_add(nanos))
            }
            _ => now,
        };
        Self {
            stream: selection.stream.clone().unwrap_or_default(),
            from: selection.from.map(time),
            to: selection.to.map(time),
            query: selection.query.clone(),
        }
    }

    /// A hold does not become another while its stream's key is away.
    pub fn is_kept_by(&self, hold: &HoldStatus) -> bool {
        let is_same_query = match (self.query.as_deref(), hold.query.as_deref()) {
            (Some(HIDDEN_QUERY), Some(_)) | (Some(_), Some(HIDDEN_QUERY)) => true,
            (own, other) => own == other,
        };
        (&self.stream, self.from, self.to) == (&hold.stream, hold.from, hold.to) && is_same_query
    }

    /// Without the query.
    pub fn window(&self) -> Selection {
        let mut window = Selection::stream(&self.stream);
        (window.from, window.to) = (self.from.map(When::At), self.to.map(When::At));
        window
    }

    pub fn selection(&self) -> Selection {
        let mut selection = self.window();
        selection.query.clone_from(&self.query);
        selection
    }
}
