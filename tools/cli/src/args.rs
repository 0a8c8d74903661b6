//! The top of the command line: the global options, and the list of commands.
//!
//! Doc comments here and on each command's `Args` are the text of `--help` and the man pages.

use std::path::PathBuf;

use clap::{CommandFactory, Parser, Subcommand};

use crate::{
    commands::{
        append, bench, device, doctor, export, hold, init, node, plan, profile, record, replay,
        serve, status, stream,
    },
    selection::Chosen,
    site::CONFIG_NAME,
};

const AFTER_HELP: &str = "\
Times: 2025-01-01T00:16:40.5Z, \"2025-01-01 00:16:40\", 2025y001d00h16m40s, MJD 60676.0116, \
1735690600.25 or now-30s.

Queries: \"thread in 0..3\", \"beam = 1 and tuning != 2\", or as for tcpdump, \"tcp and src net 10.1.0.0/16\".

Exit status: 0 done, 1 failed, 2 bad usage or config, 3 done but part of the selection is lost or expired, or a node is lacking.";

/// Keeps the last hours of an instrument's output on raw disks, and saves any part of that past.
#[derive(Parser)]
#[command(name = "forebay",  after_help = AFTER_HELP)]
pub struct Cli {
    /// The pool's config, or the folder that has it
    #[arg(short, long, global = true, env = "FOREBAY_CONFIG", value_name = "FILE", default_value = CONFIG_NAME)]
    pub config: PathBuf,
    #[command(subcommand)]
    pub command: Command,
}

impl Cli {
    /// The command line's definition, from which help, man pages and completions are all made.
    pub fn definition(version: &'static str) -> clap::Command {
        Self::command().version(version)
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Capture a burst, hold it while the ring wraps, and get it back; needs no set-up
    Demo,
    /// Make a pool and its config
    Init(init::Args),
    /// Capture the config's streams, and answer other commands
    Serve(serve::Args),
    /// Append a file or standard input to a stream
    Record(record::Args),
    /// Make a small input, or each line of one, a durable element of a raw stream
    Append(append::Args),
    /// Write out a stream's elements, byte for byte, and packets as pcapng
    #[command(after_help = AFTER_HELP)]
    Export(export::Args),
    /// Print how many elements a selection has
    #[command(after_help = AFTER_HELP)]
    Count(Chosen),
    /// Keep a window of time, or what matches a query, from being overwritten
    #[command(after_help = AFTER_HELP)]
    Hold(hold::Args),
    /// End a hold
    Release {
        name: String,
        /// On every node
        #[arg(long)]
        cluster: bool,
    },
    /// Write a hold to files under the config's dump directory and release it, or show how far that is
    Dump { name: String },
    /// Send a selection out again over UDP, at its original pace
    #[command(after_help = AFTER_HELP)]
    Replay(replay::Args),
    /// Show streams, holds and devices
    Status(status::Args),
    /// Measure the devices, writing only to free slots
    Profile(profile::Args),
    /// Show what the config's streams would be promised, and what that takes
    Plan(plan::Args),
    /// Find the highest rate that the pool takes without loss, beside its devices' raw rate
    Bench(bench::Args),
    /// Check the machine's set-up, and print the command that fixes each fault; changes nothing
    Doctor(doctor::Args),
    /// Have the server admit the config's new streams, and dismiss those that have gone from it
    Reload,
    /// Read every chunk's header, and rebuild the catalog from them
    Scavenge,
    /// Read and check every chunk, and repair what parity can
    Scrub,
    /// Add, remove, replace or rest a device
    #[command(subcommand)]
    Device(device::Command),
    /// Manage streams
    #[command(subcommand)]
    Stream(stream::Command),
    /// Manage a cluster's nodes
    #[command(subcommand)]
    Node(node::Command),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages to a folder
    Manual { folder: PathBuf },
}
