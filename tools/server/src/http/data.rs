//! Streams an export as an HTTP response, with support for `Range`.
//!
//! The service's export writes to a non-blocking socket pair, so a slow client keeps none of the pool's
//! buffers.

use std::{
    fs::File,
    io,
    ops::Range,
    os::{fd::OwnedFd, unix::net::UnixStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use axum::{
    Extension,
    body::{Body, Bytes},
    extract::{Path, Query, rejection::QueryRejection},
    http::{HeaderMap, StatusCode, header, response::Builder},
    response::Response,
};
use forebay_engine::{Format, Gap, GapKind, Reader, Selection, When, upkeep::give_way};
use forebay_service::{
    Console, Doing, Exported, Progress, Result, export_name, export_to, is_relative, lock,
};
use futures_util::stream;
use rustix::net::{RecvFlags, recv};
use serde::Deserialize;
use tokio::{io::AsyncReadExt, sync::oneshot, time::timeout};

use super::{
    Connection,
    problem::{Problem, Reply},
    routes::{Name, Shared, ask},
};
use crate::slots::{Slot, Slots};

pub const EXPORTS_MAX: usize = 16;
const PIECE_BYTES: usize = 256 << 10;
const HEAD_DELAY_MAX: Duration = Duration::from_millis(250);
const GAPS_SHOWN: usize = 32;

/// The query string of an export.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    from: Option<String>,
    to: Option<String>,
    #[serde(rename = "where")]
    query: Option<String>,
    hold: Option<String>,
    #[serde(default)]
    follow: bool,
}

impl Terms {
    /// The selection, and whether it is to be followed.
    pub fn select(self, stream: &str) -> Reply<(Selection, bool)> {
        let mut selection = Selection::stream(stream);
        let when = |text: Option<String>| text.map(|text| text.parse::<When>()).transpose();
        (selection.from, selection.to, selection.query, selection.hold) =
            (when(self.from)?, when(self.to)?, self.query, self.hold);
        Ok((selection, self.follow))
    }
}

type Gaps = Arc<Mutex<Vec<Gap>>>;

/// The export thread's end of the socket pair, as the service sees it.
struct Outlet {
    socket: UnixStream,
    gaps: Gaps,
}

impl Console for Outlet {
    fn data(&mut self) -> Result<File> {
        self.socket
            .try_clone()
            .map(|socket| OwnedFd::from(socket).into())
            .doing("cannot start the export")
    }
}

impl Progress for Outlet {
    fn progress(&mut self, _: u64, _: Option<u64>) -> bool {
        recv(&self.socket, &mut [0], RecvFlags::DONTWAIT).is_err()
    }

    fn gap(&mut self, gap: Gap) {
        lock(&self.gaps).push(gap);
    }
}

/// The HTTP handler's end of a running export. Dropping it cancels the export.
pub struct Export {
    socket: tokio::net::UnixStream,
    gaps: Gaps,
    outcome: oneshot::Receiver<Result<Exported>>,
}

impl Export {
    pub fn start(
        copy: impl FnOnce(&mut dyn Console) -> Result<Exported> + Send + 'static,
    ) -> io::Result<Self> {
        let ((near, far), gaps, (done, outcome)) =
            (UnixStream::pair()?, Gaps::default(), oneshot::channel());
        near.set_nonblocking(true).and_then(|()| far.set_nonblocking(true))?;
        let mut outlet = Outlet { socket: far, gaps: gaps.clone() };
        thread::Builder::new().name("forebay-export".into()).spawn(move || {
            give_way();
            let _ = done.send(copy(&mut outlet));
        })?;
        Ok(Self { socket: tokio::net::UnixStream::from_std(near)?, gaps, outcome })
    }

    fn gaps(&self) -> Vec<Gap> {
        lock(&self.gaps).clone()
    }

    async fn end(&mut self) -> Result<Exported> {
        (&mut self.outcome).await.expect("a panic ends the process")
    }

    /// Builds the response. Waits up to `delay_max` for the first byte, so that the headers can list
    /// the gaps before that byte. For a range request, `range` has the bytes to send and all the
    /// selection's gaps.
    pub async fn respond(
        self,
        head: Builder,
        delay_max: Duration,
        range: Option<(Range<u64>, Vec<Gap>)>,
        slot: Arc<Slot>,
    ) -> Response {
        let _ = timeout(delay_max, self.socket.readable()).await;
        let (wanted, told) = range.unwrap_or_else(|| (0..u64::MAX, self.gaps()));
        let shown = serde_json::to_string(&told[..told.len().min(GAPS_SHOWN)])
            .expect("gaps are plain data");
        let head = head.header("forebay-gap-count", told.len()).header("forebay-gaps", shown);
        let sending = Sending { export: self, wanted, read: 0, told, slot };
        head.body(Body::from_stream(stream::try_unfold(sending, Sending::next)))
            .expect("its head is sound")
    }
}

/// Takes a slot for an export on `connection`, or fails with status 429.
pub fn take_slot(slots: &Slots, connection: Connection) -> Reply<Arc<Slot>> {
    slots.take(move || connection.cut_off()).ok_or_else(|| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            format_args!("{} exports are under way; try again", slots.limit()),
        )
    })
}

pub fn head(name: &str, format: Format, is_unfinished: bool) -> Builder {
    let disposition = format!("attachment; filename=\"{}\"", export_name(name, format));
    Response::builder()
        .header(header::CONTENT_TYPE, "application/octet-stream")
        .header(header::CONTENT_DISPOSITION, disposition)
        .header("forebay-unfinished", is_unfinished.to_string())
}

