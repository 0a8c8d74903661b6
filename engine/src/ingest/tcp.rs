//! Reads one TCP connection after another into a stream. With no buffer it stops reading, so the
//! sender waits.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind, Read},
    net::{TcpListener, TcpStream},
    os::fd::AsFd,
    sync::Arc,
    time::Duration,
};

use super::{Packer, listener::Turn, splitter::Position};
use crate::{
    poller::{Progress, Wait, Watch},
    time::{Now, Tick},
};

/// How long a listener that cannot accept, as for lack of descriptors, is left alone.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct TcpIntake {
    listener: (Arc<TcpListener>, Watch),
    connection: Option<(TcpStream, Watch)>,
    /// Bytes that an earlier packer was given and did not make elements of, such as half a frame.
    carried: VecDeque<u8>,
    /// Where that packer had got to in the connection.
    position: Option<Position>,
    /// The last connection's final bytes are still to be split.
    ending: bool,
    starved: bool,
    accept_at: Tick,
}

impl TcpIntake {
    pub(super) fn new(listener: Arc<TcpListener>) -> Self {
        Self {
            listener: (listener, Watch::default()),
            connection: None,
            carried: VecDeque::new(),
            position: None,
            ending: false,
            starved: false,
            accept_at: Tick::ZERO,
        }
    }

    pub(super) fn join(&mut self, packer: &mut Packer) {
        self.position.take().into_iter().for_each(|position| packer.resume_input(position));
    }

    pub(super) fn leave(&mut self, packer: &mut Packer) {
        let (mut bytes, position) = packer.suspend_input();
        bytes.extend(&self.carried);
        (self.carried, self.position) = (bytes.into(), Some(position));
    }

    /// Returns whether it did anything.
    fn advance(&mut self, packer: &mut Packer, now: Now) -> io::Result<bool> {
        let input: &mut dyn Read = match &mut self.connection {
            _ if !self.carried.is_empty() => &mut self.carried,
            _ if self.ending => {
                self.ending = !packer.end_input(now);
                self.starved = self.ending;
                return Ok(!self.ending);
            }
            Some((connection, _)) => connection,
            None => return self.accept(now),
        };
        let inlet = packer.inlet(now);
        self.starved = inlet.is_none();
        match inlet.map(|inlet| input.read(inlet)).transpose()? {
            Some(0) => (self.connection, self.ending) = (None, true),
            Some(bytes) => packer.pour(bytes, now),
            None => return Ok(false),
        }
        Ok(true)
    }

    fn accept(&mut self, now: Now) -> io::Result<bool> {
        if now.tick >= self.accept_at {
            let (connection, _) = self.listener.0.accept()?;
            connection.set_nonblocking(true)?;
            self.connection = Some((connection, Watch::default()));
        }
        Ok(self.connection.is_some())
    }

    pub(super) fn poll(&mut self, turn: &mut Turn<'_>) -> Progress {
        let now = turn.now;
        let busy = match self.advance(turn.packer, now) {
            Ok(busy) => busy,
            Err(cause)
                if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                false
            }
            Err(cause) => {
                turn.report(cause);
                self.ending = self.connection.take().is_some();
                self.accept_at = if self.ending { now.tick } else { now.tick + ACCEPT_PAUSE };
                true
            }
        };
        if let Some(close_by) = turn.close_by {
            // An idle connection makes way for any that wait behind it, with their bytes already sent.
            if !(busy || self.starved) && self.connection.take().is_some() {
                self.ending = true;
                return Progress::Busy;
            }
            if !(busy || self.starved) || now.tick >= close_by {
                turn.packer.end_input(now);
                return Progress::Done;
            }
        }
        Progress::busy_if(busy)
    }

    pub(super) fn wait(&mut self, now: Now, wait: &mut Wait) {
        let is_free = self.connection.is_none() && !self.ending;
        let (listener, watch) = &mut self.listener;
        wait.watch(listener.as_fd(), watch, is_free && now.tick >= self.accept_at);
        if let Some((connection, watch)) = &mut self.connection {
            wait.watch(connection.as_fd(), watch, !self.starved);
        }
        if now.tick < self.accept_at {
            wait.until(self.accept_at);
        }
    }
}
