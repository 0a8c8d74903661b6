//! Receives an interface's packets through a ring that is shared with the kernel: AF_PACKET, version 3.

use std::{
    io, mem,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    ptr::{self, NonNull},
    slice,
    sync::atomic::{AtomicU32, Ordering},
};

use libc::{SOL_PACKET, SOL_SOCKET, tpacket_block_desc, tpacket3_hdr};

use crate::socket::{checked, get_option, interface_index, open_socket, set_option};

const BLOCK_BYTES: usize = 1 << 20;
/// How long the kernel keeps a block that is not full.
const BLOCK_MILLISECONDS: u32 = 10;

/// One packet, where the kernel put it.
pub struct RingPacket<'a> {
    pub bytes: &'a [u8],
    /// On the wire, without `tag`.
    pub length: u32,
    pub unix_nanos: i64,
    /// The VLAN tag that the kernel took out of it.
    pub tag: Option<[u8; 4]>,
}

pub struct PacketRing {
    socket: OwnedFd,
    index: i32,
    is_promiscuous: bool,
    link_type: u16,
    ring: NonNull<u8>,
    blocks: usize,
    block: usize,
    /// Once the kernel has handed that block over: where its next packet is, and how many are left.
    cursor: Option<(usize, u32)>,
    stored: u64,
}

// SAFETY: the mapping belongs to the packet ring, and no thread is special to it.
unsafe impl Send for PacketRing {}

/// With protocol zero it receives nothing. Returns the interface's kind of hardware.
fn bind(socket: BorrowedFd<'_>, index: i32, protocol: u16) -> io::Result<u16> {
    // SAFETY: it is a C structure of integers, for which zero is valid.
    let mut address: libc::sockaddr_ll = unsafe { mem::zeroed() };
    (address.sll_family, address.sll_protocol) = (libc::AF_PACKET as u16, protocol.to_be());
    address.sll_ifindex = index;
    let (fd, mut len) = (socket.as_raw_fd(), size_of_val(&address) as libc::socklen_t);
    // SAFETY: the address is as long as both calls are told.
    unsafe {
        checked(libc::bind(fd, ptr::from_ref(&address).cast(), len))?;
        checked(libc::getsockname(fd, ptr::from_mut(&mut address).cast(), &mut len))?;
    }
    Ok(address.sll_hatype)
}

