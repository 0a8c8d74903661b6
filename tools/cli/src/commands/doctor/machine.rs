//! Reads the machine's settings from proc and sysfs.

use std::{
    fs,
    path::{Path, PathBuf},
};

#[derive(Clone, Copy)]
pub enum Capability {
    NetAdmin = 12,
    IpcLock = 14,
}

pub struct Machine {
    /// Where `proc`, `sys` and `dev` are.
    pub root: PathBuf,
}

/// Parses a kernel list such as `0-3,8`.
fn list(text: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    text.split(',').filter_map(range).flatten().collect()
}

impl Machine {
    pub fn at(root: &Path) -> Self {
        Self { root: root.into() }
    }

    /// A file's text, or an empty string if there is no such file.
    pub fn text(&self, path: impl AsRef<Path>) -> String {
        fs::read_to_string(self.root.join(path)).unwrap_or_default().trim().into()
    }

    pub fn number(&self, path: &str) -> Option<u64> {
        self.text(path).parse().ok()
    }

    /// The first word after `key` in a file of one key to a line.
    fn field(&self, path: &str, key: &str) -> Option<String> {
        let text = self.text(path);
        Some(
            text.lines().find_map(|line| line.split_once(key))?.1.split_whitespace().next()?.into(),
        )
    }

    pub fn meminfo(&self, key: &str) -> Option<u64> {
        self.field("proc/meminfo", key)?.parse().ok()
    }

    /// Whether this process has the capability. One held only in a user namespace does not count, since
    /// it does not lift the machine's limits.
    pub fn may(&self, capability: Capability) -> bool {
        let set = self.field("proc/self/status", "CapEff:");
        let set = set.and_then(|set| u64::from_str_radix(&set, 16).ok()).unwrap_or(0);
        set >> capability as u32 & 1 == 1 && self.text("proc/self/uid_map").ends_with("4294967295")
    }

    /// The limit on locked memory, or `None` if there is no limit.
    pub fn lockable_bytes(&self) -> Option<u64> {
        let limit = self.field("proc/self/limits", "Max locked memory");
        limit.filter(|_| !self.may(Capability::IpcLock))?.parse().ok()
    }

    pub fn allowed_cores(&self) -> Vec<usize> {
        list(&self.field("proc/self/status", "Cpus_allowed_list:").unwrap_or_default())
    }

    pub fn nodes(&self) -> Vec<usize> {
        list(&self.text("sys/devices/system/node/online"))
    }

    pub fn cores_of(&self, node: usize) -> Vec<usize> {
        list(&self.text(format!("sys/devices/system/node/node{node}/cpulist")))
    }

    /// The NUMA node of a device in sysfs, which is the node of its bus.
    pub fn node_of(&self, folder: &Path) -> Option<usize> {
        let real = folder.canonicalize().ok()?;
        real.ancestors().find_map(|folder| self.text(folder.join("numa_node")).parse().ok())
    }

    /// The memory on a NUMA node that is free or holds only cached files.
    pub fn available_bytes_on(&self, node: usize) -> u64 {
        let path = format!("sys/devices/system/node/node{node}/meminfo");
        let kib = |key| self.field(&path, key)?.parse::<u64>().ok();
        (kib("MemFree:").unwrap_or(0) + kib("FilePages:").unwrap_or(0)) << 10
    }
}
