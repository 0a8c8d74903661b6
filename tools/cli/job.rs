//! What a command asks of a pool. The same code does it in the command's process and in the server's.

use std::{fs::File, net::SocketAddr, path::PathBuf};

use forebay_engine::{
    DeviceProfile, Effort, Explanation, Gap, HoldStatus, NewDevice, Plan, Pool, PoolOptions,
    Recorded, Repaired, Scavenged, Selection, Status, StreamOptions,
};
use serde::{Deserialize, Serialize};

use crate::{
    append::{Appended, append},
    bench::{self, Benched, Load},
    dump::{self, Dump, Dumps, State},
    export::{Exported, export},
    failure::{Failure, Result},
    query::{Counted, count},
    replay::replay,
    trigger::{self, Trigger, resolve},
};

#[derive(Serialize, Deserialize)]
pub enum Job {
    Record(StreamOptions),
    Append {
        stream: String,
        by_line: bool,
        key_file: Option<PathBuf>,
    },
    Export {
        selection: Selection,
        follow: bool,
    },
    Count(Selection),
    Explain(Selection),
    Replay {
        selection: Selection,
        to: SocketAddr,
        speed: f64,
    },
    /// A server writes a dump later, and a command that `is_alone` does so at once.
    Hold {
        trigger: Trigger,
        dumps: Option<Dumps>,
        is_alone: bool,
    },
    Dump {
        name: String,
        dumps: Dumps,
        is_alone: bool,
    },
    Release(String),
    Status,
    Scavenge,
    RemoveStream(String),
    /// With no effort, nothing is measured.
    Profile {
        effort: Option<Effort>,
        share: Option<f64>,
    },
    Plan {
        streams: Vec<StreamOptions>,
        memory_bytes: Option<u64>,
        journal_rate: Option<u64>,
    },
    Bench(Load),
    Scrub,
    AddDevice(NewDevice),
    RemoveDevice(PathBuf),
    ReplaceDevice(PathBuf, NewDevice),
    RestDevice(PathBuf, bool),
    /// Only a server does this, and not through `run`.
    Reload,
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Done,
    Recorded(Recorded),
    Appended(Appended),
    Exported(Exported),
    Counted(Counted),
    Explained(Explanation),
    Held((Vec<HoldStatus>, Option<Dump>)),
    Dumped(Dump),
    Status(Status),
    Scavenged(Scavenged),
    Profiles(Vec<DeviceProfile>),
    Plan(Plan),
    Benched(Benched),
    Repaired(Repaired),
    Reloaded(Vec<String>),
}

/// The user's end of a job.
pub trait Console {
    /// Opens the job's input or output. It is not asked for until the job is known to be sound.
    fn data(&mut self) -> Result<File>;

    /// Shows how far the job has got, and returns false if the user wants it to end.
    fn progress(&mut self, done: u64, total: Option<u64>) -> bool;

    fn gap(&mut self, gap: Gap);

    /// The same, in one of several streams.
    fn gap_on(&mut self, _source: &str, gap: Gap) {
        self.gap(gap);
    }
}

impl Job {
    pub fn moves_data(&self) -> bool {
        let reads = matches!(self, Self::Hold { trigger, dumps, .. } if dumps.is_some() || trigger.parts.iter().any(|part| part.query.is_some()));
        reads
            || matches!(
                self,
                Self::Record(_)
                    | Self::Bench(_)
                    | Self::Explain(_)
                    | Self::Replay { .. }
                    | Self::Dump { .. }
            )
            || self.is_heavy()
    }

    /// Whether it reads a lot.
    pub fn is_heavy(&self) -> bool {
        use Job::*;
        matches!(
            self,
            Export { .. }
                | Count(_)
                | Scavenge
                | Scrub
                | AddDevice(_)
                | RemoveDevice(_)
                | ReplaceDevice(..)
        )
    }

    /// The job for a process that has the pool to itself, so that nothing new can arrive.
    pub fn alone(self) -> Self {
        match self {
            Self::Export { selection, follow: true } => {
                tracing::warn!(
                    "no server is running, so there is nothing to follow after what is stored"
                );
                Self::Export { selection, follow: false }
            }
            Self::Hold { trigger, dumps, .. } => Self::Hold { trigger, dumps, is_alone: true },
            Self::Dump { name, dumps, .. } => Self::Dump { name, dumps, is_alone: true },
            other => other,
        }
    }

