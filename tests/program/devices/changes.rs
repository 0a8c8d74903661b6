//! `forebay device` when it is killed, repeated, refused, or cannot write its config.

use std::{fs, process::Command, thread, time::Duration};

use crate::support::{
    frames::SMALL,
    is_root_with,
    site::{Site, eventually},
};

const FRAMES: u64 = 3000;

fn held(parity: u8) -> Site {
    let site = Site::with(&format!("--devices 3 --parity {parity} --size 8MiB --chunk 128KiB"));
    site.feed("record s --format vdif --frame-rate 1000", &SMALL.frames(0..FRAMES)).exits(0);
    site.ok("hold h --stream s");
    site
}

fn config(site: &Site) -> String {
    fs::read_to_string(site.path("forebay.toml")).unwrap()
}

fn records(site: &Site) -> Vec<std::path::PathBuf> {
    let paths = site.path("").read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_str().unwrap().contains(".toml.change-")).collect()
}

/// The pool has these devices, all online, and its config lists no others.
#[track_caller]
fn assert_devices(site: &Site, expected: &[&str]) {
    let status = site.status();
    let devices = status["devices"].as_array().unwrap();
    assert!(devices.iter().all(|device| device["state"] == "online"), "{devices:?}");
    let name = |path: &str| path.rsplit('/').next().unwrap().to_owned();
    let members: Vec<_> = devices.iter().map(|it| name(it["path"].as_str().unwrap())).collect();
    let listed = forebay_config::Config::load(&site.path("forebay.toml")).unwrap().pool.devices;
    let listed: Vec<_> = listed.iter().map(|path| name(path.to_str().unwrap())).collect();
    assert!(members == expected && listed == expected, "{members:?} {listed:?}");
    assert!(site.ok("export --hold h") == SMALL.frames(0..FRAMES));
}

#[test]
fn a_change_that_is_killed_at_any_time_is_finished_by_repeating_it() {
    let changes: [(&str, &[&str]); 3] = [
        ("device add new.img --size 8MiB", &["disk0.img", "disk1.img", "disk2.img", "new.img"]),
        ("device remove 1", &["disk0.img", "disk2.img"]),
        ("device replace disk1.img new.img", &["disk0.img", "disk2.img", "new.img"]),
    ];
    for (command, expected) in changes {
        for (round, millis) in [0, 3, 10, 30, 100, 400].into_iter().enumerate() {
            let site = held(1);
            let server = (round % 3 > 0).then(|| site.serve());
            let mut child = site.spawn(command);
            eventually("it has begun", || {
                !records(&site).is_empty() || child.try_wait().unwrap().is_some()
            });
            thread::sleep(Duration::from_millis(millis));
            _ = child.kill();
            child.wait().unwrap();
            // In one round of three the server lives on, and may still be at work.
            let _server = server.filter(|_| round % 3 == 1);
            eventually("the pool opens", || {
                site.command("status").output().unwrap().status.success()
            });
            assert!(site.ok("export s") == SMALL.frames(0..FRAMES));
            site.ok(command);
            assert_devices(&site, expected);
            assert_eq!(records(&site), [""; 0].map(std::path::PathBuf::from), "{command} {millis}");
        }
    }
}

#[test]
fn a_server_undoes_a_killed_addition_even_of_another_pools_device() {
    let (site, other) = (held(1), held(0));
    fs::copy(other.path("disk0.img"), site.path("used.img")).unwrap();
    let before = config(&site);
    site.run("device add used.img").exits(1).says("--force");
    assert!(config(&site) == before && records(&site).is_empty());

    let mut child = site.spawn("device add used.img --force");
    eventually("it is listed", || config(&site).contains("used.img"));
    _ = child.kill();
    child.wait().unwrap();
    eventually("the pool opens", || site.command("status").output().unwrap().status.success());
    let _server = site.serve();
    let count = site.status()["devices"].as_array().unwrap().len();
    assert_devices(&site, &["disk0.img", "disk1.img", "disk2.img", "used.img"][..count]);
    site.ok("device add used.img");
    site.run("device add used.img").exits(0).says("already been added");
    site.run("device add used.img --spare").exits(1).says("another role");
}

