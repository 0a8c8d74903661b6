//! `forebay status`: a pool or a cluster, as tables or as JSON.

use std::{
    io::{self, IsTerminal},
    path::Path,
    thread,
    time::Duration,
};

use bytesize::ByteSize;
use forebay_cluster::{ClusterStatus, On};
use forebay_engine::Status;
use forebay_service::{Doing, Exit, Request, Result, describe};
use serde::Serialize;

use crate::{
    output::{Listing, Table, count, json, name_lacks, or_dash, print, rate},
    site::Site,
};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Args {
    /// As JSON, and with --watch one line each time
    #[arg(long)]
    json: bool,
    /// Again every second
    #[arg(long)]
    watch: bool,
    /// Of every node
    #[arg(long)]
    cluster: bool,
}

pub fn run(config: &Path, args: &Args) -> Result<Exit> {
    if !args.cluster {
        let site = Site::load(config)?;
        return show(args, || site.ask(Request::Status), pool_tables).map(|_| Exit::Done);
    }
    let cluster = Site::load_without_devices(config)?.cluster()?;
    let last = show(args, || cluster.status(), |status| cluster_tables(status, args.watch))?;
    Ok(name_lacks(&last.lacking))
}

/// Prints the status once, or with `--watch` until the output is closed. Returns the last status.
fn show<T: Serialize>(
    args: &Args,
    look: impl Fn() -> Result<T>,
    tables: impl Fn(&T) -> String,
) -> Result<T> {
    loop {
        let status = look()?;
        let text = match (args.json, args.watch) {
            (true, true) => serde_json::to_string(&status).doing("cannot write JSON")? + "\n",
            (true, false) => json(&status)?,
            (false, true) if io::stdout().is_terminal() => {
                format!("{CLEAR_SCREEN}{}", tables(&status))
            }
            (false, _) => tables(&status),
        };
        if !print(&text)? || !args.watch {
            return Ok(status);
        }
        thread::sleep(WATCH_INTERVAL);
    }
}

fn pool_tables(status: &Status) -> String {
    let mut listing = Listing::new();
    if status.reserved_share > 1.0 {
        listing.add_warning(format!("reservations need {:.0}% of the devices' time, and can no longer be kept; see `forebay plan`", 100.0 * status.reserved_share));
    }
    status.streams.iter().for_each(|stream| listing.stream(None, stream));
    status.holds.iter().for_each(|hold| listing.hold(None, hold));
    status.devices.iter().for_each(|device| listing.device(None, device));
    let [ring, chunk, held, held_max] =
        [status.capacity_bytes, status.chunk_bytes, status.held_bytes, status.held_bytes_max]
            .map(ByteSize);
    format!(
        "a ring of {ring} in chunks of {chunk}, with {} parity; holds keep {held} of at most {held_max}\n{}\nthe journal has {} of {}\n{listing}",
        status.parity,
        describe::buffers(status),
        ByteSize(status.journal.used_bytes),
        ByteSize(status.journal.capacity_bytes),
    )
}

/// `shows_lacks` is for `--watch`, which never reaches the end where lacking nodes are named.
fn cluster_tables(status: &ClusterStatus, shows_lacks: bool) -> String {
    let mut nodes =
        Table::new(&["NODE", "STATE", "URL", ">RING", ">RESERVED", ">UNRESERVED", ">HOLDABLE"]);
    for node in &status.nodes {
        let room = node.room.as_ref();
        nodes.row(&[
            &node.name,
            &if node.answered { "up" } else { "lacking" },
            &node.url,
            &or_dash(room.map(|room| ByteSize(room.capacity_bytes))),
            &or_dash(room.map(|room| format!("{:.0}%", 100.0 * room.reserved_share))),
            &or_dash(room.map(|room| rate(room.unreserved_rate))),
            &or_dash(room.map(|room| ByteSize(room.holdable_bytes))),
        ]);
    }
    let mut holds = Table::new(&["CLUSTER HOLD", ">NODES", "AWAITED"]);
    let mut listing = Listing::new();
    for hold in &status.cluster_holds {
        holds.row(&[
            &hold.name,
            &hold.holding.len(),
            &or_dash(Some(hold.awaited.join(", ")).filter(|all| !all.is_empty())),
        ]);
        for On { node, item } in hold.refused.iter().filter(|refusal| !refusal.item.idle) {
            listing.add_warning(format!("{node}: hold {}: {}", hold.name, item.reason));
        }
    }
    status.streams.iter().for_each(|On { node, item }| listing.stream(Some(node), item));
    status.holds.iter().for_each(|On { node, item }| listing.hold(Some(node), item));
    status.devices.iter().for_each(|On { node, item }| listing.device(Some(node), item));
    if shows_lacks {
        status.lacking.iter().for_each(|lack| listing.add_warning(lack.to_string()));
    }
    let up = status.nodes.iter().filter(|node| node.answered).count();
    format!(
        "{up} of {} answered\n{nodes}{holds}{listing}",
        count(status.nodes.len() as u64, "node")
    )
}
