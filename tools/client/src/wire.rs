//! The messages on the socket: lines of JSON, and at most one file descriptor.
//!
//! The client sends one line, `[VERSION, REQUEST]`, and reads [`Event`]s until `End`. To cancel, it
//! shuts down its sending side. The server reads and writes the client's own input and output through
//! the descriptor, so data never crosses the socket. Both ends must have the same version, so none of
//! this is a stable interface.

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

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A line from the server. `A` is the type of the request's answer.
#[derive(Serialize, Deserialize)]
pub enum Event<A> {
    /// Asks for the request's input or output. The client replies with [`send_file`].
    NeedData,
    /// Work done, and the total if it is known.
    Progress(u64, Option<u64>),
    Gap(Gap),
    End(Result<A>),
}

/// Sends one line of JSON.
pub fn send(mut socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    socket.write_all(&line)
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
