//! `forebay reload`: has the server apply the config's streams again.

use forebay_service::{Exit, Request, Result};

use crate::{output::say, site::Site};

pub fn run(site: &Site) -> Result<Exit> {
    let changes: Vec<String> = site.ask(Request::Reload)?;
    say(if changes.is_empty() {
        "the server's streams are already as the config has them".into()
    } else {
        changes.join("\n")
    });
    Ok(Exit::Done)
}
