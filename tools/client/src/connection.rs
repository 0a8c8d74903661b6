//! The client's end of the socket: greets the server, sends one request, and relays its events until
//! the answer comes.

use std::{
    io::{BufRead, BufReader, ErrorKind},
    net::Shutdown,
    os::unix::net::UnixStream,
    time::Duration,
};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{
    Console, Doing, Failure, Result, options,
    relay::{finish, hand_over},
    wire::{self, Event, FileId, Hello, Offer},
};

const SIGNAL_CHECK: Duration = Duration::from_millis(50);
pub(crate) const LOST: &str = "the server stopped before it had finished";
/// How a server of protocol 0 begins its refusal of an offer.
const NO_GREETING: &str = "the server is version 0.1.0,";
/// How a server of protocol 0 begins its refusal of a request that it does not know.
const NOT_UNDERSTOOD: &str = "cannot read the command: ";

/// The program that a request is made for.
pub trait Caller: Console {
    /// Whether [`Console::data`] is read by the request, as opposed to written.
    fn has_input(&self) -> bool;

    /// Whether the user has asked for the request to end early.
    fn is_interrupted(&self) -> bool;
}

/// A connection to a running server. It carries one request.
pub struct Connection {
    events: BufReader<UnixStream>,
    hello: Hello,
}

impl Connection {
    /// Connects with `dial`, and agrees on a protocol. Returns `None` if nobody listens.
    pub(crate) fn open(dial: impl Fn() -> Result<Option<UnixStream>>) -> Result<Option<Self>> {
        let Some(socket) = dial()? else { return Ok(None) };
        let offer = Offer { protocols: wire::PROTOCOLS.into(), release: wire::RELEASE.into() };
        // If the server has refused the connection and gone, its reason is still there to be read.
        let _ = wire::send(&socket, &(wire::OFFER_TAG, offer));
        let hello = Hello { protocol: 0, release: wire::PROTOCOL_0_TAG.into(), open: None };
        let mut connection = Self { events: BufReader::new(socket), hello };
        match connection.next_event::<Value>(|| false)? {
            Event::Hello(hello) => Ok(Some(Self { hello, ..connection })),
            Event::End(Err(refusal)) if refusal.to_string().starts_with(NO_GREETING) => {
                Ok(dial()?.map(|socket| Self { events: BufReader::new(socket), ..connection }))
            }
            Event::End(Err(refusal)) => Err(refusal),
            _ => Err(Failure::new("what answers on the socket is not a Forebay server")),
        }
    }

    /// The protocol that was agreed on. A server of protocol 0 has only the requests of release 0.1.0.
    pub fn protocol(&self) -> u32 {
        self.hello.protocol
    }

    /// The files that the server has open, if it has said.
    pub(crate) fn open_files(&self) -> Option<&[FileId]> {
        self.hello.open.as_deref()
    }

    /// Sends the request and waits for its answer. Progress and gaps go to `caller` meanwhile.
    pub fn ask<A: DeserializeOwned>(
        mut self,
        request: &impl Serialize,
        caller: &mut dyn Caller,
    ) -> Result<A> {
        self.send(request)?;
        self.events.get_ref().set_read_timeout(Some(SIGNAL_CHECK)).doing(LOST)?;
        let (mut relay, mut has_begun) = (None, false);
        loop {
            match self.next_event(|| has_begun && caller.is_interrupted())? {
                Event::Hello(_) => {}
                Event::NeedData => {
                    (relay, has_begun) = (hand_over(self.events.get_ref(), caller)?, true)
                }
                Event::Progress(done, total) => {
                    caller.progress(done, total);
                    has_begun = true;
                }
                Event::Gap(gap) => caller.gap(gap),
                Event::End(answer) => return finish(relay).and(answer.map_err(reworded)),
            }
        }
    }

    /// Makes a request that has no data and no progress.
    pub(crate) fn look_up<A: DeserializeOwned>(mut self, request: &impl Serialize) -> Result<A> {
        self.send(request)?;
        loop {
            if let Event::End(answer) = self.next_event(|| false)? {
                return answer;
            }
        }
    }

