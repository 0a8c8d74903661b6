//! Where a stream listens, and the socket that does it.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr, TcpListener, UdpSocket},
    os::fd::AsFd,
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use forebay_sys::PacketRing;
use socket2::{Domain, InterfaceIndexOrAddress, TcpKeepalive, Type};

use super::inlet::Inlet;
use crate::{
    error::{Error, Result, bail, error},
    frame::Format,
};

/// Rides out a reactor's pause of about 50 ms at 10 Gb/s. The kernel takes only what it uses.
const RECEIVE_BUFFER_BYTES: usize = 64 << 20;
/// A sender that has vanished gives way to the next after about three of these.
const KEEPALIVE: Duration = Duration::from_secs(5);
/// How many streams may share an interface through AF_XDP. Memory is set aside for all of them.
const XDP_STREAMS: usize = 4;
const XDP_STREAMS_MAX: usize = 64;

/// `udp://ADDRESS:PORT` or `tcp://ADDRESS:PORT`, with an IPv6 address in brackets, or `packet://INTERFACE`.
///
/// A multicast address is joined, on the interface that a final `?interface=NAME` gives or else on
/// the one that the routing table does. An interface is made promiscuous, unless `?promiscuous=false` follows.
///
/// `xdp://ADDRESS:PORT?interface=NAME` is UDP that is taken from that interface by AF_XDP. The first
/// stream on an interface makes room for four, or for as many as a final `&streams=N` says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint(Kind);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Udp { address: SocketAddr, interface: Option<String> },
    Xdp { address: SocketAddr, interface: String, streams: usize },
    Tcp(SocketAddr),
    Packet { interface: String, is_promiscuous: bool },
}

pub(super) enum Socket {
    Udp(Box<Inlet>),
    Tcp(Arc<TcpListener>),
    Packet(PacketRing),
}

impl Kind {
    fn xdp(address: SocketAddr, options: &str) -> Option<Self> {
        let options = options.strip_prefix("interface=")?;
        let (interface, streams) = match options.split_once('&') {
            Some((interface, more)) => (interface, more.strip_prefix("streams=")?.parse().ok()?),
            None => (options, XDP_STREAMS),
        };
        (!interface.is_empty() && (1..=XDP_STREAMS_MAX).contains(&streams)).then(|| Self::Xdp {
            address,
            interface: interface.into(),
            streams,
        })
    }
}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (scheme, rest) = text.trim().split_once("://")?;
            let (place, option) = rest.split_once('?').unwrap_or((rest, ""));
            let address = place.replacen("localhost:", "127.0.0.1:", 1).parse::<SocketAddr>().ok();
            let is_group = address.is_some_and(|address| address.ip().is_multicast());
            Some(match (scheme.to_ascii_lowercase().as_str(), option) {
                ("tcp", "") if !is_group => Kind::Tcp(address?),
                ("udp", "") => Kind::Udp { address: address?, interface: None },
                ("udp", _) if is_group => Kind::Udp {
                    address: address?,
                    interface: Some(option.strip_prefix("interface=")?.into()),
                },
                ("xdp", _) => Kind::xdp(address?, option)?,
                ("packet", "" | "promiscuous=true" | "promiscuous=false") if !place.is_empty() => {
                    Kind::Packet {
                        interface: place.into(),
                        is_promiscuous: !option.ends_with("false"),
                    }
                }
                _ => return None,
            })
        };
        let forms = "udp://127.0.0.1:2630, tcp://[::1]:2630, udp://239.1.2.3:2630?interface=eth0, \
                     xdp://192.0.2.1:2630?interface=eth0 or packet://eth0";
        parse().map(Self).ok_or_else(|| {
            error!(Invalid, "{text:?} is not a place to listen; write it as {forms}")
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Udp { address, interface: None } => write!(f, "udp://{address}"),
            Kind::Udp { address, interface: Some(name) } => {
                write!(f, "udp://{address}?interface={name}")
            }
            Kind::Xdp { address, interface, streams: XDP_STREAMS } => {
                write!(f, "xdp://{address}?interface={interface}")
            }
            Kind::Xdp { address, interface, streams } => {
                write!(f, "xdp://{address}?interface={interface}&streams={streams}")
            }
            Kind::Tcp(address) => write!(f, "tcp://{address}"),
            Kind::Packet { interface, is_promiscuous: true } => write!(f, "packet://{interface}"),
            Kind::Packet { interface, .. } => write!(f, "packet://{interface}?promiscuous=false"),
        }
    }
}

