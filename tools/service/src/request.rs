//! The serialisable form of the service's requests and answers, which the command uses.
//!
//! The same code answers a request in the server, which gets it over the socket, and in a command that
//! has opened the pool itself. The names of variants and fields are those of the socket protocol.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
};

use forebay_engine::{
    DeviceProfile, Effort, Explanation, NewDevice, Plan, PoolOptions, Recorded, Repaired,
    Scavenged, Selection, Status, StreamOptions,
};
use serde::{Deserialize, Serialize};

use crate::{
    Appended, Console, Counted, Dump, DumpDirectory, DumpState, Exported, Failure, Held, Progress,
    Result, Service, Trigger,
    bench::{self, Benched, Load},
    export,
    replay::replay,
};

/// One command's work. Settings such as a key file or the dump directory travel with the request,
/// because the command may have read a newer config than the server has loaded.
#[derive(Serialize, Deserialize)]
pub enum Request {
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
    /// Makes a trigger's holds, and with `dumps` asks for their dump. A server writes the dump in the
    /// background; with `is_alone` there is no server, so it is written before the answer.
    Hold {
        trigger: Trigger,
        dumps: Option<DumpDirectory>,
        is_alone: bool,
    },
    /// Asks for the dump of an existing hold. `is_alone` is as for `Hold`.
    Dump {
        name: String,
        dumps: DumpDirectory,
        is_alone: bool,
    },
    Release(String),
    Status,
    Scavenge,
    RemoveStream(String),
    /// Without `effort`, nothing is measured and the stored profiles are returned.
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
    /// Checks a device that is about to be added, and makes it harmless to list in the config.
    PrepareDevice(NewDevice),
    AddDevice(NewDevice),
    RemoveDevice(PathBuf),
    ReplaceDevice(PathBuf, NewDevice),
    /// These two give up held data that cannot be saved.
    ForceRemoveDevice(PathBuf),
    ForceReplaceDevice(PathBuf, NewDevice),
    /// Rests the device, or with `false` wakes it.
    RestDevice(PathBuf, bool),
    Reload,
}

/// Defines [`Answer`], and a conversion from it to each variant's content.
macro_rules! answers {
    ($($variant:ident($content:ty),)+) => {
        /// The result of a [`Request`]. `try_into` gives the content that the caller expects.
        #[derive(Serialize, Deserialize)]
        pub enum Answer {
            Done,
            $($variant($content),)+
        }

        $(impl TryFrom<Answer> for $content {
            type Error = Failure;

            fn try_from(answer: Answer) -> Result<Self> {
                match answer {
                    Answer::$variant(content) => Ok(content),
                    _ => Err(Failure::new(WRONG_ANSWER)),
                }
            }
        })+
    };
}

answers! {
    Recorded(Recorded),
    Appended(Appended),
    Exported(Exported),
    Counted(Counted),
    Explained(Explanation),
    Held(Held),
    Dumped(Dump),
    Status(Status),
    Scavenged(Scavenged),
    Profiles(Vec<DeviceProfile>),
    Plan(Plan),
    Benched(Benched),
    Repaired(Repaired),
    Reloaded(Vec<String>),
}

const WRONG_ANSWER: &str = "the server's answer is not of the kind that was asked for";

impl TryFrom<Answer> for () {
    type Error = Failure;

    fn try_from(answer: Answer) -> Result<()> {
        matches!(answer, Answer::Done).then_some(()).ok_or_else(|| Failure::new(WRONG_ANSWER))
    }
}

impl Request {
    /// Whether the request needs chunk buffers. For the others, a command opens the pool without any.
    pub fn moves_data(&self) -> bool {
        match self {
            Self::Hold { trigger, dumps, .. } => dumps.is_some() || trigger.has_query(),
            Self::Record(_)
            | Self::Bench(_)
            | Self::Explain(_)
            | Self::Replay { .. }
            | Self::Dump { .. } => true,
            _ => self.is_heavy(),
        }
    }

    /// Whether the request reads so much that a server runs it at low CPU priority.
    pub fn is_heavy(&self) -> bool {
        use Request::*;
        matches!(
            self,
            Export { .. }
                | Count(_)
                | Scavenge
                | Scrub
                | AddDevice(_)
                | RemoveDevice(_)
                | ReplaceDevice(..)
                | ForceRemoveDevice(_)
                | ForceReplaceDevice(..)
        )
    }
}

