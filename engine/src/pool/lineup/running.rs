//! A listener that is running on a reactor, as the thread that started it sees it.

use std::sync::Arc;

use crossbeam::channel::{Sender, bounded};

use crate::{
    error::Result,
    ingest::{Binding, Health, Intake, Listener, Order, Packer, SourceLink, StreamOptions},
    name::Name,
    pool::Pool,
    store::request::{MaybeKey, OpenListener, Outage, ReportSocket},
};

/// A listener's address, which can pass from one listener to another with its socket.
#[derive(Clone)]
pub(super) struct Port {
    pub binding: Binding,
    /// The reactor that watches the socket.
    pub reactor: usize,
    pub outage: Option<Outage>,
}

impl Port {
    pub fn has_socket(&self) -> bool {
        self.outage.as_ref().is_none_or(|outage| outage.has_socket)
    }
}

pub(super) fn without_socket(why: impl ToString) -> Option<Outage> {
    Some(Outage { why: why.to_string(), has_socket: false })
}

pub(super) struct Running {
    pub port: Port,
    name: Name,
    link: Arc<SourceLink>,
    orders: Sender<Order>,
}

impl Running {
    /// Starts the listener of a stream that the store has been keeping for it.
    pub fn start(
        pool: &Pool,
        options: &StreamOptions,
        key: MaybeKey,
        port: Port,
        intake: Option<Intake>,
    ) -> Result<Self> {
        let (name, reactor) =
            (Name::new(&options.name)?, &pool.gateway.driver.reactors[port.reactor]);
        let links = pool.gateway.ask(OpenListener {
            options: options.clone(),
            key,
            endpoint: port.binding.endpoint().clone(),
            outage: port.outage.clone(),
            bell: reactor.bell.clone(),
        })?;
        let (link, packer) = (links.data.clone(), Packer::new(links, options));
        let (listener, orders) =
            Listener::new(intake, packer, (name.clone(), options), pool.notices.clone());
        reactor.add(listener);
        let running = Self { port, name, link, orders };
        running.log_outage();
        Ok(running)
    }

    pub fn is_stopped(&self) -> bool {
        self.link.stopped().is_some()
    }

    fn order(&self, order: Order) {
        let _ = self.orders.send(order);
        self.link.source_bell.ring();
    }

    /// Has the listeners take what their sockets have, and waits until those are closed.
    pub fn close_sockets<'a>(pool: &Pool, listeners: impl IntoIterator<Item = &'a Self>) {
        let (done, all_done) = bounded(1);
        listeners.into_iter().for_each(|listener| listener.order(Order::CloseSocket(done.clone())));
        drop(done);
        let _ = pool.gateway.driver.receive(&all_done);
    }

    /// Ends the listener, and returns its socket if it has one. Its packer has closed by then.
    pub fn release(&self, pool: &Pool) -> Option<Intake> {
        let (back, intake) = bounded(1);
        self.order(Order::Release(back));
        pool.gateway.driver.receive(&intake).ok()
    }

    /// Replaces a socket that is dead or lacking, if it can. Returns a line if the listener is up again.
    pub fn tend(&mut self, pool: &Pool) -> Result<Option<String>> {
        let mut health = self.port.has_socket().then(|| self.port.binding.health());
        if health.take_if(|health| matches!(health, Health::Dead)).is_some() {
            Self::close_sockets(pool, [&*self]);
        }
        let is_reopening = health.is_none();
        let outage = match health.map_or_else(|| self.reopen(), Ok) {
            Ok(Health::Down(why)) => Some(Outage { why, has_socket: true }),
            // A socket that has died already is replaced the next time.
            Ok(Health::Up | Health::Dead) => None,
            Err(error) => without_socket(error),
        };
        if outage == self.port.outage && !(is_reopening && outage.is_none()) {
            return Ok(None);
        }
        self.port.outage = outage.clone();
        let (name, endpoint) = (self.name.to_string(), self.port.binding.endpoint().clone());
        let line = outage.is_none().then(|| format!("{name}: now listening on {endpoint}"));
        pool.gateway.ask(ReportSocket { name, endpoint, outage })?;
        line.iter().for_each(|line| tracing::info!("{line}"));
        self.log_outage();
        Ok(line)
    }

    fn reopen(&mut self) -> Result<Health> {
        let intake = self.port.binding.open(&[])?;
        self.order(Order::Adopt(intake));
        Ok(self.port.binding.health())
    }

    fn log_outage(&self) {
        self.outage_line().iter().for_each(|line| tracing::warn!("{line}"));
    }

    pub fn outage_line(&self) -> Option<String> {
        let Outage { why, .. } = self.port.outage.as_ref()?;
        Some(format!("{}: {why}; it will listen as soon as it can", self.name))
    }
}
