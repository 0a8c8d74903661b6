//! The functions of `forebay_engine` as released. freeze_rust.py wrote this; never edit it.

use forebay_engine as api;

fn batch_elements<'a>(
    this: &api::Batch<'a>,
) -> impl ExactSizeIterator<Item = (Option<api::Timestamp>, &'a [u8])> + use<'a> {
    api::Batch::elements(this)
}

fn batch_slices<'a>(this: &api::Batch<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    api::Batch::slices(this)
}

fn endpoint_address(this: &api::Endpoint) -> Option<std::net::SocketAddr> {
    api::Endpoint::address(this)
}

fn endpoint_check(this: &api::Endpoint, format: api::Format) -> api::Result<()> {
    api::Endpoint::check(this, format)
}

fn error_new(kind: api::ErrorKind, message: impl Into<String>) -> api::Error {
    api::Error::new(kind, message)
}

fn error_kind(this: &api::Error) -> api::ErrorKind {
    api::Error::kind(this)
}

fn layout_check(this: &api::Layout) -> api::Result<()> {
    api::Layout::check(this)
}

fn new_device_new(path: std::path::PathBuf) -> api::NewDevice {
    api::NewDevice::new(path)
}

fn new_pool_new(devices: Vec<std::path::PathBuf>) -> api::NewPool {
    api::NewPool::new(devices)
}

fn packet_from_element<'a>(element: &'a [u8]) -> Option<api::Packet<'a>> {
    api::Packet::from_element(element)
}

fn pending_wait(this: api::Pending) -> api::Result<u64> {
    api::Pending::wait(this)
}

fn plan_from_profiles(
    devices: &[(&str, &api::Profile)],
    new: &api::NewPool,
    options: &api::PoolOptions,
) -> api::Result<api::Plan> {
    api::Plan::from_profiles(devices, new, options)
}

fn pool_append(this: &api::Pool, stream: &str, bytes: &[u8]) -> api::Result<u64> {
    api::Pool::append(this, stream, bytes)
}

fn pool_append_bytes_max(this: &api::Pool) -> usize {
    api::Pool::append_bytes_max(this)
}

fn pool_submit(this: &api::Pool, stream: &str, bytes: &[u8]) -> api::Result<api::Pending> {
    api::Pool::submit(this, stream, bytes)
}

fn pool_add_device(this: &api::Pool, new: &api::NewDevice) -> api::Result<()> {
    api::Pool::add_device(this, new)
}

fn pool_remove_device(
    this: &api::Pool,
    device: &std::path::Path,
    progress: impl FnMut(u64, u64) -> bool,
) -> api::Result<api::Repaired> {
    api::Pool::remove_device(this, device, progress)
}

fn pool_replace_device(
    this: &api::Pool,
    old: &std::path::Path,
    new: &api::NewDevice,
    progress: impl FnMut(u64, u64) -> bool,
) -> api::Result<api::Repaired> {
    api::Pool::replace_device(this, old, new, progress)
}

fn pool_rest_device(
    this: &api::Pool,
    device: &std::path::Path,
    is_resting: bool,
) -> api::Result<()> {
    api::Pool::rest_device(this, device, is_resting)
}

fn pool_file(this: &api::Pool, stream: &str) -> api::Result<api::StreamFile> {
    api::Pool::file(this, stream)
}

fn pool_plan(this: &api::Pool, options: &api::PoolOptions) -> api::Result<api::Plan> {
    api::Pool::plan(this, options)
}

fn pool_profiles(this: &api::Pool) -> api::Result<Vec<api::DeviceProfile>> {
    api::Pool::profiles(this)
}

fn pool_profile(
    this: &api::Pool,
    effort: api::Effort,
    progress: impl FnMut(u64, u64) -> bool,
) -> api::Result<()> {
    api::Pool::profile(this, effort, progress)
}

fn pool_use_share(this: &api::Pool, share: f64) -> api::Result<()> {
    api::Pool::use_share(this, share)
}

fn pool_rebuild(
    this: &api::Pool,
    progress: impl FnMut(u64, u64) -> bool,
) -> api::Result<api::Repaired> {
    api::Pool::rebuild(this, progress)
}

fn pool_scrub(
    this: &api::Pool,
    progress: impl FnMut(u64, u64) -> bool,
) -> api::Result<api::Repaired> {
    api::Pool::scrub(this, progress)
}

fn pool_explain(this: &api::Pool, selection: &api::Selection) -> api::Result<api::Explanation> {
    api::Pool::explain(this, selection)
}

fn pool_tidy(this: &api::Pool) -> api::Result<()> {
    api::Pool::tidy(this)
}

fn pool_create(new: &api::NewPool) -> api::Result<()> {
    api::Pool::create(new)
}

fn pool_open(options: &api::PoolOptions) -> api::Result<api::Pool> {
    api::Pool::open(options)
}

fn pool_admit(this: &api::Pool, stream: &api::StreamOptions) -> api::Result<()> {
    api::Pool::admit(this, stream)
}

fn pool_set_key(
    this: &api::Pool,
    stream: &str,
    key_file: Option<&std::path::Path>,
) -> api::Result<()> {
    api::Pool::set_key(this, stream, key_file)
}

