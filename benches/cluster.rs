//! How soon one write to etcd is a durable hold on 24 nodes, and how fast an export from several is merged.

mod support;

use std::{
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    process::{Child, Command, ExitCode, Stdio},
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant, SystemTime},
};

// The command's own client of etcd, so that the peer is timed through the same code.
use forebay_cluster::etcd::{Change, Etcd};
use forebay_config::Config;
use forebay_engine::Timestamp;
use serde_json::{Value, json};
use support::{
    compare, disk_folder, has, median, report,
    shared::{
        frames::JUMBO,
        site::{Server, Site, eventually},
    },
    side_by_side,
};

const NODES: usize = 24;
const RUNS: usize = 101;
const PATIENCE: Duration = Duration::from_secs(30);

fn main() -> ExitCode {
    support::run(&[("hold", hold), ("export", export)])
}

struct Array {
    nodes: Vec<(Server, Site)>,
    etcd: Child,
    _folder: Site,
}

impl Array {
    /// Node `n` has every `count`th frame of the stream, from frame `n`.
    fn new(count: usize, size: &str, frames: u64) -> Self {
        let free = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [url, peer] = free.map(|socket| format!("http://{}", socket.local_addr().unwrap()));
        let folder = Site::empty_in(&disk_folder());
        let options = format!(
            "--listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {peer} \
             --initial-advertise-peer-urls {peer} --initial-cluster default={peer} --data-dir"
        );
        let mut etcd = Command::new("etcd");
        let etcd = etcd.args(options.split(' ')).arg(folder.path("etcd")).stderr(Stdio::null());
        let mut array = Self { nodes: Vec::new(), etcd: etcd.spawn().unwrap(), _folder: folder };
        for number in 0..count {
            let site = Site::empty_in(&disk_folder());
            site.ok(&format!("init . {size}"));
            let core = support::cores()[number % 2];
            site.configure(&format!(
                "memory = \"64 MiB\"\ncores = [{core}]\n[http]\nlisten = \"127.0.0.1:0\"\n\
                 [cluster]\nnode = \"n{number}\"\netcd = [\"{url}\"]"
            ));
            let own = JUMBO.frames((number as u64..frames).step_by(count));
            site.feed(&format!("record s --format vdif --frame-rate {}", JUMBO.rate), &own)
                .exits(0);
            array.nodes.push((site.serve(), site));
        }
        let has_joined = |(server, _): &(Server, Site)| server.log().contains("in the cluster");
        eventually("all have joined", || array.nodes.iter().all(has_joined));
        array
    }

    fn client(&self) -> Etcd {
        let config = Config::load(&self.nodes[0].1.path("forebay.toml")).unwrap();
        Etcd::new(&Arc::new(config.cluster.unwrap())).unwrap()
    }
}

impl Drop for Array {
    fn drop(&mut self) {
        self.etcd.kill().and_then(|()| self.etcd.wait()).unwrap();
    }
}

