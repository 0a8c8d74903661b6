//! `forebay node`: manages a cluster's members.

use std::path::Path;

use forebay_service::{Exit, Result};

use crate::{output::say, site::Site};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Forget a node that has gone for good, so that answers no longer lack it
    Remove { name: String },
}

pub fn run(config: &Path, Command::Remove { name }: Command) -> Result<Exit> {
    Site::load_without_devices(config)?.cluster()?.remove_node(&name)?;
    say(format_args!("removed {name}; it joins again if it is started"));
    Ok(Exit::Done)
}
