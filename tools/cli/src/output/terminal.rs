//! The user's terminal and files, as a request sees them: its input or output, its progress bar and its
//! signals.

use std::{
    fs::File,
    io::{self, Seek},
    os::fd::AsFd,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use forebay_client::Caller;
use forebay_engine::Gap;
use forebay_service::{Console, Doing, Failure, Progress, Result, UNWRITABLE};
use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag,
};

use super::say;

/// Work that ends sooner shows no bar.
const BAR_DELAY: Duration = Duration::from_millis(300);

/// A request's input or output.
pub enum Data {
    None,
    Input(File),
    Stdout,
    Output(PathBuf),
}

pub struct Terminal {
    data: Data,
    /// The output file, once it has been made.
    made: Option<File>,
    input_bytes: Option<u64>,
    started: Instant,
    bar: Option<ProgressBar>,
    interrupted: Arc<AtomicBool>,
}

impl Terminal {
    pub fn new(data: Data) -> Self {
        let input_bytes = match &data {
            Data::Input(file) => file.metadata().ok().filter(|m| m.is_file()).map(|m| m.len()),
            _ => None,
        };
        Self {
            data,
            made: None,
            input_bytes,
            started: Instant::now(),
            bar: None,
            interrupted: Arc::default(),
        }
    }

    /// A terminal with no data, for a long request that a signal should end in good order.
    pub fn interruptible() -> Result<Self> {
        let terminal = Self::new(Data::None);
        terminal.catch_signals().map(|()| terminal)
    }

    /// An interruptible terminal whose input is a file, or standard input for `-`.
    pub fn reading(path: &Path) -> Result<Self> {
        let terminal = Self::new(Data::Input(open_input(path)?));
        terminal.catch_signals().map(|()| terminal)
    }

    /// Makes the first SIGINT or SIGTERM end the request cleanly. A second signal ends the process.
    pub fn catch_signals(&self) -> Result<()> {
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_default(signal, self.interrupted.clone())
                .and_then(|_| flag::register(signal, self.interrupted.clone()))
                .doing("cannot catch signals")?;
        }
        Ok(())
    }

    /// Fails if an interrupt left part of an input file unread.
    pub fn require_whole_input(&self) -> Result<()> {
        let Data::Input(file) = &self.data else { return Ok(()) };
        // The service read through a duplicate of this descriptor, which shares its position.
        let read_bytes = (&*file).stream_position().unwrap_or(0);
        match self.is_interrupted() && self.input_bytes.is_some_and(|bytes| read_bytes < bytes) {
            true => Err(Failure::new("interrupted before the end of the input")),
            false => Ok(()),
        }
    }

    /// Takes the bar away, and makes an output file durable, since a hold may be released next.
    pub fn finish(&mut self) -> Result<()> {
        self.bar.take().inspect(|bar| bar.finish_and_clear());
        let file = self.made.take().filter(|file| file.metadata().is_ok_and(|m| m.is_file()));
        file.map_or(Ok(()), |file| file.sync_data()).doing(UNWRITABLE)
    }

    fn say(&self, message: impl std::fmt::Display) {
        match &self.bar {
            Some(bar) => bar.suspend(|| say(message)),
            None => say(message),
        }
    }

    fn new_bar(&self, total: Option<u64>) -> ProgressBar {
        let template = match (&self.data, total) {
            (Data::None, _) => "{wide_bar} {percent}%, {eta} left",
            (_, Some(_)) => {
                "{wide_bar} {bytes} of {total_bytes}, {decimal_bytes_per_sec}, {eta} left"
            }
            (_, None) => "{spinner} {bytes}, {decimal_bytes_per_sec}",
        };
        let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
        bar.with_style(ProgressStyle::with_template(template).expect("the templates are sound"))
    }
}

impl Caller for Terminal {
    fn has_input(&self) -> bool {
        matches!(self.data, Data::Input(_))
    }

    fn is_interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }
}

impl Console for Terminal {
    fn data(&mut self) -> Result<File> {
        match &self.data {
            Data::None => Err(Failure::new("this command has no input or output")),
            Data::Input(file) => file.try_clone().doing("cannot use the input"),
            Data::Stdout => io::stdout()
                .as_fd()
                .try_clone_to_owned()
                .map(File::from)
                .doing("cannot use standard output"),
            Data::Output(path) => {
                let file =
                    File::create(path).doing(format_args!("cannot make {}", path.display()))?;
                self.made.insert(file).try_clone().doing("cannot use the output")
            }
        }
    }
}

impl Progress for Terminal {
    fn progress(&mut self, done: u64, total: Option<u64>) -> bool {
        if self.bar.is_none() && self.started.elapsed() >= BAR_DELAY {
            self.bar = Some(self.new_bar(total.or(self.input_bytes)));
        }
        self.bar.iter().for_each(|bar| bar.set_position(done));
        !self.is_interrupted()
    }

    fn gap(&mut self, gap: Gap) {
        self.say(gap);
    }

    fn gap_on(&mut self, source: &str, gap: Gap) {
        self.say(format_args!("{source}: {gap}"));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}

fn open_input(path: &Path) -> Result<File> {
    if path == Path::new("-") {
        return io::stdin()
            .as_fd()
            .try_clone_to_owned()
            .map(File::from)
            .doing("cannot use standard input");
    }
    let file = File::open(path).and_then(|file| match file.metadata()?.is_dir() {
        true => Err(io::ErrorKind::IsADirectory.into()),
        false => Ok(file),
    });
    file.doing(format_args!("cannot read {}", path.display()))
}
