//! A pool's status in Prometheus's text format.

use std::fmt::Write;

use forebay_engine::{DeviceState, DeviceStatus, Status, StreamStatus};

/// A name, a meaning, and how to get the value. A name that ends in `_total` is a counter.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

fn number(value: u64) -> Option<f64> {
    Some(value as f64)
}

const POOL: &[Metric<Status>] = &[
    ("capacity_bytes", "The size of the ring.", |pool| number(pool.capacity_bytes)),
    ("held_bytes", "What holds keep of the ring.", |pool| number(pool.held_bytes)),
    ("held_limit_bytes", "The most that holds may keep.", |pool| number(pool.held_bytes_max)),
    ("holds", "Holds in force.", |pool| number(pool.holds.len() as u64)),
    ("holds_cut", "Holds that stopped growing for lack of room.", |pool| {
        number(pool.holds.iter().filter(|hold| hold.cut).count() as u64)
    }),
    ("reserved_ratio", "The share of the devices' time that is reserved.", |pool| {
        Some(pool.reserved_share)
    }),
    ("journal_used_bytes", "What is in the journal and not yet in shared chunks.", |pool| {
        number(pool.journal.used_bytes)
    }),
    ("journal_capacity_bytes", "The size of the journal.", |pool| {
        number(pool.journal.capacity_bytes)
    }),
    ("journal_written_bytes_total", "Written to all copies of the journal.", |pool| {
        number(pool.journal.written_bytes)
    }),
    ("journal_commits_total", "Commits of the journal.", |pool| number(pool.journal.commits)),
];

const STREAM: &[Metric<StreamStatus>] = &[
    ("stream_received_bytes_total", "Payload taken.", |stream| number(stream.received_bytes)),
    ("stream_received_total", "Elements taken.", |stream| number(stream.received)),
    ("stream_dropped_total", "Elements that reached the machine but not the stream.", |stream| {
        number(stream.dropped)
    }),
    ("stream_missing_total", "Frames that never reached the machine.", |stream| {
        number(stream.missing)
    }),
    ("stream_malformed_total", "Datagrams or runs of bytes that were not frames.", |stream| {
        number(stream.malformed)
    }),
    ("stream_late_total", "Reserved chunks written after their deadline.", |stream| {
        number(stream.late)
    }),
    ("stream_listening", "Whether a stream that is meant to listen can receive.", |stream| {
        let is_down = stream.listen_error.is_some();
        (is_down || stream.listen.is_some()).then_some(f64::from(u8::from(!is_down)))
    }),
    ("stream_stored_bytes", "Payload stored now.", |stream| number(stream.bytes)),
    ("stream_reserved_bytes_per_second", "The write rate that is reserved.", |stream| {
        number(stream.rate?)
    }),
    (
        "stream_deadline_slack_seconds",
        "The least time that its recent reserved chunks had left.",
        |stream| stream.slack_seconds,
    ),
    ("stream_history_seconds", "From its oldest stored element to its newest.", |stream| {
        Some(stream.newest?.unix_nanos().abs_diff(stream.oldest?.unix_nanos()) as f64 / 1e9)
    }),
];

const DEVICE: &[Metric<DeviceStatus>] = &[
    ("device_up", "Whether it has neither failed nor gone missing.", |device| {
        number((!matches!(device.state, DeviceState::Failed | DeviceState::Missing)).into())
    }),
    ("device_degrading", "Whether it is slowing in a way that endangers reservations.", |device| {
        number((device.state == DeviceState::Degrading).into())
    }),
    ("device_speed_ratio", "Its recent speed over its profile's.", |device| Some(device.speed)),
    ("device_slow_regions", "Regions that are left out as slow.", |device| {
        number(device.slow_regions)
    }),
    ("device_written_bytes_total", "Written since the server started.", |device| {
        number(device.written_bytes)
    }),
    ("device_read_bytes_total", "Read since the server started.", |device| {
        number(device.read_bytes)
    }),
];

fn label(key: &str, value: &str) -> String {
    format!(
        "{{{key}=\"{}\"}}",
        value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
    )
}

fn families<T>(
    text: &mut String,
    metrics: &[Metric<T>],
    items: &[T],
    labels: impl Fn(&T) -> String,
) {
    for (name, meaning, value) in metrics {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP forebay_{name} {meaning}\n# TYPE forebay_{name} {kind}");
        for (item, value) in items.iter().filter_map(|item| Some((item, value(item)?))) {
            let _ = writeln!(text, "forebay_{name}{} {value}", labels(item));
        }
    }
}

/// The body of `/metrics`. `is_registered` is `None` for a server outside any cluster.
pub fn text(status: &Status, is_registered: Option<bool>) -> String {
    let mut text = String::new();
    families(&mut text, POOL, std::slice::from_ref(status), |_| String::new());
    families(&mut text, STREAM, &status.streams, |stream| label("stream", &stream.name));
    families(&mut text, DEVICE, &status.devices, |device| {
        match device.number.filter(|_| device.path.is_empty()) {
            Some(number) => label("device", &number.to_string()),
            None => label("device", &device.path),
        }
    });
    let busy: Metric<forebay_engine::ReactorStatus> =
        ("reactor_busy_seconds_total", "Time spent on work, without spinning.", |reactor| {
            Some(reactor.busy_seconds)
        });
    families(&mut text, &[busy], &status.reactors, |reactor| {
        label("core", &reactor.core.unwrap_or(0).to_string())
    });
    let registered: Metric<bool> = (
        "cluster_registered",
        "Whether etcd has this node's lease, so that the cluster's holds reach it.",
        |&is_so| number(is_so.into()),
    );
    families(&mut text, &[registered], is_registered.as_slice(), |_| String::new());
    text
}
