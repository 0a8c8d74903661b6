//! The command line.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Parser, Subcommand};
use forebay_config::units;
use forebay_engine::When;

const AFTER_HELP: &str = "\
Times: 2025-01-01T00:16:40.5Z, \"2025-01-01 00:16:40\", 2025y001d00h16m40s, MJD 60676.0116, \
1735690600.25 or now-30s.

Queries: \"thread in 0..3\", \"beam = 1 and tuning != 2\", or as for tcpdump, \"tcp and src net 10.1.0.0/16\".

Exit status: 0 done, 1 failed, 2 bad usage or config, 3 done but part of the selection is lost or expired, or a node is lacking.";

/// Keeps the last hours of an instrument's output on raw disks, and saves any part of that past.
#[derive(Parser)]
#[command(name = "forebay", version = env!("FOREBAY_VERSION"), after_help = AFTER_HELP)]
pub struct Args {
    /// The pool's config, or the folder that has it
    #[arg(short, long, global = true, env = "FOREBAY_CONFIG", value_name = "FILE", default_value = crate::site::CONFIG_NAME)]
    pub config: PathBuf,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Capture a burst, hold it while the ring wraps, and get it back; needs no set-up
    Demo,
    /// Make a pool and its config
    Init(Init),
    /// Capture the config's streams, and answer other commands
    Serve {
        /// How the log on standard error is written
        #[arg(long, value_name = "FORMAT", default_value = "text")]
        log_format: LogFormat,
    },
    /// Append a file or standard input to a stream
    Record(Record),
    /// Make a small input, or each line of one, a durable element of a raw stream
    Append(Append),
    /// Write out a stream's elements, byte for byte, and packets as pcapng
    #[command(after_help = AFTER_HELP)]
    Export(Export),
    /// Print how many elements a selection has
    #[command(after_help = AFTER_HELP)]
    Count(Chosen),
    /// Keep a window of time, or what matches a query, from being overwritten
    #[command(after_help = AFTER_HELP)]
    Hold(Hold),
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
    Replay(Replay),
    /// Show streams, holds and devices
    Status {
        /// As JSON, and with --watch one line each time
        #[arg(long)]
        json: bool,
        /// Again every second
        #[arg(long)]
        watch: bool,
        /// Of every node
        #[arg(long)]
        cluster: bool,
    },
    /// Measure the devices, writing only to free slots
    Profile(Profile),
    /// Show what the config's streams would be promised, and what that takes
    Plan(Plan),
    /// Find the highest rate that the pool takes without loss, beside its devices' raw rate
    Bench(Bench),
    /// Check the machine's set-up, and print the command that fixes each fault; changes nothing
    Doctor(Doctor),
    /// Have the server admit the config's new streams, and dismiss those that have gone from it
    Reload,
    /// Read every chunk's header, and rebuild the catalog from them
    Scavenge,
    /// Read and check every chunk, and repair what parity can
    Scrub,
    /// Add, remove, replace or rest a device
    #[command(subcommand)]
    Device(DeviceCommand),
    /// Manage streams
    #[command(subcommand)]
    Stream(StreamCommand),
    /// Manage a cluster's nodes
    #[command(subcommand)]
    Node(NodeCommand),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages to a folder
    Manual { folder: PathBuf },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
pub enum StreamCommand {
    /// Delete a stream and all of its data
    Remove { name: String },
    /// Start a new stream on whichever node of the cluster can admit it
    Place(Place),
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Forget a node that has gone for good, so that answers no longer lack it
    Remove { name: String },
}

#[derive(clap::Args)]
pub struct Place {
    pub name: String,
    /// raw, vdif, mark5b, lwa, spead, pcap or a layout in the nodes' configs
    #[arg(long)]
    pub format: String,
    /// The write rate to reserve, such as "400 MB/s"
    #[arg(long)]
    pub rate: Option<String>,
    /// How much of its past to reserve room for, such as "10 min"
    #[arg(long, value_name = "DURATION")]
    pub retention: Option<String>,
    /// Where it listens, such as udp://0.0.0.0:2630; with port 0, the node picks one and keeps it
    #[arg(long, value_name = "ADDRESS")]
    pub listen: Option<String>,
    /// Any other key of a [[stream]], such as frame_rate=16000; it may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    pub set: Vec<(String, String)>,
    /// Also print where it went, as JSON
    #[arg(long)]
    pub json: bool,
}

fn setting(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("write it as frame_rate=16000")?;
    Ok((key.trim().into(), value.trim().into()))
}

/// A device is given by its path, or by its number in `status`.
#[derive(Subcommand)]
pub enum DeviceCommand {
    /// Format a device and start to use it
    Add {
        #[command(flatten)]
        new: Newcomer,
        /// Keep it idle until another fails
        #[arg(long)]
        spare: bool,
        /// Use it for the journal alone
        #[arg(long, conflicts_with = "spare")]
        journal: bool,
    },
    /// Take a device out of the pool, after rebuilding held data and anything that would go with it
    Remove { device: PathBuf },
    /// Add one device and remove another, which may have had the same path
    Replace {
        old: PathBuf,
        #[command(flatten)]
        new: Newcomer,
    },
    /// Give a device no writes, so that a heavy read has all of its time
    Rest { device: PathBuf },
    /// Write to a resting device again
    Wake { device: PathBuf },
}

#[derive(clap::Args)]
pub struct Newcomer {
    /// A block device, a file or an NVMe URI
    #[arg(value_name = "NEW")]
    pub path: PathBuf,
    /// Make it as a file of this size, if it does not exist
    #[arg(long, value_parser = units::bytes)]
    pub size: Option<u64>,
    /// Destroy whatever it holds
    #[arg(long)]
    pub force: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Order {
    Same,
    Shifted,
    Reversed,
    Both,
}

#[derive(clap::Args)]
pub struct Init {
    /// Where the config goes, and the files if no device is named
    pub dir: PathBuf,
    /// How many files to make [default: 1]
    #[arg(long, value_name = "N", conflicts_with = "device", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub devices: Option<u16>,
    /// The size of each file [default: 1GiB]
    #[arg(long, value_parser = units::bytes)]
    pub size: Option<u64>,
    /// The unit of writing, from 64KiB to 1GiB [default: picked from the devices' profiles]
    #[arg(long, value_name = "SIZE", value_parser = units::bytes)]
    pub chunk: Option<u64>,
    /// A block device, a file, nvme://0000:3b:00.0/1 or nvme+tcp://HOST:PORT/NQN/1; repeat it for each
    #[arg(long, value_name = "PATH_OR_URI")]
    pub device: Vec<PathBuf>,
    /// How many devices may fail with nothing lost, from 0 to 4
    #[arg(long, value_name = "M", default_value_t = 0)]
    pub parity: u8,
    /// Where on each disk the ring starts, and which way it runs [default: shifted]
    #[arg(long, value_name = "ORDER")]
    pub ring_order: Option<Order>,
    /// One more device, for the journal alone; repeat it for each copy
    #[arg(long, value_name = "PATH_OR_URI")]
    pub journal: Vec<PathBuf>,
    /// The journal's room on each device, and its memory [default: a 64th of a device, up to 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::bytes)]
    pub journal_size: Option<u64>,
    /// Destroy whatever the devices hold
    #[arg(long)]
    pub force: bool,
}

#[derive(clap::Args)]
pub struct Record {
    pub stream: String,
    /// raw, vdif, mark5b, lwa, spead, pcap or a layout in the config; needed unless the config has the stream
    #[arg(long)]
    pub format: Option<String>,
    /// Keys to index, such as host,port or thread
    #[arg(long, value_name = "KEY,KEY", value_delimiter = ',')]
    pub index: Vec<String>,
    /// Frames a second, of Mark5B or of each VDIF thread, if the headers do not say
    #[arg(long, value_name = "N")]
    pub frame_rate: Option<u32>,
    /// A date within 500 days of a Mark5B recording, if it is not from the last 990
    #[arg(long, value_name = "DATE")]
    pub reference_date: Option<forebay_engine::Timestamp>,
    /// Parity chunks in each stripe, if not as many as the pool's
    #[arg(long, value_name = "M")]
    pub parity: Option<u8>,
    /// The input, or - for standard input
    #[arg(default_value = "-")]
    pub file: PathBuf,
}

#[derive(clap::Args)]
pub struct Append {
    pub stream: String,
    /// Make each line an element, as soon as it has been read
    #[arg(long)]
    pub lines: bool,
    /// The input, or - for standard input
    #[arg(default_value = "-")]
    pub file: PathBuf,
}

#[derive(clap::Args)]
pub struct Terms {
    /// The first time
    #[arg(long, value_name = "TIME")]
    pub from: Option<When>,
    /// The first time that is left out
    #[arg(long, value_name = "TIME")]
    pub to: Option<When>,
    /// Only the elements that match this
    #[arg(long = "where", value_name = "QUERY")]
    pub query: Option<String>,
    /// Do nothing but show how the selection would be searched, and the bytes to read
    #[arg(long)]
    pub explain: bool,
}

// What a command that reads is to read.
#[derive(clap::Args)]
pub struct Chosen {
    #[arg(required_unless_present = "hold")]
    pub stream: Option<String>,
    #[command(flatten)]
    pub terms: Terms,
    /// Only what this hold keeps
    #[arg(long, value_name = "NAME")]
    pub hold: Option<String>,
}

#[derive(clap::Args)]
pub struct Export {
    #[command(flatten)]
    pub chosen: Chosen,
    /// Go on with what the server captures, until --to or an interrupt
    #[arg(long)]
    pub follow: bool,
    /// Instead of standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// From every node that has some of it, merged by time
    #[arg(long, conflicts_with = "explain")]
    pub cluster: bool,
}

#[derive(clap::Args)]
pub struct Hold {
    pub name: String,
    /// Repeat it to hold several streams under one name
    #[arg(long, required_unless_present = "cluster")]
    pub stream: Vec<String>,
    /// On every node, and with no --stream of all their streams
    #[arg(long, conflicts_with = "explain")]
    pub cluster: bool,
    /// Shift and widen each stream's window by this dispersion measure, in pc/cm³, over its `band`
    #[arg(long)]
    pub dm: Option<f64>,
    /// By how much the dispersion measure may be off
    #[arg(long, value_name = "DM", requires = "dm")]
    pub dm_error: Option<f64>,
    /// The frequency at which the times are given, such as 1530MHz [default: the highest of the streams']
    #[arg(long, value_name = "FREQUENCY", requires = "dm", value_parser = forebay_config::megahertz)]
    pub reference: Option<f64>,
    /// Then write it to files under the config's dump directory, and release it
    #[arg(long)]
    pub dump: bool,
    #[command(flatten)]
    pub terms: Terms,
    /// Release it after this long, such as 7d
    #[arg(long = "for", value_name = "DURATION", value_parser = units::duration)]
    pub lifetime: Option<Duration>,
}

#[derive(clap::Args)]
pub struct Replay {
    #[command(flatten)]
    pub chosen: Chosen,
    /// Where the datagrams go
    #[arg(long, value_name = "udp://ADDRESS:PORT", value_parser = destination)]
    pub send_to: SocketAddr,
    /// How many times as fast as the original
    #[arg(long, default_value = "1", value_parser = speed)]
    pub speed: f64,
}

fn destination(text: &str) -> Result<SocketAddr, String> {
    text.trim_start_matches("udp://").parse().map_err(|_| "write it as udp://127.0.0.1:2630".into())
}

fn speed(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|speed| (1e-3..=1e6).contains(speed))
        .ok_or("write it as 0.001 to 1000000".into())
}

#[derive(clap::Args)]
pub struct Profile {
    /// Take a few seconds, as init does
    #[arg(long, group = "effort")]
    pub quick: bool,
    /// Write for ten minutes, and read the whole surface however long that takes
    #[arg(long, group = "effort")]
    pub full: bool,
    /// Measure nothing, and show the profile that is stored
    #[arg(long, group = "effort")]
    pub stored: bool,
    /// Use only this much of each device, from its fast start, such as 80%
    #[arg(long = "use", value_name = "PERCENT", value_parser = percent)]
    pub share: Option<f64>,
    /// As JSON, which `plan --profile` reads
    #[arg(long)]
    pub json: bool,
    /// Also draw the rates by position
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
}

fn percent(text: &str) -> Result<f64, String> {
    units::share(text).ok().filter(|&share| share >= 0.01).ok_or("write it as 1% to 100%".into())
}

#[derive(clap::Args)]
pub struct Bench {
    /// raw, vdif, mark5b, lwa, spead, pcap or a layout in the config
    #[arg(long, default_value = "vdif")]
    pub format: String,
    /// In bytes, for vdif, raw, spead and pcap [default: 8032, 8192, 8192 and 1500]
    #[arg(long, value_name = "N")]
    pub frame_size: Option<usize>,
    /// Parity chunks in each stripe, if not as many as the pool's
    #[arg(long, value_name = "M")]
    pub parity: Option<u8>,
    /// Keys to index, such as host,port or thread
    #[arg(long, value_name = "KEY,KEY", value_delimiter = ',')]
    pub index: Vec<String>,
    /// What an export must get meanwhile, such as 100MB/s
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    pub read_rate: Option<u64>,
    /// How many streams share the rate, each with a thread
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub streams: u16,
    /// How long each rate is tried [default: 4s, or more on slow devices]
    #[arg(long, value_name = "DURATION", value_parser = trial)]
    pub trial: Option<Duration>,
    /// Run on a pool that has data, and overwrite what is not held or retained
    #[arg(long)]
    pub force: bool,
    /// As JSON
    #[arg(long)]
    pub json: bool,
    /// Also draw the trials
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
}

fn trial(text: &str) -> Result<Duration, String> {
    let is_sound = |length: &Duration| (0.01..=86_400.0).contains(&length.as_secs_f64());
    Some(units::duration(text)?).filter(is_sound).ok_or("a trial is from 10ms to 24h".into())
}

#[derive(clap::Args)]
pub struct Doctor {
    /// Check for this device instead of the config's; it may be repeated
    #[arg(long, value_name = "PATH_OR_URI")]
    pub device: Vec<PathBuf>,
    /// As JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct Plan {
    /// Plan for devices like those in this output of `profile --json`, with no pool; it may be repeated
    #[arg(long, value_name = "FILE")]
    pub profile: Vec<PathBuf>,
    /// How many devices, taking those profiles in turn
    #[arg(long, value_name = "N", requires = "profile", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub devices: Option<u16>,
    /// The chunk size of that pool, instead of the one that init would pick
    #[arg(long, value_name = "SIZE", requires = "profile", value_parser = units::bytes)]
    pub chunk: Option<u64>,
    /// The parity of that pool
    #[arg(long, value_name = "M", requires = "profile")]
    pub parity: Option<u8>,
    /// As JSON
    #[arg(long)]
    pub json: bool,
}
