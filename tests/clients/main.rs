//! Tests of the built server with clients that are stuck, that mean another pool, that are of another
//! release, or that are at a limit.

mod identity;
mod limits;
mod package;
mod protocol;
mod stuck;
#[path = "../support/mod.rs"]
mod support;
mod transcript;

use std::{net::SocketAddr, path::Path};

use support::site::{Server, Site};

const RECORD: &str = "record s --format vdif --frame-rate 1000";

/// The address that follows `words` in the server's log.
fn logged_address(server: &Server, words: &str) -> SocketAddr {
    let log = server.log();
    let rest = log.split(words).nth(1).unwrap();
    rest.lines().next().unwrap().trim_end_matches('/').parse().unwrap()
}

/// Runs `work` with another build of the command.
fn as_program<T>(site: &mut Site, program: &Path, work: impl FnOnce(&Site) -> T) -> T {
    let present = std::mem::replace(&mut site.program, program.display().to_string());
    let result = work(site);
    site.program = present;
    result
}
