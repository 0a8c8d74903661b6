//! Numbered frames sent over loopback, and the model of where each must be found.

use std::{
    collections::BTreeSet,
    io::Write,
    net::{SocketAddr, TcpStream, UdpSocket},
};

use super::{Verdict, configs::is_tcp};
use crate::testing::{FRAME_BYTES, frames};

/// Where a frame's number is, after its VDIF header.
const NUMBER: std::ops::Range<usize> = 32..36;

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    /// It must be stored, unless the machine crashes first.
    Sent,
    Acknowledged,
    /// A crash may have taken it, or it is not due yet.
    Doubtful,
}

#[derive(Clone, Copy)]
struct Frame {
    address: usize,
    /// The stream that must have it, or the two that had the address during a reload.
    streams: [&'static str; 2],
    fate: Fate,
    /// Whether its follower's header came in two parts. A VDIF stream may wait for that header before it
    /// takes the frame, which can then be in the address's stream of either time.
    is_followed_late: bool,
}

/// A connection, and the number and the rest of a frame that has been sent in part.
struct Connection {
    socket: TcpStream,
    unfinished: Option<(usize, Vec<u8>)>,
    /// The frame before that one, if it is not due until the rest of that one's header is sent.
    waiting: Option<usize>,
}

pub struct Traffic {
    addresses: Vec<SocketAddr>,
    udp: UdpSocket,
    connections: Vec<Option<Connection>>,
    /// By number. `None` for one that has not been sent whole.
    frames: Vec<Option<Frame>>,
    /// During a reload: the addresses that stay, each with its old stream and its new one.
    pub staying: Vec<(usize, [&'static str; 2])>,
}

fn frame(number: usize) -> Vec<u8> {
    let mut frame = frames(number as u32..number as u32 + 1);
    frame[NUMBER.start..].fill(0);
    frame[NUMBER].copy_from_slice(&(number as u32).to_le_bytes());
    frame
}

impl Traffic {
    pub fn new(addresses: &[SocketAddr]) -> Self {
        Self {
            addresses: addresses.into(),
            udp: UdpSocket::bind("127.0.0.1:0").unwrap(),
            connections: addresses.iter().map(|_| None).collect(),
            frames: Vec::new(),
            staying: Vec::new(),
        }
    }

    /// Sends a whole datagram. Over TCP it finishes the last frame, and sends `bytes` of the next.
    pub fn send(&mut self, address: usize, streams: [&'static str; 2], bytes: usize) {
        let (number, to) = (self.frames.len(), self.addresses[address]);
        let (mut whole, sent) =
            (frame(number), Frame { address, streams, fate: Fate::Sent, is_followed_late: false });
        if !is_tcp(address) {
            self.udp.send_to(&whole, to).unwrap();
            return self.frames.push(Some(sent));
        }
        if self.connections[address].is_none() {
            let socket = TcpStream::connect(to).and_then(|it| it.set_nodelay(true).map(|()| it));
            // A frame that finds no listener counts as sent, and so as lost unless there has been a crash.
            let Ok(socket) = socket else { return self.frames.push(Some(sent)) };
            self.connections[address] =
                Some(Connection { socket, unfinished: None, waiting: None });
        }
        self.frames.push(None);
        let connection = self.connections[address].as_mut().unwrap();
        if let Some(waiting) = connection.waiting.take() {
            self.frames[waiting] = Some(Frame { is_followed_late: true, ..sent });
        }
        let rest = whole.split_off(bytes % FRAME_BYTES);
        let is_followed_late = (1..NUMBER.start).contains(&whole.len());
        if let Some((last, rest)) = connection.unfinished.replace((number, rest)) {
            whole.splice(..0, rest);
            let fate = if is_followed_late { Fate::Doubtful } else { Fate::Sent };
            self.frames[last] = Some(Frame { fate, is_followed_late, ..sent });
            connection.waiting = is_followed_late.then_some(last);
        }
        let _ = connection.socket.write_all(&whole);
    }

    /// Sends on one of the addresses that a reload in progress must keep.
    pub fn send_during_reload(&mut self) {
        let turn = self.frames.len();
        if let Some(&(address, streams)) = self.staying.get(turn % self.staying.len().max(1)) {
            self.send(address, streams, turn * 89);
        }
    }

    pub fn hang_up(&mut self, address: usize) {
        self.connections[address] = None;
    }

    /// Notes that all that has been sent to some streams is durable. Returns how many frames that adds.
    pub fn acknowledge(&mut self, is_durable: impl Fn(&str) -> bool) -> usize {
        let frames = self.unacknowledged().filter(|it| it.streams.into_iter().all(&is_durable));
        frames.map(|frame| frame.fate = Fate::Acknowledged).count()
    }

    pub fn crash(&mut self) {
        self.unacknowledged().for_each(|frame| frame.fate = Fate::Doubtful);
        self.connections.fill_with(|| None);
    }

    fn unacknowledged(&mut self) -> impl Iterator<Item = &mut Frame> {
        self.frames.iter_mut().flatten().filter(|frame| frame.fate == Fate::Sent)
    }

    /// Checks the streams' elements against what was sent. Returns the first frame that is lacking.
    pub fn lacking(&self, stored: &[(String, Vec<Vec<u8>>)]) -> Verdict<Option<usize>> {
        let mut found = BTreeSet::new();
        for (name, elements) in stored {
            let mut latest = vec![None; self.addresses.len()];
            for element in elements {
                let number = u32::from_le_bytes(element[NUMBER].try_into().unwrap()) as usize;
                let sent = self.frames.get(number).and_then(Option::as_ref);
                let sent = sent.filter(|_| *element == frame(number));
                let sent = sent.ok_or(format!("{name} has a frame that was never sent"))?;
                if !(sent.is_followed_late || sent.streams.contains(&name.as_str())) {
                    return Err(format!("frame {number} is in {name}, not {:?}", sent.streams));
                }
                if !found.insert(number) || latest[sent.address].replace(number) > Some(number) {
                    return Err(format!("frame {number} is repeated or out of order in {name}"));
                }
            }
        }
        let is_due = |frame: &Frame| frame.fate != Fate::Doubtful;
        Ok((0..self.frames.len())
            .find(|at| self.frames[*at].as_ref().is_some_and(is_due) && !found.contains(at)))
    }
}
