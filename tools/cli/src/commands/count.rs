//! `forebay count`: prints how many elements a selection has.

use forebay_service::{Counted, Exit, Request, Result};

use crate::{
    output::print,
    selection::{Chosen, explain},
    site::Site,
};

pub fn run(site: &Site, chosen: &Chosen) -> Result<Exit> {
    if chosen.wants_explanation() {
        return explain(site, chosen.selection());
    }
    let counted: Counted = site.ask(Request::Count(chosen.selection()))?;
    print(&format!("{}\n", counted.elements))?;
    Ok(if counted.gaps > 0 { Exit::Partial } else { Exit::Done })
}
