//! The config file, as people save it and get it wrong.

use std::{fs, path::Path};

use forebay_config::Config;
use forebay_engine::Format;

use crate::support::site::{Ran, Site};

const POOL: &str = "[pool]\ndevices = [\"disk0.img\"]\n";

#[test]
fn a_config_reads_the_same_however_it_was_saved() {
    let site = Site::new();
    let text = format!("# Jürgen's\n{POOL}[[stream]]\nname = \"bêta\"\nformat = \"raw\"\n");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let forms = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
    ];
    for form in forms {
        fs::write(site.path("forebay.toml"), form).unwrap();
        site.feed("record bêta", b"x").exits(0);
    }
    assert_eq!(site.ok("export bêta"), b"xxxx");
}

#[test]
fn layouts_and_vsi_take_values_as_people_type_them() {
    let site = Site::empty();
    let text = r#"
        [[layout]]
        name = "fpga"
        size = 32
        byte_order = "Little"
        seconds = { offset = 0, width = 4 }
        epoch = 2025-01-01
        [[stream]]
        name = "s"
        format = "fpga"
        listen = "udp://127.0.0.1:0"
        [vsi]
        listen = "localhost:2620"
        allow = ["127.0.0.1 "]
        stream = "s"
    "#;
    fs::write(site.path("forebay.toml"), format!("{POOL}{text}")).unwrap();
    let config = Config::load(&site.path("forebay.toml")).unwrap();
    let Ok(Format::Layout(layout)) = config.format("fpga") else { panic!("it is no layout") };
    assert!(!layout.seconds.unwrap().is_big_endian);
    assert_eq!(layout.timebase.epoch.unix_nanos(), 1_735_689_600 * 1_000_000_000);
    let vsi = config.vsi.unwrap();
    assert_eq!(
        (vsi.listen, vsi.allow),
        (([127, 0, 0, 1], 2620).into(), vec![[127, 0, 0, 1].into()])
    );
}

#[test]
fn a_mistake_is_named_by_file_line_and_key_with_a_fix() {
    let site = Site::empty();
    let stream = "[[stream]]\nname = \"s\"\nformat = \"vdif\"\n";
    let cases = [
        ("memroy = \"1 GiB\"".to_owned(), "3: memroy:", "did you mean `memory`"),
        ("memory = 1024".into(), "3: memory:", "give a unit"),
        ("memory = 1 GiB".into(), "3: memory:", "memory = \"1 GiB\""),
        ("memory = “1 GiB”".into(), "3: memory:", "straight quotes"),
        ("cores = [0,\n-1]".into(), "4: cores:", "negative"),
        ("[stream]\nname = \"s\"".into(), "3: stream:", "[[stream]]"),
        ("[[stream]]\nname = \"s\"".into(), "3: format:", "missing"),
        (stream.replace("vdif", "vidf"), "5: format:", "raw, vdif, lwa"),
        (format!("{stream}listen = \"2630\""), "6: listen:", "udp://127.0.0.1:2630"),
        (format!("{stream}frame_rate = 0"), "6: frame_rate:", "from 1 to"),
        (format!("{stream}{stream}"), "7: name:", "rename"),
        (format!("a = {}", "[".repeat(100_000)), "3: a:", "recurs"),
    ];
    for (mistake, place, fix) in cases {
        fs::write(site.path("forebay.toml"), format!("{POOL}{mistake}\n")).unwrap();
        site.run("status").exits(2).says(&format!("forebay.toml:{place}")).says(fix);
    }
    site.run("-c nowhere.toml status").exits(2).says("nowhere.toml").says("forebay init");
}

#[test]
fn the_config_is_found_by_flag_or_environment_and_its_paths_from_its_own_folder() {
    let site = Site::empty();
    site.ok("init pool --size 16MiB");
    site.feed("record s --format raw -c pool/forebay.toml", b"hello").exits(0);
    assert_eq!(
        site.command("export s")
            .env("FOREBAY_CONFIG", "pool/forebay.toml")
            .output()
            .unwrap()
            .stdout,
        b"hello"
    );
}

#[test]
fn the_examples_are_sound() {
    let examples =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("config/examples").read_dir().unwrap();
    let files = examples.map(|example| example.unwrap().path()).filter(|path| path.is_file());
    assert!(files.map(|path| Config::load(&path).unwrap().pool.streams.len()).min() > Some(0));
}

#[test]
fn the_sizing_examples_need_the_devices_that_their_page_says() {
    let (site, folder) = (Site::empty(), Path::new(env!("CARGO_MANIFEST_DIR")));
    for (config, profile, fewest) in [("lwa", "hdd", 37), ("terabyte", "nvme", 7)] {
        for (devices, code) in [(fewest, 0), (fewest - 1, 2)] {
            let mut plan = site.command(&format!(
                "-c {config}.toml plan --profile {profile}.json --parity 2 --devices {devices}"
            ));
            let output = plan.current_dir(folder.join("config/examples/sizing")).output();
            Ran::from(output.unwrap()).exits(code);
        }
    }
}
