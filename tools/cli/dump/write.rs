//! Does the dumps that have been asked for. A hold is released only once all that it keeps is in a durable file.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use forebay_engine::{Gap, GapKind, HoldStatus, Pool, Selection, Timestamp};
use sha2::{Digest, Sha256};

use super::{Dump, Dumped, Dumps, MANIFEST, PENDING, State, export_name, hex};
use crate::{
    export::export,
    failure::{Doing, Result},
    job::Console,
    part::Part,
    trigger,
};

/// Frames of a window's last instant may come this late.
const GRACE: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(10);
/// When the streams that a dump waits for have been silent this long, what there is so far is written.
const SILENCE: Duration = Duration::from_secs(10);

struct Watch {
    name: String,
    /// The size of the windows that it waits for, if there are any.
    awaited: Option<u64>,
    /// When it is written, unless that changes first.
    due: Option<Instant>,
}

/// It writes one at a time. One whose window is still open holds up no other.
#[derive(Default)]
pub struct Dumper(HashMap<PathBuf, Watch>);

impl Dumper {
    pub fn tend(&mut self, dumps: &Dumps, pool: &Pool) {
        for folder in dumps.folders().filter(|folder| folder.join(PENDING).exists()) {
            let watch = self.0.remove(&folder).or_else(|| {
                Some(Watch { name: Dump::load(&folder)?.name, awaited: Some(u64::MAX), due: None })
            });
            let Some(mut watch) = watch else { continue };
            let Ok(holds) = trigger::find(pool, &watch.name) else { return };
            let awaited =
                holds.iter().filter_map(|hold| awaited(hold, pool)).reduce(u64::wrapping_add);
            let now = Instant::now();
            if awaited != watch.awaited {
                let has_data = holds.iter().any(|hold| hold.bytes > 0);
                let wait =
                    if awaited.is_none() { Some(GRACE) } else { has_data.then_some(SILENCE) };
                (watch.awaited, watch.due) = (awaited, wait.map(|wait| now + wait));
            } else if watch.due.take_if(|due| *due <= now).is_some()
                && let Some(dump) = Dump::load(&folder)
            {
                match write(dump, &folder, pool) {
                    Ok(Dump { state: State::Waiting, .. }) => {
                        watch.due = awaited.is_none().then_some(now + GRACE)
                    }
                    Ok(Dump { name, error, .. }) => {
                        let outcome = error.unwrap_or(format!("it is in {}", folder.display()));
                        tracing::info!("the dump of {name} has ended: {outcome}");
                        continue;
                    }
                    Err(failure) => {
                        tracing::error!("a dump will be tried again: {failure}");
                        watch.due = Some(Instant::now() + RETRY);
                    }
                }
            }
            self.0.insert(folder, watch);
        }
    }
}

/// About how much the hold's window has, if its stream has yet to pass the end.
fn awaited(hold: &HoldStatus, pool: &Pool) -> Option<u64> {
    let mut window = Part::of(hold).window();
    // More elements may come with the time of the latest, so the clock must get beyond that.
    window.to = Some(Timestamp::from_unix_nanos(hold.to?.unix_nanos().saturating_add(1)).into());
    let reader = pool.reader(&window).ok()?;
    reader.is_unfinished().then(|| reader.bytes_estimate())
}

/// Writes what the holds have now, and ends the dump if that is all. A failure is noted in the folder.
pub fn write(mut dump: Dump, folder: &Path, pool: &Pool) -> Result<Dump> {
    let written = write_files(&mut dump, folder, pool);
    if let Err(failure) = &written {
        (dump.state, dump.error) = (State::Waiting, Some(failure.to_string()));
        let _ = fs::remove_file(folder.join("partial"));
        let _ = dump.save(folder);
    }
    written.map(|()| dump)
}

impl Dump {
    fn whole_file(&self, part: &Part) -> Option<&Dumped> {
        self.files.iter().find(|file| file.part == *part && !file.unfinished)
    }

    /// The holds that still stand, each with the part that it keeps.
    fn holds(&self, pool: &Pool) -> Result<Vec<(String, Part)>> {
        let holds = trigger::find(pool, &self.name)?;
        let own = |hold: HoldStatus| self.part_of(&hold).map(|part| (hold.name, part.clone()));
        Ok(holds.into_iter().filter_map(own).collect())
    }
}

fn write_files(dump: &mut Dump, folder: &Path, pool: &Pool) -> Result<()> {
    for (hold, part) in dump.holds(pool)? {
        if dump.whole_file(&part).is_none() {
            (dump.state, dump.error) = (State::Writing, None);
            dump.files.retain(|file| file.part != part);
            dump.save(folder)?;
            dump.files.push(write_file(&hold, part, folder, pool)?);
        }
    }
    // They are looked up again, since one may have been released meanwhile.
    let holds = dump.holds(pool)?;
    let waits = holds.iter().any(|(_, part)| dump.whole_file(part).is_none());
    (dump.state, dump.error) = match dump.parts.iter().find(|part| dump.whole_file(part).is_none())
    {
        None => (State::Done, None),
        Some(_) if waits => (State::Waiting, None),
        Some(Part { stream, .. }) => (
            State::Failed,
            Some(format!("the hold on {stream} was released before all of it had been written")),
        ),
    };
    dump.written_bytes = dump.files.iter().map(|file| file.bytes).sum();
    dump.save(folder)?;
    if waits {
        return Ok(());
    }
    // What is lost may come back with a device, so such a hold is left for its owner to release.
    let is_safe = |(_, part): &&(String, Part)| {
        let file = dump.whole_file(part);
        file.is_some_and(|file| file.gaps.iter().all(|gap| gap.kind != GapKind::Lost))
    };
    holds.iter().filter(is_safe).try_for_each(|(hold, _)| pool.release(hold))?;
    let renamed = fs::rename(folder.join(PENDING), folder.join(MANIFEST))
        .and_then(|()| File::open(folder)?.sync_all());
    renamed.doing(format_args!("cannot write in {}", folder.display()))
}

struct Partial(PathBuf, Vec<Gap>);

impl Console for Partial {
    fn data(&mut self) -> Result<File> {
        File::create(&self.0).doing(format_args!("cannot make {}", self.0.display()))
    }

    fn progress(&mut self, _: u64, _: Option<u64>) -> bool {
        true
    }

    fn gap(&mut self, gap: Gap) {
        self.1.push(gap);
    }
}

fn write_file(hold: &str, part: Part, folder: &Path, pool: &Pool) -> Result<Dumped> {
    let (reader, mut partial) =
        (pool.reader(&Selection::hold(hold))?, Partial(folder.join("partial"), Vec::new()));
    let (format, exported) = (reader.format(), export(reader, false, &mut partial)?);
    let (file, Partial(path, gaps)) = (export_name(&part.stream, format), partial);
    let finish = || -> io::Result<String> {
        let (mut written, mut sum, mut buffer) =
            (File::open(&path)?, Sha256::new(), vec![0; 1 << 20]);
        written.sync_all()?;
        while let read @ 1.. = written.read(&mut buffer)? {
            sum.update(&buffer[..read]);
        }
        fs::rename(&path, folder.join(&file)).map(|()| hex(&sum.finalize()))
    };
    let sha256 = finish().doing(format_args!("cannot write {}", folder.join(&file).display()))?;
    let (unfinished, elements, bytes) = (exported.is_unfinished, exported.elements, exported.bytes);
    Ok(Dumped { file, part, format, unfinished, elements, bytes, sha256, gaps })
}
