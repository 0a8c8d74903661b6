//! Exports a selection from every node that has some of it, merged by time.
//!
//! Each stream keeps its order of arrival. The merge always takes the stream whose next element is
//! earliest.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{self, ErrorKind, Write},
    os::unix::fs::FileTypeExt,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use forebay_engine::{Format, Packet, Selection, Timestamp};
use forebay_service::{
    Console, Doing, Exported, Failure, Found, INTERRUPTED, Result, UNWRITABLE, fix_times,
    is_relative, pcapng::Pcapng, spawn, timed::Record,
};
use hyper::StatusCode;

use crate::{
    Cluster, Lack,
    feed::Feed,
    holds::NodeReport,
    peers::{Call, PeerError},
    registration::Registration,
    roster::Roster,
};

const PIECE_BYTES: usize = 256 << 10;
/// How often a following export checks its quiet streams for data, and its caller for a cancellation.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);

/// One stream on one node.
struct Source {
    node: String,
    found: Found,
    feed: Feed,
    last_time: Option<Timestamp>,
}

/// A cluster export that has been opened. [`Merge::run`] writes it out.
pub struct Merge {
    sources: Vec<Source>,
    follows: bool,
    lacking: Vec<Lack>,
    /// The sources whose next record is an element, ordered by that element's time.
    ready: BinaryHeap<Reverse<(Option<Timestamp>, usize)>>,
    /// The sources that have caught up and have no data. The merge does not wait for these.
    quiet: Vec<usize>,
}

impl Cluster {
    pub fn export(&self, mut selection: Selection, follows: bool) -> Result<Merge> {
        let roster = match is_relative(&selection) {
            true => {
                let (roster, now) = self.roster_and_now(selection.stream.as_slice(), None)?;
                selection = fix_times(&selection, now);
                roster
            }
            false => self.roster()?,
        };
        let call = Call::get("find").with(&selection);
        let (answers, mut lacking) = self.gather::<Vec<Result<Found>>>(&roster, &call);
        let (mut wanted, mut failure) = (Vec::<(Registration, Found)>::new(), None);
        let unanswered: String = lacking.iter().map(|lack| format!("\n{lack}")).collect();
        for (registration, found) in answers {
            for each in found {
                match each {
                    Ok(found) => wanted.push((registration.clone(), found)),
                    Err(why) => lacking.push(Lack::of(&registration.node, failure.insert(why))),
                }
            }
        }
        if let Some(failure) = failure.filter(|_| wanted.is_empty()) {
            return Err(if unanswered.is_empty() { failure } else { failure.and(unanswered) });
        }
        self.check_reports(&selection, &roster, &mut wanted, &mut lacking);
        if wanted.is_empty() && lacking.is_empty() {
            return Err(nothing_like(&selection));
        }
        check_formats(&wanted)?;
        let sources = self.open(wanted, &selection, follows, &mut lacking)?;
        Ok(Merge { sources, follows, lacking, ready: BinaryHeap::new(), quiet: Vec::new() })
    }

    /// Adds to `lacking` the nodes that did not take the cluster's hold. Removes from `wanted` any
    /// local hold that only shares the cluster hold's name.
    fn check_reports(
        &self,
        selection: &Selection,
        roster: &Roster,
        wanted: &mut Vec<(Registration, Found)>,
        lacking: &mut Vec<Lack>,
    ) {
        let Some(name) = selection.hold.as_ref().filter(|_| roster.outage.is_none()) else {
            return;
        };
        let held = match self.reported(name, roster) {
            Ok(Some(held)) => held,
            Ok(None) => return,
            Err(fault) => return lacking.push(Lack { node: None, reason: fault.to_string() }),
        };
        let is_new = |lack: &Lack| lacking.iter().all(|known| known.node != lack.node);
        let awaited: Vec<_> = held.lacking.into_iter().filter(is_new).collect();
        lacking.extend(awaited);
        for NodeReport { node, report } in held.nodes {
            wanted.retain(|(registration, found)| {
                registration.node != node || report.may_hold(&found.stream)
            });
            lacking.extend(
                report.shortfalls(selection.stream.as_ref()).map(|why| Lack::of(&node, why)),
            );
        }
    }

