//! `forebay init`: formats the devices, and writes the config that names them.

use std::{
    fs,
    io::Write,
    path::{self, PathBuf},
};

use bytesize::ByteSize;
use forebay_config::{Config, units};
use forebay_engine::{NewPool, Pool, PoolOptions, RingOrder, hardware::Address};
use forebay_service::{Doing, Exit, Failure, Result};

use crate::{
    output::{count, rate, say},
    site::CONFIG_NAME,
};

const FILE_BYTES: u64 = 1 << 30;

#[derive(clap::Args)]
pub struct Args {
    /// Where the config goes, and the files if no device is named
    dir: PathBuf,
    /// How many files to make [default: 1]
    #[arg(long, value_name = "N", conflicts_with = "device", value_parser = clap::value_parser!(u16).range(1..=1024))]
    devices: Option<u16>,
    /// The size of each file [default: 1GiB]
    #[arg(long, value_parser = units::bytes)]
    size: Option<u64>,
    /// The unit of writing, from 64KiB to 1GiB [default: picked from the devices' profiles]
    #[arg(long, value_name = "SIZE", value_parser = units::bytes)]
    chunk: Option<u64>,
    /// A block device, a file, nvme://0000:3b:00.0/1 or nvme+tcp://HOST:PORT/NQN/1; repeat it for each
    #[arg(long, value_name = "PATH_OR_URI")]
    device: Vec<PathBuf>,
    /// How many devices may fail with nothing lost, from 0 to 4
    #[arg(long, value_name = "M", default_value_t = 0)]
    parity: u8,
    /// Where on each disk the ring starts, and which way it runs [default: shifted]
    #[arg(long, value_name = "ORDER")]
    ring_order: Option<Order>,
    /// One more device, for the journal alone; repeat it for each copy
    #[arg(long, value_name = "PATH_OR_URI")]
    journal: Vec<PathBuf>,
    /// The journal's room on each device, and its memory [default: a 64th of a device, up to 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::bytes)]
    journal_size: Option<u64>,
    /// Destroy whatever the devices hold
    #[arg(long)]
    force: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Order {
    Same,
    Shifted,
    Reversed,
    Both,
}

pub fn run(args: &Args) -> Result<Exit> {
    let config = args.dir.join(CONFIG_NAME);
    if config.exists() && !args.force {
        return Err(Failure::new(format_args!(
            "{} is a pool's config already; use --force to destroy that pool",
            config.display()
        )));
    }
    let mut names = device_names(args)?;
    let count = names.len();
    args.journal.iter().try_for_each(|device| whole_name(device).map(|name| names.push(name)))?;
    let devices = names.iter().map(|name| Ok(Address::parse(name.as_ref())?.within(&args.dir)));
    let devices: Vec<_> = devices.collect::<Result<_>>()?;
    let mut new = NewPool::new(devices[..count].into());
    (new.journal_devices, new.journal_bytes) = (devices[count..].into(), args.journal_size);
    new.file_bytes = args.size.or(args.device.is_empty().then_some(FILE_BYTES));
    (new.chunk_bytes, new.parity, new.force) = (args.chunk, args.parity, args.force);
    new.ring_order = args.ring_order.map_or(new.ring_order, |order| match order {
        Order::Same => RingOrder::Same,
        Order::Shifted => RingOrder::Shifted,
        Order::Reversed => RingOrder::Reversed,
        Order::Both => RingOrder::Both,
    });

    let is_new_folder = !args.dir.exists();
    fs::create_dir_all(&args.dir).doing(format_args!("cannot make {}", args.dir.display()))?;
    // The config is drafted first, so that no device is formatted for a pool that cannot have one.
    let mut draft = tempfile::Builder::new()
        .make_in(&args.dir, |path| fs::File::create_new(path))
        .doing(format_args!("cannot write in {}", args.dir.display()))?;
    draft
        .write_all(Config::template(&names).as_bytes())
        .and_then(|()| draft.as_file().sync_all())
        .doing("cannot write the config")?;
    if let Err(error) = Pool::create(&new) {
        drop(draft);
        if is_new_folder {
            let _ = fs::remove_dir(&args.dir);
        }
        return Err(error.into());
    }
    let old = config.with_extension("toml.old");
    if fs::rename(&config, &old).is_ok() {
        say(format_args!("the last config is now {}", old.display()));
    }
    draft.persist(&config).doing(format_args!("cannot write {}", config.display()))?;
    describe(devices, &config)
}

/// The devices' names for the config: a file in the config's folder by its name, and anything else by
/// its absolute path or its URI.
fn device_names(args: &Args) -> Result<Vec<String>> {
    if args.device.is_empty() {
        return Ok((0..args.devices.unwrap_or(1))
            .map(|number| format!("disk{number}.img"))
            .collect());
    }
    args.device.iter().map(|device| whole_name(device)).collect()
}

pub fn whole_name(device: &path::Path) -> Result<String> {
    match Address::parse(device)? {
        Address::Path(_) => {}
        uri => return Ok(uri.to_string()),
    }
    let whole =
        path::absolute(device).ok().and_then(|path| path.into_os_string().into_string().ok());
    whole.ok_or_else(|| {
        Failure::usage(format_args!("{device:?} cannot be written in a config; use a UTF-8 path"))
    })
}

fn describe(devices: Vec<PathBuf>, config: &path::Path) -> Result<Exit> {
    let mut options = PoolOptions::new(devices);
    options.memory_bytes = Some(0);
    let pool = Pool::open(&options)?;
    let (status, plan) = (pool.status()?, pool.plan(&options)?);
    let (ring, chunk) = (ByteSize(status.capacity_bytes), ByteSize(status.chunk_bytes));
    say(format_args!(
        "made a ring of {ring} on {}, in chunks of {chunk}",
        count(plan.devices.len() as u64, "device")
    ));
    say(format_args!(
        "by a quick profile, streams can reserve {} of it",
        rate(plan.unreserved_rate)
    ));
    for device in &status.devices {
        device
            .warnings
            .iter()
            .for_each(|warning| say(format_args!("warning: {}: {warning}", device.path)));
    }
    say(format_args!("its config is {}; name it with -c or FOREBAY_CONFIG", config.display()));
    Ok(Exit::Done)
}
