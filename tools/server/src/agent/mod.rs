//! A server's part in its cluster. It only ever calls the pool as a command would, so whatever happens
//! to etcd or to other nodes, capture and local holds go on.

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

use forebay_cluster::{Cluster, HoldSpec};
use forebay_engine::Timestamp;
use forebay_service::{Result, Service, spawn};

use self::{presence::Presence, queue::WorkQueue};

/// Holds that are applied at once share their writes to the devices.
const WORKERS: usize = 8;

pub struct Agent {
    node: String,
    /// The identity of its pool.
    pool_id: String,
    service: Arc<Service>,
    cluster: Arc<Cluster>,
    presence: Presence,
    queue: WorkQueue,
    /// The holds that it has a report of, and whether that says it is holding.
    reported: Mutex<HashMap<String, bool>>,
    /// The holds that it was given directly, and that etcd has yet to hear of, each with when that was.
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

    /// `http` is where the server listens.
    pub fn start(self: &Arc<Self>, http: SocketAddr) -> Result<()> {
        let start = |name: &str, work: Box<dyn FnOnce(&Self) + Send>| {
            let agent = self.clone();
            spawn(name, move || work(&agent))
        };
        start("lease", Box::new(move |agent| agent.stay_present(http)))?;
        start("etcd", Box::new(Self::watch_holds))?;
        (0..WORKERS).try_for_each(|_| start("holds", Box::new(Self::work)))
    }
}
