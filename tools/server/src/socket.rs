//! The front end for commands: answers the one request that each connection to the Unix socket carries.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    os::unix::net::{UnixListener, UnixStream},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use forebay_client::wire;
use forebay_engine::{Gap, upkeep::give_way};
use forebay_service::{Answer, Console, Doing, Failure, Progress, Request, Result, Service, spawn};
use rustix::net::{RecvFlags, recv};

type Event = wire::Event<Answer>;

/// The most commands that are answered at once. Each has a thread.
const REQUESTS_MAX: usize = 256;
const REQUEST_BYTES_MAX: u64 = 1 << 20;
/// How long a command may take to send its request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);

pub fn start(service: &Arc<Service>, listener: UnixListener) -> Result<()> {
    let service = service.clone();
    spawn("accept", move || accept(&listener, &service))
}

fn accept(listener: &UnixListener, service: &Arc<Service>) {
    // Each request's thread has a clone, so the reference count says how many are running.
    let running = Arc::new(());
    for socket in listener.incoming() {
        let started = socket.and_then(|socket| {
            if Arc::strong_count(&running) > REQUESTS_MAX {
                let busy = Failure::new(format_args!(
                    "the server is doing {REQUESTS_MAX} commands already; try again"
                ));
                return wire::send(&socket, &Event::End(Err(busy)));
            }
            let (service, counted) = (service.clone(), running.clone());
            let answer = move || {
                let _counted = counted;
                wire::send(&socket, &Event::End(answer(&socket, &service)))
            };
            thread::Builder::new().name("forebay-job".into()).spawn(answer).map(drop)
        });
        if let Err(cause) = started {
            tracing::warn!("a command could not be answered: {cause}");
            thread::sleep(Duration::from_millis(100));
        }
    }
}

fn answer(socket: &UnixStream, service: &Service) -> Result<Answer> {
    let mut line = String::new();
    socket.set_read_timeout(Some(REQUEST_TIMEOUT)).doing("cannot read the command")?;
    BufReader::new(socket.take(REQUEST_BYTES_MAX))
        .read_line(&mut line)
        .doing("cannot read the command")?;
    socket.set_read_timeout(None).doing("cannot read the command")?;
    let (version, request): (String, serde_json::Value) =
        serde_json::from_str(&line).doing("cannot read the command")?;
    if version != wire::VERSION {
        return Err(Failure::new(format_args!(
            "the server is version {}, and this command is {version}; use the same",
            wire::VERSION
        )));
    }
    let request: Request = serde_json::from_value(request).doing("cannot read the command")?;
    if request.is_heavy() {
        give_way();
    }
    service.answer(request, &mut Remote { socket, last_progress: Instant::now() })
}

/// The command at the other end of the socket, as the service sees it.
struct Remote<'a> {
    socket: &'a UnixStream,
    /// When the command last heard of progress.
    last_progress: Instant,
}

impl Console for Remote<'_> {
    fn data(&mut self) -> Result<File> {
        wire::send(self.socket, &Event::NeedData)
            .and_then(|()| wire::receive_file(self.socket))
            .doing("the command has gone")
    }
}

impl Progress for Remote<'_> {
    fn progress(&mut self, done: u64, total: Option<u64>) -> bool {
        if self.last_progress.elapsed() < PROGRESS_INTERVAL {
            return true;
        }
        self.last_progress = Instant::now();
        let has_hung_up = recv(self.socket, &mut [0], RecvFlags::DONTWAIT).is_ok();
        !has_hung_up && wire::send(self.socket, &Event::Progress(done, total)).is_ok()
    }

    fn gap(&mut self, gap: Gap) {
        let _ = wire::send(self.socket, &Event::Gap(gap));
    }
}
