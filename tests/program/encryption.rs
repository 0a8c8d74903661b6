//! Encrypted streams through the command: keys that are right, wrong and missing, and devices that are
//! looked into or altered.

use std::{
    collections::HashSet,
    fs,
    io::{Read, Write},
    net::{TcpStream, UdpSocket},
    ops::Range,
};

use crate::support::{
    frames::{SMALL, noise},
    packets::{MIXED, read_pcapng},
    secrets::{has, key_text},
    site::{Site, eventually},
};

const KEY: &str = "key_file = \"key\"";
const PAGE_BYTES: usize = 4096;
const ONE_DEVICE: &str = "--size 8MiB --chunk 256KiB";
const THREE_DEVICES: &str = "--devices 3 --parity 1 --size 8MiB --chunk 256KiB";

type Change<'a> = &'a dyn Fn(&mut [u8]);

/// With streams "s" and "t" of VDIF, "log" of raw and "wire" of packets, each of which also has `more`.
fn site(init: &str, more: &str) -> Site {
    let site = Site::with(init);
    fs::write(site.path("key"), key_text(1)).unwrap();
    // Only a full chunk or the end of the input seals a chunk, however slow the machine is.
    let vdif = "format = \"vdif\"\nframe_rate = 1000\nflush_after = \"1 h\"";
    let wire = "format = \"pcap\"\nindex = [\"host\"]";
    for (name, keys) in [("s", vdif), ("t", vdif), ("log", "format = \"raw\""), ("wire", wire)] {
        site.configure(&format!("[[stream]]\nname = {name:?}\n{keys}\n{more}"));
    }
    site
}

fn reconfigure(site: &Site, from: &str, to: &str) {
    let path = site.path("forebay.toml");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace(from, to)).unwrap();
}

fn images(site: &Site) -> Vec<u8> {
    (0..3)
        .flat_map(|disk| fs::read(site.path(&format!("disk{disk}.img"))))
        .collect::<Vec<_>>()
        .concat()
}

fn edit_device(site: &Site, disk: usize, edit: impl FnOnce(&mut [u8])) {
    let path = site.path(&format!("disk{disk}.img"));
    let mut image = fs::read(&path).unwrap();
    edit(&mut image);
    fs::write(path, image).unwrap();
}

/// Adds CRC-32C's own polynomial, which changes no checksum that covers these five bytes.
fn forge(bytes: &mut [u8]) {
    bytes.iter_mut().zip([0xf1, 0x76, 0xec, 0x05, 0x01]).for_each(|(byte, mask)| *byte ^= mask);
}

fn word(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes(*bytes[at..].first_chunk().unwrap()) as usize
}

fn pages<'a>(image: &'a mut [u8], magic: &'a [u8]) -> impl Iterator<Item = &'a mut [u8]> {
    image.chunks_mut(PAGE_BYTES).filter(move |page| page.starts_with(magic))
}

/// A data chunk in a device's image, as `docs/disk-format.md` has it.
struct Chunk {
    payload: Range<usize>,
    directory: Range<usize>,
}

impl Chunk {
    /// Those of a stream, in its order.
    fn all(image: &[u8], stream: usize) -> Vec<Self> {
        let is_own = |&at: &usize| {
            image[at..].starts_with(b"FOREBAYc")
                && image[at + 70] == 1
                && word(image, at + 75) == stream
        };
        let mut starts: Vec<_> = (0..image.len()).step_by(PAGE_BYTES).filter(is_own).collect();
        starts.sort_by_key(|at| word(image, at + 79));
        let chunk = |at: usize| {
            let end = at + PAGE_BYTES + word(image, at + 99);
            Self { payload: at + PAGE_BYTES..end, directory: end..end + word(image, at + 103) }
        };
        starts.into_iter().map(chunk).collect()
    }

    /// Where the descriptor, the payload and the marks of a block are.
    fn block(&self, image: &[u8], index: usize) -> (usize, [Range<usize>; 2]) {
        let descriptor = |index: usize| self.directory.start + 4 + 32 * index;
        let place = |first: usize, field: usize| {
            let start =
                first + (0..index).map(|at| word(image, descriptor(at) + field)).sum::<usize>();
            start..start + word(image, descriptor(index) + field)
        };
        let marks = descriptor(word(image, self.directory.start));
        (descriptor(index), [place(self.payload.start, 8), place(marks, 12)])
    }

