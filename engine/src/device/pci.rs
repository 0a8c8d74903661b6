//! What sysfs says of a PCI function, and what keeps SPDK from driving it.

use std::{
    fs,
    path::{Path, PathBuf},
};

const NVME_CLASS: &str = "0x010802";
/// The kernel lets vfio have a group whose other functions are bound to these.
const HARMLESS_DRIVERS: [&str; 3] = ["vfio-pci", "pcieport", "pci-stub"];

/// One function of a PCI device.
pub struct Function {
    root: PathBuf,
    address: String,
}

/// What is wrong, and what to type to fix it.
#[allow(missing_docs)]
pub struct Obstacle {
    pub is_iommu: bool,
    pub what: String,
    pub fix: Vec<String>,
}

fn link_name(path: PathBuf) -> Option<String> {
    Some(fs::read_link(path).ok()?.file_name()?.to_str()?.into())
}

fn names(folder: PathBuf) -> impl Iterator<Item = String> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok())
}

impl Function {
    /// `root` is where `sys`, `dev` and `proc` are.
    pub fn at(root: &Path, address: &str) -> Self {
        Self { root: root.into(), address: address.into() }
    }

    /// Its folder in sysfs.
    pub fn folder(&self) -> PathBuf {
        self.root.join("sys/bus/pci/devices").join(&self.address)
    }

    fn driver(&self) -> Option<String> {
        link_name(self.folder().join("driver"))
    }

    /// The first thing in the way.
    pub fn obstacle(&self) -> Option<Obstacle> {
        let address = &self.address;
        let obstacle = |what, fix| Some(Obstacle { is_iommu: false, what, fix });
        let class = fs::read_to_string(self.folder().join("class")).unwrap_or_default();
        if class.trim() != NVME_CLASS {
            return obstacle(
                format!("this machine has no NVMe controller at {address}"),
                vec!["lspci -D -d ::0108".into()],
            );
        }
        let group = link_name(self.folder().join("iommu_group"));
        let kind = fs::read_to_string(self.folder().join("iommu_group/name")).unwrap_or_default();
        let Some(group) = group.filter(|_| kind.trim() != "vfio-noiommu") else {
            return Some(Obstacle {
                is_iommu: true,
                what: format!("{address} is behind no IOMMU; turn VT-d or AMD-Vi on in the firmware, and in the kernel"),
                fix: vec![
                    "sed -i 's/^GRUB_CMDLINE_LINUX=\"/&intel_iommu=on iommu=pt /' /etc/default/grub".into(),
                    "update-grub && reboot".into(),
                ],
            });
        };
        if self.driver().as_deref() != Some("vfio-pci") {
            return Some(self.binding(format!(
                "{address} is bound to {}, not vfio-pci",
                self.driver().as_deref().unwrap_or("no driver")
            )));
        }
        for other in
            names(self.folder().join("iommu_group/devices")).map(|name| Self::at(&self.root, &name))
        {
            if let Some(driver) =
                other.driver().filter(|name| !HARMLESS_DRIVERS.contains(&name.as_str()))
            {
                // That may be the machine's own disk or network card, so no command takes it away.
                return obstacle(
                    format!(
                        "{address} shares IOMMU group {group} with {}, which {driver} drives; move it to another slot",
                        other.address
                    ),
                    Vec::new(),
                );
            }
        }
        let (node, access) = (
            format!("dev/vfio/{group}"),
            rustix::fs::Access::READ_OK | rustix::fs::Access::WRITE_OK,
        );
        rustix::fs::access(self.root.join(&node), access).err().and_then(|cause| {
            obstacle(
                format!("/{node} cannot be used: {cause}"),
                vec![format!("chown {} /{node}", rustix::process::getuid().as_raw())],
            )
        })
    }

    fn binding(&self, what: String) -> Obstacle {
        if let Some(disk) = self.disk_in_use() {
            return Obstacle {
                is_iommu: false,
                what: format!("{what}, and its /dev/{disk} is in use"),
                fix: Vec::new(),
            };
        }
        let (address, folder) = (&self.address, format!("/sys/bus/pci/devices/{}", self.address));
        let unbind = self.driver().map(|_| format!("echo {address} > {folder}/driver/unbind"));
        let fix = ["modprobe vfio-pci".into(), format!("echo vfio-pci > {folder}/driver_override")];
        let fix = fix
            .into_iter()
            .chain(unbind)
            .chain([format!("echo {address} > /sys/bus/pci/drivers_probe")]);
        Obstacle { is_iommu: false, what, fix: fix.collect() }
    }

    /// One of its disks or partitions that is mounted, is swap, or belongs to md or LVM.
    fn disk_in_use(&self) -> Option<String> {
        let blocks = self.root.join("sys/class/block");
        let tables = ["proc/mounts", "proc/swaps"]
            .map(|table| fs::read_to_string(self.root.join(table)).unwrap_or_default());
        // With multipath, a disk sits under its subsystem, which links to the controller.
        let controllers: Vec<_> = names(self.folder().join("nvme")).collect();
        let is_ours = |disk: &String| {
            let Ok(real) = blocks.join(disk).canonicalize() else { return false };
            let has_controller =
                |folder: &Path| controllers.iter().any(|name| folder.join(name).exists());
            real.ancestors().any(|folder| {
                let name = folder.file_name().unwrap_or_default().to_string_lossy();
                name == self.address || (name.starts_with("nvme-subsys") && has_controller(folder))
            })
        };
        names(blocks.clone()).filter(is_ours).find(|disk| {
            let source = format!("/dev/{disk}");
            tables
                .iter()
                .flat_map(|table| table.lines())
                .any(|line| line.split_whitespace().next() == Some(&source))
                || names(blocks.join(disk).join("holders")).next().is_some()
        })
    }
}
