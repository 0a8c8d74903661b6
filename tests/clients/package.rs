//! The Debian package's maintainer scripts, run in a temporary root with a fake `systemctl`.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    process::Command,
};

use crate::support::site::{Ran, Site};

/// It notes what it is asked to change. The file `active` says that the server runs, and `jammed` that
/// it cannot be stopped.
const SYSTEMCTL: &str = r#"#!/bin/sh
cd "$DPKG_ROOT"
case $* in
*is-active*) exec test -e active ;;
stop*) echo "$*" >>calls; test ! -e jammed && exec rm active ;;
*) echo "$*" >>calls ;;
esac
"#;
const ENABLED: &str = "etc/systemd/system/multi-user.target.wants/forebay.service";

struct Root(Site);

impl Root {
    fn with_systemd() -> Self {
        let site = Site::empty();
        for folder in ["bin", "run/systemd/system", "etc/systemd/system/multi-user.target.wants"] {
            fs::create_dir_all(site.path(folder)).unwrap();
        }
        // Only these programs are on the scripts' path, so the machine's own systemctl is out of reach.
        for program in ["mkdir", "rm", "rmdir", "test"] {
            let places = ["/usr/bin", "/bin"].map(|folder| format!("{folder}/{program}"));
            let found = places.iter().find(|path| fs::exists(path).unwrap()).unwrap();
            symlink(found, site.path("bin").join(program)).unwrap();
        }
        fs::write(site.path("bin/systemctl"), SYSTEMCTL).unwrap();
        fs::set_permissions(site.path("bin/systemctl"), PermissionsExt::from_mode(0o755)).unwrap();
        Self(site)
    }

    /// Runs a script as dpkg does. `call` is its name and its arguments.
    fn run(&self, call: &str, restart: &str) -> Ran {
        let mut words = call.split(' ');
        let script =
            format!("{}/tools/deploy/debian/{}", env!("CARGO_MANIFEST_DIR"), words.next().unwrap());
        let mut command = Command::new(script);
        command
            .args(words)
            .env_clear()
            .env("PATH", self.0.path("bin"))
            .env("DPKG_ROOT", self.0.path(""));
        command.env("FOREBAY_RESTART", restart).output().unwrap().into()
    }

    /// Runs scripts that must succeed, and returns what they asked systemctl to change.
    fn calls(&self, scripts: &[&str], restart: &str) -> String {
        self.touch("calls");
        scripts.iter().for_each(|call| drop(self.run(call, restart).exits(0)));
        fs::read_to_string(self.0.path("calls")).unwrap()
    }

    fn touch(&self, name: &str) {
        fs::write(self.0.path(name), "").unwrap();
    }
}

const UPGRADE: &[&str] =
    &["prerm upgrade 0.2.0", "postrm upgrade 0.2.0", "postinst configure 0.1.0"];
const PURGE: &[&str] = &["prerm remove", "postrm remove", "postrm purge"];

#[test]
fn installing_starts_nothing_and_upgrading_restarts_only_when_asked() {
    let root = Root::with_systemd();
    assert_eq!(root.calls(&["postinst configure"], ""), "daemon-reload\n");
    assert!(root.0.path("etc/forebay").is_dir());

    root.touch("active");
    assert_eq!(root.calls(UPGRADE, ""), "daemon-reload\n");
    let advice = String::from_utf8(root.run(UPGRADE[2], "").stdout).unwrap();
    assert!(advice.contains("systemctl restart forebay"), "{advice}");
    let aborted = [
        "prerm failed-upgrade 0.1.0",
        "postrm abort-upgrade 0.1.0",
        "postinst abort-upgrade 0.2.0",
    ];
    assert_eq!(root.calls(&aborted, "yes"), "");
    assert_eq!(root.calls(UPGRADE, "yes"), "daemon-reload\ntry-restart forebay.service\n");
}

#[test]
fn purging_stops_the_server_and_keeps_the_pool() {
    let root = Root::with_systemd();
    root.calls(&["postinst configure"], "");
    let files = ["etc/forebay/forebay.toml", "etc/forebay/disk0.img", "etc/forebay/key"];
    files.iter().chain(&["active", "jammed", ENABLED]).for_each(|name| root.touch(name));
    root.run("prerm remove", "").exits(1);

    fs::remove_file(root.0.path("jammed")).unwrap();
    // The second time there is no server to stop.
    for _ in 0..2 {
        assert_eq!(root.calls(PURGE, ""), "stop forebay.service\ndaemon-reload\ndaemon-reload\n");
        assert!(files.iter().all(|name| root.0.path(name).exists()));
        assert!(!root.0.path("active").exists() && !root.0.path(ENABLED).exists());
    }
}

#[test]
fn without_systemd_an_unused_package_comes_and_goes_without_a_trace() {
    let root = Root::with_systemd();
    fs::remove_dir(root.0.path("run/systemd/system")).unwrap();
    assert_eq!(root.calls(&[&["postinst configure"], UPGRADE, PURGE].concat(), "yes"), "");
    assert!(!root.0.path("etc/forebay").exists());
}