impl PacketRing {
    pub fn open(interface: &str, is_promiscuous: bool, ring_bytes: usize) -> io::Result<Self> {
        let index = interface_index(interface)? as i32;
        let socket = open_socket(libc::AF_PACKET, libc::SOCK_RAW)
            .map_err(|cause| io::Error::other(format!("{cause}; it takes root or CAP_NET_RAW")))?;
        let hardware = bind(socket.as_fd(), index, 0)?;
        let link_type = match hardware {
            libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => 1,
            libc::ARPHRD_NONE => 101,
            _ => {
                return Err(io::Error::other(format!(
                    "its link is of type {hardware}, neither Ethernet nor plain IP"
                )));
            }
        };
        if hardware == libc::ARPHRD_LOOPBACK {
            // Each packet there is seen both going out and coming in.
            set_option(socket.as_fd(), SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
        }
        let blocks = ring_bytes.div_ceil(BLOCK_BYTES).max(2);
        let ring = Self::map(socket.as_fd(), blocks)?;
        let mut packet_ring = Self {
            socket,
            index,
            is_promiscuous: false,
            link_type,
            ring,
            blocks,
            block: 0,
            cursor: None,
            stored: 0,
        };
        packet_ring.set_promiscuous(is_promiscuous)?;
        bind(packet_ring.as_fd(), index, libc::ETH_P_ALL as u16).map(|_| packet_ring)
    }

    /// Sets whether this ring keeps its interface promiscuous.
    pub fn set_promiscuous(&mut self, is_promiscuous: bool) -> io::Result<()> {
        if is_promiscuous != self.is_promiscuous {
            let (mr_ifindex, mr_type) = (self.index, libc::PACKET_MR_PROMISC as u16);
            let request = libc::packet_mreq { mr_ifindex, mr_type, mr_alen: 0, mr_address: [0; 8] };
            let option = match is_promiscuous {
                true => libc::PACKET_ADD_MEMBERSHIP,
                false => libc::PACKET_DROP_MEMBERSHIP,
            };
            set_option(self.socket.as_fd(), SOL_PACKET, option, &request)?;
            self.is_promiscuous = is_promiscuous;
        }
        Ok(())
    }

    fn map(socket: BorrowedFd<'_>, blocks: usize) -> io::Result<NonNull<u8>> {
        let version = libc::tpacket_versions::TPACKET_V3 as i32;
        set_option(socket, SOL_PACKET, libc::PACKET_VERSION, &version)?;
        let request = libc::tpacket_req3 {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: blocks as u32,
            tp_frame_size: BLOCK_BYTES as u32,
            tp_frame_nr: blocks as u32,
            tp_retire_blk_tov: BLOCK_MILLISECONDS,
            tp_sizeof_priv: 0,
            tp_feature_req_word: 0,
        };
        set_option(socket, SOL_PACKET, libc::PACKET_RX_RING, &request)?;
        let (rights, fd) = (libc::PROT_READ | libc::PROT_WRITE, socket.as_raw_fd());
        // SAFETY: a new mapping at a place of the kernel's choice touches nothing that exists.
        let ring = unsafe {
            libc::mmap(ptr::null_mut(), blocks * BLOCK_BYTES, rights, libc::MAP_SHARED, fd, 0)
        };
        NonNull::new(ring.cast())
            .filter(|_| ring != libc::MAP_FAILED)
            .ok_or_else(io::Error::last_os_error)
    }

    /// The `LINKTYPE_` number of its packets.
    pub fn link_type(&self) -> u16 {
        self.link_type
    }

    fn descriptor(&self) -> *mut tpacket_block_desc {
        self.ring.as_ptr().wrapping_add(self.block * BLOCK_BYTES).cast()
    }

    /// The word by which the present block passes between the kernel and us.
    fn status(&self) -> &AtomicU32 {
        // SAFETY: it is aligned and in the mapping, and the kernel changes it only as a whole.
        unsafe { AtomicU32::from_ptr(&raw mut (*self.descriptor()).hdr.bh1.block_status) }
    }

    fn header(&self, offset: usize) -> &tpacket3_hdr {
        assert!(offset + size_of::<tpacket3_hdr>() <= BLOCK_BYTES && self.cursor.is_some());
        // SAFETY: the block is ours while there is a cursor, and the kernel aligns its headers.
        unsafe { &*self.descriptor().byte_add(offset).cast() }
    }

    /// The next packet, which stays the next until `advance`.
    #[inline]
    pub fn peek(&mut self) -> Option<RingPacket<'_>> {
        let offset = loop {
            match self.cursor {
                Some((offset, 1..)) => break offset,
                Some(_) => {
                    self.status().store(libc::TP_STATUS_KERNEL, Ordering::Release);
                    (self.block, self.cursor) = ((self.block + 1) % self.blocks, None);
                }
                None if self.status().load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 => {
                    return None;
                }
                None => {
                    // SAFETY: the kernel has handed the block over, and leaves it alone.
                    let block = unsafe { &(*self.descriptor()).hdr.bh1 };
                    self.cursor = Some((block.offset_to_first_pkt as usize, block.num_pkts));
                }
            }
        };
        let header = self.header(offset);
        let (start, len) = (offset + usize::from(header.tp_mac), header.tp_snaplen as usize);
        assert!(start + len <= BLOCK_BYTES);
        let has = |flag| header.tp_status & flag != 0;
        let kind =
            if has(libc::TP_STATUS_VLAN_TPID_VALID) { header.hv1.tp_vlan_tpid } else { 0x8100 };
        let tag = u32::from(kind) << 16 | header.hv1.tp_vlan_tci & 0xffff;
        Some(RingPacket {
            // SAFETY: they are in the block, which goes back only through `&mut self`.
            bytes: unsafe { slice::from_raw_parts(self.descriptor().byte_add(start).cast(), len) },
            length: header.tp_len,
            unix_nanos: i64::from(header.tp_sec) * 1_000_000_000 + i64::from(header.tp_nsec),
            tag: has(libc::TP_STATUS_VLAN_VALID).then_some(tag.to_be_bytes()),
        })
    }

    #[inline]
    pub fn advance(&mut self) {
        if let Some((offset, left @ 1..)) = self.cursor {
            self.cursor = Some((offset + self.header(offset).tp_next_offset as usize, left - 1));
        }
    }

    /// How many packets have ever been put in the ring, and how many found it full since the last call.
    pub fn count(&mut self) -> [u64; 2] {
        let [seen, dropped, _] =
            get_option(self.as_fd(), SOL_PACKET, libc::PACKET_STATISTICS).unwrap_or_default();
        self.stored += u64::from(seen.wrapping_sub(dropped));
        [self.stored, dropped.into()]
    }

    /// What has gone wrong since the last call, such as the interface going down. It goes on by itself.
    pub fn take_error(&self) -> Option<io::Error> {
        let [code] = get_option(self.as_fd(), SOL_SOCKET, libc::SO_ERROR).ok()?;
        (code != 0).then(|| io::Error::from_raw_os_error(code as i32))
    }

    /// Takes no more packets. Those in the ring can still be had.
    pub fn stop(&self) {
        let mut refuse =
            libc::sock_filter { code: (libc::BPF_RET | libc::BPF_K) as u16, jt: 0, jf: 0, k: 0 };
        let program = libc::sock_fprog { len: 1, filter: &raw mut refuse };
        let _ = set_option(self.as_fd(), SOL_SOCKET, libc::SO_ATTACH_FILTER, &program);
    }
}

impl AsFd for PacketRing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for PacketRing {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        unsafe { libc::munmap(self.ring.as_ptr().cast(), self.blocks * BLOCK_BYTES) };
    }
}
