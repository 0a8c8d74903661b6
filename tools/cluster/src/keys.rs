//! The keys in etcd, below the cluster's prefix. The folders are in etcd's order, so neighbours can be
//! listed or watched together.

/// What every node is to hold, by the hold's name.
pub const HOLDS: &str = "holds/";
/// The registration of every node that has joined and not been removed.
pub const MEMBERS: &str = "members/";
/// The registration of every node that is there now, under its lease.
pub const NODES: &str = "nodes/";
/// The streams that are being placed, each under the lease of whoever is doing it.
pub const PLACING: &str = "placing/";
/// What each node made of each hold.
pub const REPORTS: &str = "reports/";

pub fn key(folder: &str, name: &str) -> String {
    format!("{folder}{name}")
}

/// It also has those of a hold whose name goes on with a slash.
pub fn reports_of(hold: &str) -> String {
    format!("{REPORTS}{hold}/")
}

pub fn report(hold: &str, node: &str) -> String {
    reports_of(hold) + node
}

/// The hold and the node, whose name has no slash.
pub fn of_report(key: &str) -> Option<(&str, &str)> {
    key.strip_prefix(REPORTS)?.rsplit_once('/')
}
