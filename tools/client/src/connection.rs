//! The client's end of the socket: sends one request, and relays its events until the answer comes.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, ErrorKind, IsTerminal},
    net::Shutdown,
    os::unix::net::UnixStream,
    thread::{self, JoinHandle},
    time::Duration,
};

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Console, Doing, Failure, Result, UNWRITABLE,
    wire::{self, Event},
};

const SIGNAL_CHECK: Duration = Duration::from_millis(50);
const PIPE_BYTES: usize = 1 << 20;
const LOST: &str = "the server stopped before it had finished";

/// The thread that copies an export from the server's pipe to the caller's output.
type Relay = JoinHandle<io::Result<u64>>;

/// The program that a request is made for.
pub trait Caller: Console {
    /// Whether [`Console::data`] is read by the request, as opposed to written.
    fn has_input(&self) -> bool;

    /// Whether the user has asked for the request to end early.
    fn is_interrupted(&self) -> bool;
}

/// A connection to a running server. It carries one request.
pub struct Connection(UnixStream);

impl Connection {
    pub(crate) fn new(socket: UnixStream) -> Self {
        Self(socket)
    }

    /// Sends the request and waits for its answer. Progress and gaps go to `caller` meanwhile.
    pub fn ask<A: DeserializeOwned>(
        self,
        request: &impl Serialize,
        caller: &mut dyn Caller,
    ) -> Result<A> {
        let Self(server) = self;
        // If the server has refused the connection and gone, its reason is still there to be read.
        let _ = wire::send(&server, &(wire::VERSION, request));
        server.set_read_timeout(Some(SIGNAL_CHECK)).doing(LOST)?;
        let (mut events, mut line) = (BufReader::new(&server), Vec::new());
        let (mut relay, mut has_begun) = (None, false);
        loop {
            if has_begun && caller.is_interrupted() {
                let _ = server.shutdown(Shutdown::Write);
            }
            match events.read_until(b'\n', &mut line) {
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => continue,
                Ok(0) => return Err(Failure::new(LOST)),
                read => read.doing(LOST)?,
            };
            match serde_json::from_slice(&std::mem::take(&mut line)).doing(LOST)? {
                Event::NeedData => (relay, has_begun) = (hand_over(&server, caller)?, true),
                Event::Progress(done, total) => {
                    caller.progress(done, total);
                    has_begun = true;
                }
                Event::Gap(gap) => caller.gap(gap),
                Event::End(answer) => return finish(relay).and(answer),
            }
        }
    }
}

/// Passes the caller's input or output to the server as a descriptor.
///
/// The server must not touch a terminal, and an output pipe could keep it waiting after this process
/// has gone. So those are relayed through a new pipe, which closes with this process.
fn hand_over(server: &UnixStream, caller: &mut dyn Caller) -> Result<Option<Relay>> {
    let mut file = caller.data()?;
    let is_input = caller.has_input();
    let is_direct =
        if is_input { !file.is_terminal() } else { file.metadata().is_ok_and(|m| m.is_file()) };
    if is_direct {
        return wire::send_file(server, &file).doing(LOST).map(|()| None);
    }
    let (mut from, mut to) = io::pipe().doing("cannot make a pipe")?;
    let _ = rustix::pipe::fcntl_setpipe_size(&to, PIPE_BYTES);
    if is_input {
        wire::send_file(server, &from).doing(LOST)?;
        thread::spawn(move || io::copy::<File, _>(&mut file, &mut to));
        return Ok(None);
    }
    rustix::io::ioctl_fionbio(&to, true).doing("cannot make a pipe")?;
    wire::send_file(server, &to).doing(LOST)?;
    Ok(Some(thread::spawn(move || io::copy(&mut from, &mut file))))
}

fn finish(relay: Option<Relay>) -> Result<()> {
    match relay.and_then(|relay| relay.join().ok()) {
        Some(Err(cause)) if cause.kind() != ErrorKind::BrokenPipe => Err(cause).doing(UNWRITABLE),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use forebay_engine::{ErrorKind, Gap};

    use super::*;
    use crate::{Exit, Progress};

    /// A caller that keeps the progress it hears of, and whose output is a pipe.
    #[derive(Default)]
    struct Recording {
        output: Option<io::PipeWriter>,
        progress: Vec<(u64, Option<u64>)>,
    }

    impl Progress for Recording {
        fn progress(&mut self, done: u64, total: Option<u64>) -> bool {
            self.progress.push((done, total));
            true
        }

        fn gap(&mut self, gap: Gap) {
            panic!("no gap was sent, but got {gap}");
        }
    }

    impl Console for Recording {
        fn data(&mut self) -> Result<File> {
            Ok(std::os::fd::OwnedFd::from(self.output.take().unwrap()).into())
        }
    }

    impl Caller for Recording {
        fn has_input(&self) -> bool {
            false
        }

        fn is_interrupted(&self) -> bool {
            false
        }
    }

    /// Sends the request `"Status"` to a server that checks the request's line and then runs `serve`.
    fn ask(caller: &mut Recording, serve: impl FnOnce(&UnixStream) + Send) -> Result<u32> {
        let (near, far) = UnixStream::pair().unwrap();
        thread::scope(|scope| {
            scope.spawn(move || {
                let mut line = String::new();
                BufReader::new(&far).read_line(&mut line).unwrap();
                assert_eq!(line, format!("[\"{}\",\"Status\"]\n", wire::VERSION));
                serve(&far);
            });
            Connection::new(near).ask(&"Status", caller)
        })
    }

    #[test]
    fn output_and_progress_reach_the_caller_before_the_answer() {
        let (mut output, writer) = io::pipe().unwrap();
        let mut caller = Recording { output: Some(writer), ..Recording::default() };
        let answer = ask(&mut caller, |mut socket| {
            socket.write_all(b"\"NeedData\"\n").unwrap();
            wire::receive_file(socket).unwrap().write_all(b"frames").unwrap();
            socket.write_all(b"{\"Progress\":[3,6]}\n{\"End\":{\"Ok\":7}}\n").unwrap();
        });
        let mut written = String::new();
        output.read_to_string(&mut written).unwrap();
        assert_eq!((answer.unwrap(), &*written), (7, "frames"));
        assert_eq!(caller.progress, [(3, Some(6))]);
    }

    #[test]
    fn a_failure_crosses_the_socket_with_its_kind_and_exit_status() {
        let end = Event::<u32>::End(Err(Failure::not_found("no such hold")));
        let failure = ask(&mut Recording::default(), |socket| wire::send(socket, &end).unwrap());
        let failure = failure.unwrap_err();
        assert_eq!((failure.kind(), failure.exit()), (Some(ErrorKind::NotFound), Exit::Usage));
        assert_eq!(failure.to_string(), "no such hold");
    }

    #[test]
    fn a_server_that_hangs_up_without_an_answer_is_a_failure() {
        let failure = ask(&mut Recording::default(), |_| {}).unwrap_err();
        assert_eq!(failure.to_string(), "the server stopped before it had finished");
    }
}