/// The state of a response body that is being sent.
struct Sending {
    export: Export,
    /// The range of the export's bytes that the client asked for.
    wanted: Range<u64>,
    /// How many of the export's bytes have been read so far.
    read: u64,
    /// The gaps that the response's headers listed.
    told: Vec<Gap>,
    /// It counts as stuck from when a piece is handed over until the connection wants the next.
    slot: Arc<Slot>,
}

impl Sending {
    /// Returns the body's next piece. A gap that the headers did not list breaks the connection at the
    /// end, so that the client cannot take the body for complete. In a range such a gap would shift the
    /// bytes, so it breaks the connection at once.
    async fn next(mut self) -> io::Result<Option<(Bytes, Self)>> {
        self.slot.set_stuck(false);
        let is_range = self.wanted.end != u64::MAX;
        while self.read < self.wanted.end {
            let mut piece = Vec::with_capacity(PIECE_BYTES);
            let len = self.export.socket.read_buf(&mut piece).await? as u64;
            if (len == 0 || is_range) && !self.told.starts_with(&self.export.gaps()) {
                return Err(io::Error::other(
                    "part of the selection was lost while it was being sent",
                ));
            } else if len == 0 {
                let is_whole = self.export.end().await.is_ok() && !is_range;
                return if is_whole {
                    Ok(None)
                } else {
                    Err(io::Error::other("the export failed"))
                };
            }
            let start = self.read;
            self.read += len;
            let [from, to] = [self.wanted.start, self.wanted.end]
                .map(|edge| edge.saturating_sub(start).min(len) as usize);
            if from < to {
                self.slot.set_stuck(true);
                return Ok(Some((Bytes::from(piece).slice(from..to), self)));
            }
        }
        Ok(None)
    }
}

/// The first and the last byte of a single range. Any other `Range` is ignored, as HTTP allows.
fn range(headers: &HeaderMap) -> Option<[Option<u64>; 2]> {
    let (first, last) =
        headers.get(header::RANGE)?.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
    let number =
        |text: &str| if text.is_empty() { Some(None) } else { text.parse().ok().map(Some) };
    let (first, last) = (number(first.trim())?, number(last.trim())?);
    let is_sound = first.zip(last).map_or(first != last, |(first, last)| first <= last);
    (is_sound && !headers.contains_key(header::IF_RANGE)).then_some([first, last])
}

/// `GET /v1/streams/NAME/data`.
pub async fn export(
    api: Shared,
    Extension(connection): Extension<Connection>,
    name: Name,
    terms: Result<Query<Terms>, QueryRejection>,
    headers: HeaderMap,
) -> Reply<Response> {
    let (Path(name), Query(terms)) = (name?, terms?);
    let slot = take_slot(&api.exports, connection)?;
    let (selection, follows) = terms.select(&name)?;
    // A range is honoured only if the selection's start is fixed. Otherwise the same offset would mean
    // other bytes in the next request.
    let is_held = selection.hold.is_some();
    let is_fixed = !follows && !is_relative(&selection) && (is_held || selection.from.is_some());
    let range = range(&headers).filter(|_| is_fixed);
    let (measured, reader) = ask(&api, move |service| {
        let measured = range.map(|_| service.select(selection.clone(), false)).transpose()?;
        Ok((measured, service.select(selection, follows)?))
    })
    .await?;

    let mut response = head(&name, reader.format(), !follows && reader.is_unfinished())
        .header(header::ACCEPT_RANGES, "bytes");
    let mut part = None;
    if let Some((range, measured)) = range.zip(measured) {
        let (total, gaps) = measure(measured).await?;
        if !is_held && gaps.iter().any(|gap| gap.kind == GapKind::Expired) {
            let why = "the selection's start has expired, so its bytes have shifted; hold it, and ask for ranges of the hold";
            return Err(Problem::new(StatusCode::CONFLICT, why));
        }
        let wanted = match range {
            [Some(first), last] => {
                first..last.map_or(total, |last| total.min(last.saturating_add(1)))
            }
            [None, suffix] => total.saturating_sub(suffix.unwrap_or(0))..total,
        };
        if wanted.is_empty() {
            return Ok(unsatisfiable(total));
        }
        response = partial(response, &wanted, total);
        part = Some((wanted, gaps));
    }
    let export = Export::start(move |console| forebay_service::export(reader, follows, console));
    Ok(export.doing("cannot start the export")?.respond(response, HEAD_DELAY_MAX, part, slot).await)
}

/// Runs a whole export and discards its bytes, to learn its exact size and its gaps.
async fn measure(reader: Reader) -> Result<(u64, Vec<Gap>)> {
    let export = Export::start(|console| export_to(reader, &mut io::sink(), console));
    let mut export = export.doing("cannot start the export")?;
    Ok((export.end().await?.bytes, export.gaps()))
}

fn partial(head: Builder, wanted: &Range<u64>, total: u64) -> Builder {
    head.status(StatusCode::PARTIAL_CONTENT)
        .header(header::CONTENT_RANGE, format!("bytes {}-{}/{total}", wanted.start, wanted.end - 1))
        .header(header::CONTENT_LENGTH, wanted.end - wanted.start)
}

fn unsatisfiable(total: u64) -> Response {
    let head = Response::builder()
        .status(StatusCode::RANGE_NOT_SATISFIABLE)
        .header(header::CONTENT_RANGE, format!("bytes */{total}"));
    head.body(Body::empty()).expect("its head is sound")
}
