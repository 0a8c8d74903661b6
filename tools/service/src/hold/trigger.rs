//! A trigger: one name for a hold on each of several streams, with each window shifted for dispersion.

use std::time::Duration;

use forebay_config::Config;
use forebay_engine::{Selection, Timestamp, When};
use serde::{Deserialize, Serialize};

use crate::{Failure, HoldTerms, Result, is_relative};

const STREAMS_MAX: usize = 1024;

/// The holds to make, worked out from a request's terms and the config's bands.
#[derive(Clone, Serialize, Deserialize)]
pub struct Trigger {
    name: String,
    /// One selection for each stream.
    parts: Vec<Selection>,
    lifetime: Option<Duration>,
}

impl Trigger {
    /// Fails unless every stream can be given a window.
    pub fn new(
        name: &str,
        terms: &HoldTerms,
        lifetime: Option<Duration>,
        config: &Config,
    ) -> Result<Self> {
        Ok(Self { name: name.into(), parts: parts(terms, config)?, lifetime })
    }

    /// Leaves out the streams that cannot be given a window, and tells `refuse` why. If there are too
    /// many streams, `refuse` is called once with `None` and the trigger is empty.
    pub fn where_possible(
        name: &str,
        terms: &HoldTerms,
        lifetime: Option<Duration>,
        config: &Config,
        mut refuse: impl FnMut(Option<&str>, Failure),
    ) -> Self {
        let mut trigger = Self { name: name.into(), parts: Vec::new(), lifetime };
        if let Err(why) = check_count(terms.streams().len().max(1)) {
            refuse(None, why);
            return trigger;
        }
        let mut of_one = terms.clone();
        for stream in terms.streams() {
            of_one = of_one.with_streams(vec![stream.clone()]);
            match parts(&of_one, config) {
                Ok(part) => trigger.parts.extend(part),
                Err(why) => refuse(Some(stream), why),
            }
        }
        trigger
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// One selection for each stream.
    pub fn parts(&self) -> &[Selection] {
        &self.parts
    }

    pub fn lifetime(&self) -> Option<Duration> {
        self.lifetime
    }

    pub(crate) fn is_relative(&self) -> bool {
        self.parts.iter().any(is_relative)
    }

    pub(crate) fn has_query(&self) -> bool {
        self.parts.iter().any(|part| part.query.is_some())
    }
}

fn parts(terms: &HoldTerms, config: &Config) -> Result<Vec<Selection>> {
    let streams = terms.streams();
    check_count(streams.len())?;
    if let Some(at) = (1..streams.len()).find(|&at| streams[..at].contains(&streams[at])) {
        return Err(Failure::usage(format_args!("{} is given twice; remove one", streams[at])));
    }
    let part = |(stream, [least, greatest]): (&String, [i64; 2])| {
        let mut part = terms.selection(stream);
        part.from = part.from.map(|from| shifted(from, least));
        part.to = part.to.map(|to| shifted(to, greatest));
        part
    };
    Ok(streams.iter().zip(terms.dispersion().delays(streams, config)?).map(part).collect())
}

fn check_count(streams: usize) -> Result<()> {
    match (1..=STREAMS_MAX).contains(&streams) {
        true => Ok(()),
        false => Err(Failure::usage(format_args!(
            "a hold is of 1 to {STREAMS_MAX} streams, not {streams}"
        ))),
    }
}

fn shifted(when: When, nanos: i64) -> When {
    match when {
        When::At(time) => {
            Timestamp::from_unix_nanos(time.unix_nanos().saturating_add(nanos)).into()
        }
        When::FromNow(distance) => When::FromNow(distance.saturating_add(nanos)),
        other => other,
    }
}
