//! Runs fio as the peer for a disk, with the same kind of I/O and the same page size as Forebay.

use std::{
    fmt, fs,
    path::PathBuf,
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use forebay_sys::{Arena, Pages};
use serde_json::Value;

use super::{HUGEPAGES, median};

/// io_uring and `O_DIRECT`, with registered buffers and files, as in Forebay. `--thread` keeps the job in
/// the process whose memory is checked.
const OPTIONS: &str = "--name=peer --thread --ioengine=io_uring --direct=1 --fixedbufs --registerfiles \
    --scramble_buffers=0 --iomem_align=2m --end_fsync=1 --output-format=json";

/// [`HUGEPAGES`] alone leaves the unaligned ends of a buffer, and all of a buffer under 2 MiB, on small pages.
/// These tunables and `--iomem_align` put the buffers in the main heap, with a whole hugepage on either side.
const PADDED_HEAP: &str =
    "glibc.malloc.mmap_max=0:glibc.malloc.arena_max=1:glibc.malloc.top_pad=4194304";

/// The size of each request, and how many are in flight.
#[derive(Clone, Copy)]
pub struct Shape {
    pub block_kib: u64,
    pub depth: u64,
}

impl Shape {
    /// For runs in which the shape does not matter.
    pub const PLAIN: Self = Self { block_kib: 4096, depth: 4 };
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--bs={}k --iodepth={}", self.block_kib, self.depth)
    }
}

/// Bytes a second that fio moves, from its first operation to its last flush. It takes the files in turn.
/// Panics if Forebay's buffers would be on hugepages and fio's are not.
pub fn rate(files: &[PathBuf], options: &str, shape: Shape) -> f64 {
    let names: Vec<_> =
        files.iter().map(|file| file.to_str().unwrap().replace(':', "\\:")).collect();
    let needs_hugepages = Arena::new(&[4 << 20], None).unwrap().0.pages() != Pages::Small;
    let mut fio = Command::new("fio")
        .env("GLIBC_TUNABLES", format!("{HUGEPAGES}:{PADDED_HEAP}"))
        .args(format!("{OPTIONS} {options} {shape}").split_whitespace())
        .args(["--filename", &names.join(":")])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let is_fair = !needs_hugepages || gets_hugepages(&mut fio, shape.block_kib * shape.depth);
    let output = fio.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(
        is_fair,
        "Forebay gets hugepages here, but fio {shape} did not; it needs glibc 2.35 or later, \
         and transparent hugepages set to madvise or always"
    );
    let job = &serde_json::from_slice::<Value>(&output.stdout).unwrap()["jobs"][0];
    let bytes: f64 =
        ["read", "write"].iter().map(|way| job[way]["io_bytes"].as_f64().unwrap()).sum();
    bytes / job["job_runtime"].as_f64().unwrap() * 1000.0
}

/// Watches fio until it has `kib` of hugepages, or has ended. It gets them before its clock starts.
fn gets_hugepages(fio: &mut Child, kib: u64) -> bool {
    while fio.try_wait().unwrap().is_none() {
        let maps =
            fs::read_to_string(format!("/proc/{}/smaps_rollup", fio.id())).unwrap_or_default();
        let huge_kib = maps.lines().find_map(|line| {
            line.strip_prefix("AnonHugePages:")?.split_whitespace().next()?.parse::<u64>().ok()
        });
        if huge_kib >= Some(kib) {
            return true;
        }
        thread::sleep(Duration::from_millis(10));
    }
    false
}

/// The fastest of 12 shapes. Each moves 1 GiB, and then the best three have three full runs each.
pub fn best_shape(files: &[PathBuf], options: &str) -> Shape {
    let ranked = |shapes: &[Shape], rate: &dyn Fn(Shape) -> f64| -> Vec<Shape> {
        let mut rated: Vec<_> = shapes.iter().map(|&shape| (rate(shape), shape)).collect();
        rated.sort_by(|a, b| b.0.total_cmp(&a.0));
        rated.into_iter().map(|(_, shape)| shape).collect()
    };
    let all = [256, 1024, 4096, 16384]
        .map(|block_kib| [4, 16, 64].map(|depth| Shape { block_kib, depth }));
    let briefly = format!("{options} --io_size=1g");
    let finalists = ranked(all.as_flattened(), &|shape| rate(files, &briefly, shape));
    let best =
        ranked(&finalists[..3], &|shape| median([shape; 3].map(|s| rate(files, options, s))));
    println!("  fio is fastest with {}", best[0]);
    best[0]
}
