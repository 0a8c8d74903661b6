//! A hold spec: the value of a hold's key in etcd, which every node applies to its own streams.
//!
//! Some requests would mean different things on different nodes: times relative to `now`, a lifetime,
//! and a dispersion measure with no reference frequency. These are *settled* once, by whoever sees
//! the request first, and the result is stored with it.

use std::time::Duration;

use forebay_engine::{Format, StreamOptions, Timestamp, When};
use forebay_service::{
    Dispersion, Failure, HoldRequest, HoldTerms, Result, is_relative, is_within_retry_window,
    machine_time,
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Cluster, Registration, Roster};

/// A checked request. It is parsed once, when it is made or read.
#[derive(Clone)]
pub struct HoldSpec {
    /// As the user wrote it, which is how etcd stores it.
    request: HoldRequest,
    /// The request's terms, before settling. With no streams, the hold is of every stream.
    asked: HoldTerms,
    lifetime: Option<Duration>,
    settled: Option<Settled>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Settled {
    /// When the hold was asked for, by the machine's clock. Its lifetime counts from here.
    at: Timestamp,
    /// What `now` means in the request's times.
    #[serde(skip_serializing_if = "Option::is_none")]
    now: Option<Timestamp>,
    /// The highest frequency of the streams on any node, if the request gave no reference.
    #[serde(skip_serializing_if = "Option::is_none")]
    reference_mhz: Option<f64>,
}

fn not_a_hold(cause: serde_json::Error) -> Failure {
    Failure::usage(format_args!("its value is not a hold in JSON: {cause}"))
}

impl HoldSpec {
    /// Refuses a request that no node could take.
    pub(crate) fn new(request: HoldRequest) -> Result<Self> {
        // Holds and streams have the same rules for names.
        StreamOptions::new(request.name(), Format::Raw).check()?;
        let lifetime = request.lifetime()?;
        request.dispersion().check()?;
        let asked = request.terms()?;
        let is_backwards = match asked.window().from.zip(asked.window().to) {
            Some((When::At(from), When::At(to))) => from >= to,
            Some((When::FromNow(from), When::FromNow(to))) => from >= to,
            _ => false,
        };
        match is_backwards {
            true => Err(Failure::usage("the window's end is not after its start")),
            false => Ok(Self { request, asked, lifetime, settled: None }),
        }
    }

    /// Reads the value of a hold's key in etcd.
    pub fn read(name: &str, json: &[u8]) -> Result<Self> {
        Self::from_json(name, serde_json::from_slice(json).map_err(not_a_hold)?)
    }

    /// Reads a spec that is part of a larger message: a node's report, or a peer's request.
    pub fn from_json(name: &str, json: Value) -> Result<Self> {
        let mut fields: Map<String, Value> = serde_json::from_value(json).map_err(not_a_hold)?;
        let settled = fields.remove("settled").map(serde_json::from_value).transpose();
        let settled = settled.map_err(not_a_hold)?;
        fields.insert("name".into(), name.into());
        let request = serde_json::from_value(fields.into()).map_err(not_a_hold)?;
        Ok(Self { settled, ..Self::new(request)? })
    }

    /// The value for etcd. It leaves out the name, which is in the key.
    pub fn to_json(&self) -> Value {
        let mut json = serde_json::json!(self.request);
        let fields = json.as_object_mut().expect("a request is an object");
        fields.remove("name");
        fields.extend(self.settled.map(|settled| ("settled".into(), serde_json::json!(settled))));
        json
    }

    pub fn name(&self) -> &str {
        self.request.name()
    }

    /// The streams that the request names. An empty list means every stream.
    pub fn streams(&self) -> &[String] {
        self.asked.streams()
    }

    pub fn wants_dump(&self) -> bool {
        self.request.wants_dump()
    }

    /// The terms that every node applies, with the settled times and reference frequency.
    pub fn terms(&self) -> HoldTerms {
        let Some(Settled { now, reference_mhz, .. }) = self.settled else {
            return self.asked.clone();
        };
        let given = self.asked.dispersion();
        let reference_mhz = given.reference_mhz.or(reference_mhz);
        let terms = self.asked.clone().with_dispersion(Dispersion { reference_mhz, ..given });
        now.into_iter().fold(terms, HoldTerms::with_now)
    }

    /// What is left of the hold's lifetime, if it has one.
    pub fn lifetime_left(&self) -> Option<Duration> {
        let age =
            |settled: Settled| machine_time().unix_nanos().saturating_sub(settled.at.unix_nanos());
        let age = Duration::from_nanos(self.settled.map_or(0, age).max(0) as u64);
        Some(self.lifetime?.saturating_sub(age))
    }

    /// Whether nodes could still understand the request differently.
    pub fn is_unsettled(&self) -> bool {
        self.settled.is_none()
            && (self.is_relative() || self.lacks_reference() || self.lifetime.is_some())
    }

    /// If this spec is a retry of `first`, takes over the settled window of `first` and returns true.
    /// The lifetime starts again.
    pub fn adopt_if_retry(&mut self, first: &Self) -> bool {
        let is_too_late = |first: Settled| {
            self.is_relative() && !is_within_retry_window(first.at, machine_time())
        };
        let is_retry =
            self.asked.is_same_as(&first.asked) && !first.settled.is_some_and(is_too_late);
        if let Some(first) = first.settled.filter(|_| is_retry) {
            self.settled = Some(Settled { at: machine_time(), ..first });
        }
        is_retry
    }

    /// Settles the spec, and returns the roster that was fetched to do so. A node that settles a spec
    /// passes its own fresh registration as `own`.
    pub fn settle(&mut self, cluster: &Cluster, own: Option<&Registration>) -> Result<Roster> {
        let (streams, at) = (self.streams(), machine_time());
        let (roster, now) = match self.is_relative() {
            true => {
                cluster.roster_and_now(streams, own).map(|(roster, now)| (roster, Some(now)))?
            }
            false => (cluster.roster()?, None),
        };
        let listed = roster.members.values().flat_map(|member| member.streams_among(streams));
        let highest = listed.filter_map(|stream| stream.high_mhz).reduce(f64::max);
        self.settled =
            Some(Settled { at, now, reference_mhz: highest.filter(|_| self.lacks_reference()) });
        Ok(roster)
    }

    fn is_relative(&self) -> bool {
        is_relative(self.asked.window())
    }

    fn lacks_reference(&self) -> bool {
        let dispersion = self.asked.dispersion();
        dispersion.measure.is_some() && dispersion.reference_mhz.is_none()
    }
}