    fn send(&self, request: &impl Serialize) -> Result<()> {
        let (socket, json) = (self.events.get_ref(), serde_json::to_value(request));
        let json = json.doing("cannot send the request")?;
        // A server that has stopped reading has left its reason to be read.
        let _ = match self.hello.protocol {
            0 => {
                options::require_protocol_0(&json)?;
                wire::send(socket, &(wire::PROTOCOL_0_TAG, json))
            }
            _ => wire::send(socket, &json),
        };
        Ok(())
    }

    /// Waits for the next event that this release knows. Meanwhile, cancels the request once
    /// `is_cancelled` says so.
    fn next_event<A: DeserializeOwned>(
        &mut self,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<Event<A>> {
        let mut line = Vec::new();
        loop {
            if is_cancelled() {
                let _ = self.events.get_ref().shutdown(Shutdown::Write);
            }
            match self.events.read_until(b'\n', &mut line) {
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => continue,
                Ok(_) if !line.ends_with(b"\n") => return Err(Failure::new(LOST)),
                read => read.doing(LOST)?,
            };
            match serde_json::from_slice(&line) {
                Ok(event) => return Ok(event),
                Err(cause) => self.pass_over(&std::mem::take(&mut line), &cause)?,
            }
        }
    }

    /// Deals with a line that is no [`Event`] of this release. Only the answer cannot be done without.
    fn pass_over(&self, line: &[u8], cause: &serde_json::Error) -> Result<()> {
        let event: Value = serde_json::from_slice(line).doing("the server's answer is not JSON")?;
        if let Some(gap) = event.get("Gap") {
            tracing::warn!("a gap of a kind that this command does not know: {gap}");
        }
        let outcome = match event.get("End") {
            None => return Ok(()),
            Some(end) if end.get("Ok").is_some() => "carried out",
            Some(_) => "refused",
        };
        Err(Failure::new(format_args!(
            "the server, of release {}, has {outcome} the request, but this command cannot read its answer ({cause}); use that release's command",
            self.hello.release
        )))
    }
}

/// Adds advice to the refusal of a request that a server of protocol 0 does not know.
fn reworded(failure: Failure) -> Failure {
    match failure.to_string().strip_prefix(NOT_UNDERSTOOD) {
        Some(cause) => options::not_understood(wire::PROTOCOL_0_TAG, cause),
        None => failure,
    }
}

#[cfg(test)]
mod tests {
    use std::{
        fs::File,
        io::{self, Read, Write},
        thread,
    };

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
                assert_eq!(line, "\"Status\"\n");
                serve(&far);
            });
            let hello = Hello { protocol: 1, release: "9.0.0".into(), open: None };
            Connection { events: BufReader::new(near), hello }.ask(&"Status", caller)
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

    /// The result of a request to which the server sends these lines.
    fn answered(lines: &str) -> Result<u32> {
        ask(&mut Recording::default(), |mut socket| socket.write_all(lines.as_bytes()).unwrap())
    }

    #[test]
    fn events_and_failures_of_a_later_release_do_not_end_the_request() {
        let events = "\"Tick\"\n{\"Coverage\":{\"share\":0.5}}\n{\"Gap\":{\"kind\":\"eaten\"}}\n";
        assert_eq!(answered(&format!("{events}{{\"End\":{{\"Ok\":7}}}}\n")).unwrap(), 7);
        let end = r#"{"End":{"Err":{"exit":"Odd","kind":"New","message":"why","more":1}}}"#;
        let failure = answered(&format!("{end}\n")).unwrap_err();
        assert_eq!((failure.exit(), failure.kind()), (Exit::Failed, None));
        assert_eq!(failure.to_string(), "why");
    }

    #[test]
    fn an_answer_that_cannot_be_read_names_the_servers_release_and_a_torn_one_does_not() {
        let failure = answered("{\"End\":{\"Ok\":\"seven\"}}\n").unwrap_err().to_string();
        assert!(failure.contains("release 9.0.0, has carried out"), "{failure}");
        assert_eq!(answered("{\"End\":{\"Ok\":7").unwrap_err().to_string(), LOST);
    }
}
