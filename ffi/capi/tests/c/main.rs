//! Tests libforebay as its users have it: installed, and called from C.

mod behaviour;
mod delivery;
mod released;
mod site;
#[path = "../../../../tests/support/skip.rs"]
mod skip;
