//! Every release's frozen callers of `forebay-config`. Most of them only have to compile.

// Frozen code is never tidied, and may use what has since been deprecated.
#![allow(dead_code, deprecated, clippy::all)]

#[path = "v0_1_0/rust/config/mod.rs"]
mod v0_1_0;
