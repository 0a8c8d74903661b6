//! `disk2file`: exports part of a scan, in the background, to a file in the `[vsi]` directory.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use forebay_engine::{Gap, Reader};
use forebay_service::{
    Doing, Failure, Progress, Result, Service, UNWRITABLE, export_to, lock, spawn,
};
use rustix::fs::OFlags;

use super::{
    faults::{Fault, Faults},
    pointer::Part,
    survey,
    syntax::{Code, Outcome, Reply, Statement, done, refusal},
};

pub struct Copier {
    directory: Option<PathBuf>,
    faults: Arc<Faults>,
    latest: Mutex<Option<Arc<Transfer>>>,
}

struct Transfer {
    path: PathBuf,
    option: String,
    bytes_estimate: u64,
    bytes_passed: AtomicU64,
    is_active: AtomicBool,
    is_aborted: AtomicBool,
}

impl Copier {
    pub fn new(service: &Service, directory: Option<&Path>, faults: Arc<Faults>) -> Result<Self> {
        directory.map_or(Ok(()), |directory| check_directory(service, directory))?;
        Ok(Self { directory: directory.map(Path::to_owned), faults, latest: Mutex::default() })
    }

    fn active(&self) -> Option<Arc<Transfer>> {
        lock(&self.latest).clone().filter(|transfer| transfer.is_active.load(SeqCst))
    }

    pub fn is_active(&self) -> bool {
        self.active().is_some()
    }

    pub fn abort(&self) -> Outcome {
        let Some(transfer) = self.active() else { return Ok(done![]) };
        transfer.is_aborted.store(true, SeqCst);
        Ok(Reply { code: Code::Started, ..done![] })
    }

    pub fn progress(&self) -> Reply {
        match lock(&self.latest).as_deref() {
            None => done!["inactive"],
            Some(ended) if !ended.is_active.load(SeqCst) => done!["inactive", ended.path.display()],
            Some(Transfer { path, option, bytes_estimate, bytes_passed, .. }) => {
                let passed = bytes_passed.load(SeqCst);
                done!["active", path.display(), 0, passed, bytes_estimate, option]
            }
        }
    }

    /// Starts `disk2file = FILE : : : OPTION`. The file is not touched unless the selection has frames.
    pub fn start(&self, service: &Service, part: &Part<'_>, statement: &Statement<'_>) -> Outcome {
        if !(statement.field(1).is_empty() && statement.field(2).is_empty()) {
            return Err(refusal!(Unsupported, "give scan_set times, in place of byte positions"));
        }
        let option = match &*statement.field(3).to_ascii_lowercase() {
            "" => "n".to_owned(),
            option @ ("n" | "w" | "a") => option.to_owned(),
            _ => return Err(refusal!(Parameter, "the option is n, w or a")),
        };
        let reader = service.reader(&part.selection())?;
        let path = match statement.field(0) {
            "" => self.path(&format!("{}.{}", part.scan.label, reader.format()))?,
            name => self.path(name)?,
        };
        if survey::first(service, &part.selection())?.is_none() {
            return Err(refusal!(Conflict, "that part of {} has no frames", part.scan.label));
        }
        let mut latest = lock(&self.latest);
        if let Some(other) = latest.as_ref().filter(|other| other.is_active.load(SeqCst)) {
            return Err(refusal!(Conflict, "{} is still being written", other.path.display()));
        }
        let file = open(&path, &option)
            .map_err(|cause| refusal!(Failed, "cannot write {}: {cause}", path.display()))?;
        let transfer = Arc::new(Transfer {
            path,
            option,
            bytes_estimate: reader.bytes_estimate(),
            bytes_passed: 0.into(),
            is_active: true.into(),
            is_aborted: false.into(),
        });
        let (shared, faults) = (transfer.clone(), self.faults.clone());
        spawn("copy", move || shared.run(reader, &file, &faults))?;
        *latest = Some(transfer);
        Ok(Reply { code: Code::Started, ..done![] })
    }

    /// Resolves a client's file name, which must be a bare name or a path directly in the `[vsi]`
    /// directory.
    fn path(&self, name: &str) -> Outcome<PathBuf> {
        let directory = self.directory.as_deref();
        let directory = directory.ok_or_else(|| refusal!(Unsupported, "[vsi] has no directory"))?;
        let (is_inside, file) = name
            .rsplit_once('/')
            .map_or((true, name), |(folder, file)| (Path::new(folder) == directory, file));
        if !is_inside || matches!(file, "" | "." | "..") {
            return Err(refusal!(Parameter, "name a file directly in {}", directory.display()));
        }
        Ok(directory.join(file))
    }
}

fn check_directory(service: &Service, directory: &Path) -> Result<()> {
    let wrong = |why: &dyn std::fmt::Display| {
        Failure::usage(format_args!("the [vsi] directory {}: {why}", directory.display()))
    };
    let real = directory.join(".").canonicalize().map_err(|cause| wrong(&cause))?;
    let is_inside = |path: &Path| {
        let folder = path.parent().and_then(|folder| folder.canonicalize().ok());
        folder.as_ref() == Some(&real)
    };
    let has_device =
        service.status()?.devices.iter().map(|device| Path::new(&device.path)).any(|path| {
            is_inside(path) || path.canonicalize().is_ok_and(|target| is_inside(&target))
        });
    if has_device {
        return Err(wrong(&"disk2file could replace a device there; give it a folder of its own"));
    }
    Ok(())
}

/// Opens the output with option `n` (new), `w` (replace) or `a` (append). Links are refused, since one
/// could lead out of the directory.
fn open(path: &Path, option: &str) -> io::Result<File> {
    if option == "w" {
        match fs::remove_file(path) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(cause),
            _ => {}
        }
    }
    let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32;
    let mut options = File::options();
    let file = options
        .append(true)
        .create(true)
        .create_new(option != "a")
        .custom_flags(flags)
        .open(path)?;
    let found = file.metadata()?;
    if !found.is_file() || found.nlink() > 1 {
        return Err(io::Error::other("it is a link, or not a plain file"));
    }
    Ok(file)
}

impl Transfer {
    fn run(&self, reader: Reader, file: &File, faults: &Faults) {
        forebay_engine::upkeep::give_way();
        let mut watcher = Watcher { transfer: self, gap: None };
        let copied = export_to(reader, &mut &*file, &mut watcher).and_then(|exported| {
            file.sync_all().doing(UNWRITABLE)?;
            let folder = self.path.parent().map(File::open);
            folder.map_or(Ok(()), |folder| folder?.sync_all()).doing(UNWRITABLE)?;
            Ok(exported)
        });
        let path = self.path.display();
        match (copied, watcher.gap) {
            (Ok(exported), None) => tracing::info!("wrote {} bytes to {path}", exported.bytes),
            (Ok(_), Some(gap)) => faults.raise(Fault::Copy, &format!("{path} lacks data, {gap}")),
            (Err(failure), _) => faults.raise(Fault::Copy, &format!("{path}: {failure}")),
        }
        self.is_active.store(false, SeqCst);
    }
}

struct Watcher<'a> {
    transfer: &'a Transfer,

    /// The first gap that the export reported.
    gap: Option<Gap>,
}

impl Progress for Watcher<'_> {
    fn progress(&mut self, done: u64, _total: Option<u64>) -> bool {
        self.transfer.bytes_passed.store(done, SeqCst);
        !self.transfer.is_aborted.load(SeqCst)
    }

    fn gap(&mut self, gap: Gap) {
        self.gap.get_or_insert(gap);
    }
}
