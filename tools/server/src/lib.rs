//! The daemon behind `forebay serve`. It captures the config's streams, and offers one [`Service`]
//! through four front ends: the command's socket, HTTP, VSI-S and the cluster agent.
//!
//! A front end speaks its protocol and leaves the pool to `forebay-service`, which keeps it private.
//!
//! This crate may import `forebay-cluster`, `forebay-client` and `forebay-service`.

mod agent;
mod http;
mod slots;
mod socket;
mod systemd;
mod vsi;

use std::{
    net::{SocketAddr, TcpListener},
    path::Path,
    sync::{Arc, OnceLock},
    thread,
    time::Duration,
};

use bytesize::ByteSize;
use forebay_client::Socket;
use forebay_cluster::Cluster;
use forebay_config::Config;
use forebay_engine::upkeep::give_way;
use forebay_service::{Doing, DumpScheduler, Host, Result, Service, Unbound, describe, spawn};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};

use crate::agent::Agent;

const DUMP_INTERVAL: Duration = Duration::from_millis(250);
const BIND_INTERVAL: Duration = Duration::from_millis(250);

/// Serves the pool until SIGINT or SIGTERM. SIGHUP reloads the config from `config_path`.
///
/// `unbound` is for every address that cannot be bound at the start: a stream's, HTTP's or VSI-S's.
pub fn serve(config_path: &Path, config: &Config, unbound: Unbound) -> Result<()> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM]).doing("cannot catch signals")?;
    let socket = Socket::beside(config_path, &config.pool.devices);
    socket.require_no_server()?;
    let cluster = config.cluster.as_ref().map(|table| Cluster::new(table, config_path));
    let cluster = cluster.transpose()?.map(Arc::new);
    raise_descriptor_limit();
    let service = Arc::new(Service::open(config.clone(), Host::system(config_path))?);
    service.start_streams(unbound)?;
    let opened = service.status()?;
    for device in &opened.devices {
        device.warnings.iter().for_each(|warning| tracing::warn!("{}: {warning}", device.path));
    }
    let listener = socket.listen()?;
    start_upkeep(&service)?;
    socket::start(&service, listener)?;
    let agent = Arc::new(OnceLock::new());
    if let Some(http) = &config.http {
        let (service, agent) = (service.clone(), agent.clone());
        start_on("HTTP", http.listen, unbound, move || start_http(&service, cluster, &agent))?;
    }
    if let Some(vsi) = config.vsi.clone() {
        let service = service.clone();
        start_on("VSI-S", vsi.listen, unbound, move || vsi::start(&service, &vsi))?;
    }
    tracing::info!(
        "ready: a ring of {}, and {}",
        ByteSize(opened.capacity_bytes),
        describe::buffers(&opened)
    );

    systemd::notify("READY=1");
    while signals.forever().next() == Some(SIGHUP) {
        if let Err(failure) = service.reload() {
            tracing::error!("the config was not reloaded: {failure}");
        }
    }
    systemd::notify("STOPPING=1");
    socket.remove();
    let closed = service.close();
    agent.get().inspect(|agent| agent.leave());
    closed?;
    tracing::info!("stopped; everything that was captured is on the devices");
    Ok(())
}

/// Each export to another node takes several descriptors, so the default soft limit is too low.
fn raise_descriptor_limit() {
    let files = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files });
}

/// Starts the background threads, which run until the process ends.
fn start_upkeep(service: &Arc<Service>) -> Result<()> {
    fn sleep(pause: Duration) -> bool {
        thread::sleep(pause);
        true
    }
    let start = |name, work: fn(&Service)| {
        let service = service.clone();
        spawn(name, move || work(&service))
    };
    start("rebuild", |service| service.keep_rebuilt(sleep))?;
    start("devices", |service| service.keep_complete(sleep))?;
    start("tidy", |service| service.keep_tidy(sleep))?;
    start("listen", |service| service.keep_listening(sleep))?;
    start("dump", write_dumps)?;
    start("watchdog", systemd::feed_watchdog)
}

fn write_dumps(service: &Service) {
    give_way();
    let mut scheduler = DumpScheduler::default();
    loop {
        scheduler.poll(service);
        thread::sleep(DUMP_INTERVAL);
    }
}

/// Starts a front end now. If its address cannot be bound and is to be retried, a thread starts it later.
fn start_on(
    what: &'static str,
    address: SocketAddr,
    unbound: Unbound,
    start: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<()> {
    let obstacle = move || TcpListener::bind(address).err();
    let Some(cause) = (unbound == Unbound::Retry).then(obstacle).flatten() else { return start() };
    tracing::warn!("cannot listen for {what} on {address}: {cause}; it will as soon as it can");
    spawn("bind", move || {
        while obstacle().is_some() {
            thread::sleep(BIND_INTERVAL);
        }
        if let Err(failure) = start() {
            tracing::error!("{what} has not started, and needs a restart: {failure}");
        }
    })
}

/// Starts HTTP, and then the agent if the server is a node, since other nodes reach it over HTTP.
fn start_http(
    service: &Arc<Service>,
    cluster: Option<Arc<Cluster>>,
    started: &OnceLock<Arc<Agent>>,
) -> Result<()> {
    let Some(config) = &service.config().http else { return Ok(()) };
    let node =
        cluster.as_ref().and_then(|cluster| Some((cluster.config().node.as_ref()?, cluster)));
    let agent =
        node.map(|(node, cluster)| Agent::new(node, service, cluster)).transpose()?.map(Arc::new);
    let address = http::start(service, config, cluster, agent.clone())?;
    agent.into_iter().try_for_each(|agent| started.get_or_init(|| agent).start(address))
}