impl Endpoint {
    /// The address and the port, unless it is a whole interface.
    pub fn address(&self) -> Option<SocketAddr> {
        match self.0 {
            Kind::Udp { address, .. } | Kind::Xdp { address, .. } | Kind::Tcp(address) => {
                Some(address)
            }
            Kind::Packet { .. } => None,
        }
    }

    pub(crate) fn is_tcp(&self) -> bool {
        matches!(self.0, Kind::Tcp(_))
    }

    /// The interface that it names.
    pub(super) fn interface(&self) -> Option<&str> {
        match &self.0 {
            Kind::Udp { interface, .. } => interface.as_deref(),
            Kind::Xdp { interface, .. } | Kind::Packet { interface, .. } => Some(interface),
            Kind::Tcp(_) => None,
        }
    }

    /// The multicast group that it joins.
    pub(super) fn group(&self) -> Option<IpAddr> {
        self.address().map(|address| address.ip()).filter(IpAddr::is_multicast)
    }

    pub(crate) fn is_promiscuous(&self) -> bool {
        matches!(self.0, Kind::Packet { is_promiscuous: true, .. })
    }

    /// Whether the two differ at most in options that need no new socket.
    pub(super) fn has_same_socket(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Kind::Xdp { .. }, Kind::Xdp { .. }) | (Kind::Packet { .. }, Kind::Packet { .. }) => {
                (self.address(), self.interface()) == (other.address(), other.interface())
            }
            _ => self == other,
        }
    }

    /// Whether both are plain UDP on one multicast group and port, on whichever interfaces.
    pub(super) fn has_same_group(&self, other: &Self) -> bool {
        matches!((&self.0, &other.0), (Kind::Udp { .. }, Kind::Udp { .. }))
            && self.has_same_port(other)
            && self.group().is_some_and(|group| other.group() == Some(group))
    }

    /// Whether both have one port of one protocol, so that their addresses may overlap.
    pub(crate) fn has_same_port(&self, other: &Self) -> bool {
        let port = |it: &Self| it.address().map(|address| address.port()).filter(|&port| port != 0);
        self.is_tcp() == other.is_tcp() && port(self).is_some() && port(self) == port(other)
    }

    /// Says why a stream of this format cannot come from here, if it cannot.
    pub fn check(&self, format: Format) -> Result<()> {
        match (&self.0, format) {
            (Kind::Udp { .. } | Kind::Xdp { .. }, Format::Pcap) => {
                bail!(
                    Invalid,
                    "a capture file does not come over UDP; listen on packet://INTERFACE or on TCP"
                )
            }
            (Kind::Packet { .. }, other) if other != Format::Pcap => {
                bail!(
                    Invalid,
                    "{self} gives whole packets, so its stream's format is pcap, not {other}"
                )
            }
            _ => Ok(()),
        }
    }

    /// Lets this endpoint's socket overlap another that shares its port too, or stops further ones.
    pub(super) fn share_port(&self, socket: &socket2::Socket, is_shared: bool) -> io::Result<()> {
        match self.group() {
            // Otherwise both sockets would get the group's datagrams from both of their interfaces.
            Some(IpAddr::V4(_)) if is_shared => socket.set_multicast_all_v4(false),
            Some(IpAddr::V6(_)) if is_shared => socket.set_multicast_all_v6(false),
            Some(_) => Ok(()),
            None if self.is_tcp() => socket.set_reuse_port(is_shared),
            None => socket.set_reuse_address(is_shared),
        }
    }

    /// Returns the socket, and this endpoint with the port that it got. A multicast group that names no
    /// interface is joined on `joined_on`. With `is_shared`, the port is shared while it is being bound.
    pub(super) fn try_bind(
        &self,
        joined_on: Option<&str>,
        is_shared: bool,
    ) -> io::Result<(Socket, Self)> {
        let open = |address: SocketAddr, kind| {
            let socket = socket2::Socket::new(Domain::for_address(address), kind, None)?;
            socket.set_nonblocking(true)?;
            // On a unicast UDP port it would let a second process take the datagrams without a word.
            socket.set_reuse_address(self.is_tcp() || address.ip().is_multicast())?;
            self.share_port(&socket, is_shared).map(|()| socket)
        };
        match &self.0 {
            &Kind::Tcp(address) => {
                let socket = open(address, Type::STREAM)?;
                let probes = TcpKeepalive::new()
                    .with_time(KEEPALIVE)
                    .with_interval(KEEPALIVE)
                    .with_retries(2);
                socket.set_tcp_keepalive(&probes)?;
                socket.bind(&address.into())?;
                socket.listen(16)?;
                self.share_port(&socket, false)?;
                let listener = TcpListener::from(socket);
                let bound = Kind::Tcp(listener.local_addr()?);
                Ok((Socket::Tcp(Arc::new(listener)), Self(bound)))
            }
            Kind::Udp { address, interface } => {
                let (inlet, address) = self.bind_udp(
                    open(*address, Type::DGRAM)?,
                    *address,
                    interface.as_deref().or(joined_on),
                )?;
                Ok((Socket::Udp(inlet), Self(Kind::Udp { address, interface: interface.clone() })))
            }
            &Kind::Xdp { address, ref interface, streams } => {
                let (mut inlet, address) =
                    self.bind_udp(open(address, Type::DGRAM)?, address, Some(interface))?;
                inlet.bypass(interface, streams)?;
                let bound = Kind::Xdp { address, interface: interface.clone(), streams };
                Ok((Socket::Udp(inlet), Self(bound)))
            }
            Kind::Packet { interface, is_promiscuous } => {
                let packet_ring =
                    PacketRing::open(interface, *is_promiscuous, RECEIVE_BUFFER_BYTES)?;
                Ok((Socket::Packet(packet_ring), self.clone()))
            }
        }
    }

    /// Returns the address with the port that it got.
    fn bind_udp(
        &self,
        socket: socket2::Socket,
        mut address: SocketAddr,
        interface: Option<&str>,
    ) -> io::Result<(Box<Inlet>, SocketAddr)> {
        let bytes = forebay_sys::grow_receive_buffer(socket.as_fd(), RECEIVE_BUFFER_BYTES)?;
        let index = match interface {
            Some(name) => rustix::net::netdevice::name_to_index(&socket, name).map_err(|_| {
                io::Error::other("there is no such interface; `ip link` lists them")
            })?,
            None => 0,
        };
        if let SocketAddr::V6(address) = &mut address
            && index != 0
        {
            address.set_scope_id(index);
        }
        socket.bind(&address.into())?;
        self.share_port(&socket, false)?;
        match address.ip() {
            IpAddr::V4(group) if group.is_multicast() => {
                socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))?
            }
            IpAddr::V6(group) if group.is_multicast() => socket.join_multicast_v6(&group, index)?,
            _ => {}
        }
        if bytes < RECEIVE_BUFFER_BYTES / 8 {
            tracing::warn!(
                "{self} has a socket buffer of only {}, so a short pause can drop datagrams; \
                 run `sysctl -w net.core.rmem_max={RECEIVE_BUFFER_BYTES}`",
                bytesize::ByteSize(bytes as u64),
            );
        }
        let socket = UdpSocket::from(socket);
        let address = socket.local_addr()?;
        Ok((Box::new(Inlet::new(socket, bytes)?), address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_print_as_they_parse() {
        for text in ["udp://0.0.0.0:1", "tcp://[::1]:2630", "udp://239.1.2.3:9?interface=eth0"] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), text);
        }
        for text in ["xdp://1.2.3.4:5?interface=eth0", "xdp://[::]:5?interface=eth0&streams=8"] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), text);
        }
        for options in ["", "?interface=", "?interface=a&streams=0", "?interface=a&queue=1"] {
            assert!(format!("xdp://1.2.3.4:5{options}").parse::<Endpoint>().is_err(), "{options}");
        }
        for text in ["127.0.0.1:1", "udp://127.0.0.1", "tcp://239.1.2.3:9", "udp://1.2.3.4:70000"] {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }
}
