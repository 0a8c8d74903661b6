//! Where a stream's datagrams come in: a UDP socket, and perhaps AF_XDP rings that bypass it.
//!
//! The socket is there in either case. It owns the port, joins a multicast group, and gets what the
//! XDP program leaves to the kernel, such as datagrams that came in fragments.

use std::{
    io,
    net::UdpSocket,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::Arc,
};

use forebay_sys::{Bypass, Datagrams, dropped_datagrams};
use rustix::event::epoll;

/// Rings that are never empty give the socket one turn in this many.
const SOCKET_TURN: u32 = 64;

pub(crate) struct Inlet {
    /// With a descriptor that is readable when any ring or the socket is.
    bypass: Option<(Bypass, OwnedFd)>,
    socket: Arc<UdpSocket>,
    pub datagrams: Datagrams,
    /// The memory in which datagrams can wait.
    pub buffer_bytes: usize,
    turn: u32,
    /// The socket's drops at the last look.
    socket_drops: u32,
    /// The drops of the receive path, socket or AF_XDP, that the last batch did not come from.
    other_drops: u32,
}

impl Inlet {
    pub fn new(socket: UdpSocket, buffer_bytes: usize) -> io::Result<Self> {
        let datagrams = Datagrams::new(socket.as_fd())?;
        Ok(Self {
            bypass: None,
            socket: Arc::new(socket),
            datagrams,
            buffer_bytes,
            turn: 0,
            socket_drops: 0,
            other_drops: 0,
        })
    }

    pub fn socket(&self) -> &Arc<UdpSocket> {
        &self.socket
    }

    /// Takes the socket's datagrams straight from `interface`, which may be shared by `streams`.
    pub fn bypass(&mut self, interface: &str, streams: usize) -> io::Result<()> {
        let bypass = Bypass::open(interface, self.socket.local_addr()?, streams)?;
        let any = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        for fd in bypass.fds().chain([self.socket.as_fd()]) {
            epoll::add(&any, fd, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        }
        self.buffer_bytes = bypass.buffer_bytes();
        self.bypass = Some((bypass, any));
        Ok(())
    }

    /// Receives a batch into `datagrams` and `target`, as [`Datagrams::receive`] describes.
    pub fn receive(
        &mut self,
        target: &mut [u8],
        prefix: usize,
        stride: usize,
        count: usize,
    ) -> io::Result<usize> {
        let Self { socket, datagrams, .. } = self;
        let Some((bypass, _)) = &mut self.bypass else {
            return datagrams.receive(socket.as_fd(), target, prefix, stride, count);
        };
        self.turn = (self.turn + 1) % SOCKET_TURN;
        if self.turn == 0
            && let Ok(count) = datagrams.receive(socket.as_fd(), target, prefix, stride, count)
        {
            self.other_drops = bypass.dropped_before();
            return Ok(count);
        }
        if let count @ 1.. = bypass.receive(datagrams, target, prefix, stride, count) {
            self.other_drops = self.socket_drops;
            return Ok(count);
        }
        self.other_drops = bypass.dropped_before();
        datagrams.receive(socket.as_fd(), target, prefix, stride, count)
    }

    /// How many the kernel had dropped when datagram `i` of the last batch arrived. It wraps.
    #[inline]
    pub fn dropped_before(&self, i: usize) -> u32 {
        self.datagrams.drops(i).wrapping_add(self.other_drops)
    }

    /// How many the kernel has dropped so far. It wraps.
    pub fn dropped(&mut self) -> u32 {
        self.socket_drops = dropped_datagrams(self.socket.as_fd()).unwrap_or(self.socket_drops);
        let bypassed = self.bypass.as_mut().map_or(0, |(bypass, _)| bypass.dropped());
        self.socket_drops.wrapping_add(bypassed)
    }
}

impl AsFd for Inlet {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bypass.as_ref().map_or(self.socket.as_fd(), |(_, any)| any.as_fd())
    }
}
