//! The types of `forebay_engine` as released. freeze_rust.py wrote this; never edit it.

use forebay_engine as api;

fn device_plan(this: api::DevicePlan) {
    let _: String = this.path;
    let _: u64 = this.capacity_bytes;
    let _: u64 = this.slowest_write_rate;
    let _: f64 = this.time_share;
    let _: u64 = this.bytes_per_day;
    let _: f64 = this.drive_writes_per_day;
}

fn device_profile(this: api::DeviceProfile) {
    let _: String = this.path;
    let _: api::Profile = this.profile;
}

fn device_state(this: api::DeviceState) {
    let _ = match this {
        api::DeviceState::Online => api::DeviceState::Online,
        api::DeviceState::Degrading => api::DeviceState::Degrading,
        api::DeviceState::Spare => api::DeviceState::Spare,
        api::DeviceState::Journal => api::DeviceState::Journal,
        api::DeviceState::Resting => api::DeviceState::Resting,
        api::DeviceState::Failed => api::DeviceState::Failed,
        api::DeviceState::Missing => api::DeviceState::Missing,
        _ => return,
    };
}

fn device_status(this: api::DeviceStatus) {
    let _: String = this.path;
    let _: Option<u16> = this.number;
    let _: api::DeviceState = this.state;
    let _: String = this.driver;
    let _: Option<u32> = this.sector_bytes;
    let _: Option<u32> = this.queue_depth;
    let _: Option<bool> = this.write_cache;
    let _: f64 = this.speed;
    let _: u64 = this.slow_regions;
    let _: u64 = this.capacity_bytes;
    let _: u64 = this.used_bytes;
    let _: u64 = this.written_bytes;
    let _: u64 = this.read_bytes;
    let _: Vec<String> = this.warnings;
}

fn effort(this: api::Effort) {
    let _ = match this {
        api::Effort::Quick => api::Effort::Quick,
        api::Effort::Usual => api::Effort::Usual,
        api::Effort::Full => api::Effort::Full,
        _ => return,
    };
}

fn error_kind(this: api::ErrorKind) {
    let _ = match this {
        api::ErrorKind::Invalid => api::ErrorKind::Invalid,
        api::ErrorKind::NotFound => api::ErrorKind::NotFound,
        api::ErrorKind::Refused => api::ErrorKind::Refused,
        api::ErrorKind::Busy => api::ErrorKind::Busy,
        api::ErrorKind::BadData => api::ErrorKind::BadData,
        api::ErrorKind::Io => api::ErrorKind::Io,
        api::ErrorKind::Closed => api::ErrorKind::Closed,
        _ => return,
    };
}

fn explanation(this: api::Explanation) {
    let _: Option<String> = this.query;
    let _: Vec<String> = this.indexed;
    let _: Vec<String> = this.scanned;
    let _: u64 = this.periods;
    let _: u64 = this.partitions;
    let _: u64 = this.partitions_max;
    let _: u64 = this.index_bytes;
    let _: u64 = this.stored_bytes;
    let _: u64 = this.bytes_to_read;
}

