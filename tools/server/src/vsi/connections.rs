//! Accepts VSI-S connections from allowed addresses, and passes each line to the recorder.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{IpAddr, Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex, Weak},
    thread,
    time::{Duration, Instant},
};

use forebay_service::lock;

use super::{
    recorder::Recorder,
    syntax::{self, refusal},
};

const CONNECTIONS_MAX: usize = 16;
const LINE_BYTES_MAX: usize = 4096;
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(1);

struct Connection {
    socket: TcpStream,
    activity: Mutex<Activity>,
}

/// What a connection last did. When there are too many connections, the one that sorts first is closed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    SilentSince(Instant),
    AnsweredAt(Instant),
    Working,
}

pub fn accept(listener: &TcpListener, allow: &[IpAddr], recorder: &Arc<Recorder>) {
    let (mut open, mut quiet_until) = (Vec::new(), Instant::now());
    loop {
        let accepted = listener.accept().inspect_err(|_| thread::sleep(Duration::from_millis(100)));
        let admitted = accepted.and_then(|(socket, peer)| {
            let client = peer.ip().to_canonical();
            if !allow.contains(&client) {
                return Err(io::Error::other(format!("{client} is not in [vsi] allow")));
            }
            make_room(&mut open)?;
            let activity = Mutex::new(Activity::SilentSince(Instant::now()));
            let (connection, recorder) =
                (Arc::new(Connection { socket, activity }), recorder.clone());
            open.push(Arc::downgrade(&connection));
            let thread = thread::Builder::new().name("forebay-vsi".into());
            thread.spawn(move || connection.serve(&recorder))
        });
        if let Err(cause) = admitted
            && Instant::now() >= quiet_until
        {
            tracing::warn!("a VSI-S connection was refused: {cause}");
            quiet_until = Instant::now() + COMPLAINT_INTERVAL;
        }
    }
}

/// Closes the idlest connection if the limit has been reached. There is no idle timeout, because a
/// Field System is silent for hours between observations.
fn make_room(open: &mut Vec<Weak<Connection>>) -> io::Result<()> {
    open.retain(|connection| connection.strong_count() > 0);
    if open.len() < CONNECTIONS_MAX {
        return Ok(());
    }
    let activity = |at: &usize| open[*at].upgrade().map(|connection| *lock(&connection.activity));
    let idlest = (0..open.len())
        .min_by_key(activity)
        .filter(|at| activity(at) != Some(Activity::Working))
        .ok_or_else(|| io::Error::other(format!("{CONNECTIONS_MAX} others are being answered")))?;
    if let Some(connection) = open.swap_remove(idlest).upgrade() {
        let _ = connection.socket.shutdown(Shutdown::Both);
    }
    Ok(())
}

impl Connection {
    fn serve(&self, recorder: &Recorder) -> io::Result<()> {
        let mut socket = &self.socket;
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(WRITE_TIMEOUT))?;
        let (mut buffer, mut filled) = ([0; LINE_BYTES_MAX], 0);
        while filled < LINE_BYTES_MAX {
            filled += match socket.read(&mut buffer[filled..]) {
                // An unfinished command is dropped, since its first half may mean something else.
                Ok(0) => return Ok(()),
                Err(cause) if cause.kind() == ErrorKind::Interrupted => continue,
                read => read?,
            };
            while let Some(end) = line_end(&buffer[..filled]) {
                *lock(&self.activity) = Activity::Working;
                let replies = syntax::answer(&buffer[..end], |statement| recorder.run(statement));
                *lock(&self.activity) = Activity::AnsweredAt(Instant::now());
                socket.write_all(replies.as_bytes())?;
                buffer.copy_within(end..filled, 0);
                filled -= end;
            }
        }
        let reply = refusal!(Syntax, "a line has at most {LINE_BYTES_MAX} bytes");
        socket.write_all(format!("!syntax={reply}\n").as_bytes())
    }
}

/// The length of the first complete line. A final semicolon also ends a line, because some clients send
/// no newline and wait for the reply.
fn line_end(bytes: &[u8]) -> Option<usize> {
    let is_complete = bytes.len() < LINE_BYTES_MAX && bytes.trim_ascii_end().ends_with(b";");
    let newline = bytes.iter().position(|&byte| byte == b'\n');
    newline.map(|at| at + 1).or(is_complete.then_some(bytes.len()))
}
