//! The server under systemd, and the package that installs it.

use std::{fs, os::unix::net::UnixDatagram, process::Command, time::Duration};

use serde_json::Value;

use crate::support::{
    has_programs,
    site::{FOREBAY, Ran, Site, signal},
};

#[test]
fn systemd_is_told_of_readiness_life_and_the_end_and_the_log_is_json() {
    let (mut site, folder) = (Site::new(), tempfile::tempdir().unwrap());
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let hear = |state: &str| {
        let mut message = [0; 64];
        while systemd.recv(&mut message).map(|len| &message[..len] != state.as_bytes()).unwrap() {}
    };
    site.launcher = vec![
        "env".into(),
        format!("NOTIFY_SOCKET={}", path.display()),
        "WATCHDOG_USEC=300000".into(),
    ];
    let server = site.spawn("serve --log-format json");
    ["READY=1", "WATCHDOG=1", "WATCHDOG=1"].into_iter().for_each(hear);
    signal(&server, rustix::process::Signal::TERM);
    hear("STOPPING=1");
    let log = Ran::from(server.wait_with_output().unwrap()).exits(0).says("ready:").stderr;
    for line in log.lines() {
        let line: Value = serde_json::from_str(line).unwrap();
        assert!(line["level"].is_string() && line["message"].is_string(), "{line}");
    }
}

#[test]
fn the_package_has_its_files_and_runs_the_demo() {
    if !has_programs(&["dpkg-deb", "strip"]) {
        return;
    }
    let (site, checkout) = (Site::empty(), env!("CARGO_MANIFEST_DIR"));
    let run = |command: &mut Command| {
        let output = command.current_dir(site.path("")).env("TMPDIR", site.path("")).output();
        String::from_utf8(Ran::from(output.unwrap()).exits(0).stdout).unwrap()
    };
    // Cargo need not have built libforebay for this test, so it is a stand-in that is packed.
    fs::write(site.path("stand-in.c"), "const char *forebay_version(void) { return \"packed\"; }")
        .unwrap();
    fs::write(site.path("libforebay.a"), "").unwrap();
    run(Command::new("cc")
        .args("-shared -fPIC -Wl,-soname,libforebay.so.0 -o libforebay.so stand-in.c".split(' ')));
    let package =
        run(Command::new(format!("{checkout}/tools/deploy/make-deb")).args([FOREBAY, "."]));
    let package = format!("{checkout}/{}", package.trim());
    run(Command::new("dpkg-deb").args(["-x", &package, "."]));
    for file in [
        "lib/systemd/system/forebay.service",
        "share/man/man1/forebay.1.gz",
        "share/man/man1/forebay-hold.1.gz",
        "share/zsh/vendor-completions/_forebay",
    ] {
        assert!(site.path("usr").join(file).metadata().unwrap().len() > 100, "{file}");
    }
    fs::write(
        site.path("user.c"),
        "#include <stdio.h>\n#include <forebay.h>\nint main(void) { puts(forebay_version()); }",
    )
    .unwrap();
    let link = "export LD_LIBRARY_PATH=usr/lib/$(cc -print-multiarch); \
        cc user.c -Iusr/include -L$LD_LIBRARY_PATH -lforebay && ./a.out";
    assert_eq!(run(Command::new("bash").args(["-c", link])), "packed\n");
    let complete = ". usr/share/bash-completion/completions/forebay; COMP_WORDS=(forebay scav) COMP_CWORD=1; \
        _forebay forebay scav forebay; echo $COMPREPLY";
    assert_eq!(run(Command::new("bash").args(["-c", complete])), "scavenge\n");
    assert!(run(Command::new(site.path("usr/bin/forebay")).arg("demo")).contains("byte for byte"));
}