    /// Changes its second block, and makes every checksum agree.
    fn alter(&self, image: &mut [u8], change: impl FnOnce(&mut [u8])) {
        let (descriptor, [payload, _]) = self.block(image, 1);
        let sums = |image: &[u8]| {
            [&payload, &self.directory].map(|part| crc_fast::crc32_iscsi(&image[part.clone()]))
        };
        let [old_block, old_directory] = sums(image);
        change(image);
        let bound = word(image, descriptor) as u32 ^ old_block ^ sums(image)[0];
        image[descriptor..][..4].copy_from_slice(&bound.to_le_bytes());
        let extent = |sum| [self.directory.len() as u32, sum].map(u32::to_le_bytes).concat();
        let (old, new) = (extent(old_directory), extent(sums(image)[1]));
        for page in pages(image, b"FOREBAY") {
            if let Some(at) = memchr::memmem::find(page, &old) {
                page[at..][..8].copy_from_slice(&new);
                let sum = crc_fast::crc32_iscsi(&page[12..word(page, 12)]);
                page[8..12].copy_from_slice(&sum.to_le_bytes());
            }
        }
    }
}

#[test]
fn every_command_works_and_the_devices_show_only_what_is_in_the_clear() {
    let (address, lines) = (MIXED.sent(5).src, b"wind 12 m/s\nwind 31 m/s\n");
    let sent_from = (0..9000).filter(|&ordinal| MIXED.sent(ordinal).src == address).count();
    for (key, has_server) in [("", false), (KEY, false), (KEY, true)] {
        let site = site(THREE_DEVICES, key);
        site.configure("[dump]\ndirectory = \"dumps\"");
        let server = has_server.then(|| site.serve());
        site.feed("record s", &SMALL.frames(0..1000)).exits(0);
        site.feed("record s", &SMALL.frames(1000..1003)).exits(0);
        site.feed("append log --lines", lines).exits(0);
        site.feed("record wire", &MIXED.file(0..9000)).exits(0);
        site.ok(&format!("hold h --stream wire --where src={address}"));

        assert!(site.ok("export s") == SMALL.frames(0..1003));
        assert!(site.ok(&format!("export s {}", SMALL.window(500..510))) == SMALL.frames(500..510));
        assert_eq!(site.ok("export log"), lines);
        assert_eq!(read_pcapng(&site.ok("export --hold h")).len(), sent_from);
        let count = format!("count wire --where src={address}");
        assert!(site.ok(&count).starts_with(sent_from.to_string().as_bytes()));
        let receiver = UdpSocket::bind("127.0.0.1:0").unwrap();
        site.ok(&format!(
            "replay s --send-to udp://{} {}",
            receiver.local_addr().unwrap(),
            SMALL.window(7..8)
        ));
        let mut frame = vec![0; SMALL.bytes];
        assert!(receiver.recv(&mut frame).is_ok() && frame == SMALL.frame(7));
        site.ok(&format!("hold burst --stream s {} --dump", SMALL.window(10..20)));
        eventually("it is dumped", || site.path("dumps/burst/manifest.json").exists());
        let files = site.path("dumps/burst").read_dir().unwrap();
        assert!(
            files
                .flat_map(|file| fs::read(file.unwrap().path()))
                .any(|bytes| bytes == SMALL.frames(10..20))
        );

        let status = site.status();
        assert_eq!(status["holds"][0]["query"], format!("src={address}"));
        let streams = status["streams"].as_array().unwrap();
        assert!(streams.iter().all(|s| [&s["encrypted"], &s["key_loaded"]] == [key == KEY; 2]));
        let said =
            status.to_string() + &server.as_ref().map_or(String::new(), |server| server.log());
        server.into_iter().for_each(|server| server.stop());
        let image = images(&site);
        assert!(!said.contains(key_text(1).trim()) && !has(&image, &noise(1, 32)));
        // The first source of the traffic's site is the least value of a partition of the index.
        let least = (0..9000).filter_map(|ordinal| match MIXED.sent(ordinal).src {
            std::net::IpAddr::V4(address) => Some(u64::from(address.to_bits())),
            _ => None,
        });
        let (least, query) = (least.min().unwrap().to_le_bytes(), format!("src={address}"));
        let frames = [0, 999, 1002].map(|ordinal| SMALL.frame(ordinal)[100..116].to_vec());
        for secret in
            frames.iter().map(Vec::as_slice).chain([&lines[..12], &least, query.as_bytes()])
        {
            assert_eq!(has(&image, secret), key.is_empty(), "{secret:x?}");
        }
    }
}

