//! Keeps a node's registration in etcd, under a lease.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket},
    sync::{Condvar, Mutex, PoisonError},
    time::{Duration, Instant},
};

use forebay_cluster::{
    Capacity, RegisteredStream, Registration, StoredTimes,
    etcd::{Change, Lease},
    keys::{MEMBERS, NODES, key},
};
use forebay_config::Url;
use forebay_engine::{Status, StreamStatus};
use forebay_service::{Doing, Failure, Result, lock};

use super::Agent;

const STREAMS_LISTED_MAX: usize = 1000;
const PAUSE_MAX: Duration = Duration::from_secs(1);
/// The shortest interval between updates of a registration's times and free capacity. etcd stores every
/// write until it is compacted.
const REFRESH: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Presence {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    url: String,
    lease: Option<Lease>,
    /// Whether the last attempt to register succeeded.
    is_registered: bool,
    /// Whether to write the registration again even if it has not changed.
    is_stale: bool,
    has_left: bool,
}

impl Presence {
    /// Waits until this node is registered. Before that, another node may own the name, and the holds
    /// and reports under that name.
    pub fn await_registration(&self) {
        drop(self.changed.wait_while(lock(&self.state), |state| !state.is_registered));
    }
}

impl Agent {
    pub fn is_registered(&self) -> bool {
        lock(&self.presence.state).is_registered
    }

    /// Builds this node's registration from its config and its pool's status.
    pub fn registration(&self, status: &Status) -> Result<Registration> {
        let config = self.service.config();
        let stored: HashMap<_, _> =
            status.streams.iter().map(|stream| (&stream.name, stream)).collect();
        let range = |stream: &&StreamStatus| {
            Some(StoredTimes {
                oldest: stream.oldest?,
                newest: stream.newest?,
                clock: stream.clock?,
            })
        };
        let configured =
            config.pool.streams.iter().map(|stream| (&stream.name, stream.format, stream.rate));
        let all = configured
            .chain(status.streams.iter().map(|stream| (&stream.name, stream.format, None)));
        let mut seen = HashSet::new();
        let listed = all.filter(|(name, ..)| seen.insert(*name)).map(|(name, format, rate)| {
            RegisteredStream {
                name: name.clone(),
                format: format.to_string(),
                rate,
                high_mhz: config.bands.get(name).map(|band| band.high_mhz),
                stored: stored.get(name).and_then(range),
            }
        });
        Ok(Registration {
            node: self.node.clone(),
            url: lock(&self.presence.state).url.clone(),
            pool: self.pool_id.clone(),
            streams: listed.take(STREAMS_LISTED_MAX).collect(),
            room: Some(Capacity {
                // A pool that has lost every device has no plan, but the node stays a member.
                unreserved_rate: self
                    .service
                    .plan(&config.pool)
                    .map_or(0, |plan| plan.unreserved_rate),
                reserved_share: status.reserved_share,
                capacity_bytes: status.capacity_bytes,
                holdable_bytes: status.held_bytes_max.saturating_sub(status.held_bytes),
            }),
        })
    }

    /// Keeps this node registered until `leave`, and logs when it joins or drops out.
    pub(super) fn stay_registered(&self, http: SocketAddr) {
        let (mut sent, mut trouble) = (None, None);
        loop {
            let result = self.announce(http, &mut sent).map_err(|failure| failure.to_string());
            let mut state = lock(&self.presence.state);
            match &result {
                _ if state.has_left => return,
                Ok(()) if !state.is_registered => {
                    tracing::info!("in the cluster as {}, at {}", self.node, state.url)
                }
                Err(why) if trouble.as_ref() != Some(why) => {
                    tracing::warn!("out of the cluster, and still capturing: {why}")
                }
                _ => {}
            }
            (state.is_registered, trouble) = (result.is_ok(), result.err());
            self.presence.changed.notify_all();
            let pause = PAUSE_MAX.min(self.cluster.config().lease / 3);
            drop(
                self.presence
                    .changed
                    .wait_timeout(state, pause)
                    .unwrap_or_else(PoisonError::into_inner),
            );
        }
    }

