//! Finds a node for a new stream.
//!
//! Registrations only decide which node is asked first. Each node's own admission decides whether it
//! has the capacity, one request at a time.

use std::time::Duration;

use forebay_config::StreamTable;
use forebay_service::{Failure, Result};
use hyper::StatusCode;
use serde::{Deserialize, Serialize};

use crate::{
    Cluster, Lack,
    etcd::{Change, Lease},
    keys::{PLACING, key},
    peers::{Call, PeerError},
    registration::Registration,
};

/// The lifetime of a claim on a stream's name. It is longer than a request to one node can take.
const CLAIM: Duration = Duration::from_secs(30);

/// A node's answer when it has admitted a stream.
#[derive(Serialize, Deserialize)]
pub struct Admitted {
    /// Where the stream listens, with the port that was chosen.
    pub listen: Option<String>,
}

#[derive(Serialize)]
pub struct Placed {
    pub name: String,
    pub node: String,
    pub url: String,
    pub listen: Option<String>,
    pub lacking: Vec<Lack>,
}

pub fn name_in(table: &StreamTable) -> Result<&str> {
    let name = table.get("name").and_then(|name| name.as_str());
    name.ok_or_else(|| Failure::usage("the stream has no `name`"))
}

impl Cluster {
    /// Starts the stream on the least loaded node that admits it. A claim in etcd keeps other requests
    /// from placing the same name meanwhile.
    pub fn place(&self, table: &StreamTable) -> Result<Placed> {
        let name = name_in(table)?;
        let (claim, lease) = (key(PLACING, name), self.etcd.grant(CLAIM)?);
        let claimed = self.etcd.change(&[(&claim, 0)], [Change::leased(claim.clone(), &(), lease)]);
        let placed = claimed.map_err(Failure::from).and_then(|claimed| match claimed {
            Some(_) => self.offer(name, table, lease),
            None => {
                Err(Failure::refused(format_args!("another request is placing {name}; try again")))
            }
        });
        self.etcd.revoke(lease);
        placed
    }

    fn offer(&self, name: &str, table: &StreamTable, lease: Lease) -> Result<Placed> {
        let roster = self.roster()?;
        let (answers, mut lacking) = self.gather::<Registration>(&roster, &Call::get("card"));
        let mut registrations: Vec<_> = answers.into_iter().map(|(_, fresh)| fresh).collect();
        let has_it = |registration: &Registration| {
            registration.streams.iter().any(|stream| stream.name == name)
        };
        let is_lacking = |registration: &&Registration| {
            registrations.iter().all(|fresh| fresh.node != registration.node)
        };
        if registrations.iter().any(has_it) {
            registrations.retain(has_it);
        } else if let Some(home) =
            roster.members.values().filter(is_lacking).find(|registration| has_it(registration))
        {
            return Err(Failure::refused(format_args!(
                "{name} is on {0} already, which is lacking; bring that back, or `forebay node remove {0}`",
                home.node
            )));
        }
        let load = |registration: &Registration| {
            registration.room.as_ref().map_or(f64::MAX, |room| room.reserved_share)
        };
        registrations.sort_by(|a, b| {
            load(a).total_cmp(&load(b)).then(a.streams.len().cmp(&b.streams.len()))
        });
        let (mut reasons, mut mistakes) = (String::new(), 0);
        for registration in &registrations {
            if !self.etcd.renew(lease)? {
                return Err(Failure::new(format_args!(
                    "etcd has let go of the claim to {name}; try again"
                )));
            }
            match self.peers.ask(registration, &Call::post("stream").with(table)) {
                Ok(Admitted { listen }) => {
                    let (node, url) = (registration.node.clone(), registration.url.clone());
                    return Ok(Placed { name: name.into(), node, url, listen, lacking });
                }
                Err(PeerError::Refused(status, why)) => {
                    mistakes += usize::from(status == StatusCode::BAD_REQUEST);
                    reasons += &format!("\n{}: {why}", registration.node);
                }
                Err(PeerError::Unreached(why)) => lacking.push(Lack::of(&registration.node, why)),
                Err(PeerError::Unanswered(why)) => {
                    return Err(Failure::new(format_args!(
                        "{name} may be on {}: {why}; ask again",
                        registration.node
                    )));
                }
            }
        }
        reasons.extend(lacking.iter().map(|lack| format!("\n{lack}")));
        let why = format!("no node can take {name}:{reasons}");
        Err(if mistakes > 0 && mistakes == registrations.len() {
            Failure::usage(why)
        } else {
            Failure::refused(why)
        })
    }
}
