//! A client of a whole cluster: membership and holds through etcd, and everything else from the nodes.
//!
//! A request does not fail because some nodes are down. It returns what the others gave, with a
//! [`Lack`] for each that is missing. A node's own side of the cluster is the agent in `forebay-server`.
//!
//! This crate may import `forebay-service`, and no other crate under `tools/`. It opens no pool.

mod abridge;
mod dial;
pub mod etcd;
mod feed;
mod holds;
pub mod keys;
mod merge;
mod peers;
mod placement;
mod registration;
mod report;
mod roster;
mod spec;
mod status;
pub mod tls;

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

use forebay_config::Config;
use forebay_service::{Failure, Result};
use serde::Serialize;

use self::{etcd::Etcd, peers::Peers};

pub use self::{
    abridge::REPORT_BYTES_MAX,
    holds::{ClusterHold, NodeReport},
    merge::Merge,
    peers::{NODE_HEADER, POOL_HEADER, node_label},
    placement::{Admitted, Placed, name_in},
    registration::{Capacity, RegisteredStream, Registration, StoredTimes},
    report::{Refusal, Report},
    roster::Roster,
    spec::HoldSpec,
    status::{ClusterStatus, On},
};

/// A handle on one cluster: its etcd, and its nodes' `/peer` routes.
pub struct Cluster {
    config: Arc<forebay_config::Cluster>,
    etcd: Etcd,
    peers: Peers,
    /// The file that caches the list of members, for use when etcd is down.
    members_path: PathBuf,
}

impl Cluster {
    /// Makes a client without connecting to anything. `path` is the config file's path.
    pub fn new(config: &forebay_config::Cluster, path: &Path) -> Result<Self> {
        let (config, whole) = (Arc::new(config.clone()), path.canonicalize());
        Ok(Self {
            etcd: Etcd::new(&config)?,
            peers: Peers::new(&config)?,
            members_path: whole.unwrap_or_else(|_| path.into()).with_extension("nodes.json"),
            config,
        })
    }

    /// A client of the cluster that the config names. Fails if the config has no `[cluster]` table.
    pub fn of(config: &Config, path: &Path) -> Result<Self> {
        let table = config.cluster.as_ref().ok_or_else(|| {
            Failure::usage(format_args!(
                "{} names no cluster; add a [cluster] table with its `etcd`",
                path.display()
            ))
        });
        Self::new(table?, path)
    }

    pub fn config(&self) -> &forebay_config::Cluster {
        &self.config
    }

    pub fn etcd(&self) -> &Etcd {
        &self.etcd
    }
}

/// A node, or etcd, whose part is missing from an answer, and why.
#[derive(Clone, Serialize)]
pub struct Lack {
    /// The missing node, or `None` if the cause is not one node, as when etcd is down.
    pub node: Option<String>,
    pub reason: String,
}

impl Lack {
    fn of(node: &str, reason: impl fmt::Display) -> Self {
        Self { node: Some(node.into()), reason: reason.to_string() }
    }
}

impl fmt::Display for Lack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.node {
            Some(node) => write!(f, "lacking {node}: {}", self.reason),
            None => f.write_str(&self.reason),
        }
    }
}
