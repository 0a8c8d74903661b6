//! Everything that a command shows. Results go to standard output, and messages to standard error.

mod listing;
mod plot;
mod table;
mod terminal;
mod units;

use std::{
    fmt::Display,
    fs,
    io::{self, ErrorKind, Write},
    path::Path,
};

use forebay_cluster::Lack;
use forebay_engine::Repaired;
use forebay_service::{Doing, Exit, Result};
use serde::Serialize;
use tracing::Level;

use crate::args::Command;

pub use self::{
    listing::Listing,
    plot::Plot,
    table::Table,
    terminal::{Data, Terminal},
    units::{amount, count, or_dash, rate, time, to_second},
};

/// Sends the engine's and the service's log to standard error, in the form that suits the command.
pub fn start_log(command: &Command) {
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match command {
        Command::Serve(args) if args.logs_json() => log.json().flatten_event(true).init(),
        Command::Serve(_) => log.init(),
        // The demo paces itself, so advice on tuning the machine would only distract.
        Command::Demo => log.with_max_level(Level::ERROR).without_time().init(),
        _ => log.with_max_level(Level::WARN).without_time().init(),
    }
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that has been closed.
pub fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// Writes to standard output, and returns false if nobody reads it any more.
pub fn print(text: &str) -> Result<bool> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(cause) if cause.kind() == ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).doing("cannot write to standard output"),
    }
}

/// The text of a command's `--json` output.
pub fn json(value: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string_pretty(value).doing("cannot write JSON")? + "\n")
}

pub fn save_svg(plot: &Plot, path: &Path) -> Result<()> {
    fs::write(path, plot.svg()).doing(format_args!("cannot write {}", path.display()))
}

/// Names the nodes that a cluster's answer is without, and returns the exit status for that.
pub fn name_lacks(lacking: &[Lack]) -> Exit {
    lacking.iter().for_each(say);
    if lacking.is_empty() { Exit::Done } else { Exit::Partial }
}

/// Says what a scrub or a rebuild wrote and what it could not save, and returns the exit status for that.
pub fn report_repairs(repaired: &Repaired) -> Exit {
    if repaired.written > 0 {
        say(format_args!("wrote {} afresh", count(repaired.written, "chunk")));
    }
    repaired.lost.iter().for_each(|(stream, gap)| say(format_args!("{stream}: {gap}")));
    if repaired.lost.is_empty() { Exit::Done } else { Exit::Partial }
}
