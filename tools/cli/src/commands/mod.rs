//! One module for each command, and the dispatch to them.

pub mod append;
pub mod bench;
mod completions;
mod count;
mod demo;
pub mod device;
pub mod doctor;
mod dump;
pub mod export;
pub mod hold;
pub mod init;
mod manual;
pub mod node;
pub mod plan;
pub mod profile;
pub mod record;
mod release;
mod reload;
pub mod replay;
mod scavenge;
mod scrub;
pub mod serve;
pub mod status;
pub mod stream;

use forebay_service::{Exit, Result};

use crate::{
    args::{Cli, Command},
    site::Site,
};

/// Commands that can work without a local pool get the config's path, and load what they need.
pub fn run(Cli { config, command }: Cli, version: &'static str) -> Result<Exit> {
    let site = || Site::load(&config);
    match command {
        Command::Demo => demo::run(),
        Command::Init(args) => init::run(&args),
        Command::Serve(args) => serve::run(&device::settle_before_serving(site()?)?, &args),
        Command::Record(args) => record::run(&site()?, args),
        Command::Append(args) => append::run(&site()?, args),
        Command::Export(args) => export::run(&config, &args),
        Command::Count(chosen) => count::run(&site()?, &chosen),
        Command::Hold(args) => hold::run(&config, args),
        Command::Release { name, cluster: false } => release::run(&site()?, &name),
        Command::Release { name, cluster: true } => release::run_on_cluster(&config, &name),
        Command::Dump { name } => dump::run(&site()?, name),
        Command::Replay(args) => replay::run(&site()?, &args),
        Command::Status(args) => status::run(&config, &args),
        Command::Profile(args) => profile::run(&site()?, &args),
        Command::Plan(args) => plan::run(&config, &args),
        Command::Bench(args) => bench::run(&site()?, args),
        Command::Doctor(args) => doctor::run(&config, &args),
        Command::Reload => reload::run(&site()?),
        Command::Scavenge => scavenge::run(&site()?),
        Command::Scrub => scrub::run(&site()?),
        Command::Device(command) => device::run(&site()?, command),
        Command::Stream(command) => stream::run(&config, command),
        Command::Node(command) => node::run(&config, command),
        Command::Completions { shell } => completions::run(Cli::definition(version), shell),
        Command::Manual { folder } => manual::run(Cli::definition(version), &folder),
    }
}
