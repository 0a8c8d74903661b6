//! Real recordings from the folder that `FOREBAY_SAMPLES` names, against what other readers make of them.

use std::{env, fs, path::PathBuf, process::Command};

use forebay_engine::Timestamp;
use serde_json::Value;

use crate::support::{frames::noise, site::Site, skip};

fn radio() -> Option<PathBuf> {
    let folder = env::var_os("FOREBAY_SAMPLES").map(|folder| PathBuf::from(folder).join("radio"));
    if folder.is_none() {
        skip("FOREBAY_SAMPLES");
    }
    folder
}

struct Sample {
    name: String,
    bytes: Vec<u8>,
    options: &'static str,
    /// Each frame, and its time in nanoseconds.
    frames: Vec<(Vec<u8>, i64)>,
    /// For each frame, a query for its source.
    sources: Vec<String>,
}

fn nanos(text: &Value) -> i64 {
    text.as_str().unwrap().parse::<Timestamp>().unwrap().unix_nanos()
}

fn samples() -> Vec<Sample> {
    let Some(folder) = radio() else { return Vec::new() };
    let expected: Value =
        serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
    let files = expected.as_object().unwrap().iter();
    let sample = |(name, file): (&String, &Value)| {
        let (options, rate) = match name.as_str() {
            "sample.vdif" => ("--format vdif", 1600),
            "sample_arochime.vdif" => ("--format vdif --frame-rate 390625", 390_625),
            "vdif-test.dat" => ("--format vdif --frame-rate 62500", 62_500),
            "sample.m5b" => ("--format mark5b --reference-date 2014-01-01", 0),
            _ => ("--format lwa", 0),
        };
        let bytes = fs::read(folder.join(name)).unwrap();
        let frame = |frame: &Value| {
            let number = |key: &str| frame[key].as_i64().unwrap();
            let time = match rate {
                0 if name.ends_with(".m5b") => nanos(&frame["utc"]),
                0 => (i128::from(number("timetag") - number("time_offset")) * 1000 / 196) as i64,
                _ => nanos(&frame["second_utc"]) + number("frame_nr") * 1_000_000_000 / rate,
            };
            assert!(rate > 0 || (time - nanos(&frame["utc"])).abs() <= 1000);
            (bytes[number("offset") as usize..][..number("size") as usize].to_vec(), time)
        };
        let frames = file["frames"].as_array().unwrap().iter().map(frame).collect();
        let sources =
            file["frames"].as_array().unwrap().iter().map(|frame| source(name, frame)).collect();
        Sample { name: name.clone(), bytes, options, frames, sources }
    };
    let samples: Vec<_> = files.map(sample).collect();
    assert_eq!(samples.len(), 11);
    samples
}

impl Sample {
    fn frames_where(&self, is_wanted: impl Fn(i64) -> bool) -> Vec<u8> {
        self.frames
            .iter()
            .filter(|(_, time)| is_wanted(*time))
            .flat_map(|(frame, _)| frame.clone())
            .collect()
    }
}

#[test]
fn every_sample_comes_back_byte_for_byte_with_its_times() {
    let site = Site::new();
    for sample in samples() {
        let name = &sample.name;
        site.feed(&format!("record {name} {}", sample.options), &sample.bytes).exits(0);
        let all = sample.frames_where(|_| true);
        assert!(site.ok(&format!("export {name}")) == all, "{name}");

        let mut times: Vec<_> = sample.frames.iter().map(|(_, time)| *time).collect();
        times.sort_unstable();
        times.dedup();
        let stream = site.stream(name);
        assert_eq!(
            (nanos(&stream["oldest"]), nanos(&stream["newest"])),
            (times[0], times[times.len() - 1]),
            "{name}"
        );
        assert_eq!(stream["elements"], sample.frames.len(), "{name}");
        assert_eq!(stream["skipped_bytes"], sample.bytes.len() - all.len(), "{name}");
        for time in times {
            let [from, to] = [time, time + 1].map(Timestamp::from_unix_nanos);
            let exported = site.ok(&format!("export {name} --from {from} --to {to}"));
            assert!(exported == sample.frames_where(|other| other == time), "{name} at {from}");
        }
    }
}

#[test]
fn every_sample_frame_is_found_with_garbage_between_the_frames() {
    let site = Site::new();
    for sample in samples() {
        let garbage = |at: usize| noise(at as u64, if at % 4 == 3 { 1 + 37 * at } else { 0 });
        let frames = sample
            .frames
            .iter()
            .enumerate()
            .flat_map(|(at, (frame, _))| [frame.clone(), garbage(at)]);
        let input: Vec<u8> = [noise(1, 777)].into_iter().chain(frames).flatten().collect();
        site.feed(&format!("record {} {}", sample.name, sample.options), &input)
            .exits(0)
            .says("skipped");
        assert!(
            site.ok(&format!("export {}", sample.name)) == sample.frames_where(|_| true),
            "{}",
            sample.name
        );
    }
}

