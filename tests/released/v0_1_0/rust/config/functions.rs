//! The functions of `forebay_config` as released. freeze_rust.py wrote this; never edit it.

use forebay_config as api;

fn config_format(
    this: &api::Config,
    name: &str,
) -> std::result::Result<forebay_engine::Format, String> {
    api::Config::format(this, name)
}

fn config_load(path: &std::path::Path) -> std::result::Result<api::Config, api::Error> {
    api::Config::load(path)
}

fn config_load_without_devices(
    path: &std::path::Path,
) -> std::result::Result<api::Config, api::Error> {
    api::Config::load_without_devices(path)
}

fn config_folder(path: &std::path::Path) -> std::path::PathBuf {
    api::Config::folder(path)
}

fn config_stream<'s>(
    this: &'s api::Config,
    name: &str,
) -> Option<&'s forebay_engine::StreamOptions> {
    api::Config::stream(this, name)
}

fn config_template(devices: &[String]) -> String {
    api::Config::template(devices)
}

fn http_has_tokens(this: &api::Http) -> bool {
    api::Http::has_tokens(this)
}

fn url_authority(this: &api::Url) -> String {
    api::Url::authority(this)
}

fn add_stream<E>(
    path: &std::path::Path,
    stream: &api::StreamTable,
    accept: impl FnOnce(api::Config, api::Config) -> std::result::Result<(), E>,
) -> std::result::Result<std::result::Result<(), E>, api::Error> {
    api::add_stream(path, stream, accept)
}

fn change_devices(
    path: &std::path::Path,
    change: impl FnOnce(&mut Vec<String>),
) -> std::result::Result<(), api::Error> {
    api::change_devices(path, change)
}

fn decode(bytes: &[u8]) -> std::result::Result<String, usize> {
    api::decode(bytes)
}

fn megahertz(text: &str) -> std::result::Result<f64, String> {
    api::megahertz(text)
}

fn stream_value(text: &str) -> toml::Value {
    api::stream_value(text)
}

fn units_bytes(text: &str) -> std::result::Result<u64, String> {
    api::units::bytes(text)
}

fn units_duration(text: &str) -> std::result::Result<std::time::Duration, String> {
    api::units::duration(text)
}

fn units_rate(text: &str) -> std::result::Result<u64, String> {
    api::units::rate(text)
}

fn units_share(text: &str) -> std::result::Result<f64, String> {
    api::units::share(text)
}
