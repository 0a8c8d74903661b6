//! What a hold keeps, and the one test of whether two holds keep the same thing.
//!
//! A name does not identify a hold, because it can be released and used again. So retries, dumps and
//! the cluster's reports all recognise a hold by its terms.

use forebay_engine::{HoldStatus, Selection, Timestamp, When};

use crate::Dispersion;

/// What the pool shows in place of a hold's query while the stream's key is not loaded.
const HIDDEN_QUERY: &str = "(encrypted)";
/// For this long after a request, repeating it with times relative to `now` counts as a retry.
const RETRY_NANOS: i64 = 60_000_000_000;

/// The streams, window, query and dispersion of a hold. The name and the lifetime are not terms.
#[derive(Clone)]
pub struct HoldTerms {
    streams: Vec<String>,
    /// The times and the query. It names no stream and no hold.
    window: Selection,
    /// Whether the hold has a query that the pool could not show.
    is_query_hidden: bool,
    dispersion: Dispersion,
}

impl HoldTerms {
    /// Terms as a user asks for them.
    pub fn new(
        streams: Vec<String>,
        from: Option<When>,
        to: Option<When>,
        query: Option<String>,
    ) -> Self {
        let mut window = Selection::stream("");
        (window.stream, window.from, window.to, window.query) = (None, from, to, query);
        Self { streams, window, is_query_hidden: false, dispersion: Dispersion::default() }
    }

    /// The terms of one stream's selection.
    pub fn of_selection(selection: &Selection) -> Self {
        let streams = Vec::from_iter(selection.stream.clone());
        Self::new(streams, selection.from, selection.to, selection.query.clone())
    }

    /// The terms of a hold that the pool has.
    pub fn of_hold(hold: &HoldStatus) -> Self {
        Self::as_shown(&hold.stream, hold.from, hold.to, hold.query.as_deref())
    }

    /// Terms as the pool showed them, so that the query may be hidden.
    pub(crate) fn as_shown(
        stream: &str,
        from: Option<Timestamp>,
        to: Option<Timestamp>,
        query: Option<&str>,
    ) -> Self {
        let terms = Self::new(
            vec![stream.into()],
            from.map(When::At),
            to.map(When::At),
            query.map(Into::into),
        );
        Self { is_query_hidden: query == Some(HIDDEN_QUERY), ..terms }
    }

    pub fn with_streams(self, streams: Vec<String>) -> Self {
        Self { streams, ..self }
    }

    pub fn with_dispersion(self, dispersion: Dispersion) -> Self {
        Self { dispersion, ..self }
    }

    /// These terms with absolute times, given the time that `now` means.
    pub fn with_now(self, now: Timestamp) -> Self {
        Self { window: fix_times(&self.window, now), ..self }
    }

    pub fn streams(&self) -> &[String] {
        &self.streams
    }

    /// The times and the query, as a selection that names no stream.
    pub fn window(&self) -> &Selection {
        &self.window
    }

    pub fn dispersion(&self) -> Dispersion {
        self.dispersion
    }

    /// The times and the query on one stream, before any shift for dispersion.
    pub(crate) fn selection(&self, stream: &str) -> Selection {
        let mut selection = self.window.clone();
        selection.stream = Some(stream.into());
        selection
    }

    /// Whether both ask to keep the same data. A relative time equals only the same relative time. A
    /// hidden query equals any query, so that a hold keeps its identity while its key is absent.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let (a, b) = (&self.window, &other.window);
        let is_same_query = match self.is_query_hidden || other.is_query_hidden {
            true => a.query.is_some() && b.query.is_some(),
            false => a.query == b.query,
        };
        self.streams == other.streams
            && (a.from, a.to) == (b.from, b.to)
            && is_same_query
            && self.dispersion == other.dispersion
    }

    /// Whether the pool's `hold` has these terms.
    pub fn describes(&self, hold: &HoldStatus) -> bool {
        self.is_same_as(&Self::of_hold(hold))
    }

    /// The value of `now` at which these relative terms would have made `hold`, if there is one.
    pub(crate) fn now_of(&self, hold: &HoldStatus) -> Option<Timestamp> {
        let ends = [(self.window.from, hold.from), (self.window.to, hold.to)];
        let now = ends.into_iter().find_map(|end| match end {
            (Some(When::FromNow(distance)), Some(time)) => {
                Some(Timestamp::from_unix_nanos(time.unix_nanos().wrapping_sub(distance)))
            }
            _ => None,
        })?;
        self.clone().with_now(now).describes(hold).then_some(now)
    }
}

/// Whether either end of the selection is given relative to `now`.
pub fn is_relative(selection: &Selection) -> bool {
    [selection.from, selection.to].iter().any(|when| matches!(when, Some(When::FromNow(_))))
}

/// The selection with absolute times, given the time that `now` means.
pub fn fix_times(selection: &Selection, now: Timestamp) -> Selection {
    let fix = |when| match when {
        When::FromNow(distance) => {
            Timestamp::from_unix_nanos(now.unix_nanos().saturating_add(distance)).into()
        }
        absolute => absolute,
    };
    let mut fixed = selection.clone();
    (fixed.from, fixed.to) = (selection.from.map(fix), selection.to.map(fix));
    fixed
}

/// Whether a request with relative times, first made at `then`, is still a retry at `now`. `then` may
/// be 1 ns ahead, because a stream's `now` is just after the clock that its status shows.
pub fn is_within_retry_window(then: Timestamp, now: Timestamp) -> bool {
    (-1..=RETRY_NANOS).contains(&now.unix_nanos().saturating_sub(then.unix_nanos()))
}
