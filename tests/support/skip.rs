//! The one way for a Rust or C test to skip. tests/support/skip.py is the same for Python.

use std::{
    env,
    io::{self, Write},
    thread,
};

/// Says, past the harness's capture of output, that the running test is skipped for want of `need`:
/// a program, an environment variable, or a phrase such as "two cores".
///
/// Panics instead if `need` is in `FOREBAY_PROVIDED`, where `.ci/run` lists what it has installed.
#[track_caller]
pub fn skip(need: &str) {
    let provided = env::var("FOREBAY_PROVIDED").unwrap_or_default();
    assert!(
        !provided.split_whitespace().any(|name| name == need),
        "this test needs {need} and cannot find it, although FOREBAY_PROVIDED lists it"
    );
    let test = thread::current().name().unwrap_or("?").to_owned();
    let _ = writeln!(io::stderr(), "SKIPPED {test}: it needs {need}");
}
