//! Runs the built command on a pool in a folder of its own.

use std::{
    fs::{self, File},
    io::Write,
    net::{SocketAddr, TcpStream, UdpSocket},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub const FOREBAY: &str = env!("CARGO_BIN_EXE_forebay");

/// Waits for another process to get somewhere.
#[track_caller]
pub fn eventually(what: &str, mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < Duration::from_secs(60), "still waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "{text:?} is not in {:?}", self.stderr);
        self
    }
}

pub struct Site {
    folder: TempDir,
    /// A program and its arguments, through which the command is run.
    pub launcher: Vec<String>,
    pub program: String,
}

impl Site {
    pub fn empty() -> Self {
        Self::empty_in(Path::new(env!("CARGO_TARGET_TMPDIR")))
    }

    pub fn empty_in(parent: &Path) -> Self {
        let folder = tempfile::tempdir_in(parent).unwrap();
        Self { folder, launcher: Vec::new(), program: FOREBAY.into() }
    }

    /// A pool of about 60 chunks of 256 KiB.
    pub fn new() -> Self {
        Self::with("--size 16MiB --chunk 256KiB")
    }

    pub fn with(init: &str) -> Self {
        let site = Self::empty();
        site.ok(&format!("init . {init}"));
        site.configure("memory = \"32 MiB\"");
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn configure(&self, text: &str) {
        writeln!(File::options().append(true).open(self.path("forebay.toml")).unwrap(), "{text}")
            .unwrap();
    }

    pub fn add_stream(&self, name: &str, format: &str, listen: &str, more: &str) {
        self.configure(&format!(
            "[[stream]]\nname = {name:?}\nformat = {format:?}\nlisten = {listen:?}\n{more}"
        ));
    }

    /// The arguments are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut words = self
            .launcher
            .iter()
            .map(String::as_str)
            .chain([self.program.as_str()])
            .chain(arguments.split_whitespace());
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .current_dir(self.folder.path())
            .env_remove("FOREBAY_CONFIG")
            .stdin(Stdio::null());
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        self.command(arguments).output().unwrap().into()
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> Vec<u8> {
        self.run(arguments).exits(0).stdout
    }

    /// Starts the command with pipes for all three of its streams.
    pub fn spawn(&self, arguments: &str) -> Child {
        self.command(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    }

    pub fn feed(&self, arguments: &str, input: &[u8]) -> Ran {
        let mut child = self.spawn(arguments);
        // A command that refuses its input may not read it.
        let _ = child.stdin.take().unwrap().write_all(input);
        child.wait_with_output().unwrap().into()
    }

    pub fn status(&self) -> Value {
        serde_json::from_slice(&self.ok("status --json")).unwrap()
    }

    pub fn stream(&self, name: &str) -> Value {
        self.status()["streams"]
            .as_array()
            .unwrap()
            .iter()
            .find(|s| s["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    pub fn await_received(&self, name: &str, elements: u64) {
        eventually(&format!("{name} has received {elements}"), || {
            self.stream(name)["received"] == elements
        });
    }

    pub fn serve(&self) -> Server {
        self.serve_with("")
    }

    pub fn serve_with(&self, flags: &str) -> Server {
        let log = self.path("serve.log");
        let mut command = self.command(&format!("serve {flags}"));
        let child = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut server = Server { child, log };
        eventually("the server is ready", || {
            assert!(server.child.try_wait().unwrap().is_none(), "{}", server.log());
            server.log().contains("ready:")
        });
        server
    }

    pub fn address(&self, name: &str) -> SocketAddr {
        let stream = self.stream(name);
        let place = &stream["listen"].as_str().unwrap()["udp://".len()..];
        place.split('?').next().unwrap().parse().unwrap()
    }

    pub fn send_tcp(&self, name: &str, bytes: &[u8]) {
        TcpStream::connect(self.address(name)).unwrap().write_all(bytes).unwrap();
    }

    pub fn udp(&self, name: &str) -> UdpSocket {
        let address = self.address(name);
        let socket = UdpSocket::bind((address.ip(), 0)).unwrap();
        socket.connect(address).unwrap();
        socket
    }

    /// Sends datagrams a few at a time, so that even a small socket buffer drops none.
    pub fn send_udp(&self, name: &str, datagrams: impl IntoIterator<Item = Vec<u8>>) {
        let socket = self.udp(name);
        let port = format!(":{:04X} ", socket.peer_addr().unwrap().port());
        let is_drained = || {
            let tables = ["udp", "udp6"]
                .map(|table| fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default());
            let mut rows = tables
                .iter()
                .flat_map(|table| table.lines())
                .map(|row| row.split_whitespace().collect::<Vec<_>>());
            rows.all(|row| {
                !format!("{} ", row[1]).ends_with(&port) || row[4].ends_with(":00000000")
            })
        };
        for (sent, datagram) in datagrams.into_iter().enumerate() {
            socket.send(&datagram).unwrap();
            if sent % 16 == 15 {
                eventually("the socket is empty", is_drained);
            }
        }
    }
}

pub fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
}

/// Dropping it is `kill -9`.
pub struct Server {
    pub child: Child,
    log: PathBuf,
}

impl Server {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn stop(mut self) {
        signal(&self.child, Signal::TERM);
        eventually("the server stops", || self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
