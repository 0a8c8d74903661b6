//! The `forebay` command: its arguments, one file for each command, and its terminal output.
//!
//! A command turns its arguments into a request, sends that to the pool through `Site` or to the
//! cluster, and prints the answer. This is the top crate under `tools/`, and may import any of the others.

mod args;
mod commands;
mod output;
mod selection;
mod site;

use std::process::{self, ExitCode};

use clap::FromArgMatches;
use forebay_service::Exit;

use crate::args::Cli;

/// Runs the command line of this process. `version` is what `--version` and the man pages show.
pub fn main(version: &'static str) -> ExitCode {
    let matches = Cli::definition(version).get_matches();
    let cli = <Cli as FromArgMatches>::from_arg_matches(&matches)
        .unwrap_or_else(|mistake| mistake.exit());
    output::start_log(&cli.command);
    exit_on_panic();
    let exit = commands::run(cli, version).unwrap_or_else(|failure| {
        output::say(format_args!("forebay: {failure}"));
        failure.exit()
    });
    ExitCode::from(exit as u8)
}

/// A recorder that has lost a thread must not look alive. A restart recovers as it does from any crash.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(Exit::Failed as i32);
    }));
}
