//! `forebay bench`: the highest rate that a pool sustains, as a table, JSON or a plot.

use std::{path::PathBuf, time::Duration};

use forebay_config::units;
use forebay_engine::StreamOptions;
use forebay_service::{
    Exit, Failure, Request, Result,
    bench::{self, Benched, Load, Outcome, Trial},
};

use crate::{
    output::{Plot, Table, Terminal, count, json, or_dash, print, rate, save_svg, time},
    site::Site,
};

#[derive(clap::Args)]
pub struct Args {
    /// raw, vdif, mark5b, lwa, spead, pcap or a layout in the config
    #[arg(long, default_value = "vdif")]
    format: String,
    /// In bytes, for vdif, raw, spead and pcap [default: 8032, 8192, 8192 and 1500]
    #[arg(long, value_name = "N")]
    frame_size: Option<usize>,
    /// Parity chunks in each stripe, if not as many as the pool's
    #[arg(long, value_name = "M")]
    parity: Option<u8>,
    /// Keys to index, such as host,port or thread
    #[arg(long, value_name = "KEY,KEY", value_delimiter = ',')]
    index: Vec<String>,
    /// What an export must get meanwhile, such as 100MB/s
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    read_rate: Option<u64>,
    /// How many streams share the rate, each with a thread
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    streams: u16,
    /// How long each rate is tried [default: 4s, or more on slow devices]
    #[arg(long, value_name = "DURATION", value_parser = trial)]
    trial: Option<Duration>,
    /// Run on a pool that has data, and overwrite what is not held or retained
    #[arg(long)]
    force: bool,
    /// As JSON
    #[arg(long)]
    json: bool,
    /// Also draw the trials
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

fn trial(text: &str) -> Result<Duration, String> {
    let is_sound = |length: &Duration| (0.01..=86_400.0).contains(&length.as_secs_f64());
    Some(units::duration(text)?).filter(is_sound).ok_or("a trial is from 10ms to 24h".into())
}

pub fn run(site: &Site, args: Args) -> Result<Exit> {
    args.svg.iter().try_for_each(|path| site.refuse_own_file(path))?;
    let format = site.config().format(&args.format).map_err(Failure::usage)?;
    let mut stream = StreamOptions::new("bench", format);
    (stream.frame_rate, stream.parity, stream.index) =
        (bench::frame_rate(format), args.parity, args.index);
    stream.check()?;
    let load = Load {
        stream,
        streams: args.streams.into(),
        frame_bytes: bench::frame_bytes(format, args.frame_size)?,
        read_rate: args.read_rate.filter(|&rate| rate > 0),
        length: args.trial,
        may_overwrite: args.force,
    };
    let benched: Benched = site.ask_with(Request::Bench(load), &mut Terminal::interruptible()?)?;
    print(&match args.json {
        true => json(&benched)?,
        false => tables(&benched),
    })?;
    args.svg.iter().try_for_each(|path| save_svg(&plot(&benched), path))?;
    match benched.lossless_rate {
        0 => Err(Failure::new(
            "no rate that was tried was sustained; ask for fewer reads, or longer trials",
        )),
        _ => Ok(Exit::Done),
    }
}

fn tables(all: &Benched) -> String {
    let mut trials = Table::new(&[">OFFERED", ">TAKEN", ">WRITTEN", ">READ", "OUTCOME"]);
    for trial in &all.trials {
        let outcome = match trial.outcome {
            Outcome::Unpaced => "as fast as it goes",
            Outcome::Lossless => "no loss",
            Outcome::Lost => "a socket would have overflowed",
            Outcome::Backlog => "the buffers were filling",
            Outcome::ReadsStarved => "too little was left for reads",
        };
        let read = or_dash((trial.read_rate > 0).then(|| rate(trial.read_rate)));
        trials.row(&[
            &or_dash(trial.offered_rate.map(rate)),
            &rate(trial.taken_rate),
            &rate(trial.written_rate),
            &read,
            &outcome,
        ]);
    }
    let mut devices = Table::new(&["DEVICE", ">RAW WRITE", ">RAW READ"]);
    all.devices
        .iter()
        .for_each(|raw| devices.row(&[&raw.path, &rate(raw.write_rate), &rate(raw.read_rate)]));
    let reads = (all.read_rate > 0).then(|| format!(", beside reads of {}", rate(all.read_rate)));
    let lines = [
        format!(
            "load:      {} of {} in {}-byte frames, with {} parity{}, for {} at a time",
            count(all.streams as u64, "stream"),
            all.format,
            all.frame_bytes,
            all.parity,
            reads.unwrap_or_default(),
            time(all.trial_seconds)
        ),
        format!("lossless:  {}", rate(all.lossless_rate)),
        format!(
            "written:   {}, which is {:.2} of the devices' raw {}",
            rate(all.written_rate),
            all.written_rate as f64 / all.raw_write_rate.max(1) as f64,
            rate(all.raw_write_rate)
        ),
        format!(
            "promised:  a stream could reserve {}, which allows for the worst case",
            rate(all.reservable_rate)
        ),
    ];
    format!("{}\n{trials}{devices}", lines.join("\n"))
}

fn plot(all: &Benched) -> Plot {
    let title = format!(
        "{} with {} parity: {} without loss",
        all.format,
        all.parity,
        rate(all.lossless_rate)
    );
    let mut plot = Plot::new(&title, "offered, MB/s", "MB/s");
    let mb = |rate: u64| rate as f64 / 1e6;
    let points = |is_wanted: fn(Outcome) -> bool, value: fn(&Trial) -> u64| {
        let trials = all.trials.iter().filter(move |trial| is_wanted(trial.outcome));
        trials.filter_map(move |trial| Some((mb(trial.offered_rate?), mb(value(trial)))))
    };
    let right = 1.05 * points(|_| true, |_| 0).map(|(offered, _)| offered).fold(0.0, f64::max);
    plot.line("raw write rate", [0.0, right].map(|x| (x, mb(all.raw_write_rate))));
    plot.dots(
        "written, not sustained",
        points(|outcome| outcome != Outcome::Lossless, |trial| trial.written_rate),
    );
    plot.dots(
        "written, with no loss",
        points(|outcome| outcome == Outcome::Lossless, |trial| trial.written_rate),
    );
    if all.read_rate > 0 {
        plot.dots("read", points(|_| true, |trial| trial.read_rate));
    }
    plot
}
