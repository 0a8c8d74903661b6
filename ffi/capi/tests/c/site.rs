//! A temporary folder with the library installed in it, where C programs are built and run.

use std::{
    env,
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use forebay_engine::{NewPool, Pool};
use tempfile::TempDir;

use crate::skip::skip;

const CONFIG: &str = r#"
[pool]
devices = ["disk0.img"]
memory = "16 MiB"

[[stream]]
name = "beam"
format = "vdif"
frame_rate = 1000

[[stream]]
name = "private"
format = "raw"
key_file = "private.key"

[[stream]]
name = "greedy"
format = "raw"
rate = "9 TB/s"
"#;

pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Cargo has left the libraries beside this test.
pub fn built() -> PathBuf {
    env::current_exe().unwrap().parent().unwrap().into()
}

pub fn installer() -> Command {
    let mut command = Command::new(source("install"));
    command.env_remove("DESTDIR").arg("--from").arg(built());
    command
}

/// What a command that must succeed prints.
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|cause| panic!("{command:?}: {cause}"));
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {}\n{errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

/// Whether the tool is installed. If not, the part of the test that needs it is skipped.
pub fn has(tool: &str) -> bool {
    let is_there = Command::new(tool).arg("--version").output().is_ok();
    if !is_there {
        skip(tool);
    }
    is_there
}

pub struct Site(TempDir);

impl Site {
    pub fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        output(installer().arg(site.path("prefix")));
        site
    }

    pub fn with_pool() -> Self {
        let site = Self::new();
        let mut new = NewPool::new(vec![site.path("disk0.img")]);
        (new.file_bytes, new.chunk_bytes) = (Some(16 << 20), Some(256 << 10));
        Pool::create(&new).unwrap();
        fs::write(site.path("forebay.toml"), CONFIG).unwrap();
        site
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    pub fn pkg_config(&self, args: &[&str]) -> Vec<String> {
        let mut command = Command::new("pkg-config");
        command.env("PKG_CONFIG_PATH", self.path("prefix/lib/pkgconfig")).args(args).arg("forebay");
        output(&mut command).split_whitespace().map(String::from).collect()
    }

    pub fn flags_by_hand() -> Vec<String> {
        ["-Iprefix/include", "-Lprefix/lib", "-lforebay", "-pthread"].map(String::from).into()
    }

    /// Builds the site's one program. `compiler` starts the command line, and `flags` end it.
    pub fn compile(&self, compiler: &[&str], file: &str, flags: &[impl AsRef<OsStr>]) {
        let mut command = Command::new(compiler[0]);
        command.current_dir(&self.0).args(&compiler[1..]);
        command.args(["-Wall", "-Wextra", "-Werror", "-pedantic", "-o", "program"]);
        output(command.arg(source(file)).args(flags));
    }

    /// Cargo's own library path is replaced, so that only what was installed is found.
    pub fn program(&self) -> Command {
        let mut command = Command::new(self.path("program"));
        command.current_dir(&self.0).env("LD_LIBRARY_PATH", self.path("prefix/lib"));
        command
    }
}