fn format(this: api::Format) {
    let _ = match this {
        api::Format::Raw => api::Format::Raw,
        api::Format::Vdif => api::Format::Vdif,
        api::Format::Lwa => api::Format::Lwa,
        api::Format::Pcap => api::Format::Pcap,
        api::Format::Mark5b => api::Format::Mark5b,
        api::Format::Spead => api::Format::Spead,
        api::Format::Layout(inner) => {
            api::Format::Layout(std::convert::identity::<&'static api::Layout>(inner))
        }
        _ => return,
    };
}

fn gap(this: api::Gap) {
    let _: api::GapKind = this.kind;
    let _: Option<api::Timestamp> = this.first;
    let _: Option<api::Timestamp> = this.last;
    let _: Option<u64> = this.elements;
}

fn gap_kind(this: api::GapKind) {
    let _ = match this {
        api::GapKind::Expired => api::GapKind::Expired,
        api::GapKind::Lost => api::GapKind::Lost,
        api::GapKind::Dropped => api::GapKind::Dropped,
        _ => return,
    };
}

fn hold_status(this: api::HoldStatus) {
    let _: String = this.name;
    let _: String = this.stream;
    let _: Option<api::Timestamp> = this.from;
    let _: Option<api::Timestamp> = this.to;
    let _: Option<String> = this.query;
    let _: Option<api::Timestamp> = this.expires;
    let _: u64 = this.bytes;
    let _: bool = this.cut;
    let _: Vec<api::Gap> = this.gaps;
}

fn item<'a>(this: api::Item<'a>) {
    let _ = match this {
        api::Item::Data(inner) => api::Item::Data(std::convert::identity::<api::Batch<'a>>(inner)),
        api::Item::Gap(inner) => api::Item::Gap(std::convert::identity::<api::Gap>(inner)),
        api::Item::Idle => api::Item::Idle,
        _ => return,
    };
}

fn journal_status(this: api::JournalStatus) {
    let _: Vec<String> = this.devices;
    let _: u64 = this.capacity_bytes;
    let _: u64 = this.used_bytes;
    let _: u64 = this.element_bytes_max;
    let _: u64 = this.written_bytes;
    let _: u64 = this.commits;
    let _: u64 = this.checkpoints;
}

fn layout(this: api::Layout) {
    let _: String = this.name;
    let _: u32 = this.frame_bytes;
    let _: Vec<u8> = this.sync;
    let _: u32 = this.sync_offset;
    let _: Option<api::LayoutField> = this.time;
    let _: Option<api::LayoutField> = this.seconds;
    let _: api::Timebase = this.timebase;
    let _: Option<(api::LayoutField, u64)> = this.sequence;
    let _: Vec<String> = this.sequence_per;
    let _: Vec<(String, api::LayoutField)> = this.keys;
}

fn layout_field(this: api::LayoutField) {
    let api::LayoutField { offset: _, width: _, is_big_endian: _, shift: _, bits: _ } = this;
    let _: u32 = this.offset;
    let _: u8 = this.width;
    let _: bool = this.is_big_endian;
    let _: u8 = this.shift;
    let _: u8 = this.bits;
}

fn new_device(this: api::NewDevice) {
    let _: std::path::PathBuf = this.path;
    let _: Option<u64> = this.file_bytes;
    let _: bool = this.spare;
    let _: bool = this.journal;
    let _: bool = this.force;
}

fn new_pool(this: api::NewPool) {
    let _: Vec<std::path::PathBuf> = this.devices;
    let _: Option<u64> = this.file_bytes;
    let _: Option<u64> = this.chunk_bytes;
    let _: u8 = this.parity;
    let _: api::RingOrder = this.ring_order;
    let _: Vec<std::path::PathBuf> = this.journal_devices;
    let _: Option<u64> = this.journal_bytes;
    let _: bool = this.force;
}

fn packet<'a>(this: api::Packet<'a>) {
    let _: u16 = this.link_type;
    let _: u32 = this.length;
    let _: &'a [u8] = this.bytes;
}

fn pages(this: api::Pages) {
    let _ = match this {
        api::Pages::Reserved => api::Pages::Reserved,
        api::Pages::Transparent => api::Pages::Transparent,
        api::Pages::None => api::Pages::None,
        _ => return,
    };
}

fn plan(this: api::Plan) {
    let _: u64 = this.chunk_bytes;
    let _: Vec<api::StreamPlan> = this.streams;
    let _: Vec<api::DevicePlan> = this.devices;
    let _: f64 = this.time_share;
    let _: u64 = this.unreserved_rate;
    let _: f64 = this.period_seconds;
    let _: f64 = this.deadline_seconds;
    let _: f64 = this.stall_seconds;
    let _: Option<f64> = this.history_seconds;
    let _: u64 = this.held_bytes_max;
    let _: u64 = this.memory_bytes_min;
}

fn pool_options(this: api::PoolOptions) {
    let _: Vec<std::path::PathBuf> = this.devices;
    let _: Option<u64> = this.memory_bytes;
    let _: Vec<usize> = this.cores;
    let _: bool = this.spin;
    let _: Option<u64> = this.journal_rate;
    let _: Vec<api::StreamOptions> = this.streams;
}

fn profile(this: api::Profile) {
    let _: u64 = this.device_bytes;
    let _: u64 = this.used_bytes;
    let _: Vec<api::Zone> = this.zones;
    let _: u64 = this.overhead_ns;
    let _: u64 = this.overhead_ns_max;
    let _: u64 = this.flush_ns;
    let _: u64 = this.sustained_write_rate;
    let _: u64 = this.sustained_ns;
    let _: u32 = this.mixed_permille;
    let _: u64 = this.stall_ns_max;
    let _: u32 = this.stalled_ppm;
    let _: bool = this.scanned;
    let _: Vec<std::ops::Range<u64>> = this.slow;
}

fn reactor_status(this: api::ReactorStatus) {
    let _: Option<usize> = this.core;
    let _: f64 = this.busy_seconds;
}

fn recorded(this: api::Recorded) {
    let _: u64 = this.elements;
    let _: u64 = this.bytes;
    let _: u64 = this.missing;
    let _: u64 = this.malformed;
    let _: u64 = this.skipped_bytes;
    let _: Option<String> = this.problem;
}

fn repaired(this: api::Repaired) {
    let _: u64 = this.checked;
    let _: u64 = this.damaged;
    let _: u64 = this.written;
    let _: Vec<(String, api::Gap)> = this.lost;
}