impl Service {
    /// Carries out a request in a server.
    pub fn answer(&self, request: Request, console: &mut dyn Console) -> Result<Answer> {
        let pool = &self.pool;
        Ok(match request {
            Request::Record(mut stream) => {
                self.expect_listeners(std::slice::from_mut(&mut stream));
                Answer::Recorded(self.record(&stream, console)?)
            }
            Request::Append { stream, by_line, key_file } => Answer::Appended(self.append_input(
                &stream,
                key_file.as_deref(),
                by_line,
                console,
            )?),
            Request::Export { selection, follow } => {
                Answer::Exported(export(self.select(selection, follow)?, follow, console)?)
            }
            Request::Count(selection) => Answer::Counted(self.count(selection, console)?),
            Request::Explain(selection) => Answer::Explained(self.explain(selection)?),
            Request::Replay { selection, to, speed } => {
                Answer::Exported(replay(self.select(selection, false)?, to, speed, console)?)
            }
            Request::Hold { trigger, dumps, is_alone } => {
                let (holds, dump) = self.hold(&trigger, dumps.as_ref())?;
                let dump =
                    dump.zip(dumps).map(|(dump, dumps)| self.write_if(is_alone, dump, &dumps));
                Answer::Held((holds, dump.transpose()?))
            }
            Request::Dump { name, dumps, is_alone } => {
                Answer::Dumped(self.write_if(is_alone, self.dump(&name, &dumps)?, &dumps)?)
            }
            Request::Release(name) => self.release(&name).map(|()| Answer::Done)?,
            Request::Status => Answer::Status(self.status()?),
            Request::Scavenge => Answer::Scavenged(pool.scavenge(steps(console))?),
            Request::RemoveStream(name) => self.remove_stream(&name).map(|()| Answer::Done)?,
            Request::Profile { effort, share } => {
                share.map_or(Ok(()), |share| pool.use_share(share))?;
                effort.map_or(Ok(()), |effort| pool.profile(effort, steps(console)))?;
                Answer::Profiles(self.profiles()?)
            }
            Request::Plan { mut streams, memory_bytes, journal_rate } => {
                self.expect_listeners(&mut streams);
                let mut options = PoolOptions::new(Vec::new());
                (options.streams, options.memory_bytes, options.journal_rate) =
                    (streams, memory_bytes, journal_rate);
                Answer::Plan(self.plan(&options)?)
            }
            Request::Bench(load) => Answer::Benched(bench::search(pool, load, console)?),
            Request::Scrub => Answer::Repaired(pool.scrub(steps(console))?),
            Request::PrepareDevice(new) => pool.prepare_device(&new).map(|()| Answer::Done)?,
            Request::AddDevice(new) => {
                pool.add_device(&new)?;
                Answer::Repaired(pool.rebuild(steps(console))?)
            }
            Request::RemoveDevice(device) => {
                Answer::Repaired(pool.remove_device(&device, steps(console))?)
            }
            Request::ReplaceDevice(old, new) => {
                Answer::Repaired(pool.replace_device(&old, &new, steps(console))?)
            }
            Request::ForceRemoveDevice(device) => {
                Answer::Repaired(pool.force_remove_device(&device, steps(console))?)
            }
            Request::ForceReplaceDevice(old, new) => {
                Answer::Repaired(pool.force_replace_device(&old, &new, steps(console))?)
            }
            Request::RestDevice(device, is_resting) => {
                pool.rest_device(&device, is_resting).map(|()| Answer::Done)?
            }
            Request::Reload => Answer::Reloaded(self.reload()?),
        })
    }

    /// Carries out a request in a command that has the pool to itself. No new data can arrive, and
    /// the work that a server leaves to its background threads is done before this returns.
    pub fn answer_alone(&self, mut request: Request, console: &mut dyn Console) -> Result<Answer> {
        match &mut request {
            Request::Export { follow: follow @ true, .. } => {
                tracing::warn!(
                    "no server is running, so there is nothing to follow after what is stored"
                );
                *follow = false;
            }
            Request::Hold { is_alone, .. } | Request::Dump { is_alone, .. } => *is_alone = true,
            Request::Record(_) | Request::Append { .. } => {
                return self.while_tidying(|| self.answer(request, console));
            }
            Request::Reload => {
                return Err(Failure::new(
                    "no server is running; `forebay serve` reads the config when it starts",
                ));
            }
            _ => {}
        }
        self.answer(request, console)
    }

    /// Runs `work`, which adds data, while holds by query are narrowed over that data.
    fn while_tidying<T>(&self, work: impl FnOnce() -> T) -> T {
        let (working, done) = mpsc::channel::<()>();
        let result = thread::scope(|scope| {
            let wait = move |pause| done.recv_timeout(pause) == Err(RecvTimeoutError::Timeout);
            scope.spawn(|| self.keep_tidy(wait));
            let _until_done = working;
            work()
        });
        if let Err(error) = self.pool.tidy() {
            tracing::warn!("holds keep more than they need: {error}");
        }
        result
    }

    /// Writes an unfinished dump now if there is no server to do it later.
    fn write_if(&self, is_alone: bool, dump: Dump, directory: &DumpDirectory) -> Result<Dump> {
        match dump.state {
            DumpState::Waiting | DumpState::Writing if is_alone => {
                let folder = directory.folder(&dump.name);
                self.write_dump(dump, &folder)
            }
            _ => Ok(dump),
        }
    }
}

/// Adapts a [`Progress`] to the engine's progress callbacks.
fn steps(progress: &mut dyn Progress) -> impl FnMut(u64, u64) -> bool {
    |done, total| progress.progress(done, Some(total))
}
