//! A request for a hold in JSON, as it is posted over HTTP and stored in etcd.

use std::time::Duration;

use forebay_config::{Config, units};
use forebay_engine::When;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Dispersion, Failure, HoldTerms, Result, Trigger};

/// The request as the user wrote it. Its times and lifetime are still text.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HoldRequest {
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    stream: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    streams: Vec<String>,
    /// Text, or a number of Unix seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<Value>,
    #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
    query: Option<String>,
    #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
    lifetime: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dm: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dm_error: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reference_mhz: Option<f64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    dump: bool,
}

impl HoldRequest {
    /// Writes out a request that was given on the command line.
    pub fn new(name: String, terms: &HoldTerms, lifetime: Option<Duration>, dump: bool) -> Self {
        let (window, dispersion) = (terms.window(), terms.dispersion());
        Self {
            name,
            stream: None,
            streams: terms.streams().to_vec(),
            from: window.from.map(write_time),
            to: window.to.map(write_time),
            query: window.query.clone(),
            lifetime: lifetime.map(|lifetime| format!("{} s", lifetime.as_secs_f64())),
            dm: dispersion.measure,
            dm_error: dispersion.error,
            reference_mhz: dispersion.reference_mhz,
            dump,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn wants_dump(&self) -> bool {
        self.dump
    }

    pub fn dispersion(&self) -> Dispersion {
        Dispersion { measure: self.dm, error: self.dm_error, reference_mhz: self.reference_mhz }
    }

    pub fn terms(&self) -> Result<HoldTerms> {
        let streams = self.stream.iter().chain(&self.streams).cloned().collect();
        let [from, to] =
            [&self.from, &self.to].map(|time| time.as_ref().map(read_time).transpose());
        Ok(HoldTerms::new(streams, from?, to?, self.query.clone())
            .with_dispersion(self.dispersion()))
    }

    pub fn lifetime(&self) -> Result<Option<Duration>> {
        self.lifetime.as_deref().map(units::duration).transpose().map_err(Failure::usage)
    }

    pub fn trigger(&self, config: &Config) -> Result<Trigger> {
        Trigger::new(&self.name, &self.terms()?, self.lifetime()?, config)
    }
}

fn read_time(time: &Value) -> Result<When> {
    Ok(time.as_str().map_or_else(|| time.to_string(), String::from).parse()?)
}

fn write_time(when: When) -> Value {
    match when {
        When::At(time) => time.to_string().into(),
        When::FromNow(nanos) => {
            let (sign, size) = (if nanos < 0 { '-' } else { '+' }, nanos.unsigned_abs());
            format!("now{sign}{}.{:09}s", size / 1_000_000_000, size % 1_000_000_000).into()
        }
        _ => unreachable!("the command line has no other times"),
    }
}
