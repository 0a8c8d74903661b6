//! The doctor's checks. Each compares what a pool needs with what the machine has.

use std::{
    fs,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};

use bytesize::ByteSize;
use forebay_engine::hardware::{Address, Block, Function};
use serde::Serialize;

use super::machine::{Capability, Machine};

/// The receive buffer that a UDP listener asks for.
const RECEIVE_BUFFER_BYTES: u64 = 64 << 20;
/// The memory that SPDK locks for itself.
const SPDK_HEAP_BYTES: u64 = 64 << 20;

pub struct Needs {
    pub devices: Vec<Address>,
    pub memory_bytes: u64,
    /// Whether a running server has its buffers on reserved pages, which are then no longer free.
    pub has_hugepages: bool,
    /// The cores that the config names, which may be none.
    pub cores: Vec<usize>,
    pub has_udp: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    Slower,
    Broken,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub verdict: Verdict,
    pub what: String,
    /// The commands that fix the fault, to be run in order as root.
    pub fix: Vec<String>,
}

impl Finding {
    fn ok(check: &'static str, what: impl Into<String>) -> Self {
        Self { check, verdict: Verdict::Ok, what: what.into(), fix: Vec::new() }
    }

    /// Gives this finding the verdict and the fix, unless the check passed.
    fn unless(
        self,
        is_well: bool,
        verdict: Verdict,
        fix: impl IntoIterator<Item = String>,
    ) -> Self {
        if is_well { self } else { Self { verdict, fix: fix.into_iter().collect(), ..self } }
    }
}

pub fn all(machine: &Machine, needs: &Needs) -> Vec<Finding> {
    let mut findings = vec![hugepages(machine, needs), locked_memory(machine, needs)];
    findings.extend(needs.has_udp.then(|| socket_buffers(machine)));
    findings.extend(numa(machine, needs));
    if !needs.devices.iter().any(|device| matches!(device, Address::Pcie { .. })) {
        let has_one = fs::read_dir(machine.root.join("sys/kernel/iommu_groups"))
            .is_ok_and(|mut groups| groups.next().is_some());
        findings.push(Finding::ok(
            "IOMMU",
            format!("{}, and only nvme:// devices need one", if has_one { "on" } else { "off" }),
        ));
    }
    findings.extend(needs.devices.iter().flat_map(|address| device(machine, address)));
    findings
}

fn hugepages(machine: &Machine, needs: &Needs) -> Finding {
    let size = ByteSize(needs.memory_bytes);
    let Some(page_bytes) = machine.meminfo("Hugepagesize:").map(|kib| kib << 10) else {
        return Finding::ok("hugepages", "this kernel has none").unless(false, Verdict::Slower, []);
    };
    if needs.has_hugepages {
        return Finding::ok("hugepages", format!("the server has its {size} of buffers on them"));
    }
    let count = |key| machine.meminfo(key).unwrap_or(0);
    let (free, wanted) = (
        count("HugePages_Free:").saturating_sub(count("HugePages_Rsvd:")),
        needs.memory_bytes.div_ceil(page_bytes),
    );
    let total = count("HugePages_Total:") + wanted.saturating_sub(free);
    Finding::ok(
        "hugepages",
        format!(
            "{size} of buffers take {wanted} pages of {}, and {free} are free",
            ByteSize(page_bytes)
        ),
    )
    .unless(free >= wanted, Verdict::Slower, [format!("sysctl -w vm.nr_hugepages={total}")])
}

