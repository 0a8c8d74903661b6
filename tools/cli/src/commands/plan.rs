//! `forebay plan`: what a config's streams would be promised, on a pool or on saved profiles.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use bytesize::ByteSize;
use forebay_config::units;
use forebay_engine::{DeviceProfile, Plan};
use forebay_service::{Doing, Exit, Failure, Request, Result, require_admitted};

use crate::{
    output::{Table, json, print, rate, time},
    site::Site,
};

const PROFILES_BYTES_MAX: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Plan for devices like those in this output of `profile --json`, with no pool; it may be repeated
    #[arg(long, value_name = "FILE")]
    profile: Vec<PathBuf>,
    /// How many devices, taking those profiles in turn
    #[arg(long, value_name = "N", requires = "profile", value_parser = clap::value_parser!(u16).range(1..=1024))]
    devices: Option<u16>,
    /// The chunk size of that pool, instead of the one that init would pick
    #[arg(long, value_name = "SIZE", requires = "profile", value_parser = units::bytes)]
    chunk: Option<u64>,
    /// The parity of that pool
    #[arg(long, value_name = "M", requires = "profile")]
    parity: Option<u8>,
    /// As JSON
    #[arg(long)]
    json: bool,
}

pub fn run(config: &Path, args: &Args) -> Result<Exit> {
    let plan = if args.profile.is_empty() {
        let site = Site::load(config)?;
        let request = Request::Plan {
            streams: site.config().pool.streams.clone(),
            memory_bytes: site.config().pool.memory_bytes,
            journal_rate: site.config().pool.journal_rate,
        };
        site.ask(request)?
    } else {
        from_profiles(config, args)?
    };
    print(&if args.json {
        json(&plan)?
    } else {
        format!("{}\n{}{}", summary(&plan), stream_table(&plan), device_table(&plan))
    })?;
    require_admitted(&plan).map(|()| Exit::Done)
}

fn from_profiles(config: &Path, args: &Args) -> Result<Plan> {
    let site = Site::load_without_devices(config)?;
    let saved =
        args.profile.iter().map(|path| read_profiles(path)).collect::<Result<Vec<_>>>()?.concat();
    let count = args.devices.map_or(saved.len(), usize::from);
    let name = |(at, device): (usize, &DeviceProfile)| {
        format!("device {at} (like {})", device.path.escape_debug())
    };
    let names: Vec<_> = saved.iter().cycle().take(count).enumerate().map(name).collect();
    let devices: Vec<_> = names
        .iter()
        .zip(saved.iter().cycle())
        .map(|(name, device)| (name.as_str(), &device.profile))
        .collect();
    let mut new = forebay_engine::NewPool::new(Vec::new());
    (new.chunk_bytes, new.parity) = (args.chunk, args.parity.unwrap_or(0));
    Ok(Plan::from_profiles(&devices, &new, &site.config().pool)?)
}

fn read_profiles(path: &Path) -> Result<Vec<DeviceProfile>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(PROFILES_BYTES_MAX).read_to_end(&mut bytes))
        .doing(format_args!("cannot read {}", path.display()))?;
    let text = forebay_config::decode(&bytes).unwrap_or_default();
    serde_json::from_str(&text).map_err(|cause| {
        Failure::usage(format_args!(
            "{} is not the output of `forebay profile --json`: {cause}",
            path.display()
        ))
    })
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn summary(plan: &Plan) -> String {
    let history = plan
        .history_seconds
        .map_or("depends on what is sent, since no rate is reserved".into(), |seconds| {
            format!("{} at the reserved rates", time(seconds))
        });
    let lines = [
        format!(
            "time:     {} is reserved, and {} more could be",
            percent(plan.time_share),
            rate(plan.unreserved_rate)
        ),
        format!(
            "deadline: a chunk of {} is written within {}",
            ByteSize(plan.chunk_bytes),
            time(plan.deadline_seconds)
        ),
        format!("history:  {history}"),
        format!("holds:    at most {}", ByteSize(plan.held_bytes_max)),
        format!(
            "memory:   at least {}, to ride out a stall of {}",
            ByteSize(plan.memory_bytes_min),
            time(plan.stall_seconds)
        ),
    ];
    lines.join("\n")
}

fn stream_table(plan: &Plan) -> Table {
    let mut streams = Table::new(&[
        "STREAM",
        "ADMITTED",
        ">TIME",
        ">RETAINED",
        ">MEMORY",
        ">FLUSH AFTER",
        "STRIPE",
        "AFTER FAILURES",
        "WHY",
    ]);
    for s in &plan.streams {
        let (admitted, flush_after) =
            (if s.admitted { "yes" } else { "no" }, time(s.flush_after_seconds));
        let (stripe, after) = match (s.stripe_parity, s.survives_failures) {
            (0, _) => ("-".into(), "-".into()),
            (parity, holds) => (
                format!("{}+{parity}", s.stripe_data),
                format!("{} with {parity} gone", if holds { "holds" } else { "fails" }),
            ),
        };
        let (stripe, after): (String, String) = (stripe, after);
        let why = if s.admitted { &s.reason } else { "see below" };
        streams.row(&[
            &s.name,
            &admitted,
            &percent(s.time_share),
            &ByteSize(s.retained_bytes),
            &ByteSize(s.memory_bytes),
            &flush_after,
            &stripe,
            &after,
            &why,
        ]);
    }
    streams
}

fn device_table(plan: &Plan) -> Table {
    let mut devices = Table::new(&[
        "DEVICE",
        ">SIZE",
        ">SLOWEST ZONE",
        ">TIME",
        ">WRITTEN A DAY",
        ">DRIVE WRITES A DAY",
    ]);
    for d in &plan.devices {
        let (daily, wear) =
            (ByteSize(d.bytes_per_day).display().si(), format!("{:.1}", d.drive_writes_per_day));
        devices.row(&[
            &d.path,
            &ByteSize(d.capacity_bytes),
            &rate(d.slowest_write_rate),
            &percent(d.time_share),
            &daily,
            &wear,
        ]);
    }
    devices
}