    /// Renews the lease, and writes the registration if an update is due. `sent` is the last
    /// registration that was written, with the time of that write.
    fn announce(&self, http: SocketAddr, sent: &mut Option<(Registration, Instant)>) -> Result<()> {
        let (etcd, old) = (&self.cluster.etcd(), lock(&self.presence.state).lease);
        sent.take_if(|_| std::mem::take(&mut lock(&self.presence.state).is_stale));
        let lease = match old {
            Some(lease) if etcd.renew(lease)? => lease,
            _ => {
                *sent = None;
                let url = self
                    .url(http)
                    .doing("cannot tell where others reach this node; give [cluster] a `url`")?;
                let (lease, mut state) =
                    (etcd.grant(self.cluster.config().lease)?, lock(&self.presence.state));
                (state.url, state.lease, state.is_registered) =
                    (url.to_string(), Some(lease), false);
                lease
            }
        };
        let registration = self.registration(&self.service.status()?)?;
        let with_data = |registration: &Registration| {
            registration.streams.iter().filter(|stream| stream.stored.is_some()).count()
        };
        let is_new =
            sent.as_ref().is_none_or(|(old, _)| old.stable_part() != registration.stable_part());
        let is_due = |(old, at): &(Registration, Instant)| {
            with_data(old) != with_data(&registration)
                || (*old != registration && at.elapsed() >= REFRESH)
        };
        if is_new || sent.as_ref().is_some_and(is_due) {
            self.publish(&registration, lease, is_new)?;
            *sent = Some((registration, Instant::now()));
        }
        Ok(())
    }

    fn publish(&self, registration: &Registration, lease: Lease, is_new: bool) -> Result<()> {
        let presence = key(NODES, &self.node);
        let [there] = self.cluster.etcd().get([&presence])?;
        // Only one server can open a pool, so a registration with the same pool is this node's own,
        // left by a crash.
        let other = there.as_ref().and_then(|there| there.json::<Registration>());
        if let Some(other) = other.filter(|other| other.pool != registration.pool) {
            return Err(Failure::new(format_args!(
                "the node at {} is named {} too; rename one",
                other.url, self.node
            )));
        }
        let member =
            is_new.then(|| Change::put(key(MEMBERS, &self.node), &registration.stable_part()));
        let changes =
            member.into_iter().chain([Change::leased(presence.clone(), registration, lease)]);
        let guard = (presence.as_str(), there.map_or(0, |there| there.revision));
        let written = self.cluster.etcd().change(&[guard], changes)?;
        written.map(drop).ok_or_else(|| Failure::new("its key in etcd was changed meanwhile"))
    }

    /// The URL at which other nodes reach this one. A server that listens on every address gives the
    /// local address of its route to etcd.
    fn url(&self, http: SocketAddr) -> io::Result<Url> {
        let config = &self.cluster.config();
        if let Some(url) = &config.url {
            return Ok(url.clone());
        }
        let route = |etcd: SocketAddr| -> Option<IpAddr> {
            let socket = UdpSocket::bind((http.ip(), 0)).ok()?;
            socket
                .connect(etcd)
                .and_then(|()| socket.local_addr())
                .ok()
                .map(|own| own.ip().to_canonical())
        };
        let mut members = config
            .etcd
            .iter()
            .flat_map(|url| (url.host.as_str(), url.port).to_socket_addrs())
            .flatten();
        let own =
            if http.ip().is_unspecified() { members.find_map(route) } else { Some(http.ip()) };
        let own = own.ok_or_else(|| io::Error::other("there is no route to etcd"))?;
        let is_tls = self.service.config().http.as_ref().is_some_and(|http| http.tls.is_some());
        Ok(Url { is_tls, host: own.to_string(), port: http.port() })
    }

    /// Wakes the lease thread to write the registration at once.
    pub(super) fn refresh_registration(&self) {
        lock(&self.presence.state).is_stale = true;
        self.presence.changed.notify_all();
    }

    /// Revokes the lease at shutdown, so that other nodes need not wait for it to expire.
    pub fn leave(&self) {
        let mut state = lock(&self.presence.state);
        state.has_left = true;
        let lease = state.lease.filter(|_| state.is_registered);
        drop(state);
        lease.into_iter().for_each(|lease| self.cluster.etcd().revoke(lease));
    }
}
