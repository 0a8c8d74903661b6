//! A hold as JSON has it, over HTTP and in etcd.

use std::time::Duration;

use forebay_config::{Config, units};
use forebay_engine::{Selection, When};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    failure::{Failure, Result},
    trigger::{Dispersion, Trigger},
};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HoldRequest {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub streams: Vec<String>,
    /// Text, or a number of Unix seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Value>,
    #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
    pub query: Option<String>,
    #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
    pub lifetime: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dm: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dm_error: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reference_mhz: Option<f64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dump: bool,
}

impl HoldRequest {
    pub fn streams(&self) -> Vec<String> {
        self.stream.iter().chain(&self.streams).cloned().collect()
    }

    /// The window and the query.
    pub fn terms(&self) -> Result<Selection> {
        let when = |value: &Option<Value>| {
            let text =
                |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
            value.as_ref().map(|value| text(value).parse::<When>()).transpose()
        };
        let mut terms = Selection::stream("");
        (terms.from, terms.to, terms.query) =
            (when(&self.from)?, when(&self.to)?, self.query.clone());
        Ok(terms)
    }

    pub fn lifetime(&self) -> Result<Option<Duration>> {
        self.lifetime.as_deref().map(units::duration).transpose().map_err(Failure::usage)
    }

    pub fn dispersion(&self) -> Dispersion {
        Dispersion { measure: self.dm, error: self.dm_error, reference_mhz: self.reference_mhz }
    }

    /// Whether the two ask to keep the same, however their times are spelt and for however long.
    pub fn selects_as(&self, other: &Self) -> bool {
        let asked =
            |request: &Self| (request.streams(), request.terms().ok(), request.dispersion());
        asked(self) == asked(other)
    }

    pub fn trigger(&self, config: &Config) -> Result<Trigger> {
        let (terms, lifetime) = (self.terms()?, self.lifetime()?);
        Trigger::new(
            self.name.clone(),
            &self.streams(),
            &terms,
            self.dispersion(),
            lifetime,
            config,
        )
    }
}