#[test]
fn a_path_that_is_listed_but_is_no_member_is_removed_from_the_config_and_costs_no_member() {
    let site = held(1);
    let before = config(&site);
    site.ok("device remove disk1.img");
    fs::write(site.path("forebay.toml"), &before).unwrap();
    fs::rename(site.path("disk2.img"), site.path("away")).unwrap();
    site.run("device remove disk1.img").exits(2).says("not known which member");
    fs::rename(site.path("away"), site.path("disk2.img")).unwrap();
    site.run("device remove disk1.img").exits(0).says("not in the pool");
    site.run("device remove 1").exits(0).says("not in the pool");
    assert_devices(&site, &["disk0.img", "disk2.img"]);
}

#[test]
fn a_config_that_cannot_be_rewritten_leaves_the_pool_as_it_was() {
    let site = held(1);
    fs::create_dir(site.path("forebay.toml.new")).unwrap();
    for change in ["remove disk1.img", "add new.img --size 8MiB", "replace disk1.img new.img"] {
        site.run(&format!("device {change}")).exits(1).says("Nothing was changed");
        assert_devices(&site, &["disk0.img", "disk1.img", "disk2.img"]);
        assert!(records(&site).is_empty() && !site.path("new.img").exists());
    }
}

#[test]
fn a_change_in_a_folder_with_any_little_room_is_made_whole_or_not_at_all() {
    if !is_root_with(&["mount"]) {
        return;
    }
    let (site, folder) = (held(1), Site::empty());
    let run = |program: &str, arguments: &[&str]| {
        Command::new(program).args(arguments).arg(folder.path("")).status().unwrap().success()
    };
    if !run("mount", &["-t", "tmpfs", "-o", "size=32k", "tmpfs"]) {
        return crate::support::skip("the right to mount");
    }
    let whole = format!("\"{}", site.path("disk").display());
    fs::write(folder.path("forebay.toml"), config(&site).replace("\"disk", &whole)).unwrap();
    let outcomes = (0..4).map(|pages| {
        _ = fs::write(folder.path("fill"), [0; 1 << 16]);
        let fill = fs::File::options().write(true).open(folder.path("fill")).unwrap();
        fill.set_len(fill.metadata().unwrap().len() - pages * 4096).unwrap();
        let is_removed = folder.command("device remove 1").output().unwrap().status.success();
        let listed = config(&folder).matches(".img").count();
        (is_removed, listed, folder.status()["devices"].as_array().unwrap().len())
    });
    let mut outcomes: Vec<_> = outcomes.collect();
    assert!(run("umount", &[]));
    outcomes.dedup();
    assert_eq!(outcomes, [(false, 3, 3), (true, 2, 2)]);
}

#[test]
fn a_disk_that_is_away_with_held_data_leaves_only_by_force_which_names_the_loss() {
    for has_server in [false, true] {
        let site = held(0);
        fs::rename(site.path("disk1.img"), site.path("away")).unwrap();
        let (before, server) = (config(&site), has_server.then(|| site.serve()));
        let refused = site.run("device remove disk1.img").exits(1);
        refused.says("device remove --force").says("s: up to").says("held by h").says("Z to ");
        for new in ["new.img", "disk1.img"] {
            site.run(&format!("device replace disk1.img {new} --force"))
                .exits(1)
                .says("--accept-loss");
            assert!(!site.path(new).exists());
        }
        assert!(config(&site) == before && records(&site).is_empty());
        server.into_iter().for_each(|server| server.stop());
        fs::rename(site.path("away"), site.path("disk1.img")).unwrap();
        assert_devices(&site, &["disk0.img", "disk1.img", "disk2.img"]);

        fs::remove_file(site.path("disk1.img")).unwrap();
        let forced =
            if has_server { "remove 1 --force" } else { "replace 1 new.img --accept-loss" };
        let _server = has_server.then(|| site.serve());
        site.run(&format!("device {forced}")).exits(3).says("s: lost");
        assert!(!config(&site).contains("disk1.img"));
        site.run("export --hold h").exits(3);
    }
}
