//! A feed: one stream's timed export, received from its node and split into records.

use std::time::Duration;

use axum::body::{Body, Bytes};
use forebay_service::{Result, timed::Record};
use futures_util::StreamExt;
use tokio::{
    sync::mpsc::{self, Receiver, Sender},
    time::timeout,
};

use crate::dial::{cause, timed_out};

/// How long a feed may be silent. An idle node sends a record several times a second, unless it is
/// waiting for a disk.
const TIMEOUT: Duration = Duration::from_secs(20);
const PIECES_AHEAD: usize = 4;

/// Whole records, or why there are no more.
type Piece = Result<Bytes, String>;

pub struct Feed {
    pieces: Receiver<Piece>,
    /// The piece that is being read.
    records: Bytes,
    /// How many bytes of `records` have been consumed.
    read: usize,
}

impl Feed {
    /// Returns the feed, and a future that fills it. The caller must run the future, which ends when
    /// the body ends or the feed is dropped.
    pub fn new(body: Body) -> (Self, impl Future<Output = ()> + Send) {
        let (sender, pieces) = mpsc::channel(PIECES_AHEAD);
        let pump = async move {
            let _ = sender.send(Err(pump(body, &sender).await)).await;
        };
        (Self { pieces, records: Bytes::new(), read: 0 }, pump)
    }

    /// Whether `peek` would return at once.
    pub fn is_ready(&self) -> bool {
        self.read < self.records.len() || !self.pieces.is_empty() || self.pieces.is_closed()
    }

    /// Waits for the next record, which stays until `skip`.
    pub fn peek(&mut self) -> Result<Record<'_>, String> {
        if self.read == self.records.len() {
            let piece = self.pieces.blocking_recv().unwrap_or_else(|| Err("it hung up".into()));
            (self.records, self.read) = (piece?, 0);
        }
        let record = Record::read(&self.records[self.read..]);
        record.map(|(record, _)| record).ok_or_else(|| "what it sent makes no sense".into())
    }

    pub fn skip(&mut self) {
        self.read += Record::size(&self.records[self.read..]).expect("it has been peeked at");
    }
}

/// Sends the body on in pieces of whole records, and returns why it stopped. Only a record that spans
/// two HTTP chunks is copied.
async fn pump(body: Body, sender: &Sender<Piece>) -> String {
    let (mut pieces, mut begun) = (body.into_data_stream(), Vec::new());
    while !sender.is_closed() {
        let mut piece = match timeout(TIMEOUT, pieces.next()).await {
            Ok(Some(Ok(piece))) => piece,
            Ok(Some(Err(error))) => return cause(&error),
            Ok(None) => return "it hung up".into(),
            Err(_) => return timed_out(TIMEOUT),
        };
        while !begun.is_empty() && !piece.is_empty() {
            begun.extend_from_slice(&piece.split_to(Record::lack(&begun).min(piece.len())));
            if Record::size(&begun).is_some() {
                let _ = sender.send(Ok(std::mem::take(&mut begun).into())).await;
            }
        }
        let mut whole = 0;
        while let Some(size) = Record::size(&piece[whole..]) {
            whole += size;
        }
        begun.extend_from_slice(&piece.split_off(whole));
        if whole > 0 {
            let _ = sender.send(Ok(piece)).await;
        }
    }
    "nobody wants it".into()
}

#[cfg(test)]
mod tests {
    use forebay_engine::Timestamp;

    use super::*;
    use crate::dial::BlockingRuntime;

    #[test]
    fn records_come_whole_however_they_were_cut_and_a_torn_one_never_comes() {
        let time = Some(Timestamp::from_unix_nanos(-5));
        let records = [
            Record::Element(time, b"twenty-one bytes long"),
            Record::Element(None, b""),
            Record::Idle { has_caught_up: true },
            Record::Element(time, b"torn"),
        ];
        let mut bytes = Vec::new();
        records.iter().for_each(|record| record.write(&mut bytes));
        bytes.pop();
        for len in 1..=bytes.len() {
            let pieces: Vec<_> =
                bytes.chunks(len).map(|piece| Ok::<_, String>(piece.to_vec())).collect();
            let (mut feed, pump) = Feed::new(Body::from_stream(futures_util::stream::iter(pieces)));
            std::thread::spawn(|| BlockingRuntime::new().unwrap().wait(pump));
            for record in &records[..3] {
                assert_eq!(feed.peek().as_ref(), Ok(record), "in pieces of {len}");
                feed.skip();
            }
            assert_eq!(feed.peek(), Err("it hung up".into()));
        }
    }
}
