//! `forebay manual`: writes the man pages.

use std::{fs, path::Path};

use forebay_service::{Doing, Exit, Result};

pub fn run(definition: clap::Command, folder: &Path) -> Result<Exit> {
    let written =
        fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(definition, folder));
    written.doing(format_args!("cannot write in {}", folder.display())).map(|()| Exit::Done)
}
