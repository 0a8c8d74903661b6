//! Passes the caller's input or output to the server as a descriptor, so that it cannot block the server.
//!
//! The server must not touch a terminal, and must not wait for an output that is stuck. So those are
//! relayed through a new pipe, which closes with this process and which the server can write without
//! blocking.

use std::{
    fs::File,
    io::{self, ErrorKind, IsTerminal, Read, Write},
    os::unix::{
        fs::{FileTypeExt, MetadataExt},
        net::UnixStream,
    },
    thread::{self, JoinHandle},
};

use crate::{Caller, Doing, Result, UNWRITABLE, connection::LOST, wire};

const PIPE_BYTES: usize = 1 << 20;
/// The `statfs` types of the file systems on which a write can wait for another machine or process
/// for ever.
const REMOTE_FILE_SYSTEMS: [u32; 10] = [
    0x6969,      // NFS
    0xff53_4d42, // CIFS
    0xfe53_4d42, // SMB2
    0x6573_5546, // FUSE
    0x00c3_6400, // Ceph
    0x0102_1997, // 9P
    0x5346_414f, // AFS
    0x0bd0_0bd0, // Lustre
    0x4750_4653, // GPFS
    0x1983_0326, // BeeGFS
];

/// The thread that copies an export from the server's pipe to the caller's output.
pub type Relay = JoinHandle<io::Result<()>>;

pub fn hand_over(server: &UnixStream, caller: &mut dyn Caller) -> Result<Option<Relay>> {
    let mut file = caller.data()?;
    let is_input = caller.has_input();
    if if is_input { !file.is_terminal() } else { is_local_file(&file) } {
        return wire::send_file(server, &file).doing(LOST).map(|()| None);
    }
    let (mut from, to) = io::pipe().doing("cannot make a pipe")?;
    let _ = rustix::pipe::fcntl_setpipe_size(&to, PIPE_BYTES);
    if is_input {
        wire::send_file(server, &from).doing(LOST)?;
        thread::spawn(move || copy_through_memory(file, to));
        return Ok(None);
    }
    rustix::io::ioctl_fionbio(&to, true).doing("cannot make a pipe")?;
    wire::send_file(server, &to).doing(LOST)?;
    Ok(Some(thread::spawn(move || match may_splice_to(&file) {
        true => io::copy(&mut from, &mut file).map(drop),
        false => copy_through_memory(from, file),
    })))
}

/// Waits until the relay has written everything that the server sent.
pub fn finish(relay: Option<Relay>) -> Result<()> {
    match relay.and_then(|relay| relay.join().ok()) {
        Some(Err(cause)) if cause.kind() != ErrorKind::BrokenPipe => Err(cause).doing(UNWRITABLE),
        _ => Ok(()),
    }
}

fn is_local_file(file: &File) -> bool {
    let is_remote =
        |found: rustix::fs::StatFs| REMOTE_FILE_SYSTEMS.contains(&(found.f_type as u32));
    file.metadata().is_ok_and(|found| found.is_file())
        && !rustix::fs::fstatfs(file).is_ok_and(is_remote)
}

/// `io::copy` uses `splice`, which keeps the pipe locked while it waits for anything but another pipe.
/// The server's write would then block in spite of `O_NONBLOCK`. `/dev/null` never waits.
fn may_splice_to(output: &File) -> bool {
    output.metadata().is_ok_and(|found| {
        let is_null =
            found.file_type().is_char_device() && found.rdev() == rustix::fs::makedev(1, 3);
        is_null || found.file_type().is_fifo()
    })
}

fn copy_through_memory(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer = vec![0; PIPE_BYTES];
    loop {
        match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            read => to.write_all(&buffer[..read?])?,
        }
    }
}
