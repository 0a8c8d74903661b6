//! One attached controller. Everything here may wait, and is for its supervisor alone.

use std::{
    ffi::{CString, c_char, c_void},
    net::{SocketAddr, TcpStream, ToSocketAddrs},
    path::Path,
    ptr::{self, NonNull},
    thread,
    time::Duration,
};

use crate::{env, memory::Presence, raw};

const NAP: Duration = Duration::from_micros(200);
/// SPDK's own half a second is too little for a busy target.
const FABRICS_CONNECT_TIMEOUT_US: u64 = 5_000_000;

/// Where a controller is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// At an address such as `0000:3b:00.0`, bound to vfio-pci.
    Pcie(String),
    Tcp {
        host: String,
        port: u16,
        subsystem_nqn: String,
        host_nqn: String,
    },
}

pub(crate) struct Controller {
    raw: NonNull<raw::spdk_nvme_ctrlr>,
    id: Box<raw::spdk_nvme_transport_id>,
    presence: Option<Presence>,
}

/// SPDK hands the options back to `attached`, which so finds where to put the controller.
#[repr(C)]
struct Attempt {
    options: raw::spdk_nvme_ctrlr_opts,
    attached: *mut raw::spdk_nvme_ctrlr,
}

unsafe extern "C" fn attached(
    attempt: *mut c_void,
    _: *const raw::spdk_nvme_transport_id,
    controller: *mut raw::spdk_nvme_ctrlr,
    _: *const raw::spdk_nvme_ctrlr_opts,
) {
    // SAFETY: this is the `Attempt` in `attach`, which is polling.
    unsafe { (*attempt.cast::<Attempt>()).attached = controller };
}

fn fill(field: &mut [c_char], text: &str) -> Result<(), String> {
    let text = CString::new(text).ok().filter(|text| text.count_bytes() < field.len());
    let text = text.ok_or("a part of its address is too long")?;
    field.iter_mut().zip(text.as_bytes_with_nul()).for_each(|(to, &byte)| *to = byte as c_char);
    Ok(())
}

impl Controller {
    pub fn connect(target: &Target) -> Result<Self, String> {
        env::start()?;
        let mut id = Box::<raw::spdk_nvme_transport_id>::default();
        let mut options = raw::spdk_nvme_ctrlr_opts::default();
        // SAFETY: the size is that of `options`.
        unsafe { raw::spdk_nvme_ctrlr_get_default_ctrlr_opts(&mut options, size_of_val(&options)) };
        let Target::Tcp { host, port, subsystem_nqn, host_nqn } = target else {
            let Target::Pcie(address) = target else { unreachable!("there are two transports") };
            // SAFETY: `id` is a transport id.
            unsafe {
                raw::spdk_nvme_trid_populate_transport(&mut *id, raw::SPDK_NVME_TRANSPORT_PCIE)
            };
            fill(&mut id.traddr, address)?;
            if !Path::new("/sys/bus/pci/devices").join(address).exists() {
                return Err("it has been removed".into());
            }
            let mut controller = Self::attach(id, options)?;
            controller.presence = Some(Presence::new()?);
            return Ok(controller);
        };
        // SAFETY: as above.
        unsafe { raw::spdk_nvme_trid_populate_transport(&mut *id, raw::SPDK_NVME_TRANSPORT_TCP) };
        fill(&mut id.subnqn, subsystem_nqn)?;
        fill(&mut id.trsvcid, &port.to_string())?;
        fill(&mut options.hostnqn, host_nqn)?;
        options.fabrics_connect_timeout_us = FABRICS_CONNECT_TIMEOUT_US;
        let addresses = (host.as_str(), *port).to_socket_addrs();
        let mut outcome = Err(format!("{host} has no address"));
        for address in addresses.map_err(|cause| format!("{host}: {cause}"))? {
            id.adrfam = match address {
                SocketAddr::V4(_) => raw::SPDK_NVMF_ADRFAM_IPV4,
                SocketAddr::V6(_) => raw::SPDK_NVMF_ADRFAM_IPV6,
            };
            fill(&mut id.traddr, &address.ip().to_string())?;
            // SPDK's account of a socket's failure is cryptic, so the system is asked for its own.
            let explain = |why| match TcpStream::connect_timeout(&address, Duration::from_secs(1)) {
                Ok(_) => format!("{address} does not give {subsystem_nqn} to {host_nqn} ({why})"),
                Err(cause) => format!("{address}: {cause}"),
            };
            outcome = outcome.or_else(|_| Self::attach(id.clone(), options).map_err(explain));
        }
        outcome
    }

    fn attach(
        id: Box<raw::spdk_nvme_transport_id>,
        options: raw::spdk_nvme_ctrlr_opts,
    ) -> Result<Self, String> {
        env::take_complaint();
        let mut attempt = Attempt { options, attached: ptr::null_mut() };
        let context = (&raw mut attempt).cast();
        // SAFETY: `attempt` starts with the options, and outlives the probe, which is polled to its end.
        unsafe {
            let probe = raw::spdk_nvme_connect_async(&*id, context, Some(attached));
            while !probe.is_null() && raw::spdk_nvme_probe_poll_async(probe) == -libc::EAGAIN {
                thread::sleep(NAP);
            }
        }
        let why =
            || env::take_complaint().unwrap_or("it does not answer as an NVMe controller".into());
        NonNull::new(attempt.attached).map(|raw| Self { raw, id, presence: None }).ok_or_else(why)
    }

    pub fn as_ptr(&self) -> *mut raw::spdk_nvme_ctrlr {
        self.raw.as_ptr()
    }

    pub fn is_pcie(&self) -> bool {
        self.id.trtype == raw::SPDK_NVME_TRANSPORT_PCIE
    }

    /// Sends keep-alives, takes events and looks for removal. Returns whether all is well.
    pub fn tend(&self) -> bool {
        // SAFETY: the controller is attached, and SPDK locks its admin queue.
        unsafe {
            if self.is_pcie() {
                raw::spdk_nvme_scan_attached(&*self.id);
            }
            raw::spdk_nvme_ctrlr_process_admin_completions(self.as_ptr()) >= 0
                && !raw::spdk_nvme_ctrlr_is_failed(self.as_ptr())
                && !(self.is_pcie() && raw::shim_is_fatal(self.as_ptr()))
        }
    }

    /// Ends every command under way, and returns whether the controller can be used again.
    ///
    /// # Safety
    /// No thread may use any of its pairs meanwhile.
    pub unsafe fn reset(&self) -> bool {
        // SAFETY: the caller has stopped all I/O. A connection is not reset but made afresh.
        unsafe {
            let is_usable = self.is_pcie() && raw::spdk_nvme_ctrlr_reset(self.as_ptr()) == 0;
            if !is_usable {
                raw::spdk_nvme_ctrlr_fail(self.as_ptr());
            }
            is_usable
        }
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        self.presence = None;
        // SAFETY: the supervisor has freed its pairs. A target that has hung would never answer the
        // shutdown that detaching asks for, and all that matters has been flushed.
        unsafe {
            if !self.is_pcie() {
                raw::spdk_nvme_ctrlr_fail(self.as_ptr());
            }
            raw::spdk_nvme_detach(self.as_ptr());
        }
    }
}
