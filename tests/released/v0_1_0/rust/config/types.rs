//! The types of `forebay_config` as released. freeze_rust.py wrote this; never edit it.

use forebay_config as api;

fn band(this: api::Band) {
    let _: f64 = this.low_mhz;
    let _: f64 = this.high_mhz;
}

fn cluster(this: api::Cluster) {
    let _: Option<String> = this.node;
    let _: Vec<api::Url> = this.etcd;
    let _: String = this.prefix;
    let _: std::time::Duration = this.lease;
    let _: Option<api::Url> = this.url;
    let _: Option<String> = this.token;
    let _: Option<[String; 2]> = this.login;
    let _: Option<std::path::PathBuf> = this.tls_ca;
    let _: Option<[std::path::PathBuf; 2]> = this.tls;
}

fn config(this: api::Config) {
    let _: forebay_engine::PoolOptions = this.pool;
    let _: Vec<Option<forebay_engine::Endpoint>> = this.listens;
    let _: std::collections::BTreeMap<String, api::Band> = this.bands;
    let _: Option<api::Cluster> = this.cluster;
    let _: Option<std::path::PathBuf> = this.dump_directory;
    let _: Option<api::Http> = this.http;
    let _: Option<api::Vsi> = this.vsi;
}

fn http(this: api::Http) {
    let _: std::net::SocketAddr = this.listen;
    let _: Vec<String> = this.read_tokens;
    let _: Vec<String> = this.control_tokens;
    let _: Option<[std::path::PathBuf; 2]> = this.tls;
}

fn stream_table(this: api::StreamTable) -> toml::Table {
    this
}

fn url(this: api::Url) {
    let _: bool = this.is_tls;
    let _: String = this.host;
    let _: u16 = this.port;
}

fn vsi(this: api::Vsi) {
    let _: std::net::SocketAddr = this.listen;
    let _: Vec<std::net::IpAddr> = this.allow;
    let _: String = this.stream;
    let _: Option<bool> = this.vtp;
    let _: Option<std::path::PathBuf> = this.directory;
}
