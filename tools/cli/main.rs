//! The `forebay` command.

mod agent;
mod append;
mod args;
mod bench;
mod client;
mod cluster;
mod commands;
mod console;
mod demo;
mod device;
mod doctor;
mod dump;
mod export;
mod failure;
mod holds;
mod http;
mod init;
mod job;
mod log;
mod manual;
mod part;
mod pcapng;
mod plan;
mod plot;
mod profile;
mod query;
mod replay;
mod request;
mod serve;
mod server;
mod site;
mod status;
mod systemd;
mod table;
mod timed;
mod tls;
mod trigger;
mod vsi;
mod wire;

use std::process::{self, ExitCode};

use args::{Args, Command, NodeCommand, StreamCommand};
use clap::Parser;
use failure::{Exit, Result};
use site::Site;

fn run(args: Args) -> Result<Exit> {
    let site = || Site::load(&args.config);
    match args.command {
        Command::Demo => demo::run(),
        Command::Init(init) => init::run(&init),
        Command::Serve { .. } => serve::run(&site()?),
        Command::Append(args) => append::run(&site()?, args),
        Command::Record(record) => commands::record(&site()?, record),
        Command::Export(export) if export.cluster => {
            cluster::commands::export(&args.config, export)
        }
        Command::Export(export) => commands::export(&site()?, export),
        Command::Count(count) => query::run_count(&site()?, count),
        Command::Hold(hold) if hold.cluster => cluster::commands::hold(&args.config, hold),
        Command::Hold(hold) => holds::hold(&site()?, hold),
        Command::Release { name, cluster: true } => cluster::commands::release(&args.config, &name),
        Command::Release { name, .. } => holds::release(&site()?, name),
        Command::Dump { name } => holds::dump(&site()?, name),
        Command::Replay(args) => replay::run(&site()?, args),
        Command::Completions { shell } => manual::completions(shell),
        Command::Manual { folder } => manual::write(&folder),
        Command::Status { json, watch, cluster: true } => {
            cluster::commands::status(&args.config, json, watch)
        }
        Command::Status { json, watch, .. } => status::run(&site()?, json, watch),
        Command::Profile(profile) => profile::run(&site()?, &profile),
        Command::Plan(plan) => plan::run(&args.config, &plan),
        Command::Bench(bench) => bench::run(&site()?, bench),
        Command::Doctor(doctor) => doctor::run(&args.config, &doctor),
        Command::Scrub => device::scrub(&site()?),
        Command::Device(command) => device::run(&site()?, command),
        Command::Reload => commands::reload(&site()?),
        Command::Scavenge => commands::scavenge(&site()?),
        Command::Stream(StreamCommand::Remove { name }) => commands::remove_stream(&site()?, name),
        Command::Stream(StreamCommand::Place(place)) => {
            cluster::commands::place(&args.config, place)
        }
        Command::Node(NodeCommand::Remove { name }) => {
            cluster::commands::remove_node(&args.config, &name)
        }
    }
}

fn main() -> ExitCode {
    let args = Args::parse();
    log::start(&args.command);
    // A recorder that has lost a thread must not look alive. A restart recovers as from any crash.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(Exit::Failed as i32);
    }));
    let exit = run(args).unwrap_or_else(|failure| {
        log::say(format_args!("forebay: {failure}"));
        failure.exit
    });
    ExitCode::from(exit as u8)
}
