//! `forebay replay`: sends a selection out again over UDP, at its original pace.

use std::{net::SocketAddr, time::Instant};

use forebay_service::{Exit, Exported, Request, Result};

use crate::{
    output::{amount, say},
    selection::{Chosen, explain},
    site::Site,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    chosen: Chosen,
    /// Where the datagrams go
    #[arg(long, value_name = "udp://ADDRESS:PORT", value_parser = destination)]
    send_to: SocketAddr,
    /// How many times as fast as the original
    #[arg(long, default_value = "1", value_parser = speed)]
    speed: f64,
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

pub fn run(site: &Site, args: &Args) -> Result<Exit> {
    let selection = args.chosen.selection();
    if args.chosen.wants_explanation() {
        return explain(site, selection);
    }
    let started = Instant::now();
    let sent: Exported =
        site.ask(Request::Replay { selection, to: args.send_to, speed: args.speed })?;
    say(format_args!("sent {}", amount(sent.elements, sent.bytes, started)));
    Ok(if sent.gaps > 0 { Exit::Partial } else { Exit::Done })
}
