//! What the simulation requires of the service after each step.

use std::{
    net::{TcpListener, UdpSocket},
    time::{Duration, Instant},
};

use forebay_engine::{Item, Selection, StreamStatus};

use super::{
    Verdict, World,
    configs::{ADDRESSES, LISTENERS, SECRET, is_tcp},
    said,
};
use crate::lock;

/// The kernel may deliver over loopback a little after a send has returned.
const DELIVERY_PATIENCE: Duration = Duration::from_secs(10);

fn require(is_so: bool, what: impl FnOnce() -> String) -> Verdict {
    if is_so { Ok(()) } else { Err(what()) }
}

impl World {
    /// Whether something has the address, as a listener does.
    fn is_bound(&self, address: usize) -> bool {
        let at = self.addresses[address];
        if is_tcp(address) { TcpListener::bind(at).is_err() } else { UdpSocket::bind(at).is_err() }
    }

    /// All that a config decides, as text.
    pub(super) fn settings(&self) -> Verdict<String> {
        let (status, config) = (self.service().status().map_err(said)?, self.service().config());
        let stream = |stream: &StreamStatus| {
            let StreamStatus { name, format, listen, rate, parity, index, .. } = stream;
            let keys = (stream.encrypted, stream.key_loaded);
            format!("{name} {format:?} {keys:?} {listen:?} {rate:?} {parity} {index:?}\n")
        };
        let streams: String = status.streams.iter().map(stream).collect();
        let bound: Vec<_> = (0..ADDRESSES).map(|address| self.is_bound(address)).collect();
        Ok(format!(
            "{streams}{} {} {bound:?}\n{config:?}",
            status.reserved_share, status.held_bytes_max
        ))
    }

    /// Requires that every stream, reservation, key and socket is as the config in force has it.
    pub(super) fn check_whole(&self) -> Verdict {
        let (service, around) = (self.service(), self.surroundings());
        let status = service.status().map_err(said)?;
        for name in LISTENERS {
            let stream = status.streams.iter().find(|stream| stream.name == name);
            let wanted = self.running.listeners.get(name);
            let found = stream
                .map_or((None, None, false), |it| (it.listen.clone(), it.rate, it.key_loaded));
            let expected = wanted.map_or((None, None, false), |it| {
                (Some(around.endpoint(it.address)), it.rate, name.starts_with('k'))
            });
            require(found == expected, || format!("{name} is {found:?}, not {expected:?}"))?;
            if let Some((stream, wanted)) = stream.zip(wanted) {
                let is_right = stream.parity == wanted.parity.unwrap_or(status.parity)
                    && stream.index.len() == usize::from(wanted.is_indexed);
                require(is_right, || format!("{name} has old options: {stream:?}"))?;
            }
        }
        for stream in &status.streams {
            let name = stream.name.as_str();
            let is_right = match name {
                SECRET => stream.encrypted && stream.key_loaded == self.running.has_secret,
                _ => LISTENERS.contains(&name) || name == super::RECORDED,
            };
            require(is_right, || format!("no config has made this: {stream:?}"))?;
        }
        for address in 0..ADDRESSES {
            let is_right = self.is_bound(address) == self.running.owner(address).is_some();
            require(is_right, || format!("address {address} is bound or free against the config"))?;
        }
        let planned = service.plan(&service.config().pool).map_err(said)?.time_share;
        require((planned - status.reserved_share).abs() < 1e-9, || {
            format!("{} of the time is reserved, and {planned} planned", status.reserved_share)
        })
    }

    /// Reads a stream, with its key even if the config no longer has that.
    fn read(&self, name: &str) -> Verdict<Vec<Vec<u8>>> {
        let pool = &self.service().pool;
        let Some(stream) = pool.stream(name).map_err(said)? else { return Ok(Vec::new()) };
        let needs_key = stream.encrypted && !stream.key_loaded;
        if needs_key {
            pool.set_key(name, Some(&self.keys.path().join("key"))).map_err(said)?;
        }
        let mut reader = pool.reader(&Selection::stream(name)).map_err(said)?;
        let mut elements = Vec::new();
        while let Some(item) = reader.next_item().map_err(said)? {
            if let Item::Data(batch) = item {
                elements.extend(batch.elements().map(|(_, bytes)| bytes.to_vec()));
            }
        }
        if needs_key {
            pool.set_key(name, None).map_err(said)?;
        }
        Ok(elements)
    }

    /// Requires that every frame is in its stream once and in order, unless a crash may have taken it.
    pub(super) fn check_frames(&self) -> Verdict {
        let started = Instant::now();
        loop {
            self.simulation.sleep(&self.service().pool, Duration::from_millis(5));
            let stored = LISTENERS.iter().map(|&name| Ok((name.into(), self.read(name)?)));
            let stored = stored.collect::<Verdict<Vec<_>>>()?;
            let Some(number) = lock(&self.traffic).lacking(&stored)? else { return Ok(()) };
            let may_come = !self.has_crashed() && started.elapsed() < DELIVERY_PATIENCE;
            require(may_come, || format!("frame {number} has been lost"))?;
        }
    }

    pub(super) fn check_appends(&self) -> Verdict {
        let stored = self.read(SECRET)?;
        let lost = self.appended.iter().find(|element| !stored.contains(element));
        require(lost.is_none(), || format!("an acknowledged append has been lost: {lost:?}"))
    }
}