/// Checks the limit on locked memory. io_uring counts the buffers once for each device, and the IOMMU
/// once for all devices.
fn locked_memory(machine: &Machine, needs: &Needs) -> Finding {
    let Some(limit) = machine.lockable_bytes() else {
        return Finding::ok("locked memory", "unlimited");
    };
    let files = needs.devices.iter().filter(|device| matches!(device, Address::Path(_))).count();
    let has_pcie = needs.devices.iter().any(|device| matches!(device, Address::Pcie { .. }));
    let mapped = if has_pcie { needs.memory_bytes + SPDK_HEAP_BYTES } else { 0 };
    let wanted = mapped + needs.memory_bytes * files.max(needs.devices.is_empty().into()) as u64;
    let verdict = if limit < mapped { Verdict::Broken } else { Verdict::Slower };
    let user = rustix::process::getuid().as_raw();
    let fix = format!(
        "echo '{user}:{user} - memlock unlimited' > /etc/security/limits.d/forebay.conf  # and log in again"
    );
    Finding::ok(
        "locked memory",
        format!("the limit is {}, and {} is needed", ByteSize(limit), ByteSize(wanted)),
    )
    .unless(limit >= wanted, verdict, [fix])
}

fn socket_buffers(machine: &Machine) -> Finding {
    if machine.may(Capability::NetAdmin) {
        return Finding::ok("socket buffers", "this user may exceed the limit");
    }
    let limit = machine.number("proc/sys/net/core/rmem_max").unwrap_or(0);
    Finding::ok(
        "socket buffers",
        format!(
            "the limit is {}, and a UDP stream asks for {}",
            ByteSize(limit),
            ByteSize(RECEIVE_BUFFER_BYTES)
        ),
    )
    .unless(
        limit >= RECEIVE_BUFFER_BYTES,
        Verdict::Slower,
        [format!("sysctl -w net.core.rmem_max={RECEIVE_BUFFER_BYTES}")],
    )
}

/// The block device that a path is, or that it is a file on.
fn block(machine: &Machine, path: &Path) -> Option<(Block, bool)> {
    let found = fs::metadata(path).ok()?;
    let is_raw = found.file_type().is_block_device();
    Some((Block::at(&machine.root, if is_raw { found.rdev() } else { found.dev() }), is_raw))
}

fn sysfs_folder(machine: &Machine, address: &Address) -> Option<PathBuf> {
    match address {
        Address::Path(path) => Some(block(machine, path)?.0.folder().into()),
        Address::Pcie { function, .. } => Some(Function::at(&machine.root, function).folder()),
        Address::Tcp { .. } => None,
    }
}

/// Checks NUMA placement. The buffers are allocated on the first core's node, so the other cores and
/// the devices are best on that node too.
fn numa(machine: &Machine, needs: &Needs) -> Vec<Finding> {
    let (nodes, allowed) = (machine.nodes(), machine.allowed_cores());
    let cores = if needs.cores.is_empty() {
        allowed.last().into_iter().copied().collect()
    } else {
        needs.cores.clone()
    };
    let choose = |among: Vec<usize>| {
        let chosen: Vec<_> = among
            .into_iter()
            .filter(|core| allowed.contains(core))
            .rev()
            .take(cores.len())
            .collect();
        (!chosen.is_empty()).then(|| format!("sed -i -e '/^cores *=/d' -e '/^\\[pool\\]/a cores = {chosen:?}' \"${{FOREBAY_CONFIG:-forebay.toml}}\""))
    };
    if let Some(core) = cores.iter().find(|core| !allowed.contains(core)) {
        let finding =
            Finding::ok("cores", format!("core {core} is not one that this process may use"));
        return vec![finding.unless(false, Verdict::Broken, choose(allowed.clone()))];
    }
    let node_of =
        |core: &usize| nodes.iter().copied().find(|&node| machine.cores_of(node).contains(core));
    let Some(home) = cores.first().and_then(node_of).filter(|_| nodes.len() > 1) else {
        return vec![Finding::ok("NUMA", "there is one node")];
    };
    let devices: Vec<_> = needs
        .devices
        .iter()
        .filter_map(|device| machine.node_of(&sysfs_folder(machine, device)?))
        .collect();
    let count = |node: usize| devices.iter().filter(|&&other| other == node).count();
    let best =
        nodes.iter().copied().max_by_key(|&node| (count(node), node == home)).unwrap_or(home);
    let near = cores.iter().filter(|core| node_of(core) == Some(home)).count();
    let what = format!(
        "the buffers are on node {home}, with {near} of {} cores and {} of {} devices",
        cores.len(),
        count(home),
        devices.len()
    );
    let placement = Finding::ok("NUMA", what).unless(
        best == home && near == cores.len(),
        Verdict::Slower,
        choose(machine.cores_of(best)),
    );
    [placement]
        .into_iter()
        .chain((!needs.has_hugepages).then(|| node_memory(machine, needs, home)))
        .collect()
}

