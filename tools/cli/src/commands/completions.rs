//! `forebay completions`: prints a shell's completion script.

use clap_complete::Shell;
use forebay_service::{Exit, Result};

use crate::output::print;

pub fn run(mut definition: clap::Command, shell: Shell) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition, "forebay", &mut script);
    print(&String::from_utf8_lossy(&script)).map(|_| Exit::Done)
}
