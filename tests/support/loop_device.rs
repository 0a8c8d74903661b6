//! A block device made from a file.

use std::{fs::File, path::Path, process::Command};

/// Its path. Dropping it unmounts and detaches it.
pub struct Loop(pub String);

impl Loop {
    /// `None`, with the test skipped, if this machine gives none.
    pub fn new(backing: &Path, bytes: u64, sector_bytes: u32) -> Option<Self> {
        File::create(backing).unwrap().set_len(bytes).unwrap();
        let made = Command::new("losetup")
            .args(["-f", "--show", "-b", &sector_bytes.to_string()])
            .arg(backing)
            .output()
            .unwrap();
        if !made.status.success() {
            super::skip("a loop device");
        }
        made.status.success().then(|| Self(String::from_utf8(made.stdout).unwrap().trim().into()))
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = Command::new("umount").args(["--lazy", &self.0]).output();
        let _ = Command::new("losetup").args(["-d", &self.0]).output();
    }
}