    pub fn run(self, pool: &Pool, console: &mut dyn Console) -> Result<Answer> {
        Ok(match self {
            Self::Record(stream) => {
                let mut writer = pool.writer(&stream)?;
                let read =
                    writer.append_from(console.data()?, |bytes| console.progress(bytes, None));
                // What came before a read error is kept.
                let recorded = writer.finish();
                read?;
                Answer::Recorded(recorded?)
            }
            Self::Append { stream, by_line, key_file } => {
                // A server that has not been reloaded would make a new stream in the clear.
                key_file.map_or(Ok(()), |file| pool.set_key(&stream, Some(&file)))?;
                Answer::Appended(append(pool, &stream, by_line, console)?)
            }
            Self::Export { selection, follow: true } => {
                Answer::Exported(export(pool.follow(&resolve(pool, selection)?)?, true, console)?)
            }
            Self::Export { selection, .. } => {
                Answer::Exported(export(pool.reader(&resolve(pool, selection)?)?, false, console)?)
            }
            Self::Count(selection) => {
                Answer::Counted(count(pool.reader(&resolve(pool, selection)?)?, console)?)
            }
            Self::Explain(selection) => {
                Answer::Explained(pool.explain(&resolve(pool, selection)?)?)
            }
            Self::Replay { selection, to, speed } => Answer::Exported(replay(
                pool.reader(&resolve(pool, selection)?)?,
                to,
                speed,
                console,
            )?),
            Self::Hold { trigger, dumps: None, .. } => Answer::Held((trigger.make(pool)?, None)),
            Self::Hold { trigger, dumps: Some(dumps), is_alone } => {
                let (holds, dump) = dumps.trigger(pool, &trigger)?;
                Answer::Held((holds, Some(finish_dump(dump, &dumps, is_alone, pool)?)))
            }
            Self::Dump { name, dumps, is_alone } => {
                Answer::Dumped(finish_dump(dumps.request(pool, &name)?, &dumps, is_alone, pool)?)
            }
            Self::Release(name) => trigger::release(pool, &name).map(|()| Answer::Done)?,
            Self::Status => Answer::Status(pool.status()?),
            Self::Scavenge => {
                Answer::Scavenged(pool.scavenge(|done, total| console.progress(done, Some(total)))?)
            }
            Self::Profile { effort, share } => {
                share.map_or(Ok(()), |share| pool.use_share(share))?;
                effort.map_or(Ok(()), |effort| {
                    pool.profile(effort, |done, total| console.progress(done, Some(total)))
                })?;
                Answer::Profiles(pool.profiles()?)
            }
            Self::Plan { streams, memory_bytes, journal_rate } => {
                let mut options = PoolOptions::new(Vec::new());
                (options.streams, options.memory_bytes, options.journal_rate) =
                    (streams, memory_bytes, journal_rate);
                Answer::Plan(pool.plan(&options)?)
            }
            Self::Bench(load) => Answer::Benched(bench::search(pool, load, console)?),
            Self::Scrub => {
                Answer::Repaired(pool.scrub(|done, total| console.progress(done, Some(total)))?)
            }
            Self::AddDevice(new) => {
                pool.add_device(&new)?;
                Answer::Repaired(pool.rebuild(|done, total| console.progress(done, Some(total)))?)
            }
            Self::RemoveDevice(device) => Answer::Repaired(
                pool.remove_device(&device, |done, total| console.progress(done, Some(total)))?,
            ),
            Self::ReplaceDevice(old, new) => {
                Answer::Repaired(pool.replace_device(&old, &new, |done, total| {
                    console.progress(done, Some(total))
                })?)
            }
            Self::RestDevice(device, is_resting) => {
                pool.rest_device(&device, is_resting).map(|()| Answer::Done)?
            }
            Self::Reload => {
                return Err(Failure::new(
                    "no server is running; `forebay serve` reads the config when it starts",
                ));
            }
            Self::RemoveStream(name) => pool.remove_stream(&name).map(|()| Answer::Done)?,
        })
    }
}

fn finish_dump(dump: Dump, dumps: &Dumps, is_alone: bool, pool: &Pool) -> Result<Dump> {
    let folder = dumps.folder(&dump.name);
    if is_alone && matches!(dump.state, State::Waiting | State::Writing) {
        dump::write(dump, &folder, pool)
    } else {
        Ok(dump)
    }
}