    fn open(
        &self,
        wanted: Vec<(Registration, Found)>,
        selection: &Selection,
        follows: bool,
        lacking: &mut Vec<Lack>,
    ) -> Result<Vec<Source>> {
        let open = |(registration, found): &(Registration, Found)| {
            let mut own = selection.clone();
            own.stream = Some(found.stream.clone());
            let (peers, registration, call) =
                (self.peers.clone(), registration.clone(), Call::get("data").with(&(own, follows)));
            async move { peers.open(&registration, &call).await }
        };
        let bodies = self.peers.runtime.wait_for_all(wanted.iter().map(open));
        let (mut sources, mut pumps) = (Vec::new(), Vec::new());
        for ((Registration { node, .. }, found), body) in wanted.into_iter().zip(bodies) {
            match body.map(Feed::new) {
                Ok((feed, pump)) => {
                    sources.push(Source { node, found, feed, last_time: None });
                    pumps.push(pump);
                }
                Err(PeerError::Refused(StatusCode::TOO_MANY_REQUESTS, why)) => {
                    return Err(Failure::refused(format_args!("{node}: {why}")));
                }
                Err(error) => {
                    lacking.push(Lack::of(&node, format_args!("{}: {error}", found.stream)))
                }
            }
        }
        let runtime = Arc::clone(&self.peers.runtime);
        spawn("feeds", move || drop(runtime.wait_for_all(pumps)))?;
        Ok(sources)
    }
}

fn nothing_like(selection: &Selection) -> Failure {
    let what = match (&selection.hold, &selection.stream) {
        (Some(hold), Some(stream)) => format!("a hold {hold:?} on {stream}"),
        (Some(hold), None) => format!("a hold named {hold:?}"),
        (None, stream) => format!("a stream named {:?}", stream.as_deref().unwrap_or_default()),
    };
    Failure::not_found(format_args!("no node has {what}; `forebay status --cluster` lists them"))
}

fn check_formats(wanted: &[(Registration, Found)]) -> Result<()> {
    let Some([(node, one), (other_node, other)]) =
        wanted.array_windows().find(|[(_, a), (_, b)]| a.format != b.format)
    else {
        return Ok(());
    };
    Err(Failure::usage(format_args!(
        "{} on {} is {}, and {} on {} is {}; one export has one format, so name a stream or ask one node",
        one.stream, node.node, one.format, other.stream, other_node.node, other.format
    )))
}

struct Output {
    file: File,
    pcapng: Option<Pcapng>,
    piece: Vec<u8>,
    exported: Exported,
}

impl Output {
    fn add(&mut self, time: Option<Timestamp>, element: &[u8]) -> io::Result<()> {
        match self.pcapng.as_mut().map(|pcapng| (pcapng, Packet::from_element(element))) {
            Some((pcapng, packet)) => {
                packet.into_iter().for_each(|packet| pcapng.packet(time, packet, &mut self.piece))
            }
            None => self.piece.extend_from_slice(element),
        }
        self.exported.elements += 1;
        if self.piece.len() < PIECE_BYTES { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.write_all(&self.piece)?;
        self.exported.bytes += self.piece.len() as u64;
        self.piece.clear();
        Ok(())
    }
}

/// Why a merge stops before its end.
enum Stop {
    Interrupted,
    Unwritable(io::Error),
}

impl From<io::Error> for Stop {
    fn from(cause: io::Error) -> Self {
        Self::Unwritable(cause)
    }
}

impl Merge {
    /// The nodes and streams that the export lacks. The list grows during [`Merge::run`] if a node
    /// breaks off.
    pub fn lacking(&self) -> &[Lack] {
        &self.lacking
    }

    /// The format of the merged streams, or raw if no node with the selection could be reached.
    pub fn format(&self) -> Format {
        self.sources.first().map_or(Format::Raw, |source| source.found.format)
    }

    pub fn is_unfinished(&self) -> bool {
        self.sources.iter().any(|source| source.found.is_unfinished)
    }

