//! `forebay stream`: removes a stream from this pool, or places a new one in the cluster.

use std::path::Path;

use forebay_config::{StreamTable, stream_value};
use forebay_service::{Exit, Failure, Request, Result};

use crate::{
    output::{json, name_lacks, print, say},
    site::Site,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Delete a stream and all of its data
    Remove { name: String },
    /// Start a new stream on whichever node of the cluster can admit it
    Place(Place),
}

#[derive(clap::Args)]
pub struct Place {
    name: String,
    /// raw, vdif, mark5b, lwa, spead, pcap or a layout in the nodes' configs
    #[arg(long)]
    format: String,
    /// The write rate to reserve, such as "400 MB/s"
    #[arg(long)]
    rate: Option<String>,
    /// How much of its past to reserve room for, such as "10 min"
    #[arg(long, value_name = "DURATION")]
    retention: Option<String>,
    /// Where it listens, such as udp://0.0.0.0:2630; with port 0, the node picks one and keeps it
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// Any other key of a [[stream]], such as frame_rate=16000; it may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    set: Vec<(String, String)>,
    /// Also print where it went, as JSON
    #[arg(long)]
    json: bool,
}

fn setting(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("write it as frame_rate=16000")?;
    Ok((key.trim().into(), value.trim().into()))
}

pub fn run(config: &Path, command: Command) -> Result<Exit> {
    match command {
        Command::Remove { name } => remove(&Site::load(config)?, name),
        Command::Place(args) => place(config, args),
    }
}

fn remove(site: &Site, name: String) -> Result<Exit> {
    site.ask::<()>(Request::RemoveStream(name.clone()))?;
    say(format_args!("removed {name}"));
    if site.config().stream(&name).is_some() {
        say("the config still has it, so `forebay serve` will start it afresh");
    }
    Ok(Exit::Done)
}

fn place(config: &Path, args: Place) -> Result<Exit> {
    let named = [
        ("name", Some(args.name)),
        ("format", Some(args.format)),
        ("listen", args.listen),
        ("rate", args.rate),
        ("retention", args.retention),
    ];
    let named = named.into_iter().filter_map(|(key, text)| Some((key.to_owned(), text?.into())));
    let mut table = StreamTable::new();
    for (key, value) in
        named.chain(args.set.into_iter().map(|(key, text)| (key, stream_value(&text))))
    {
        if table.insert(key.clone(), value).is_some() {
            return Err(Failure::usage(format_args!("{key} is given twice; remove one")));
        }
    }
    let placed = Site::load_without_devices(config)?.cluster()?.place(&table)?;
    if args.json {
        print(&json(&placed)?)?;
    }
    let listen = placed.listen.map_or(String::new(), |listen| format!(", listening on {listen}"));
    say(format_args!("{} is on {} ({}){listen}", placed.name, placed.node, placed.url));
    Ok(name_lacks(&placed.lacking))
}
