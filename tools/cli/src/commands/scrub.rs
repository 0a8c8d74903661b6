//! `forebay scrub`: checks every chunk, and repairs what parity can.

use forebay_engine::Repaired;
use forebay_service::{Exit, Request, Result};

use crate::{
    output::{Terminal, count, report_repairs, say},
    site::Site,
};

pub fn run(site: &Site) -> Result<Exit> {
    let repaired: Repaired = site.ask_with(Request::Scrub, &mut Terminal::interruptible()?)?;
    say(format_args!(
        "checked {}, and found {} damaged",
        count(repaired.checked, "chunk"),
        repaired.damaged
    ));
    Ok(report_repairs(&repaired))
}
