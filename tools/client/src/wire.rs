//! The messages on the socket: lines of JSON, and at most one file descriptor.
//!
//! The client sends an [`Offer`], and the server answers with a [`Hello`]. The client then sends one
//! request, and reads [`Event`]s until `End`. To cancel, it shuts down its sending side. The server
//! reads and writes the client's own input and output through the descriptor, so data never crosses
//! the socket.
//!
//! Release 0.1.0 speaks protocol 0, which has no greeting: its one line is `["0.1.0", REQUEST]`.
//! `docs/server.md` has the rules by which the protocol may grow.

use std::{
    fs::File,
    io::{self, IoSlice, IoSliceMut, Write},
    mem::MaybeUninit,
    os::{fd::AsFd, unix::net::UnixStream},
};

use forebay_engine::Gap;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};

use crate::Result;

/// The protocols with a greeting that this release speaks, oldest first.
pub const PROTOCOLS: [u32; 1] = [1];
/// This release, which is only shown in messages.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// The tag of a first line that has an [`Offer`]. A server of protocol 0 takes it for another release,
/// and refuses the line without acting on it.
pub const OFFER_TAG: &str = "protocol";
/// The tag of a first line that has a request in protocol 0.
pub const PROTOCOL_0_TAG: &str = "0.1.0";

/// The client's greeting, sent as `[OFFER_TAG, OFFER]`.
#[derive(Serialize, Deserialize)]
pub struct Offer {
    pub protocols: Vec<u32>,
    pub release: String,
}

/// The server's greeting.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    /// The newest protocol that both ends speak.
    pub protocol: u32,
    pub release: String,
    /// The files that the server has open, its devices among them, or `None` if it cannot list them.
    pub open: Option<Vec<FileId>>,
}

/// What tells a file from every other on the machine, whatever its name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileId {
    /// The major and minor number of its file system, or of the block device that it is.
    pub device: (u32, u32),
    /// `None` for a block device.
    pub inode: Option<u64>,
}

/// A line from the server. `A` is the type of the request's answer.
#[derive(Serialize, Deserialize)]
pub enum Event<A> {
    Hello(Hello),
    /// Asks for the request's input or output. The client replies with [`send_file`].
    NeedData,
    /// Work done, and the total if it is known.
    Progress(u64, Option<u64>),
    Gap(Gap),
    End(Result<A>),
}

/// Sends one line of JSON.
pub fn send(mut socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    socket.write_all(&line(message)?)
}

/// A message as it crosses the socket.
pub fn line(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

/// Sends a descriptor, attached to one byte.
pub fn send_file(socket: &UnixStream, file: &impl AsFd) -> io::Result<()> {
    let (mut space, files) =
        ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [file.as_fd()]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&files));
    sendmsg(socket, &[IoSlice::new(b"f")], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

pub fn receive_file(socket: &UnixStream) -> io::Result<File> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let file = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    });
    file.map(File::from).ok_or(io::ErrorKind::UnexpectedEof.into())
}
