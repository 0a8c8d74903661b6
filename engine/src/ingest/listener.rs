//! The poller of a stream that listens: a packer, and the socket that feeds it if it has one now.
//!
//! The two have separate lives. A socket can go on to another listener with all that waits in it, and a
//! listener whose interface has gone keeps its stream and its buffers until it is given a new socket.

use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, unbounded};

use super::{
    Packer, StreamOptions, endpoint::Socket, interface::PacketIntake, tcp::TcpIntake,
    udp::UdpIntake,
};
use crate::{
    name::Name,
    notice::{Notice, Notices},
    poller::{Poller, Progress, Wait},
    time::{Now, Tick},
};

/// How long a socket that is closing is still read, if it never runs empty.
const DRAIN: Duration = Duration::from_millis(250);

/// A socket, with what has been read from it and is not yet in a packer.
///
/// It must stay on the reactor that first polled it, which watches its descriptors.
pub(crate) enum Intake {
    Udp(Box<UdpIntake>),
    Tcp(Box<TcpIntake>),
    Packet(Box<PacketIntake>),
}

/// What an intake is given for one poll.
pub(super) struct Turn<'a> {
    pub packer: &'a mut Packer,
    pub now: Now,
    /// If the socket is closing: when it must stop taking what it has.
    pub close_by: Option<Tick>,
    name: &'a Name,
    notices: &'a Notices,
}

impl Turn<'_> {
    pub fn report(&self, cause: std::io::Error) {
        self.notices.post(Notice::Socket { stream: self.name.clone(), cause });
    }
}

impl Intake {
    pub(super) fn new(socket: Socket) -> Self {
        match socket {
            Socket::Udp(inlet) => Self::Udp(Box::new(UdpIntake::new(*inlet))),
            Socket::Tcp(listener) => Self::Tcp(Box::new(TcpIntake::new(listener))),
            Socket::Packet(packet_ring) => Self::Packet(Box::new(PacketIntake::new(packet_ring))),
        }
    }

    /// Does nothing unless this is a packet ring.
    pub fn set_promiscuous(&mut self, is_promiscuous: bool) -> std::io::Result<()> {
        match self {
            Self::Packet(packet) => packet.set_promiscuous(is_promiscuous),
            Self::Udp(_) | Self::Tcp(_) => Ok(()),
        }
    }

    /// Makes ready to feed a packer.
    fn join(&mut self, packer: &mut Packer, vtp: Option<bool>) {
        match self {
            Self::Udp(udp) => udp.join(packer, vtp),
            Self::Tcp(tcp) => tcp.join(packer),
            Self::Packet(_) => {}
        }
    }

    /// Takes back from a packer whatever the next one will need.
    fn leave(&mut self, packer: &mut Packer, now: Now) {
        packer.report_dropped(now);
        if let Self::Tcp(tcp) = self {
            tcp.leave(packer);
        }
    }

    /// `Done` means that the socket was closing, and that all it had is taken or counted.
    fn poll(&mut self, turn: &mut Turn<'_>) -> Progress {
        match self {
            Self::Udp(udp) => udp.poll(turn),
            Self::Tcp(tcp) => tcp.poll(turn),
            Self::Packet(packet) => packet.poll(turn),
        }
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        match self {
            Self::Udp(udp) => udp.wait(now, wait),
            Self::Tcp(tcp) => tcp.wait(now, wait),
            Self::Packet(packet) => packet.wait(wait),
        }
    }
}

/// What a listener can be told. Its reactor's doorbell must be rung afterwards.
pub(crate) enum Order {
    /// Gives a socket to a listener that has none.
    Adopt(Intake),
    /// Takes what the socket has, and closes it. The sender is dropped when that is done.
    CloseSocket(Sender<()>),
    /// Ends the listener at once. Its socket is sent back open, after its packer has closed.
    Release(Sender<Intake>),
}

pub(crate) struct Listener {
    /// It is dropped before the packer, whose end tells the store that the port is free.
    intake: Option<Intake>,
    /// `None` once the listener has been released.
    packer: Option<Packer>,
    vtp: Option<bool>,
    name: Name,
    notices: Notices,
    orders: Receiver<Order>,
    close_by: Option<Tick>,
    /// Held until the socket has been closed on an order.
    closing: Option<Sender<()>>,
}

impl Listener {
    /// Returns the way to give it orders too. Orders to a listener that has ended are dropped.
    pub fn new(
        mut intake: Option<Intake>,
        mut packer: Packer,
        (name, options): (Name, &StreamOptions),
        notices: Notices,
    ) -> (Self, Sender<Order>) {
        let ((sender, orders), vtp) = (unbounded(), options.vtp);
        intake.iter_mut().for_each(|intake| intake.join(&mut packer, vtp));
        let packer = Some(packer);
        (Self { intake, packer, vtp, name, notices, orders, close_by: None, closing: None }, sender)
    }

    fn obey(&mut self, order: Order, now: Now) {
        let Some(packer) = &mut self.packer else { return };
        match order {
            Order::Adopt(intake) => self.intake.insert(intake).join(packer, self.vtp),
            Order::CloseSocket(done) => self.closing = Some(done),
            Order::Release(back) => {
                let mut intake = self.intake.take();
                intake.iter_mut().for_each(|intake| intake.leave(packer, now));
                self.packer = None;
                intake.into_iter().for_each(|intake| _ = back.try_send(intake));
            }
        }
    }
}

impl Poller for Listener {
    fn poll(&mut self, now: Now) -> Progress {
        let mut busy = self.orders.try_recv().map(|order| self.obey(order, now)).is_ok();
        let Some(packer) = &mut self.packer else { return Progress::Done };
        let is_stopped = packer.link.stopped().is_some();
        if is_stopped || self.closing.is_some() {
            self.close_by.get_or_insert(now.tick + DRAIN);
        }
        if let Some(intake) = &mut self.intake {
            let (name, notices, close_by) = (&self.name, &self.notices, self.close_by);
            let progress = intake.poll(&mut Turn { packer, now, close_by, name, notices });
            busy |= progress != Progress::Idle;
            self.intake.take_if(|_| progress == Progress::Done);
        }
        if self.intake.is_none() {
            if is_stopped {
                return Progress::Done;
            }
            (self.close_by, self.closing) = (None, None);
        }
        Progress::busy_if(packer.tend(now) | busy)
    }

    fn wait(&mut self, now: Now, wait: &mut Wait) {
        self.intake.iter_mut().for_each(|intake| intake.wait(now, wait));
        wait.until(self.packer.as_ref().map_or(Tick::NEVER, Packer::due));
        wait.until(self.close_by.unwrap_or(Tick::NEVER));
    }
}