#[test]
fn every_sample_is_captured_from_datagrams() {
    let (site, samples) = (Site::new(), samples());
    for sample in &samples {
        site.add_stream(
            &sample.name,
            sample.options.split(' ').nth(1).unwrap(),
            "udp://127.0.0.1:0",
            "",
        );
    }
    let _server = site.serve();
    for sample in &samples {
        site.send_udp(&sample.name, sample.frames.iter().map(|(frame, _)| frame.clone()));
        site.await_received(&sample.name, sample.frames.len() as u64);
        assert!(
            site.ok(&format!("export {}", sample.name)) == sample.frames_where(|_| true),
            "{}",
            sample.name
        );
    }
}

#[test]
fn tbx_frames_are_sized_from_their_stands_and_channels() {
    let Some(folder) = radio() else { return };
    let (site, bytes) = (Site::new(), fs::read(folder.join("tbx-test.dat")).unwrap());
    let count = |at: usize| usize::from(u16::from_be_bytes([bytes[at], bytes[at + 1]]));
    let frame_bytes = 28 + 2 * count(16) * count(18);
    site.feed("record tbx --format lwa", &bytes).exits(0);
    assert!(site.ok("export tbx") == bytes[..bytes.len() / frame_bytes * frame_bytes]);
    let ticks = u64::from_be_bytes(bytes[20..28].try_into().unwrap());
    assert_eq!(i128::from(nanos(&site.stream("tbx")["oldest"])), i128::from(ticks) * 1000 / 196);
}

#[test]
fn a_sample_in_the_wrong_format_is_refused_with_the_right_one() {
    let Some(folder) = radio() else { return };
    let site = Site::new();
    let cases = [
        ("drx-test.dat", "vdif", "format lwa"),
        ("sample.vdif", "lwa", "format vdif"),
        ("sample.m5b", "vdif", "format mark5b"),
    ];
    for (name, format, advice) in cases {
        site.feed(&format!("record s --format {format}"), &fs::read(folder.join(name)).unwrap())
            .exits(1)
            .says(advice);
    }
    for sample in samples().iter().filter(|sample| sample.options.contains("lwa")) {
        site.feed("record s --format vdif", &sample.bytes).exits(1).says("format lwa");
    }
}

#[test]
fn baseband_opens_an_exported_time_range() {
    let Some(folder) = radio() else { return };
    let Some(python) = env::var_os("FOREBAY_PYTHON") else {
        return skip("FOREBAY_PYTHON");
    };
    let (site, sample) = (Site::new(), folder.join("sample.vdif"));
    site.feed("record s --format vdif", &fs::read(&sample).unwrap()).exits(0);
    site.ok("export s --from 2014-06-16T05:56:07.000625 -o part.vdif");
    let script = "import sys\nfrom baseband import vdif\nfrom astropy.utils import iers\niers.conf.auto_download = False\n\
        whole, part = (vdif.open(path, 'rs') for path in sys.argv[1:])\n\
        print(part.start_time.isot, part.shape, (whole.read()[20000:] == part.read()).all())";
    let output = Command::new(python)
        .args(["-c", script])
        .arg(sample)
        .arg(site.path("part.vdif"))
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(
        String::from_utf8_lossy(&output.stdout),
        "2014-06-16T05:56:07.000625000 (20000, 8) True\n",
        "{errors}"
    );
}

/// A query for the source that another reader found in a frame's header.
fn source(name: &str, frame: &Value) -> String {
    let id = frame["id"].as_str().unwrap_or_default();
    let id: Vec<_> = id.trim_matches(['(', ')']).split(", ").collect();
    match (&name[..3], &id[..]) {
        ("drx", [beam, tuning, pol]) => {
            format!("beam = {beam} and tuning = {tuning} and pol = {pol}")
        }
        ("tbn", [stand, pol]) => format!("stand = {stand} and polarisation = {pol}"),
        ("tbw", [stand]) => format!("stand = {stand}"),
        ("tbf" | "tbx", [channel]) => format!("channel = {channel}"),
        ("cor", [_, second]) => format!("stand = {second} and not stand > {second}"),
        _ if name.ends_with(".m5b") => format!("frame = {}", frame["frame_nr"]),
        _ => format!("thread = {} and station = {}", frame["thread"], frame["station"]),
    }
}

#[test]
fn a_query_for_each_source_gives_its_frames() {
    let site = Site::new();
    let _server = site.serve();
    for Sample { name, bytes, options, frames, sources } in samples() {
        let index = match options.split(' ').nth(1) {
            Some("vdif") => "thread",
            Some("mark5b") => "frame",
            _ => "beam,stand,channel",
        };
        site.feed(&format!("record {name} {options} --index {index}"), &bytes).exits(0);
        for query in sources.iter().take(10) {
            let own = frames.iter().zip(&sources).filter(|(_, other)| *other == query);
            let found =
                site.command(&format!("export {name} --where")).arg(query).output().unwrap();
            assert!(
                found.stdout.iter().eq(own.flat_map(|((frame, _), _)| frame)),
                "{name}: {query}"
            );
        }
    }
}