#[test]
fn a_listener_and_http_encrypt_and_carry_on_after_kill_9() {
    let site = site(ONE_DEVICE, KEY);
    site.add_stream("beam", "vdif", "udp://127.0.0.1:0", &format!("frame_rate = 1000\n{KEY}"));
    site.configure("[http]\nlisten = \"127.0.0.1:0\"");
    let large = noise(9, 100_000);
    for (round, frames) in [0..300, 300..305].into_iter().enumerate() {
        let server = site.serve();
        let http = |request: &str, body: &[u8]| {
            let log = server.log();
            let address = log.split("serving http://").nth(1).unwrap().split('/').next().unwrap();
            let (mut socket, mut answer) = (TcpStream::connect(address).unwrap(), Vec::new());
            let head = format!(
                "{request} HTTP/1.0\r\nHost: {address}\r\nContent-Length: {}\r\n\r\n",
                body.len()
            );
            socket.write_all(&[head.as_bytes(), body].concat()).unwrap();
            socket.read_to_end(&mut answer).unwrap();
            assert!(answer.starts_with(b"HTTP/1.0 200"), "{}", String::from_utf8_lossy(&answer));
            answer
        };
        site.send_udp("beam", frames.clone().map(|ordinal| SMALL.frame(ordinal)));
        site.await_received("beam", frames.end);
        assert!(http("GET /v1/streams/beam/data", &[]).ends_with(&SMALL.frames(frames.clone())));
        site.ok(&format!("hold h{round} --stream beam {}", SMALL.window(frames)));
        http("POST /v1/streams/log/elements", b"hail expected");
        http("POST /v1/streams/log/elements", &large);
    }
    assert!(site.ok("export beam") == SMALL.frames(0..305));
    assert!(site.ok("export log") == [b"hail expected", &large[..]].concat().repeat(2));
    let image = images(&site);
    let secrets =
        [b"hail expected", &large[..16], &SMALL.frame(3)[100..116], &SMALL.frame(303)[100..116]];
    assert!(secrets.iter().all(|secret| !has(&image, secret)));
}

#[test]
fn a_key_that_is_missing_or_wrong_stops_reading_and_writing_and_says_why() {
    let site = site(ONE_DEVICE, KEY);
    site.feed("record s", &SMALL.frames(0..300)).exits(0);
    site.feed("append log", b"one").exits(0);
    let refuses = |why: &str| {
        site.run("export s -o out").exits(1).says(why);
        site.run("count log").exits(1).says(why);
        site.run("hold h --stream s --where thread=0").exits(1).says(why);
        site.feed("record s", &SMALL.frames(300..310)).exits(1).says(why);
        let ran = site.feed("append log", b"two").exits(1).says(why);
        assert!(!ran.stderr.contains(&key_text(1)[..20]) && !site.path("out").exists());
        let stream = site.stream("s");
        assert!(stream["encrypted"] == true && stream["key_loaded"] == false);
        assert!(String::from_utf8(site.ok("status")).unwrap().contains(why));
    };
    fs::write(site.path("key"), key_text(2)).unwrap();
    refuses("is not the key that");
    fs::write(site.path("key"), key_text(1).trim().to_owned() + "0").unwrap();
    refuses("is not 64 hexadecimal digits");
    fs::remove_file(site.path("key")).unwrap();
    refuses("cannot read");
    // Nor is a new stream made without its key.
    site.feed("record t", &SMALL.frames(0..10)).exits(1).says("the key of t");
    reconfigure(&site, KEY, "#key");
    refuses("no key has been given");

    reconfigure(&site, "#key", KEY);
    fs::write(site.path("key"), format!("\u{feff}{}\r\n", key_text(1).trim())).unwrap();
    site.run("export s -o key").exits(2).says("a key");
    // The path is from the config's folder, wherever the command runs.
    let mut elsewhere = site.command("export s");
    let ran = elsewhere.current_dir("/").env("FOREBAY_CONFIG", site.path("forebay.toml")).output();
    assert!(ran.unwrap().stdout == SMALL.frames(0..300));
    assert_eq!(site.ok("export log"), b"one");
    reconfigure(&site, KEY, &format!("key_file = {:?}", key_text(1).trim()));
    let ran = site.run("status").exits(2).says("looks like the key itself");
    assert!(!ran.stderr.contains(&key_text(1)[..20]));
}

