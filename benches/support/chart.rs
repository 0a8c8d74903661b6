//! Draws the charts in docs/figures with the command's own plotting code.
//!
//! A benchmark includes this file directly, and `support` does not, so that `beside-release` can build
//! `support` in a released tree whose tools are laid out differently.

#![allow(dead_code)]

#[path = "../../tools/cli/src/output/plot.rs"]
mod plot;

use std::{fs, path::Path};

pub use plot::Plot;

/// Replaces the chart called `name` in the docs.
pub fn publish(name: &str, plot: &Plot) {
    let path =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/figures").join(name).with_extension("svg");
    fs::write(path, plot.svg()).unwrap();
}
