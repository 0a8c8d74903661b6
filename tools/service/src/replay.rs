//! Sends a selection out over UDP, one element to a datagram, at the pace of the elements' timestamps.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::mpsc::{SyncSender, TrySendError, sync_channel},
    thread,
    time::{Duration, Instant},
};

use forebay_engine::{Format, Gap, Item, Reader, Timestamp};

use crate::{Doing, Exported, Failure, Progress, Result};

/// The longest pause between elements. A longer step is a new scan or a bad timestamp, and is skipped.
const STEP_NANOS_MAX: i64 = 60_000_000_000;
const NAP_MAX: Duration = Duration::from_millis(100);
const LOOKAHEAD: usize = 4;
const BATCHES_AHEAD: usize = 4;

enum Message {
    /// Each element's time and size, all their bytes, and the progress through the selection.
    Elements(Vec<(Option<Timestamp>, usize)>, Vec<u8>, u64),
    Gap(Gap),
    Nothing,
}

/// Reads ahead on its own thread. Elements are copied, so that a paced replay keeps none of the pool's
/// buffers while it waits.
fn read(mut reader: Reader, messages: &SyncSender<Message>) -> Result<()> {
    while let Some(item) = reader.next_item()? {
        let message = match item {
            Item::Data(batch) => {
                let marks = batch.elements().map(|(time, bytes)| (time, bytes.len())).collect();
                let bytes = batch.slices().collect::<Vec<_>>().concat();
                Message::Elements(marks, bytes, reader.bytes_passed())
            }
            Item::Gap(gap) => Message::Gap(gap),
            _ => Message::Nothing,
        };
        let is_wanted = match messages.try_send(message) {
            Err(TrySendError::Full(message)) => {
                reader.rest(0);
                messages.send(message).is_ok()
            }
            sent => sent.is_ok(),
        };
        if !is_wanted {
            break;
        }
    }
    Ok(())
}

/// Follows the elements' times forward, through disorder and jumps.
#[derive(Default)]
struct Pace {
    latest: Option<i64>,
    elapsed_nanos: i64,
}

impl Pace {
    fn elapsed_at(&mut self, time: Option<Timestamp>) -> Duration {
        if let Some(time) = time.map(Timestamp::unix_nanos) {
            let step = time.saturating_sub(self.latest.unwrap_or(time));
            self.elapsed_nanos += if (0..=STEP_NANOS_MAX).contains(&step) { step } else { 0 };
            self.latest =
                self.latest.filter(|_| (-STEP_NANOS_MAX..0).contains(&step)).or(Some(time));
        }
        Duration::from_nanos(self.elapsed_nanos as u64)
    }
}

pub fn replay(
    reader: Reader,
    to: SocketAddr,
    speed: f64,
    progress: &mut dyn Progress,
) -> Result<Exported> {
    if reader.format() == Format::Pcap {
        return Err(Failure::usage(
            "packets are not sent inside datagrams; export them to tcpreplay",
        ));
    }
    let any: SocketAddr = if to.is_ipv4() {
        (Ipv4Addr::UNSPECIFIED, 0).into()
    } else {
        (Ipv6Addr::UNSPECIFIED, 0).into()
    };
    let socket =
        UdpSocket::bind(if to.ip().is_loopback() { SocketAddr::new(to.ip(), 0) } else { any })
            .doing("cannot make a socket")?;
    let ((sender, messages), total) = (sync_channel(BATCHES_AHEAD), Some(reader.bytes_estimate()));
    let reading = thread::Builder::new()
        .spawn(move || read(reader, &sender))
        .doing("cannot start a thread")?;
    let (mut sent, mut pace, mut started, mut passed) =
        (Exported::default(), Pace::default(), None, 0);
    let go_on = |passed, progress: &mut dyn Progress| match progress.progress(passed, total) {
        true => Ok(()),
        false => Err(Failure::new("the replay was interrupted before its end")),
    };
    for message in messages {
        match message {
            Message::Elements(marks, bytes, reached) => {
                let mut rest = &bytes[..];
                for (at, &(_, len)) in marks.iter().enumerate() {
                    // An element is not waited for if the next ones are due sooner.
                    let time = marks[at..].iter().take(LOOKAHEAD).filter_map(|mark| mark.0).min();
                    let due = *started.get_or_insert_with(Instant::now)
                        + pace.elapsed_at(time).div_f64(speed);
                    while let Some(wait) = due.checked_duration_since(Instant::now()) {
                        thread::sleep(wait.min(NAP_MAX));
                        go_on(passed, progress)?;
                    }
                    let element = rest.split_off(..len).expect("it was just copied");
                    socket
                        .send_to(element, to)
                        .doing(format_args!("cannot send an element of {len} bytes to {to}"))?;
                    (sent.elements, sent.bytes) = (sent.elements + 1, sent.bytes + len as u64);
                }
                passed = reached;
            }
            Message::Gap(gap) => {
                sent.gaps += 1;
                progress.gap(gap);
            }
            Message::Nothing => {}
        }
        go_on(passed, progress)?;
    }
    reading.join().expect("a panic ends the process").map(|()| sent)
}
