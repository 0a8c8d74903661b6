//! Switches from the running streams to a set that has been prepared.

use std::{collections::BTreeMap, mem};

use super::{
    Entry, Lineup, Prepared,
    prepare::Step,
    running::{Port, Running, without_socket},
};
use crate::{
    admission::shown_rate,
    error::Result,
    ingest::{Endpoint, Intake, StreamOptions},
    pool::Pool,
    store::request::{BeginChange, Commit, SwitchReservations, SyncEnded, WantedStream},
};

/// A change that is in force.
pub struct Committed {
    /// A line for each stream that has changed.
    pub lines: Vec<String>,
    /// An error if the devices failed while it was being made.
    pub durable: Result<()>,
}

/// The entries that were running, while their listeners and sockets are being handed on.
struct Handover<'a> {
    pool: &'a Pool,
    entries: Vec<Entry>,
    /// The ports of the listeners that have been ended, and their sockets, by the entry's place.
    released: BTreeMap<usize, (Port, Option<Intake>)>,
}

impl Lineup {
    /// Puts in force a change that was prepared from the lineup as it still is.
    ///
    /// The checks are made again, since others may have used the pool meanwhile. After an error nothing has
    /// changed, unless the pool has closed. A writer that is opened during the call is admitted beside the
    /// old reservations, so the caller should hold writers back.
    pub fn commit(&mut self, pool: &Pool, prepared: Prepared) -> Result<Committed> {
        let (Prepared { change, steps }, gateway) = (prepared, &pool.gateway);
        let begun = gateway.ask(BeginChange(change.clone()))?;
        begun.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        // The old listeners go on while this is written, so that no socket waits for a device.
        let recorded = if begun.needs_checkpoint { gateway.ask(Commit) } else { Ok(()) };

        let entries = mem::take(&mut self.entries);
        let mut old = Handover { pool, entries, released: BTreeMap::new() };
        old.end_unwanted(&steps);
        gateway.ask(SwitchReservations(change.clone()))?;
        let dismissed = change.dismissed.iter();
        let mut lines: Vec<_> = dismissed
            .map(|name| format!("{name}: dismissed; its data stays until it expires"))
            .collect();
        let mut keys = begun.keys.into_iter();
        for (wanted, step) in change.streams.iter().zip(steps) {
            let WantedStream { options, listen, is_changed, .. } = wanted;
            let listener = match step {
                Step::None => None,
                Step::Keep(at) => old.entries[at].listener.take(),
                step => {
                    let (port, intake) = old.port_for(wanted, step);
                    let key = keys.next().expect("each stream that starts has been given its key");
                    Some(Running::start(pool, options, key, port, intake)?)
                }
            };
            lines.extend(is_changed.then(|| describe(options, listener.as_ref())));
            self.entries.push(Entry { stream: (options.clone(), listen.clone()), listener });
        }
        let listens = |name: &&String| {
            self.entries.iter().any(|entry| entry.name() == *name && entry.listener.is_some())
        };
        let ended = change.ending.iter().filter(|name| !listens(name)).cloned().collect();
        Ok(Committed { lines, durable: recorded.and(gateway.ask(SyncEnded(ended))) })
    }
}

impl Handover<'_> {
    /// Ends the listeners whose sockets no step wants, once they have taken what those have.
    fn end_unwanted(&mut self, steps: &[Step]) {
        let is_wanted = |at: usize| {
            steps.iter().any(|step| matches!(step, Step::Keep(it) | Step::Inherit(it) if *it == at))
        };
        let unwanted: Vec<_> = (0..self.entries.len()).filter(|&at| !is_wanted(at)).collect();
        let listeners = unwanted.iter().filter_map(|&at| self.entries[at].listener.as_ref());
        Running::close_sockets(self.pool, listeners);
        unwanted.into_iter().for_each(|at| self.release(at));
    }

    fn release(&mut self, at: usize) {
        if let Some(listener) = self.entries[at].listener.take() {
            let intake = listener.release(self.pool);
            self.released.insert(at, (listener.port, intake));
        }
    }

    /// Ends the stream's old listener, and returns the port and the socket for its new one.
    fn port_for(&mut self, wanted: &WantedStream, step: Step) -> (Port, Option<Intake>) {
        let own = self.entries.iter().position(|entry| entry.name() == wanted.options.name);
        own.into_iter().for_each(|at| self.release(at));
        match (step, &wanted.listen) {
            (Step::Bind(binding, opened), _) => {
                let outage = opened.as_ref().err().and_then(without_socket);
                let reactor = self.pool.gateway.next_reactor_number();
                (Port { binding, reactor, outage }, opened.ok())
            }
            (Step::Inherit(at), Some(endpoint)) => self.inherit(at, endpoint),
            _ => unreachable!("only a stream that starts to listen needs a port"),
        }
    }

    fn inherit(&mut self, at: usize, endpoint: &Endpoint) -> (Port, Option<Intake>) {
        self.release(at);
        let (mut port, mut intake) = self.released.remove(&at).expect("a socket has one heir");
        port.binding.describe_as(endpoint);
        match intake.as_mut().map(|intake| intake.set_promiscuous(endpoint.is_promiscuous())) {
            Some(Ok(())) => {}
            Some(Err(cause)) => tracing::warn!("the mode of {endpoint} was not changed: {cause}"),
            None if port.has_socket() => {
                port.outage = without_socket(format_args!("{endpoint} has been closed"));
            }
            None => {}
        }
        (port, intake)
    }
}

fn describe(options: &StreamOptions, listener: Option<&Running>) -> String {
    let StreamOptions { name, format, rate, .. } = options;
    let terms =
        rate.map_or("on spare time".into(), |rate| format!("with {} reserved", shown_rate(rate)));
    match listener.map(|listener| &listener.port).filter(|port| port.has_socket()) {
        Some(port) => {
            format!("{name}: listening for {format} on {}, {terms}", port.binding.endpoint())
        }
        None => format!("{name}: admitted {terms}"),
    }
}
