//! Decides when each pending dump is written.

use std::{collections::HashMap, path::PathBuf, time::Duration};

use forebay_engine::{HoldStatus, Timestamp};

use super::{folder::Folder, whole_window};
use crate::{Dump, DumpState, Service};

/// How long to wait after every window has closed, since frames of its last instant may arrive late.
const GRACE: Duration = Duration::from_millis(250);
/// How long to wait after a failed write.
const RETRY: Duration = Duration::from_secs(10);
/// When open windows have not grown for this long, the data so far is written and the holds stay.
const SILENCE: Duration = Duration::from_secs(10);

/// Writes pending dumps one at a time. A dump whose window is still open does not delay the others.
///
/// It keeps only timers, by folder, so a new scheduler takes over after a restart.
#[derive(Default)]
pub struct DumpScheduler(HashMap<PathBuf, Timer>);

struct Timer {
    dump_name: String,
    /// The size of the dump's open windows when last seen, or `None` if all had closed.
    open_bytes: Option<u64>,
    /// The monotonic time at which to write the dump, unless `open_bytes` changes first.
    due: Option<Duration>,
}

impl DumpScheduler {
    /// Looks at every pending dump once, and writes those that are due. Call it several times a second.
    pub fn poll(&mut self, service: &Service) {
        let Ok(directory) = service.dump_directory() else { return };
        for folder in service.folders(&directory).filter(Folder::is_pending) {
            let timer = self.0.remove(folder.path());
            let Some(mut timer) = timer.or_else(|| Some(Timer::new(folder.load()?.name))) else {
                continue;
            };
            let Ok(holds) = service.find_holds(&timer.dump_name) else { return };
            let open_bytes = holds
                .iter()
                .filter_map(|hold| open_window_bytes(service, hold))
                .reduce(u64::wrapping_add);
            let now = service.host.clock.monotonic();
            if open_bytes != timer.open_bytes {
                let has_data = holds.iter().any(|hold| hold.bytes > 0);
                let wait =
                    if open_bytes.is_none() { Some(GRACE) } else { has_data.then_some(SILENCE) };
                (timer.open_bytes, timer.due) = (open_bytes, wait.map(|wait| now + wait));
            } else if timer.due.take_if(|due| *due <= now).is_some()
                && let Some(dump) = folder.load()
            {
                match service.write_dump(dump, folder.path()) {
                    Ok(Dump { state: DumpState::Waiting, .. }) => {
                        timer.due = open_bytes.is_none().then_some(now + GRACE)
                    }
                    Ok(Dump { name, error, .. }) => {
                        let outcome =
                            error.unwrap_or(format!("it is in {}", folder.path().display()));
                        tracing::info!("the dump of {name} has ended: {outcome}");
                        continue;
                    }
                    Err(failure) => {
                        tracing::error!("a dump will be tried again: {failure}");
                        timer.due = Some(service.host.clock.monotonic() + RETRY);
                    }
                }
            }
            self.0.insert(folder.path().into(), timer);
        }
    }
}

impl Timer {
    /// `open_bytes` starts at a size that no window has, so that the first poll sets `due`.
    fn new(dump_name: String) -> Self {
        Self { dump_name, open_bytes: Some(u64::MAX), due: None }
    }
}

/// About how many bytes the hold's window has, if its stream has yet to pass the window's end.
fn open_window_bytes(service: &Service, hold: &HoldStatus) -> Option<u64> {
    let mut window = whole_window(hold);
    // More elements may arrive with the latest timestamp, so the stream must get beyond the end.
    window.to = Some(Timestamp::from_unix_nanos(hold.to?.unix_nanos().saturating_add(1)).into());
    let reader = service.reader(&window).ok()?;
    reader.is_unfinished().then(|| reader.bytes_estimate())
}
