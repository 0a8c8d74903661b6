//! The steps of the store's poll that take several parts in turn. `Store::poll` gives their order.

mod appends;
mod barriers;
mod completions;
mod failures;
mod flushes;
mod intake;
mod planning;
