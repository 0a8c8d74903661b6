//! The cluster agent: registers this node in etcd, and applies the cluster's holds to the local pool.
//!
//! The agent is only another caller of the service, so capture and local holds go on whatever happens
//! to etcd or to other nodes.

mod apply;
mod direct;
mod presence;
mod queue;
mod reconcile;
mod watch;

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use forebay_cluster::{Cluster, HoldSpec, node_label};
use forebay_engine::Timestamp;
use forebay_service::{Result, Service, spawn};

use self::{presence::Presence, queue::WorkQueue};

/// How many holds are applied in parallel. Parallel holds share their writes to the devices.
const WORKERS: usize = 8;

pub struct Agent {
    node: String,
    /// The identity of this node's pool.
    pool_id: String,
    service: Arc<Service>,
    cluster: Arc<Cluster>,
    presence: Presence,
    queue: WorkQueue,
    /// The holds that this node has reported in etcd, by name, and whether each report says that the
    /// node is holding.
    reported: Mutex<HashMap<String, bool>>,
    /// The holds that came directly from a peer and are not yet in etcd, each with the time it arrived.
    outbox: Mutex<HashMap<String, (HoldSpec, Timestamp)>>,
}

impl Agent {
    pub fn new(node: &str, service: &Arc<Service>, cluster: &Arc<Cluster>) -> Result<Self> {
        Ok(Self {
            node: node.into(),
            pool_id: service.status()?.pool,
            service: service.clone(),
            cluster: cluster.clone(),
            presence: Presence::default(),
            queue: WorkQueue::default(),
            reported: Mutex::default(),
            outbox: Mutex::default(),
        })
    }

    pub fn pool_id(&self) -> &str {
        &self.pool_id
    }

    /// How a peer's request names this node.
    pub fn label(&self) -> String {
        node_label(&self.cluster.config().prefix, &self.node)
    }

    /// Starts the agent's threads. `http` is the address that the HTTP server listens on.
    pub fn start(self: &Arc<Self>, http: SocketAddr) -> Result<()> {
        let start = |name: &str, work: Box<dyn FnOnce(&Self) + Send>| {
            let agent = self.clone();
            spawn(name, move || work(&agent))
        };
        start("lease", Box::new(move |agent| agent.stay_registered(http)))?;
        start("etcd", Box::new(Self::watch_holds))?;
        (0..WORKERS).try_for_each(|_| start("holds", Box::new(Self::work)))
    }
}
