//! `forebay profile`: has the devices measured, and shows the result as tables, JSON or a plot.

use std::path::PathBuf;

use bytesize::ByteSize;
use forebay_config::units;
use forebay_engine::{DeviceProfile, Effort, Zone};
use forebay_service::{Exit, Request, Result};

use crate::{
    output::{Plot, Table, Terminal, count, json, print, rate, save_svg, time},
    site::Site,
};

/// The table shows about this many of a device's zones. The JSON and the plot have all.
const ZONES_SHOWN: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    /// Take a few seconds, as init does
    #[arg(long, group = "effort")]
    quick: bool,
    /// Write for ten minutes, and read the whole surface however long that takes
    #[arg(long, group = "effort")]
    full: bool,
    /// Measure nothing, and show the profile that is stored
    #[arg(long, group = "effort")]
    stored: bool,
    /// Use only this much of each device, from its fast start, such as 80%
    #[arg(long = "use", value_name = "PERCENT", value_parser = percent)]
    share: Option<f64>,
    /// As JSON, which `plan --profile` reads
    #[arg(long)]
    json: bool,
    /// Also draw the rates by position
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

fn percent(text: &str) -> Result<f64, String> {
    units::share(text).ok().filter(|&share| share >= 0.01).ok_or("write it as 1% to 100%".into())
}

pub fn run(site: &Site, args: &Args) -> Result<Exit> {
    args.svg.iter().try_for_each(|path| site.refuse_own_file(path))?;
    let effort =
        [(args.quick, Effort::Quick), (args.full, Effort::Full), (!args.stored, Effort::Usual)];
    let effort = effort.into_iter().find_map(|(is_chosen, effort)| is_chosen.then_some(effort));
    let request = Request::Profile { effort, share: args.share };
    let devices: Vec<DeviceProfile> = site.ask_with(request, &mut Terminal::interruptible()?)?;
    print(&match args.json {
        true => json(&devices)?,
        false => devices.iter().map(describe).collect::<Vec<_>>().join("\n"),
    })?;
    args.svg.iter().try_for_each(|path| save_svg(&plot(&devices), path))?;
    Ok(Exit::Done)
}

fn describe(DeviceProfile { path, profile, .. }: &DeviceProfile) -> String {
    let nanos = |nanos: u64| time(nanos as f64 / 1e9);
    let slow_bytes = ByteSize(profile.slow.iter().map(|region| region.end - region.start).sum());
    let slow = match (profile.slow.len(), profile.scanned) {
        (0, true) => "none".into(),
        (0, false) => "not looked for; --full reads the whole surface".into(),
        (regions, _) => format!("{slow_bytes} in {}, left out", count(regions as u64, "place")),
    };
    let lines = [
        format!(
            "{path}: {} of {} in use",
            ByteSize(profile.used_bytes),
            ByteSize(profile.device_bytes)
        ),
        format!("  slowest writes  {}", rate(profile.slowest_write_rate())),
        format!(
            "  sustained       {}, at the end of {}",
            rate(profile.sustained_write_rate),
            nanos(profile.sustained_ns)
        ),
        format!(
            "  overhead        {}, and at worst {}; a flush {}",
            nanos(profile.overhead_ns),
            nanos(profile.overhead_ns_max),
            nanos(profile.flush_ns)
        ),
        format!(
            "  mixed load      {:.0}% of the rates below",
            f64::from(profile.mixed_permille) / 10.0
        ),
        format!(
            "  worst stall     {}; stalls took {:.2}% of the time",
            nanos(profile.stall_ns_max),
            f64::from(profile.stalled_ppm) / 1e4
        ),
        format!("  slow regions    {slow}"),
    ];
    let mut zones = Table::new(&[">POSITION", ">WRITE", ">READ"]);
    let step = (profile.zones.len() - 1).div_ceil(ZONES_SHOWN).max(1);
    for (_, zone) in profile
        .zones
        .iter()
        .enumerate()
        .filter(|(at, _)| at % step == 0 || at + 1 == profile.zones.len())
    {
        let position = format!("{:.0}%", 100.0 * zone.offset as f64 / profile.device_bytes as f64);
        zones.row(&[&position, &rate(zone.write_rate), &rate(zone.read_rate)]);
    }
    format!("{}\n{zones}", lines.join("\n"))
}

fn plot(devices: &[DeviceProfile]) -> Plot {
    let mut plot = Plot::new("Bandwidth by position", "position, GB", "MB/s");
    for DeviceProfile { path, profile, .. } in devices {
        let points = |rate: fn(&Zone) -> u64| {
            profile
                .zones
                .iter()
                .map(move |zone| (zone.offset as f64 / 1e9, rate(zone) as f64 / 1e6))
        };
        plot.line(&format!("{path}: write"), points(|zone| zone.write_rate));
        plot.line(&format!("{path}: read"), points(|zone| zone.read_rate));
        if !profile.slow.is_empty() {
            plot.dots(
                &format!("{path}: slow regions"),
                profile.slow.iter().map(|region| (region.start as f64 / 1e9, 0.0)),
            );
        }
    }
    plot
}
