//! A command acts only on the pool that its config names, whoever answers on the socket.

use std::{fs, os::unix::fs::symlink, path::Path};

use rustix::process::Signal;
use serde_json::Value;

use crate::{
    RECORD, as_program,
    support::{
        frames::SMALL,
        path_from_env,
        site::{FOREBAY, Site, eventually, signal},
    },
};

const INIT: &str = "--devices 3 --size 4MiB --chunk 64KiB --parity 1";

/// A pool whose stream `s` has frames 0 to 99 under the hold `h`.
fn site() -> Site {
    let site = Site::with(INIT);
    site.feed(RECORD, &SMALL.frames(0..100)).exits(0);
    site.ok("hold h --stream s");
    site
}

/// A copy of the site's pool in `folder`, with the same identity on its disks. Returns a config for it.
fn copy_pool(site: &Site, folder: &str) -> String {
    fs::create_dir(site.path(folder)).unwrap();
    for name in ["disk0.img", "disk1.img", "disk2.img", "forebay.toml"] {
        fs::copy(site.path(name), site.path(folder).join(name)).unwrap();
    }
    let config = fs::read_to_string(site.path("forebay.toml")).unwrap();
    config.replace("\"disk", &format!("\"{folder}/disk"))
}

fn holds(site: &Site, config: &str) -> usize {
    let status: Value =
        serde_json::from_slice(&site.ok(&format!("-c {config} status --json"))).unwrap();
    status["holds"].as_array().unwrap().len()
}

/// Ways for a config to lead to the socket of a server that has another pool.
fn commands_leave_another_pools_server_alone(server_program: &Path) {
    let mut site = site();
    let [beside, linked, edited] = ["a", "b", "c"].map(|folder| copy_pool(&site, folder));
    let _server = as_program(&mut site, server_program, Site::serve);
    let own = fs::read_to_string(site.path("forebay.toml")).unwrap();

    fs::write(site.path("forebay.conf"), beside).unwrap();
    fs::write(site.path("linked.toml"), linked).unwrap();
    symlink("forebay.sock", site.path("linked.sock")).unwrap();
    fs::write(site.path("forebay.toml"), edited).unwrap();
    for config in ["forebay.conf", "linked.toml", "forebay.toml"] {
        site.run(&format!("-c {config} release h")).exits(0).says("has none of the devices");
        assert_eq!(holds(&site, config), 0);
        site.run(&format!("-c {config} reload")).exits(2).says("takes a restart");
    }
    fs::write(site.path("forebay.toml"), own).unwrap();
    assert_eq!(holds(&site, "forebay.toml"), 1);

    // The server still has the files that are deleted here, and their names now mean another pool.
    for name in ["disk0.img", "disk1.img", "disk2.img", "forebay.toml"] {
        fs::remove_file(site.path(name)).unwrap();
    }
    site.ok(&format!("init . {INIT}"));
    assert_eq!(holds(&site, "forebay.toml"), 0);
}

#[test]
fn a_command_leaves_the_server_of_another_pool_alone() {
    commands_leave_another_pools_server_alone(Path::new(FOREBAY));
}

#[test]
fn a_command_leaves_the_released_server_of_another_pool_alone() {
    let Some(release) = path_from_env("FOREBAY_RELEASE_BINARY") else { return };
    commands_leave_another_pools_server_alone(&release);
}

#[test]
fn a_server_does_not_take_the_streams_of_a_config_that_now_names_another_pool() {
    let site = site();
    let (other, server) = (copy_pool(&site, "a"), site.serve());
    fs::write(site.path("forebay.toml"), other).unwrap();
    site.add_stream("theirs", "raw", "udp://127.0.0.1:0", "");
    signal(&server.child, Signal::HUP);
    eventually("the reload is refused", || server.log().contains("another pool takes a restart"));
    assert!(!server.log().contains("theirs"), "{}", server.log());
}

#[test]
fn two_configs_with_one_stem_each_have_their_own_server() {
    let mut site = site();
    fs::write(site.path("forebay.conf"), copy_pool(&site, "a")).unwrap();
    let first = site.serve();
    site.launcher = ["sh", "-c", "exec \"$0\" -c forebay.conf \"$@\""].map(String::from).into();
    let second = site.serve();
    site.run("serve").exits(1).says("in use by the server at").says("forebay.conf.sock");
    site.launcher.clear();

    assert_eq!(site.run("-c forebay.conf release h").exits(0).stderr.lines().count(), 1);
    assert_eq!([holds(&site, "forebay.toml"), holds(&site, "forebay.conf")], [1, 0]);
    second.stop();
    assert!(!site.path("forebay.conf.sock").exists());
    site.ok("reload");
    first.stop();
}

#[test]
fn a_server_is_found_while_its_devices_change_or_go_missing() {
    let site = site();
    let _server = site.serve();
    // Only a server can reload, so that shows who answers.
    for number in 0..3 {
        site.ok(&format!("device replace disk{number}.img new{number}.img"));
        site.ok("reload");
    }
    assert!(site.ok("export s") == SMALL.frames(0..100));
    fs::rename(site.path("new0.img"), site.path("moved.img")).unwrap();
    fs::write(site.path("moved.toml"), "[pool]\ndevices = [\"absent.img\", \"moved.img\"]")
        .unwrap();
    symlink("forebay.sock", site.path("moved.sock")).unwrap();
    assert_eq!(holds(&site, "moved.toml"), 1);
    for name in ["moved.img", "new1.img", "new2.img"] {
        fs::remove_file(site.path(name)).unwrap();
        assert_eq!(holds(&site, "forebay.toml"), 1);
    }
}

#[test]
fn a_file_with_the_sockets_name_is_not_deleted() {
    let site = site();
    fs::write(site.path("forebay.sock"), "precious").unwrap();
    let server = site.serve();
    site.ok("reload");
    server.stop();
    assert_eq!(fs::read(site.path("forebay.sock")).unwrap(), b"precious");
}
