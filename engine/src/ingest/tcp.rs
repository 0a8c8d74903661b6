//! Reads one TCP connection after another into a stream. With no buffer it stops reading, so the
//! sender waits.

use std::{
    io::{self, ErrorKind, Read},
    net::{TcpListener, TcpStream},
    os::fd::AsFd,
    time::Duration,
};

use super::Packer;
use crate::{
    name::Name,
    notice::{Notice, Notices},
    poller::{Poller, Progress, Wait, Watch},
    time::{Now, Tick},
};

/// How long a listener that cannot accept, as for lack of descriptors, is left alone.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);
/// How long a stopping source goes on taking what its socket has.
pub(super) const DRAIN: Duration = Duration::from_millis(250);

pub(crate) struct TcpSource {
    packer: Packer,
    name: Name,
    notices: Notices,
    listener: (TcpListener, Watch),
    connection: Option<(TcpStream, Watch)>,
    /// The last connection's final bytes are still to be split.
    ending: bool,
    starved: bool,
    accept_at: Tick,
    stop_by: Tick,
}

impl TcpSource {
    pub fn new(listener: TcpListener, packer: Packer, name: Name, notices: Notices) -> Self {
        Self {
            packer,
            name,
            notices,
            listener: (listener, Watch::default()),
            connection: None,
            ending: false,
            starved: false,
            accept_at: Tick::ZERO,
            stop_by: Tick::NEVER,
        }
    }

    /// Returns whether it did anything.
    fn advance(&mut self, now: Now) -> io::Result<bool> {
        if self.ending {
            self.ending = !self.packer.end_input(now);
            self.starved = self.ending;
            return Ok(!self.ending);
        }
        let Some((connection, _)) = &mut self.connection else {
            if now.tick >= self.accept_at {
                let (connection, _) = self.listener.0.accept()?;
                connection.set_nonblocking(true)?;
                self.connection = Some((connection, Watch::default()));
            }
            return Ok(self.connection.is_some());
        };
        let inlet = self.packer.inlet(now);
        self.starved = inlet.is_none();
        match inlet.map(|inlet| connection.read(inlet)).transpose()? {
            Some(0) => (self.connection, self.ending) = (None, true),
            Some(bytes) => self.packer.pour(bytes, now),
            None => return Ok(false),
        }
        Ok(true)
    }
}

impl Poller for TcpSource {
    fn poll(&mut self, now: Now) -> Progress {
        let busy = match self.advance(now) {
            Ok(busy) => busy,
            Err(cause)
                if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                false
            }
            Err(cause) => {
                self.notices.post(Notice::Socket { stream: self.name.clone(), cause });
                self.ending = self.connection.take().is_some();
                self.accept_at = if self.ending { now.tick } else { now.tick + ACCEPT_PAUSE };
                true
            }
        };
        if self.packer.link.stopped().is_some() {
            self.stop_by = self.stop_by.min(now.tick + DRAIN);
            // An idle connection makes way for any that wait behind it, with their bytes already sent.
            if !(busy || self.starved) && self.connection.take().is_some() {
                self.ending = true;
                return Progress::Busy;
            }
            if !(busy || self.starved) || now.tick >= self.stop_by {
                self.packer.end_input(now);
                return Progress::Done;
            }
        }
        Progress::busy_if(self.packer.tend(now) | busy)
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        let is_free = self.connection.is_none() && !self.ending;
        let (listener, watch) = &mut self.listener;
        wait.watch(listener.as_fd(), watch, is_free && now.tick >= self.accept_at);
        if let Some((connection, watch)) = &mut self.connection {
            wait.watch(connection.as_fd(), watch, !self.starved);
        }
        if now.tick < self.accept_at {
            wait.until(self.accept_at);
        }
        wait.until(self.packer.due().min(self.stop_by));
    }
}
