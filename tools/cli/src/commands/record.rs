//! `forebay record`: appends a file of frames, or standard input, to a stream.

use std::{path::PathBuf, time::Instant};

use forebay_engine::{Format, Recorded, StreamOptions, Timestamp};
use forebay_service::{Exit, Failure, Request, Result};

use crate::{
    output::{Terminal, amount, count, say},
    site::Site,
};

#[derive(clap::Args)]
pub struct Args {
    stream: String,
    /// raw, vdif, mark5b, lwa, spead, pcap or a layout in the config; needed unless the config has the stream
    #[arg(long)]
    format: Option<String>,
    /// Keys to index, such as host,port or thread
    #[arg(long, value_name = "KEY,KEY", value_delimiter = ',')]
    index: Vec<String>,
    /// Frames a second, of Mark5B or of each VDIF thread, if the headers do not say
    #[arg(long, value_name = "N")]
    frame_rate: Option<u32>,
    /// A date within 500 days of a Mark5B recording, if it is not from the last 990
    #[arg(long, value_name = "DATE")]
    reference_date: Option<Timestamp>,
    /// Parity chunks in each stripe, if not as many as the pool's
    #[arg(long, value_name = "M")]
    parity: Option<u8>,
    /// The input, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
}

pub fn run(site: &Site, args: Args) -> Result<Exit> {
    let stream = stream_options(site, &args)?;
    let caveat = timing_caveat(&stream);
    let (terminal, started) = (&mut Terminal::reading(&args.file)?, Instant::now());
    let recorded: Recorded = site.ask_with(Request::Record(stream), terminal)?;
    say(format_args!(
        "{}: recorded {}",
        args.stream,
        amount(recorded.elements, recorded.bytes, started)
    ));
    caveat.into_iter().for_each(say);
    warn_of_bad_input(&recorded);
    terminal.require_whole_input().map(|()| Exit::Done)
}

/// The config's options for the stream, if it has any, overridden by the arguments.
fn stream_options(site: &Site, args: &Args) -> Result<StreamOptions> {
    let configured = site.config().stream(&args.stream).cloned();
    let format = args.format.as_ref().map(|name| site.config().format(name)).transpose();
    let mut stream = match (configured, format.map_err(Failure::usage)?) {
        (Some(stream), Some(format)) if stream.format != format => {
            return Err(Failure::usage(format_args!(
                "the config says that {} is {}, not {format}",
                stream.name, stream.format
            )));
        }
        (Some(stream), _) => stream,
        (None, Some(format)) => StreamOptions::new(&args.stream, format),
        (None, None) => {
            return Err(Failure::usage(
                "give the input's --format: raw, vdif, mark5b, lwa, spead, pcap or a layout in the config",
            ));
        }
    };
    stream.frame_rate = args.frame_rate.or(stream.frame_rate);
    stream.reference_date = args.reference_date.or(stream.reference_date);
    stream.parity = args.parity.or(stream.parity);
    if !args.index.is_empty() {
        stream.index.clone_from(&args.index);
    }
    stream.check()?;
    Ok(stream)
}

/// A note for formats whose times had to be guessed.
fn timing_caveat(stream: &StreamOptions) -> Option<&'static str> {
    match stream.format {
        Format::Mark5b if stream.reference_date.is_none() => Some(
            "Mark5B's date repeats every 1,000 days, and the latest was taken; an older recording needs --reference-date",
        ),
        Format::Spead if stream.time_item.is_none() => Some(
            "heaps were timed by their arrival; a [[stream]] in the config can name their time_item",
        ),
        _ => None,
    }
}

fn warn_of_bad_input(recorded: &Recorded) {
    if let Some(problem) = &recorded.problem {
        match recorded.malformed {
            0 => say(format_args!("warning: {problem}")),
            places => say(format_args!(
                "warning: skipped {} in {}; {problem}",
                count(recorded.skipped_bytes, "byte"),
                count(places, "place")
            )),
        }
    }
    if recorded.missing > 0 {
        say(format_args!(
            "warning: by its frames' numbers, the input lacks {}",
            count(recorded.missing, "frame")
        ));
    }
}
