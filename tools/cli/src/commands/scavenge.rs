//! `forebay scavenge`: rebuilds the catalog from the chunks' headers.

use forebay_engine::Scavenged;
use forebay_service::{Exit, Request, Result};

use crate::{
    output::{count, say},
    site::Site,
};

pub fn run(site: &Site) -> Result<Exit> {
    let found: Scavenged = site.ask(Request::Scavenge)?;
    let (slots, chunks) = (count(found.slots, "slot"), count(found.chunks, "chunk"));
    say(format_args!(
        "read {slots}; the catalog has {chunks}, of which it had lacked {}",
        found.adopted
    ));
    if found.damaged > 0 {
        say(format_args!(
            "warning: the header of {} is damaged; an export will show whether the data is too",
            count(found.damaged, "chunk")
        ));
    }
    Ok(Exit::Done)
}