fn now_ms() -> f64 {
    1e3 * SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

/// Returns when it began, after a pause that lets everything fall asleep.
fn put(etcd: &Etcd, key: &str, value: &Value) -> f64 {
    thread::sleep(Duration::from_millis(fastrand::u64(30..60)));
    let began = now_ms();
    etcd.change(&[], [Change::put(key.into(), value)]).unwrap();
    began
}

/// Each watches `NAME/` on a connection of its own, and says when it sees a write.
fn watchers(array: &Array, folder: &'static str, count: usize) -> mpsc::Receiver<f64> {
    let (seen, times) = mpsc::channel();
    for _ in 0..count {
        let (etcd, seen) = (array.client(), seen.clone());
        let revision = etcd.list(folder, folder).unwrap().1;
        thread::spawn(move || {
            let mut watch = etcd.watch(folder, folder, revision).unwrap();
            while let Ok(entries) = watch.next(PATIENCE) {
                entries.iter().for_each(|_| _ = seen.send(now_ms()));
            }
        });
    }
    times
}

fn request(server: &Server, line: &str, body: &str) -> f64 {
    let log = server.log();
    let address = log.split("serving http://").nth(1).unwrap().split('/').next().unwrap();
    let (mut socket, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    thread::sleep(Duration::from_millis(fastrand::u64(30..60)));
    let (text, began) =
        (format!("{line} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()), now_ms());
    socket.write_all(text.as_bytes()).and_then(|()| socket.read_to_string(&mut answer)).unwrap();
    assert!(answer.contains("HTTP/1.0 20"), "{answer}");
    now_ms() - began
}

fn hold() -> bool {
    if !has("etcd") {
        return true;
    }
    let array = Array::new(NODES, "--size 32MiB --chunk 256KiB", 200 * NODES as u64);
    let (etcd, window) = (array.client(), json!({"from": "2000-01-01", "to": "2100-01-01"}));
    let (one, all) = (watchers(&array, "one/", 1), watchers(&array, "all/", NODES));
    let reports = || etcd.list("reports/", "reports/").unwrap().0;
    let run = |number: usize| {
        let began = put(&etcd, "one/key", &window);
        let one = one.recv().unwrap() - began;
        let began = put(&etcd, "all/key", &window);
        let all = all.iter().take(NODES).fold(0.0, f64::max) - began;

        let (server, mut local) = (&array.nodes[number % NODES].0, window.clone());
        (local["name"], local["stream"]) = ("local".into(), "s".into());
        let local = request(server, "POST /v1/holds", &local.to_string());
        request(server, "DELETE /v1/holds/local", "");

        let began = put(&etcd, "holds/h", &window);
        thread::sleep(Duration::from_millis(100));
        eventually("all have reported", || reports().len() == NODES);
        let durable = |report: Value| {
            assert_eq!(report["holds"][0]["name"], "h", "{report}");
            report["at"].as_str().unwrap().parse::<Timestamp>().unwrap().unix_nanos() as f64 / 1e6
        };
        let reached =
            reports().iter().map(|entry| durable(entry.json().unwrap())).fold(0.0, f64::max)
                - began;
        etcd.change(&[], [Change::Delete("holds/h".into())]).unwrap();
        eventually("all have released it", || reports().is_empty());
        [one, all, local, reached]
    };
    let runs: Vec<_> = (0..RUNS).map(run).collect();
    let [one, all, local, reached] = [0, 1, 2, 3].map(|at| median(runs.iter().map(|run| run[at])));
    println!(
        "  put to watch {one:.2} ms for one watcher and {all:.2} for {NODES}; a local hold {local:.2}"
    );
    let ratio = reached / (all + local);
    report(&format!(
        "durable on all {NODES} nodes after {reached:.2} ms: {ratio:.2} times the last two together"
    ));
    true
}

/// The peers export the same bytes unmerged, through each node's own socket: in turn, and all at once.
fn export() -> bool {
    const FRAMES: u64 = 120_000;
    if !has("etcd") {
        return true;
    }
    let array = Array::new(3, "--size 512MiB --chunk 4MiB", FRAMES);
    let sites: Vec<_> = array.nodes.iter().map(|(_, site)| site).collect();
    let exported_bytes = |site: &Site, command: &str| {
        let (mut export, mut null) = (site.spawn(command), fs::File::create("/dev/null").unwrap());
        let bytes = std::io::copy(export.stdout.as_mut().unwrap(), &mut null).unwrap();
        assert!(export.wait().unwrap().success());
        bytes
    };
    let rate = |export: &dyn Fn() -> u64| {
        let (began, bytes) = (Instant::now(), export());
        assert_eq!(bytes, FRAMES * JUMBO.bytes as u64);
        bytes as f64 / began.elapsed().as_secs_f64()
    };
    let merged = || rate(&|| exported_bytes(sites[0], "export s --cluster"));
    let in_turn = || sites.iter().map(|site| exported_bytes(site, "export s")).sum();
    let at_once = || {
        thread::scope(|scope| {
            let exports: Vec<_> =
                sites.iter().map(|site| scope.spawn(|| exported_bytes(site, "export s"))).collect();
            exports.into_iter().map(|export| export.join().unwrap()).sum()
        })
    };
    let name = "merged from three nodes";
    report(&side_by_side([name, "all at once"], 7, merged, || rate(&at_once)).1);
    compare([name, "each in turn"], 7, 0.5, merged, || rate(&in_turn))
}