#[test]
fn a_server_takes_keys_as_they_come_and_never_falls_back_to_the_clear() {
    let site = site(ONE_DEVICE, "#key");
    site.feed("record s", &SMALL.frames(0..10)).exits(0);
    let server = site.serve();
    reconfigure(&site, "#key", KEY);
    site.feed("append log", b"before any reload").exits(0);
    site.feed("record s", &SMALL.frames(10..20)).exits(1).says("s is stored unencrypted");
    server.stop();
    assert!(!has(&images(&site), b"before any reload"));
    site.run("export s").exits(1).says("s is stored unencrypted");

    fs::rename(site.path("key"), site.path("away")).unwrap();
    let server = site.serve();
    assert!(server.log().contains("the key of log"));
    site.run("export log").exits(1).says("cannot read");
    fs::rename(site.path("away"), site.path("key")).unwrap();
    site.ok("reload");
    assert_eq!(site.ok("export log"), b"before any reload");
    reconfigure(&site, KEY, "#key");
    site.ok("reload");
    site.run("export log").exits(1).says("no key has been given");
    server.stop();

    site.add_stream("beam", "vdif", "udp://127.0.0.1:0", "key_file = \"nowhere\"");
    site.run("serve").exits(1).says("the key of beam");
}

#[test]
fn a_dump_is_not_begun_without_its_key_and_one_that_was_waits_for_it() {
    let site = site(ONE_DEVICE, KEY);
    site.configure("[dump]\ndirectory = \"dumps\"");
    site.feed("record s", &SMALL.frames(0..10)).exits(0);
    site.run(&format!("hold open --stream s {} --where thread=0 --dump", SMALL.window(5..20)))
        .exits(3);
    site.feed("record s", &SMALL.frames(10..30)).exits(0);

    fs::rename(site.path("key"), site.path("away")).unwrap();
    let server = site.serve();
    site.run("hold late --stream s --dump").exits(1).says("the key of s").says("late stands");
    assert!(!site.path("dumps/late").exists());
    let pending = || fs::read_to_string(site.path("dumps/open/pending.json")).unwrap();
    eventually("the dump says what it lacks", || pending().contains("the key of s"));
    server.stop();

    fs::rename(site.path("away"), site.path("key")).unwrap();
    site.ok("dump open");
    site.ok("dump late");
    assert!(fs::read(site.path("dumps/open/s.vdif")).unwrap() == SMALL.frames(5..20));
    assert!(fs::read(site.path("dumps/late/s.vdif")).unwrap() == SMALL.frames(0..30));
}

#[test]
fn a_reload_that_would_change_a_listeners_key_is_refused_and_capture_goes_on() {
    let site = site(ONE_DEVICE, "");
    fs::write(site.path("other"), key_text(2)).unwrap();
    site.add_stream("beam", "vdif", "udp://127.0.0.1:0", &format!("frame_rate = 1000\n{KEY}"));
    site.add_stream("open", "vdif", "udp://127.0.0.1:0", "frame_rate = 1000\n#key");
    let (server, config) = (site.serve(), fs::read(site.path("forebay.toml")).unwrap());
    for (from, to, status, why) in [
        (KEY, "", 2, "beam is stored encrypted"),
        (KEY, "key_file = \"other\"", 1, "is not the key that beam"),
        ("#key", KEY, 2, "open is stored unencrypted"),
    ] {
        reconfigure(&site, from, to);
        site.run("reload").exits(status).says(why);
        fs::write(site.path("forebay.toml"), &config).unwrap();
    }
    for name in ["beam", "open"] {
        site.send_udp(name, (0..5).map(|ordinal| SMALL.frame(ordinal)));
        site.await_received(name, 5);
        assert!(site.ok(&format!("export {name}")) == SMALL.frames(0..5));
    }
    server.stop();
}

#[test]
fn upkeep_needs_no_key_even_when_every_checkpoint_is_lost() {
    let site = site(THREE_DEVICES, KEY);
    site.feed("record s", &SMALL.frames(0..3000)).exits(0);
    // These fill the journal, so that the first are known only from a shared chunk's labels.
    let lines = b"a line that is not very long\n".repeat(6000);
    site.feed("append log --lines", &lines).exits(0);
    reconfigure(&site, KEY, "#key");
    for disk in 0..3 {
        edit_device(&site, disk, |image| {
            [b"FOREBAYs", b"FOREBAYt"]
                .iter()
                .for_each(|magic| pages(image, *magic).for_each(|page| page.fill(0)))
        });
    }
    site.run("scavenge").exits(0).says("rebuilt from the chunks");
    site.run("export s").exits(1).says("s is encrypted");
    site.feed("append log", b"x").exits(1).says("log is encrypted");
    site.ok("hold h --stream s --stream log");
    site.run("hold h --stream s --stream log").exits(0);
    edit_device(&site, 0, |image| image[Chunk::all(image, 1)[0].payload.start] ^= 1);
    site.run("scrub").exits(0).says("found 1 damaged");
    fs::remove_file(site.path("disk1.img")).unwrap();
    site.ok("device replace disk1.img new.img");
    fs::remove_file(site.path("disk2.img")).unwrap();

    reconfigure(&site, "#key", KEY);
    assert!(site.ok("export s") == SMALL.frames(0..3000));
    assert!(site.ok("export log") == lines);
}

