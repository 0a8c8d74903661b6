//! `forebay release`: ends a hold, on this pool or on every node.

use std::path::Path;

use forebay_service::{Exit, Request, Result};

use crate::{
    output::{name_lacks, say},
    site::Site,
};

pub fn run(site: &Site, name: &str) -> Result<Exit> {
    site.ask::<()>(Request::Release(name.into()))?;
    say(format_args!("released {name}"));
    Ok(Exit::Done)
}

pub fn run_on_cluster(config: &Path, name: &str) -> Result<Exit> {
    let lacking = Site::load_without_devices(config)?.cluster()?.release(name)?;
    say(format_args!(
        "released {name}{}",
        if lacking.is_empty() { "" } else { " where it could be" }
    ));
    Ok(name_lacks(&lacking))
}
