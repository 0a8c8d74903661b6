//! Asks the kernel about network interfaces and routes. Sysfs would not do, as it may show another namespace.

use std::{
    io::{self, Read},
    net::IpAddr,
};

use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

const AF_NETLINK: i32 = 16;
const NLM_F_REQUEST: u16 = 1;
const NLMSG_ERROR: u16 = 2;
const RTM_GETLINK: u16 = 18;
const RTM_GETROUTE: u16 = 26;
/// The sizes of `nlmsghdr`, `ifinfomsg` and `rtmsg`.
const HEADER_BYTES: usize = 16;
const LINK_BYTES: usize = 16;
const ROUTE_BYTES: usize = 12;
const IFLA_IFNAME: u16 = 3;
const IFF_UP: u32 = 1;
const IFF_LOWER_UP: u32 = 1 << 16;
const RTA_DST: u16 = 1;
const RTA_OIF: u16 = 4;
/// Asks for the route itself, which for a local address names the interface that has it.
const RTM_F_FIB_MATCH: u32 = 0x2000;
const ANSWER_BYTES_MAX: usize = 32 << 10;

#[derive(Clone, Debug)]
pub(super) struct Interface {
    /// An interface that is removed and made again has another index.
    pub index: u32,
    pub name: String,
    pub is_up: bool,
    pub has_carrier: bool,
}

impl Interface {
    /// `None` if there is no such interface.
    pub fn named(name: &str) -> io::Result<Option<Self>> {
        Self::find(0, &attribute(IFLA_IFNAME, &[name.as_bytes(), b"\0"].concat()))
    }

    pub fn with_index(index: u32) -> io::Result<Option<Self>> {
        Self::find(index, &[])
    }

    /// The interface that has a local address, or that the routing table gives for a multicast group.
    pub fn of_address(address: IpAddr) -> io::Result<Option<Self>> {
        let (family, octets) = match address {
            IpAddr::V4(address) => (Domain::IPV4, address.octets().to_vec()),
            IpAddr::V6(address) => (Domain::IPV6, address.octets().to_vec()),
        };
        let flags = if address.is_multicast() { 0 } else { RTM_F_FIB_MATCH };
        let mut route = [0; ROUTE_BYTES];
        (route[0], route[1]) = (i32::from(family) as u8, 8 * octets.len() as u8);
        route[8..].copy_from_slice(&flags.to_ne_bytes());
        let answer = ask(RTM_GETROUTE, &[&route[..], &attribute(RTA_DST, &octets)].concat())?;
        let index = answer.get(ROUTE_BYTES..).and_then(|rest| word(find(rest, RTA_OIF)?, 0));
        index.map_or(Ok(None), Self::with_index)
    }

    fn find(index: u32, attributes: &[u8]) -> io::Result<Option<Self>> {
        let mut link = [0; LINK_BYTES];
        link[4..8].copy_from_slice(&index.to_ne_bytes());
        match ask(RTM_GETLINK, &[&link, attributes].concat()) {
            Ok(answer) => Self::parse(&answer).map(Some).ok_or(io::ErrorKind::InvalidData.into()),
            Err(cause) if Errno::from_io_error(&cause) == Some(Errno::NODEV) => Ok(None),
            Err(cause) => Err(cause),
        }
    }

    fn parse(link: &[u8]) -> Option<Self> {
        let (index, flags) = (word(link, 4)?, word(link, 8)?);
        let name = find(link.get(LINK_BYTES..)?, IFLA_IFNAME)?.split(|&byte| byte == 0).next()?;
        Some(Self {
            index,
            name: String::from_utf8_lossy(name).into(),
            is_up: flags & IFF_UP != 0,
            has_carrier: flags & IFF_LOWER_UP != 0,
        })
    }
}

/// Sends one request, and returns its answer without the header. The kernel answers within the send.
fn ask(kind: u16, body: &[u8]) -> io::Result<Vec<u8>> {
    let socket = Socket::new(AF_NETLINK.into(), Type::DGRAM.nonblocking(), None)?;
    let length = ((HEADER_BYTES + body.len()) as u32).to_ne_bytes();
    let (kind, flags) = (kind.to_ne_bytes(), NLM_F_REQUEST.to_ne_bytes());
    socket.send(&[&length[..], &kind, &flags, &[0; 8], body].concat())?;
    let mut answer = vec![0; ANSWER_BYTES_MAX];
    let bytes = (&socket).read(&mut answer)?;
    answer.truncate(bytes);
    match half_word(&answer, 4).zip(word(&answer, HEADER_BYTES)) {
        Some((NLMSG_ERROR, code)) => Err(io::Error::from_raw_os_error(-code.cast_signed())),
        Some(_) => Ok(answer.split_off(HEADER_BYTES)),
        None => Err(io::ErrorKind::InvalidData.into()),
    }
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = (4 + value.len()) as u16;
    let mut bytes = [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// The value of the first attribute of this kind.
fn find(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(half_word(attributes, 0)?);
        let value = attributes.get(4..length)?;
        if half_word(attributes, 2)? == kind {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}

fn half_word(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_ne_bytes)
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loopback_interface_is_found_by_its_name_its_index_and_its_address() {
        let found = [
            Interface::named("lo"),
            Interface::with_index(1),
            Interface::of_address([127, 0, 0, 1].into()),
        ];
        for interface in found.map(|found| found.unwrap().unwrap()) {
            assert_eq!((interface.index, interface.name.as_str()), (1, "lo"));
            assert!(interface.is_up && interface.has_carrier);
        }
        assert!(Interface::named("nothing0").unwrap().is_none());
    }
}