#[test]
fn a_block_that_is_altered_moved_or_hidden_is_lost_though_its_checksums_agree() {
    for key in ["", KEY] {
        let site = site(ONE_DEVICE, key);
        site.feed("record s", &SMALL.frames(0..1000)).exits(0);
        site.feed("record t", &crate::support::frames::Vdif { thread: 1, ..SMALL }.frames(0..1000))
            .exits(0);
        let sound = images(&site);
        let (own, other) = (Chunk::all(&sound, 1), Chunk::all(&sound, 2));
        let (descriptor, places) = own[0].block(&sound, 1);
        let copy = |from: &Chunk, index| {
            let (from, places, sound) = (from.block(&sound, index).1, &places, &sound);
            move |image: &mut [u8]| {
                for (to, from) in places.iter().zip(&from) {
                    image[to.clone()].copy_from_slice(&sound[from.clone()]);
                }
            }
        };
        let changes: [Change<'_>; 5] = [
            &|image| image[places[0].start + 100] ^= 1,
            &copy(&own[0], 2),
            &copy(&own[1], 1),
            &copy(&other[0], 1),
            // Its times become 1970, where no selection looks.
            &|image| image[descriptor + 16..][..16].fill(0),
        ];
        for (number, change) in changes.iter().enumerate() {
            edit_device(&site, 0, |image| {
                image.copy_from_slice(&sound);
                own[0].alter(image, change);
            });
            let ran = site.run(&format!("export s {}", SMALL.window(0..1000)));
            if key.is_empty() {
                // Checksums alone are fooled.
                assert!(ran.exits(0).stdout != SMALL.frames(0..1000), "{number}");
            } else {
                let ran = ran.exits(3).says("lost: 64 elements");
                assert!(ran.stdout == SMALL.frames((0..64).chain(128..1000)), "{number}");
            }
        }
    }
}

#[test]
fn parity_gives_back_a_forged_block_and_a_forged_append_is_lost() {
    let site = site(THREE_DEVICES, KEY);
    site.feed("record s", &SMALL.frames(0..3000)).exits(0);
    edit_device(&site, 0, |image| {
        let chunks = Chunk::all(image, 1);
        assert!(!chunks.is_empty());
        chunks.iter().for_each(|chunk| forge(&mut image[chunk.payload.start + 100..]))
    });
    assert!(site.ok("export s") == SMALL.frames(0..3000));

    let site = self::site(ONE_DEVICE, KEY);
    for element in [&b"before"[..], &[b'-'; 2000], b"after"] {
        site.feed("append log", element).exits(0);
    }
    edit_device(&site, 0, |image| {
        forge(&mut pages(image, b"FOREBAYj").find(|page| word(page, 12) > 2000).unwrap()[1000..])
    });
    assert_eq!(site.run("export log").exits(3).says("lost: 1 element").stdout, b"beforeafter");
}

#[test]
fn the_same_input_is_never_stored_as_the_same_bytes() {
    let (site, mut seen) = (site(ONE_DEVICE, KEY), HashSet::new());
    site.feed("record s", &SMALL.frames(0..300)).exits(0);
    let original = images(&site);
    // A copy of a pool numbers its elements and chunks just as the original does.
    for _copy in 0..2 {
        edit_device(&site, 0, |image| image.copy_from_slice(&original));
        site.feed("record s", &SMALL.frame(300).repeat(600)).exits(0);
        site.feed("record t", &SMALL.frame(300).repeat(600)).exits(0);
        let image = images(&site);
        let new = Chunk::all(&image, 1).into_iter().chain(Chunk::all(&image, 2));
        for chunk in new
            .filter(|chunk| !original[chunk.payload.start - PAGE_BYTES..].starts_with(b"FOREBAYc"))
        {
            for block in 0..word(&image, chunk.directory.start) {
                assert!(seen.insert(image[chunk.block(&image, block).1[0].start..][..16].to_vec()));
            }
        }
    }
    assert!(seen.len() >= 40, "{} blocks", seen.len());
}