fn result<T, E>(this: api::Result<T, E>) -> std::result::Result<T, E> {
    this
}

fn ring_order(this: api::RingOrder) {
    let _ = match this {
        api::RingOrder::Same => api::RingOrder::Same,
        api::RingOrder::Shifted => api::RingOrder::Shifted,
        api::RingOrder::Reversed => api::RingOrder::Reversed,
        api::RingOrder::Both => api::RingOrder::Both,
        _ => return,
    };
}

fn scavenged(this: api::Scavenged) {
    let _: u64 = this.slots;
    let _: u64 = this.chunks;
    let _: u64 = this.adopted;
    let _: u64 = this.damaged;
}

fn selection(this: api::Selection) {
    let _: Option<String> = this.stream;
    let _: Option<api::When> = this.from;
    let _: Option<api::When> = this.to;
    let _: Option<String> = this.hold;
    let _: Option<String> = this.query;
}

fn status(this: api::Status) {
    let _: String = this.pool;
    let _: u64 = this.chunk_bytes;
    let _: u8 = this.parity;
    let _: u64 = this.capacity_bytes;
    let _: u64 = this.held_bytes;
    let _: u64 = this.held_bytes_max;
    let _: f64 = this.reserved_share;
    let _: u64 = this.memory_bytes;
    let _: api::Pages = this.hugepages;
    let _: Vec<api::ReactorStatus> = this.reactors;
    let _: api::JournalStatus = this.journal;
    let _: Vec<api::StreamStatus> = this.streams;
    let _: Vec<api::DeviceStatus> = this.devices;
    let _: Vec<api::HoldStatus> = this.holds;
}

fn stream_options(this: api::StreamOptions) {
    let _: String = this.name;
    let _: api::Format = this.format;
    let _: Option<u32> = this.frame_rate;
    let _: bool = this.leap_seconds;
    let _: Option<api::Timestamp> = this.reference_date;
    let _: Option<(u64, api::Timebase)> = this.time_item;
    let _: Option<u64> = this.heap_step;
    let _: Option<bool> = this.vtp;
    let _: Option<std::time::Duration> = this.flush_after;
    let _: Option<u64> = this.rate;
    let _: Option<u64> = this.read_rate;
    let _: Option<std::time::Duration> = this.retention;
    let _: Option<u8> = this.parity;
    let _: bool = this.survives_failures;
    let _: Vec<String> = this.keys;
    let _: Vec<String> = this.index;
    let _: u64 = this.index_memory;
    let _: Option<f64> = this.index_budget;
    let _: Option<std::path::PathBuf> = this.key_file;
}

fn stream_plan(this: api::StreamPlan) {
    let _: String = this.name;
    let _: bool = this.admitted;
    let _: String = this.reason;
    let _: f64 = this.time_share;
    let _: usize = this.stripe_data;
    let _: usize = this.stripe_parity;
    let _: bool = this.survives_failures;
    let _: u64 = this.retained_bytes;
    let _: u64 = this.memory_bytes;
    let _: f64 = this.flush_after_seconds;
}

fn stream_status(this: api::StreamStatus) {
    let _: String = this.name;
    let _: api::Format = this.format;
    let _: bool = this.encrypted;
    let _: bool = this.key_loaded;
    let _: Option<String> = this.listen;
    let _: u64 = this.elements;
    let _: u64 = this.bytes;
    let _: Option<api::Timestamp> = this.oldest;
    let _: Option<api::Timestamp> = this.newest;
    let _: Option<api::Timestamp> = this.clock;
    let _: u64 = this.received;
    let _: u64 = this.received_bytes;
    let _: u8 = this.parity;
    let _: Option<u64> = this.rate;
    let _: u64 = this.late;
    let _: Option<f64> = this.slack_seconds;
    let _: u64 = this.dropped;
    let _: u64 = this.missing;
    let _: u64 = this.malformed;
    let _: u64 = this.skipped_bytes;
    let _: Option<String> = this.problem;
    let _: Vec<String> = this.index;
    let _: Vec<String> = this.predicted;
    let _: u64 = this.index_bytes;
    let _: Vec<api::Gap> = this.gaps;
}

fn timebase(this: api::Timebase) {
    let api::Timebase { ticks: _, seconds: _, epoch: _ } = this;
    let _: u64 = this.ticks;
    let _: u64 = this.seconds;
    let _: api::Timestamp = this.epoch;
}

fn when(this: api::When) {
    let _ = match this {
        api::When::At(inner) => api::When::At(std::convert::identity::<api::Timestamp>(inner)),
        api::When::FromNow(inner) => api::When::FromNow(std::convert::identity::<i64>(inner)),
        _ => return,
    };
}

fn zone(this: api::Zone) {
    let _: u64 = this.offset;
    let _: u64 = this.write_rate;
    let _: u64 = this.read_rate;
}
