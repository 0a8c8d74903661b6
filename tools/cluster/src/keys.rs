//! The keys in etcd, below the cluster's prefix. The folders are in etcd's order, so neighbours can be
//! listed or watched together.

/// The spec of each hold, by the hold's name.
pub const HOLDS: &str = "holds/";
/// The registration of every node that has joined and not been removed.
pub const MEMBERS: &str = "members/";
/// The registration of every node that is there now, under its lease.
pub const NODES: &str = "nodes/";
/// A claim on the name of each stream that is being placed, under the requester's lease.
pub const PLACING: &str = "placing/";
/// Each node's report on each hold, as `HOLD/NODE`.
pub const REPORTS: &str = "reports/";

pub fn key(folder: &str, name: &str) -> String {
    format!("{folder}{name}")
}

/// The folder of a hold's reports. The folder for `a` also contains the reports on a hold named `a/b`.
pub fn reports_of(hold: &str) -> String {
    format!("{REPORTS}{hold}/")
}

pub fn report(hold: &str, node: &str) -> String {
    reports_of(hold) + node
}

/// Splits a report's key into the hold and the node. A node's name has no slash.
pub fn of_report(key: &str) -> Option<(&str, &str)> {
    key.strip_prefix(REPORTS)?.rsplit_once('/')
}
