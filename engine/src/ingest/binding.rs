//! What is remembered of a listener's socket away from its reactor: enough to tell whether the socket can
//! still receive, and to open it again.

use std::{
    io::ErrorKind,
    net::{SocketAddr, UdpSocket},
    os::fd::AsFd,
    sync::{Arc, Weak},
};

use socket2::SockRef;

use super::{Endpoint, Intake, endpoint::Socket, netlink::Interface};
use crate::error::{Error, Result};

/// Whether an open socket can receive.
pub(crate) enum Health {
    Up,
    /// It cannot, for this reason, and will resume by itself.
    Down(String),
    /// Its interface has been removed, so it will never receive again.
    Dead,
}

#[derive(Clone)]
pub(crate) struct Binding {
    /// With the port that it got, once it has been open.
    endpoint: Endpoint,
    /// The interface that the socket is tied to, as a packet ring, AF_XDP or a multicast membership is.
    interface: Option<Interface>,
    /// A UDP or TCP socket. Only its intake keeps it open.
    socket: Option<Weak<dyn AsFd + Send + Sync>>,
}

impl Binding {
    /// A binding that has no socket yet.
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, interface: None, socket: None }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// Whether this socket receives just what a new one on `endpoint` would.
    pub fn serves(&self, endpoint: &Endpoint) -> bool {
        let is_on_its_interface = |own: &Interface| {
            interface_of(endpoint, None).is_some_and(|other| other.index == own.index)
        };
        self.endpoint.has_same_socket(endpoint)
            || (self.endpoint.has_same_group(endpoint)
                && self.interface.as_ref().is_some_and(is_on_its_interface))
    }

    /// Takes the wording of an endpoint that this socket `serves`.
    pub fn describe_as(&mut self, endpoint: &Endpoint) {
        if endpoint.address().is_none_or(|address| address.port() != 0) {
            self.endpoint = endpoint.clone();
        }
    }

    /// Opens a socket. If there has been one before, the new one has its port and its interface's name.
    ///
    /// The sockets of `leaving` are about to close. They stay open for now, and do not stand in the way even
    /// if their addresses overlap this one, as `0.0.0.0` and `127.0.0.1` do on one port.
    pub fn open(&mut self, leaving: &[&Self]) -> Result<Intake> {
        let rivals = leaving.iter().filter(|other| other.endpoint.has_same_port(&self.endpoint));
        let rivals: Vec<_> =
            rivals.filter_map(|other| Some((other.socket.as_ref()?.upgrade()?, other))).collect();
        let set_shared = |is_shared| {
            rivals.iter().try_for_each(|(socket, other)| {
                other.endpoint.share_port(&SockRef::from(&socket.as_fd()), is_shared)
            })
        };
        let name = self.interface.as_ref().map(|interface| interface.name.as_str());
        // Looked up first, so that an interface which is replaced meanwhile makes the socket count as dead.
        let interface = interface_of(&self.endpoint, name);
        let bound =
            set_shared(true).and_then(|()| self.endpoint.try_bind(name, !rivals.is_empty()));
        let _ = set_shared(false);
        let (socket, endpoint) = bound.map_err(|cause| {
            Error::io(format_args!("cannot listen on {}", self.endpoint), cause)
        })?;
        self.socket = match &socket {
            Socket::Udp(inlet) => Some(Arc::downgrade(inlet.socket()) as _),
            Socket::Tcp(listener) => Some(Arc::downgrade(listener) as _),
            Socket::Packet(_) => None,
        };
        let tied = interface.or_else(|| interface_of(&endpoint, name));
        (self.endpoint, self.interface) = (endpoint, tied);
        Ok(Intake::new(socket))
    }

    /// Judges an open socket. If the kernel cannot be asked, the socket counts as up.
    pub fn health(&self) -> Health {
        let address = self.endpoint.address().filter(|address| {
            let ip = address.ip();
            !(ip.is_unspecified() || ip.is_multicast() || ip.is_loopback())
        });
        let interface = match &self.interface {
            Some(tied) => match Interface::with_index(tied.index) {
                Ok(None) => return Health::Dead,
                Ok(Some(now)) if now.name != tied.name && is_taken(&tied.name) => {
                    return Health::Dead;
                }
                found => found,
            },
            None => address.map_or(Ok(None), |address| Interface::of_address(address.ip())),
        };
        let why = match (address.filter(|&address| is_absent(address)), interface.ok().flatten()) {
            (Some(address), _) => format!("no interface has the address {}", address.ip()),
            (_, Some(it)) if !it.is_up => format!("interface {} is down", it.name),
            (_, Some(it)) if !it.has_carrier => format!("interface {} has no carrier", it.name),
            _ => return Health::Up,
        };
        Health::Down(format!("cannot receive on {}: {why}", self.endpoint))
    }
}

/// The interface that a new socket would be tied to. `name` takes the place of the routing table's choice.
fn interface_of(endpoint: &Endpoint, name: Option<&str>) -> Option<Interface> {
    let found = match endpoint.interface().or(name) {
        Some(name) => Interface::named(name),
        None => Interface::of_address(endpoint.group()?),
    };
    found.ok()?
}

fn is_taken(name: &str) -> bool {
    matches!(Interface::named(name), Ok(Some(_)))
}

/// Whether the machine lacks this address.
fn is_absent(mut address: SocketAddr) -> bool {
    address.set_port(0);
    UdpSocket::bind(address).is_err_and(|cause| cause.kind() == ErrorKind::AddrNotAvailable)
}
