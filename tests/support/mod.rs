//! What the tests and the benchmarks share. Each of them uses only a part.

#![allow(dead_code)]

pub mod frames;
pub mod loop_device;
pub mod packets;
pub mod plant;
pub mod secrets;
pub mod site;
mod skip;
pub mod target;
pub mod wire;

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

pub use skip::skip;

/// The path in an environment variable. If the variable is not set, the test is skipped.
pub fn path_from_env(variable: &str) -> Option<PathBuf> {
    let path = env::var_os(variable).map(PathBuf::from);
    if path.is_none() {
        skip(variable);
    }
    path
}

/// Whether these programs are installed. If not, the test is skipped.
pub fn has_programs(programs: &[&str]) -> bool {
    let is_found = |program: &&&str| {
        Command::new("sh")
            .args(["-c", "command -v \"$0\"", program])
            .output()
            .is_ok_and(|o| o.status.success())
    };
    programs.iter().find(|program| !is_found(program)).inspect(|program| skip(program)).is_none()
}

/// The same, for a test that also needs root.
pub fn is_root_with(programs: &[&str]) -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        skip("root");
    }
    is_root && has_programs(programs)
}

/// Runs the running test again in a network namespace of its own, which the script `set_up` prepares.
/// Returns true only in there.
pub fn in_own_network(set_up: &str) -> bool {
    let is_inside = env::var_os("FOREBAY_TEST_NAMESPACE").is_some();
    if !is_inside && is_root_with(&["unshare", "ip"]) {
        let mut inner = Command::new("unshare");
        inner.args([
            "--net",
            "sh",
            "-c",
            &format!("{set_up} && exec \"$0\" --exact \"$1\" --nocapture"),
        ]);
        inner.arg(env::current_exe().unwrap()).arg(thread::current().name().unwrap());
        let ran = site::Ran::from(inner.env("FOREBAY_TEST_NAMESPACE", "1").output().unwrap());
        let output = String::from_utf8(ran.exits(0).stdout).unwrap();
        assert!(output.contains("1 passed"), "{output}");
    }
    is_inside
}

/// Compiles one of the repository's C files into `folder`. `None` if the compiler refuses it.
pub fn compile(source: &str, folder: &Path, libraries: &[&str]) -> Option<PathBuf> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(source);
    let program = folder.join(source.file_stem().unwrap());
    let mut cc = Command::new("cc");
    cc.args(["-O2", "-o"]).arg(&program).arg(&source).args(libraries);
    cc.status().unwrap().success().then_some(program)
}