    pub fn run(&mut self, console: &mut dyn Console) -> Result<Exported> {
        let file = console.data()?;
        // A merge keeps none of a pool's buffers, so it can block on a slow client.
        if file.metadata().is_ok_and(|file| file.file_type().is_socket()) {
            rustix::io::ioctl_fionbio(&file, false).doing(UNWRITABLE)?;
        }
        let mut output = Output {
            file,
            pcapng: (self.format() == Format::Pcap).then(Pcapng::default),
            piece: Vec::new(),
            exported: Exported::default(),
        };
        let written = match self.copy(&mut output, console) {
            Err(Stop::Interrupted) if !self.follows || self.is_unfinished() => {
                return Err(Failure::new(INTERRUPTED));
            }
            Err(Stop::Unwritable(cause)) => Err(cause),
            _ => {
                output.pcapng.iter_mut().for_each(|pcapng| pcapng.finish(&mut output.piece));
                output.flush()
            }
        };
        let is_unwanted =
            written.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::BrokenPipe);
        if !is_unwanted {
            written.doing(UNWRITABLE)?;
        }
        Ok(Exported { is_unwanted, is_unfinished: self.is_unfinished(), ..output.exported })
    }

    fn copy(&mut self, output: &mut Output, console: &mut dyn Console) -> Result<(), Stop> {
        (0..self.sources.len()).try_for_each(|at| self.advance(at, output, console))?;
        let (mut looked, mut told_bytes) = (Instant::now(), 0);
        while !(self.ready.is_empty() && self.quiet.is_empty()) {
            if let Some(Reverse((_, at))) = self.ready.pop() {
                let source = &mut self.sources[at];
                let Ok(Record::Element(time, element)) = source.feed.peek() else {
                    unreachable!("it is ready")
                };
                output.add(time, element)?;
                source.last_time = time;
                source.feed.skip();
                self.advance(at, output, console)?;
            } else {
                output.flush()?;
                thread::sleep(LOOK_INTERVAL);
            }
            let is_time = !self.quiet.is_empty() && looked.elapsed() >= LOOK_INTERVAL;
            if is_time || told_bytes != output.exported.bytes {
                (looked, told_bytes) = (Instant::now(), output.exported.bytes);
                self.tell(output, console)?;
                let woken: Vec<_> =
                    self.quiet.extract_if(.., |&mut at| self.sources[at].feed.is_ready()).collect();
                woken.into_iter().try_for_each(|at| self.advance(at, output, console))?;
            }
        }
        Ok(())
    }

    fn tell(&self, output: &Output, console: &mut dyn Console) -> Result<(), Stop> {
        let total = self.sources.iter().map(|source| source.found.bytes_estimate).sum();
        let goes_on =
            console.progress(output.exported.bytes, Some(total).filter(|_| !self.follows));
        if goes_on { Ok(()) } else { Err(Stop::Interrupted) }
    }

    /// Reads until the source is ready, quiet or at its end.
    fn advance(
        &mut self,
        at: usize,
        output: &mut Output,
        console: &mut dyn Console,
    ) -> Result<(), Stop> {
        loop {
            let Source { node, found, feed, last_time } = &mut self.sources[at];
            if self.follows && !feed.is_ready() {
                output.flush()?;
            }
            match feed.peek() {
                Ok(Record::Element(time, _)) => {
                    self.ready.push(Reverse((time, at)));
                    return Ok(());
                }
                Ok(Record::Gap(gap)) => {
                    output.exported.gaps += 1;
                    console.gap_on(&format!("{node}: {}", found.stream), gap);
                    feed.skip();
                }
                Ok(Record::Idle { has_caught_up }) => {
                    feed.skip();
                    if has_caught_up && !feed.is_ready() {
                        self.quiet.push(at);
                        return Ok(());
                    }
                    self.tell(output, console)?;
                }
                Ok(Record::End { is_unfinished }) => {
                    found.is_unfinished = is_unfinished;
                    return Ok(());
                }
                Err(why) => {
                    let when =
                        last_time.map_or("at its start".into(), |time| format!("after {time}"));
                    self.lacking.push(Lack::of(
                        node,
                        format_args!("{} broke off {when}: {why}", found.stream),
                    ));
                    return Ok(());
                }
            }
        }
    }
}
