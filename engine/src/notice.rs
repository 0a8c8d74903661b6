//! What the reactors have to tell an operator. They may not block or allocate, so another thread logs it.

use std::{
    collections::HashMap,
    fmt, io, mem,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crossbeam::channel::{Receiver, Sender, bounded};

use crate::{
    frame::{Format, Sample},
    layout::Dropped,
    name::Name,
    time::Timestamp,
};

const REPEAT_INTERVAL: Duration = Duration::from_secs(10);

/// Something wrong with what a stream is being sent.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Problem {
    Datagram { format: Format, bytes: usize, sample: Sample },
    Bytes { format: Format, offset: u64, sample: Sample },
    Oversized { bytes: usize, bytes_max: usize },
    BeyondRate { number: u32 },
    AbsentItem { id: u64 },
    Misfit { bytes: usize },
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Datagram { format, bytes, sample } => {
                write!(f, "a datagram of {bytes} bytes is not a whole {format} frame: it {sample}")
            }
            Self::Bytes { format, offset, sample } => {
                write!(f, "the input at byte {offset} is not a whole {format} frame: it {sample}")
            }
            Self::Oversized { bytes, bytes_max } => {
                write!(
                    f,
                    "an element of {bytes} bytes is over this pool's limit of {bytes_max}; use larger chunks"
                )
            }
            Self::AbsentItem { id } => write!(
                f,
                "no heap has had a time in item {id:#x}, so packets are stored with none; correct \
                 the stream's time_item"
            ),
            Self::Misfit { bytes } => write!(
                f,
                "its reservation does not cover elements of about {bytes} bytes, so its rate and \
                 retention are not guaranteed; give the stream its element_size"
            ),
            Self::BeyondRate { number } => write!(
                f,
                "frame number {number} is beyond the frame rate, so such frames are timed only to \
                 their second; correct the stream's frame rate"
            ),
        }
    }
}

pub(crate) enum Notice {
    Problem { stream: Name, problem: Problem },
    Dropped { stream: Name, dropped: Dropped },
    Socket { stream: Name, cause: io::Error },
    HoldCut { hold: Name, at: Timestamp },
    HoldExpired { hold: Name },
    DeviceFailed { path: Arc<str>, cause: io::Error },
    DeviceBack { path: Arc<str> },
    SpareCalled { path: Arc<str> },
    DeviceSlow { path: Arc<str>, drift: f64, load: f64 },
    SlotRetired { path: Arc<str>, region: std::ops::Range<u64> },
    Late { stream: Name, by: Duration },
}

impl Notice {
    pub fn slow_device(drift: f64, load: f64) -> String {
        let [longer, planned, now] =
            [drift - 1.0, load, load * drift].map(|share| (100.0 * share).round());
        format!(
            "it takes {longer}% longer than its profile says, so reservations of {planned}% of its time now need {now}%; replace it, or run `forebay profile`"
        )
    }

    fn log(&self) {
        match self {
            Self::Problem { stream, problem } => tracing::warn!("{stream}: {problem}"),
            Self::Dropped { stream, dropped } => tracing::warn!(
                "{stream}: {} datagrams were dropped between {} and {}, because they came faster \
                 than they could be stored",
                dropped.count,
                dropped.span.least,
                dropped.span.greatest,
            ),
            Self::Socket { stream, cause } => {
                tracing::warn!("{stream}: its socket reported: {cause}")
            }
            Self::HoldCut { hold, at } => tracing::warn!(
                "hold {hold} keeps nothing from {at} on, because holds have all the room they may; \
                 release some, and make it again"
            ),
            Self::DeviceBack { path } => tracing::warn!("{path} answers again, and is back in use"),
            Self::SpareCalled { path } => {
                tracing::warn!("{path} was a spare, and now takes a lost device's place")
            }
            Self::DeviceSlow { path, drift, load } => {
                tracing::warn!("{path}: {}", Self::slow_device(*drift, *load))
            }
            Self::SlotRetired { path, region } => {
                tracing::warn!(
                    "{path}: bytes {} to {} have turned slow, so their slot is retired",
                    region.start,
                    region.end
                );
            }
            Self::Late { stream, by } => {
                tracing::warn!("{stream}: a chunk was written {by:.0?} after its deadline")
            }
            Self::HoldExpired { hold } => tracing::info!("hold {hold} has expired"),
            Self::DeviceFailed { path, cause } => {
                tracing::error!("{path} has failed, and is no longer written: {cause}");
            }
        }
    }
}

enum Message {
    Notice(Notice),
    /// Dropped when everything before it has been logged.
    Marker(Sender<()>),
}

/// The thread that logs them ends when the last of these is dropped.
#[derive(Clone)]
pub(crate) struct Notices(Sender<Message>);

impl Notices {
    pub fn start() -> io::Result<Self> {
        let (sender, receiver) = bounded(256);
        thread::Builder::new().name("forebay-log".into()).spawn(|| log_all(receiver))?;
        Ok(Self(sender))
    }

    /// If the log cannot keep up, the notice is dropped. `status` still shows its substance.
    pub fn post(&self, notice: Notice) {
        let _ = self.0.try_send(Message::Notice(notice));
    }

    /// Waits a little for the log to catch up.
    pub fn drain(&self) {
        let (marker, passed) = bounded(0);
        let _ = self.0.try_send(Message::Marker(marker));
        let _ = passed.recv_timeout(Duration::from_secs(1));
    }
}

/// A stream that keeps having the same kind of trouble is mentioned only now and then.
fn log_all(messages: Receiver<Message>) {
    let mut mentioned = HashMap::new();
    for message in messages {
        let notice = match message {
            Message::Notice(notice) => notice,
            Message::Marker(marker) => {
                drop(marker);
                continue;
            }
        };
        if let Notice::Problem { stream, .. }
        | Notice::Dropped { stream, .. }
        | Notice::Socket { stream, .. }
        | Notice::Late { stream, .. } = &notice
        {
            let key = (stream.clone(), mem::discriminant(&notice));
            if mentioned.get(&key).is_some_and(|at: &Instant| at.elapsed() < REPEAT_INTERVAL) {
                continue;
            }
            mentioned.insert(key, Instant::now());
        }
        notice.log();
    }
}
