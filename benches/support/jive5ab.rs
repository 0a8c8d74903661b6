//! Drives jive5ab as a FlexBuff recorder. It listens on every interface, so give it only loopback.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream, UdpSocket},
    os::{fd::AsFd, unix::fs::FileExt},
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use tempfile::TempDir;

use super::{
    HUGEPAGES, Load, MB, Sender, cpu_seconds,
    shared::{frames::JUMBO, site::eventually, wire::ip},
};

const CONTROL: &str = "127.0.0.1:2620";
/// What Forebay asks for.
const SOCKET_BUFFER_BYTES: usize = 64 << 20;
const SCAN: &str = "bench_fb_scan";

pub struct Jive5ab {
    child: Child,
    control: TcpStream,
    folder: TempDir,
}

impl Jive5ab {
    pub const DATA: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 2630);

    /// It refuses a `storage` folder on the root file system.
    pub fn start(program: &Path, storage: &Path, core: usize) -> Self {
        assert_eq!(ip("-oneline link show up").lines().count(), 1, "there is more than loopback");
        let mut command = Command::new("taskset");
        command.args(["-c", &core.to_string()]).arg(program).args(["-m", "0", "-B", "1M"]);
        command.env("GLIBC_TUNABLES", HUGEPAGES);
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let mut control = None;
        eventually("jive5ab listens", || {
            assert!(child.try_wait().unwrap().is_none(), "{} has ended", program.display());
            control = TcpStream::connect(CONTROL).ok();
            control.is_some()
        });
        let folder = tempfile::tempdir_in(storage).unwrap();
        let peer = Self { child, control: control.unwrap(), folder };
        peer.control.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        // By default it would record on the machine's /mnt/disk*.
        peer.ask(&format!("set_disks={}", peer.folder.path().display()));
        peer.ask("mode=VDIF_8000-1024-1-2");
        peer.ask("mtu=9000");
        peer.ask(&format!("net_port={}", Self::DATA.port()));
        // By default it answers every tenth datagram, which costs it time.
        peer.ask("ack=1000000000");
        peer
    }

    fn ask(&self, statement: &str) -> String {
        (&self.control).write_all(format!("{statement};\n").as_bytes()).unwrap();
        let mut reply = String::new();
        BufReader::new(&self.control).read_line(&mut reply).unwrap();
        let code = reply.split(['=', '?']).nth(1).unwrap_or_default().trim_start();
        assert!(code.starts_with(['0', '1']), "{statement} got {reply}");
        reply
    }

    /// Returns the frames that were sent, those that are in its files, and the CPU seconds taken.
    pub fn record(&self, block_mib: usize, sender: &Sender, load: Load) -> (u64, u64, f64) {
        self.ask(&format!("net_protocol=pudp:{SOCKET_BUFFER_BYTES}:{block_mib}M:4"));
        self.ask(&format!("record=on:{SCAN}"));
        eventually("jive5ab has its socket", || self.grow_socket_buffer().is_some());
        // Each scan has new buffers, and touching them first is no part of a long scan's cost.
        sender.send_load(Load { rate: 520.0 * MB, seconds: 1, ..load });
        thread::sleep(Duration::from_millis(200));
        let cpu = cpu_seconds(&self.child);
        let sent = sender.send_load(load);
        // Stopping would throw away what is still in the socket.
        thread::sleep(Duration::from_millis(300));
        self.ask("record=off");
        eventually("jive5ab has stopped", || self.ask("record?").contains("off"));
        let cpu = cpu_seconds(&self.child) - cpu;
        let scan = self.folder.path().join(SCAN);
        let recorded = frames_after_lead_in(&scan);
        fs::remove_dir_all(scan).unwrap();
        (sent, recorded, cpu)
    }

    /// It cannot pass `net.core.rmem_max` as Forebay does, and that setting is the whole machine's.
    fn grow_socket_buffer(&self) -> Option<()> {
        let process = pidfd_open(Pid::from_child(&self.child), PidfdFlags::empty()).unwrap();
        let numbers = fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().flatten();
        let socket = numbers
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter_map(|number| pidfd_getfd(&process, number, PidfdGetfdFlags::empty()).ok())
            .map(UdpSocket::from)
            .find(|socket| socket.local_addr().is_ok_and(|at| at.port() == Self::DATA.port()))?;
        let bytes = forebay_sys::grow_receive_buffer(socket.as_fd(), SOCKET_BUFFER_BYTES).unwrap();
        assert_eq!(bytes, SOCKET_BUFFER_BYTES);
        Some(())
    }
}

/// Plain UDP is recorded with no fill for what is lost. The sender's ordinals start again after the lead-in.
fn frames_after_lead_in(scan: &Path) -> u64 {
    let mut paths: Vec<_> =
        fs::read_dir(scan).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let (mut last, mut count) = (None, 0);
    for path in paths {
        let (file, frame_bytes) = (File::open(path).unwrap(), JUMBO.bytes as u64);
        let frames = file.metadata().unwrap().len() / frame_bytes;
        if count > 0 {
            count += frames;
            continue;
        }
        let starts_again = |frame: &u64| {
            let mut ordinal = [0; 8];
            file.read_exact_at(&mut ordinal, frame * frame_bytes + 32).unwrap();
            let ordinal = u64::from_le_bytes(ordinal);
            last.replace(ordinal) > Some(ordinal)
        };
        count = (0..frames).find(starts_again).map_or(0, |first| frames - first);
    }
    count
}

impl Drop for Jive5ab {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