fn pool_dismiss(this: &api::Pool, name: &str) -> api::Result<()> {
    api::Pool::dismiss(this, name)
}

fn pool_listen(
    this: &api::Pool,
    stream: &api::StreamOptions,
    endpoint: &api::Endpoint,
) -> api::Result<api::Endpoint> {
    api::Pool::listen(this, stream, endpoint)
}

fn pool_writer(this: &api::Pool, stream: &api::StreamOptions) -> api::Result<api::Writer> {
    api::Pool::writer(this, stream)
}

fn pool_reader(this: &api::Pool, selection: &api::Selection) -> api::Result<api::Reader> {
    api::Pool::reader(this, selection)
}

fn pool_follow(this: &api::Pool, selection: &api::Selection) -> api::Result<api::Reader> {
    api::Pool::follow(this, selection)
}

fn pool_hold(
    this: &api::Pool,
    name: &str,
    selection: &api::Selection,
    lifetime: Option<std::time::Duration>,
) -> api::Result<api::HoldStatus> {
    api::Pool::hold(this, name, selection, lifetime)
}

fn pool_holds(this: &api::Pool, name: &str) -> api::Result<Vec<api::HoldStatus>> {
    api::Pool::holds(this, name)
}

fn pool_stream(this: &api::Pool, name: &str) -> api::Result<Option<api::StreamStatus>> {
    api::Pool::stream(this, name)
}

fn pool_release(this: &api::Pool, name: &str) -> api::Result<()> {
    api::Pool::release(this, name)
}

fn pool_remove_stream(this: &api::Pool, name: &str) -> api::Result<()> {
    api::Pool::remove_stream(this, name)
}

fn pool_scavenge(
    this: &api::Pool,
    progress: impl FnMut(u64, u64) -> bool,
) -> api::Result<api::Scavenged> {
    api::Pool::scavenge(this, progress)
}

fn pool_status(this: &api::Pool) -> api::Result<api::Status> {
    api::Pool::status(this)
}

fn pool_close(this: &api::Pool) -> api::Result<()> {
    api::Pool::close(this)
}

fn pool_options_new(devices: Vec<std::path::PathBuf>) -> api::PoolOptions {
    api::PoolOptions::new(devices)
}

fn pool_options_check(this: &api::PoolOptions) -> api::Result<()> {
    api::PoolOptions::check(this)
}

fn profile_slowest_write_rate(this: &api::Profile) -> u64 {
    api::Profile::slowest_write_rate(this)
}

fn reader_bytes_estimate(this: &api::Reader) -> u64 {
    api::Reader::bytes_estimate(this)
}

fn reader_bytes_passed(this: &api::Reader) -> u64 {
    api::Reader::bytes_passed(this)
}

fn reader_format(this: &api::Reader) -> api::Format {
    api::Reader::format(this)
}

fn reader_next_item<'s>(this: &'s mut api::Reader) -> api::Result<Option<api::Item<'s>>> {
    api::Reader::next_item(this)
}

fn reader_rest(this: &mut api::Reader, elements: usize) {
    api::Reader::rest(this, elements)
}

fn reader_is_unfinished(this: &api::Reader) -> bool {
    api::Reader::is_unfinished(this)
}

fn selection_stream(name: impl Into<String>) -> api::Selection {
    api::Selection::stream(name)
}

fn selection_hold(name: impl Into<String>) -> api::Selection {
    api::Selection::hold(name)
}

fn stream_options_new(name: impl Into<String>, format: api::Format) -> api::StreamOptions {
    api::StreamOptions::new(name, format)
}

fn stream_options_check(this: &api::StreamOptions) -> api::Result<()> {
    api::StreamOptions::check(this)
}

const fn timestamp_from_unix_nanos(nanos: i64) -> api::Timestamp {
    api::Timestamp::from_unix_nanos(nanos)
}

const fn timestamp_unix_nanos(this: api::Timestamp) -> i64 {
    api::Timestamp::unix_nanos(this)
}

fn writer_append(this: &mut api::Writer, bytes: &[u8]) -> api::Result<()> {
    api::Writer::append(this, bytes)
}

fn writer_append_keyed(
    this: &mut api::Writer,
    bytes: &[u8],
    keys: &[(&str, u64)],
) -> api::Result<()> {
    api::Writer::append_keyed(this, bytes, keys)
}

fn writer_append_with(
    this: &mut api::Writer,
    bytes: usize,
    fill: impl FnOnce(&mut [u8]),
) -> api::Result<()> {
    api::Writer::append_with(this, bytes, fill)
}

fn writer_append_from(
    this: &mut api::Writer,
    input: impl std::os::fd::AsFd,
    go_on: impl FnMut(u64) -> bool,
) -> api::Result<u64> {
    api::Writer::append_from(this, input, go_on)
}

fn writer_sync(this: &mut api::Writer) -> api::Result<()> {
    api::Writer::sync(this)
}

fn writer_finish(this: api::Writer) -> api::Result<api::Recorded> {
    api::Writer::finish(this)
}