fn node_memory(machine: &Machine, needs: &Needs, node: usize) -> Finding {
    let page_kib = machine.meminfo("Hugepagesize:").unwrap_or(2048);
    let folder = format!("sys/devices/system/node/node{node}/hugepages/hugepages-{page_kib}kB");
    let count = |name| machine.number(&format!("{folder}/{name}_hugepages")).unwrap_or(0);
    let wanted = needs.memory_bytes.div_ceil(page_kib << 10);
    // Reserved hugepages are used if the machine has enough, whichever node they are on.
    let is_reserved = machine.meminfo("HugePages_Free:").is_some_and(|free| free >= wanted);
    let free = if is_reserved {
        count("free") * (page_kib << 10)
    } else {
        machine.available_bytes_on(node)
    };
    let total = count("nr") + wanted.saturating_sub(count("free"));
    Finding::ok(
        "NUMA",
        format!(
            "node {node} has {} free for {} of buffers",
            ByteSize(free),
            ByteSize(needs.memory_bytes)
        ),
    )
    .unless(
        free >= needs.memory_bytes,
        Verdict::Slower,
        [format!("echo {total} > /{folder}/nr_hugepages")],
    )
}

fn device(machine: &Machine, address: &Address) -> Vec<Finding> {
    let mut findings = Vec::new();
    if !matches!(address, Address::Path(_)) {
        let what = format!(
            "{address} needs SPDK, which this build {}",
            if Address::HAS_SPDK { "has" } else { "lacks" }
        );
        let fix = "cargo install --locked --path . --features spdk".to_owned();
        findings.push(Finding::ok("SPDK", what).unless(Address::HAS_SPDK, Verdict::Broken, [fix]));
    }
    match address {
        Address::Path(path) => findings.push(kernel_device(machine, path)),
        Address::Pcie { function, .. } => {
            findings.push(match Function::at(&machine.root, function).obstacle() {
                None => Finding::ok(
                    "driver",
                    format!("{function} is bound to vfio-pci, behind an IOMMU"),
                ),
                Some(found) => Finding::ok(
                    if found.is_iommu { "IOMMU" } else { "driver" },
                    found.what,
                )
                .unless(false, Verdict::Broken, found.fix),
            })
        }
        Address::Tcp { .. } => {}
    }
    findings
}

fn kernel_device(machine: &Machine, path: &Path) -> Finding {
    let (shown, access) =
        (path.display(), rustix::fs::Access::READ_OK | rustix::fs::Access::WRITE_OK);
    if let Err(cause) = rustix::fs::access(path, access) {
        let quoted = shown.to_string().replace('\'', "'\\''");
        let fix = (cause == rustix::io::Errno::ACCESS)
            .then(|| format!("chown -- {} '{quoted}'", rustix::process::getuid().as_raw()));
        return Finding::ok("driver", format!("{shown} cannot be used: {cause}")).unless(
            false,
            Verdict::Broken,
            fix,
        );
    }
    let Some((block, true)) = block(machine, path) else {
        return Finding::ok("driver", format!("{shown} is a file"));
    };
    let is_nvme =
        block.folder().canonicalize().is_ok_and(|real| real.to_string_lossy().contains("/nvme"));
    let how = if block.has_poll_queues() { "is polled" } else { "completes by interrupt" };
    let fix = [
        "sed -i 's/^GRUB_CMDLINE_LINUX=\"/&nvme.poll_queues=1 /' /etc/default/grub",
        "update-grub && reboot",
    ];
    Finding::ok("driver", format!("{shown} is driven by the kernel, and {how}")).unless(
        block.has_poll_queues() || !is_nvme,
        Verdict::Slower,
        fix.map(String::from),
    )
}
