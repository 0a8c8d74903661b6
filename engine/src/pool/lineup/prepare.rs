//! Works out how to get from the running streams to a new set, checks it, and binds the new sockets.

use std::sync::Arc;

use super::{Entry, Lineup, Stream};
use crate::{
    error::{Error, Result},
    ingest::{Binding, Endpoint, Intake, StreamOptions},
    name::Name,
    pool::Pool,
    store::request::{CheckChange, StreamsChange, WantedStream},
};

/// What to do about a new address that cannot be bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unbound {
    /// Refuse the whole change.
    Refuse,
    /// Start its stream without a socket, and leave that to [`Lineup::tend`].
    Retry,
}

/// Where a stream's listener comes from. Numbers are places among the running entries.
pub(super) enum Step {
    /// The stream does not listen.
    None,
    /// This listener runs on as it is.
    Keep(usize),
    /// A new listener gets this one's socket.
    Inherit(usize),
    /// A new listener gets a new socket, or for this reason none yet.
    Bind(Binding, Result<Intake>),
}

/// Says whether a wanted stream can have a running entry's socket.
type Rule<'a> = &'a dyn Fn(&Entry, &Stream) -> bool;

/// A change that has passed every check, with its new sockets. Dropping it leaves everything as it was.
pub struct Prepared {
    pub(super) change: Arc<StreamsChange>,
    /// One for each stream of the change.
    pub(super) steps: Vec<Step>,
}

impl Lineup {
    /// Checks that `wanted` can take the place of the running streams, and binds the sockets that it lacks.
    pub fn prepare(&self, pool: &Pool, wanted: &[Stream], unbound: Unbound) -> Result<Prepared> {
        for (options, listen) in wanted {
            options.check()?;
            listen.iter().try_for_each(|endpoint| endpoint.check(options.format))?;
        }
        let sockets = self.match_sockets(wanted);
        let step = |(stream, socket): (&Stream, &Option<usize>)| match *socket {
            Some(at) if can_run_on(&self.entries[at].stream, stream) => Step::Keep(at),
            Some(at) => Step::Inherit(at),
            None => Step::None,
        };
        let mut steps: Vec<_> = wanted.iter().zip(&sockets).map(step).collect();
        let change = Arc::new(self.describe(pool, wanted, &steps)?);
        pool.gateway.ask(CheckChange(change.clone()))?;

        let leaving =
            self.entries.iter().enumerate().filter(|(at, _)| !sockets.contains(&Some(*at)));
        let leaving: Vec<_> =
            leaving.filter_map(|(_, entry)| Some(&entry.listener.as_ref()?.port.binding)).collect();
        let new = wanted.iter().enumerate().filter(|(at, _)| sockets[*at].is_none());
        let mut new: Vec<_> =
            new.filter_map(|(at, stream)| Some((at, stream.1.as_ref()?))).collect();
        new.sort_by_key(|(_, endpoint)| intrusion(endpoint, &leaving));
        for (at, endpoint) in new {
            let mut binding = Binding::new(endpoint.clone());
            steps[at] = match binding.open(&leaving) {
                Err(error) if unbound == Unbound::Refuse => return Err(error),
                opened => Step::Bind(binding, opened),
            };
        }
        Ok(Prepared { change, steps })
    }

    /// Finds for each wanted stream the running entry whose socket it can have.
    fn match_sockets(&self, wanted: &[Stream]) -> Vec<Option<usize>> {
        let is_bound_to = |entry: &Entry, (_, listen): &Stream| {
            let both = entry.listener.as_ref().zip(listen.as_ref());
            both.is_some_and(|(listener, endpoint)| listener.port.binding.serves(endpoint))
        };
        let is_same = |entry: &Entry, stream: &Stream| {
            entry.name() == stream.0.name && entry.stream.1 == stream.1
        };
        // Several streams may have port 0, or one interface, so each is first offered its own socket.
        let is_own = |entry: &Entry, stream: &Stream| {
            entry.name() == stream.0.name && is_bound_to(entry, stream)
        };
        let is_alike = |entry: &Entry, stream: &Stream| entry.stream.1 == stream.1;
        let rules: [Rule<'_>; 4] = [&is_same, &is_own, &is_bound_to, &is_alike];
        let mut is_free: Vec<_> =
            self.entries.iter().map(|it| it.live_listener().is_some()).collect();
        let mut sockets = vec![None; wanted.len()];
        let is_lacking = |((_, listen), socket): &(&Stream, &mut Option<usize>)| {
            listen.is_some() && socket.is_none()
        };
        for rule in rules {
            for (stream, socket) in wanted.iter().zip(&mut sockets).filter(is_lacking) {
                let fits = |&at: &usize| is_free[at] && rule(&self.entries[at], stream);
                *socket = (0..self.entries.len()).find(fits);
                socket.iter().for_each(|&at| is_free[at] = false);
            }
        }
        sockets
    }

    /// The change as the store sees it. This reads every key file.
    fn describe(&self, pool: &Pool, wanted: &[Stream], steps: &[Step]) -> Result<StreamsChange> {
        let stream = |(stream @ (options, listen), step): (&Stream, &Step)| {
            let is_starting = listen.is_some() && !matches!(step, Step::Keep(_));
            WantedStream {
                options: options.clone(),
                key_file: pool.gateway.read_key(&options.name, options.key_file.as_deref()),
                listen: listen.clone(),
                is_changed: is_starting || self.entries.iter().all(|entry| entry.stream != *stream),
                is_starting,
            }
        };
        let is_wanted = |name: &&str| wanted.iter().any(|(options, _)| options.name == *name);
        let dismissed = self.entries.iter().map(Entry::name).filter(|name| !is_wanted(name));
        let is_kept =
            |at: usize| steps.iter().any(|step| matches!(step, Step::Keep(it) if *it == at));
        let listening = self.entries.iter().enumerate().filter(|(_, it)| it.listener.is_some());
        let ending = listening.filter(|(at, _)| !is_kept(*at));
        Ok(StreamsChange {
            streams: wanted.iter().zip(steps).map(stream).collect(),
            dismissed: dismissed.map(Name::new).collect::<Result<_, Error>>()?,
            ending: ending.map(|(_, entry)| entry.name().into()).collect(),
        })
    }
}

/// Whether a listener can run on, because only options have changed that the store alone acts on.
fn can_run_on((old, old_listen): &Stream, (new, new_listen): &Stream) -> bool {
    let with_new_terms = StreamOptions {
        rate: new.rate,
        read_rate: new.read_rate,
        retention: new.retention,
        survives_failures: new.survives_failures,
        flush_after: new.flush_after,
        // The store refuses a file that has another key.
        key_file: new.key_file.clone(),
        ..old.clone()
    };
    // A packer is told at its start whether it fills chunks for a reservation.
    with_new_terms == *new && old_listen == new_listen && old.rate.is_some() == new.rate.is_some()
}

/// Orders new sockets so that the last to be bound are those that take datagrams from a running socket, as
/// `127.0.0.1` does from `0.0.0.0` on its port. A refusal then comes before any has done so.
fn intrusion(endpoint: &Endpoint, leaving: &[&Binding]) -> (bool, bool) {
    let overlaps = leaving.iter().any(|other| other.endpoint().has_same_port(endpoint));
    let is_specific = endpoint.address().is_some_and(|address| !address.ip().is_unspecified());
    (overlaps, overlaps && is_specific)
}
