//! Requests that add data: recording a file of frames, and appending durable elements to a raw stream.
//!
//! The command's and HTTP's appends both go through one [`Appender`].

use std::{collections::VecDeque, fs::File, io::Read, path::Path};

use forebay_config::{Config, objection_to_clear};
use forebay_engine::{ErrorKind, Format, Pending, Recorded, StreamOptions};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::{Deserialize, Serialize};

use crate::{Console, Doing, Failure, Progress, Result, Service, lock};

/// While the input is silent, the caller is asked this often whether to go on.
const INPUT_TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
/// The most elements that may be submitted and not yet durable.
const PENDING_MAX: usize = 4096;

/// What an append made durable.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Appended {
    pub elements: u64,
    pub bytes: u64,
    /// The stream offset of the first byte. It is unknown for an element that bypassed the journal.
    pub offset: Option<u64>,
}

/// Fails if the config gives the stream a format other than raw, since only raw streams take appends.
pub fn require_raw(config: &Config, stream: &str) -> Result<(), String> {
    match config.stream(stream).map(|stream| stream.format) {
        None | Some(Format::Raw) => Ok(()),
        Some(format) => Err(format!("the config says that {stream} is {format}, not raw")),
    }
}

impl Service {
    /// Records the console's input as frames of the stream's format. After a read error, the frames
    /// before it are kept.
    pub(crate) fn record(
        &self,
        stream: &StreamOptions,
        console: &mut dyn Console,
    ) -> Result<Recorded> {
        self.require_key(&stream.name, stream.key_file.as_deref())?;
        let mut writer = self.open_writer(stream)?;
        let read = writer.append_from(console.data()?, |bytes| console.progress(bytes, None));
        let recorded = writer.finish();
        read?;
        Ok(recorded?)
    }

    /// Appends one element. An element that is too large for the journal gets a chunk of its own.
    pub fn append_element(&self, stream: &str, element: &[u8]) -> Result<Appended> {
        let config = self.config();
        require_raw(&config, stream).map_err(Failure::usage)?;
        let options = config.stream(stream).cloned();
        let options = options.unwrap_or_else(|| StreamOptions::new(stream, Format::Raw));
        self.require_key(stream, options.key_file.as_deref())?;
        self.append(stream, Oversized::OwnChunk(&options), |appender| appender.push(element))
    }

    /// Appends the console's input as one element, or with `by_line` as one element for each line.
    pub(crate) fn append_input(
        &self,
        stream: &str,
        key_file: Option<&Path>,
        by_line: bool,
        console: &mut dyn Console,
    ) -> Result<Appended> {
        self.prepare_key(stream, key_file)?;
        let input = console.data()?;
        self.append(stream, Oversized::Refuse, |appender| {
            appender.push_input(input, by_line, key_file, console)
        })
    }

    /// Loads the key that a command has brought, since the server may not have reloaded its config.
    /// Without one, fails if the stream should have a key and none is in force.
    fn prepare_key(&self, stream: &str, key_file: Option<&Path>) -> Result<()> {
        if key_file.is_some() {
            return Ok(self.pool.set_key(stream, key_file)?);
        }
        let config = self.config();
        self.require_key(stream, config.stream(stream).and_then(|it| it.key_file.as_deref()))
    }

    /// Fails if a write with this key file or none would be in the clear, although the config file has
    /// been given a key for the stream.
    fn require_key(&self, stream: &str, key_file: Option<&Path>) -> Result<()> {
        if key_file.is_some() {
            return Ok(());
        }
        let is_stored_encrypted = || self.stream(stream).map(|found| Some(found?.encrypted));
        objection_to_clear(stream, self.host.config_file.has_key(stream), is_stored_encrypted)?
            .map_or(Ok(()), |why| Err(Failure::refused(why)))
    }

    /// Waits until everything that `fill` pushed is durable, even if `fill` then failed.
    fn append(
        &self,
        stream: &str,
        oversized: Oversized<'_>,
        fill: impl FnOnce(&mut Appender<'_>) -> Result<()>,
    ) -> Result<Appended> {
        let mut appender = Appender {
            service: self,
            stream,
            oversized,
            pending: VecDeque::new(),
            appended: Appended::default(),
        };
        let filled = fill(&mut appender);
        appender.wait_until_pending(0).and(filled).map(|()| appender.appended)
    }
}

/// What to do with an element that is too large for the journal.
#[derive(Clone, Copy)]
enum Oversized<'a> {
    Refuse,
    /// Write it straight to a chunk, through a writer with these options.
    OwnChunk(&'a StreamOptions),
}

/// Submits elements in order, with many in flight so that they share journal commits.
struct Appender<'a> {
    service: &'a Service,
    stream: &'a str,
    oversized: Oversized<'a>,
    pending: VecDeque<Pending>,
    appended: Appended,
}

impl Appender<'_> {
    fn push(&mut self, element: &[u8]) -> Result<()> {
        // The first element is awaited alone, because it shows whether the stream takes appends at all.
        self.wait_until_pending(if self.appended.offset.is_none() { 0 } else { PENDING_MAX })?;
        let pool = &self.service.pool;
        match self.oversized {
            Oversized::OwnChunk(options) if element.len() > pool.append_bytes_max() => {
                self.write_own_chunk(options, element)?
            }
            _ => self.pending.push_back(pool.submit(self.stream, element)?),
        }
        self.appended.elements += 1;
        self.appended.bytes += element.len() as u64;
        Ok(())
    }

    fn write_own_chunk(&self, options: &StreamOptions, element: &[u8]) -> Result<()> {
        let _only_writer = lock(&self.service.oversized_append);
        let mut writer = self.service.open_writer(options)?;
        writer.append(element).map_err(|error| match error.kind() {
            ErrorKind::Invalid => Failure::too_large(error),
            _ => error.into(),
        })?;
        Ok(writer.finish().map(drop)?)
    }

    /// Waits for the oldest elements to be durable, until at most `left` are in flight.
    fn wait_until_pending(&mut self, left: usize) -> Result<()> {
        for pending in self.pending.drain(..self.pending.len().saturating_sub(left)) {
            self.appended.offset.get_or_insert(pending.wait()?);
        }
        Ok(())
    }

    /// Reads `input` to its end, and pushes all of it or each of its lines.
    fn push_input(
        &mut self,
        mut input: File,
        by_line: bool,
        key_file: Option<&Path>,
        progress: &mut dyn Progress,
    ) -> Result<()> {
        let limit = self.service.pool.append_bytes_max();
        let (mut rest, mut buffer) = (Vec::new(), vec![0; 64 << 10]);
        while progress.progress(self.appended.bytes, None) {
            if poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&INPUT_TIMEOUT)) != Ok(1) {
                self.wait_until_pending(0)?;
                continue;
            }
            let read = input.read(&mut buffer).doing("cannot read the input")?;
            // The config may have changed while the input was silent.
            if self.appended.elements == 0 || (key_file.is_none() && read > 0) {
                self.service.prepare_key(self.stream, key_file)?;
            }
            rest.extend_from_slice(&buffer[..read]);
            let end = rest
                .iter()
                .rposition(|&byte| byte == b'\n')
                .filter(|_| by_line)
                .map_or(0, |last| last + 1);
            rest[..end]
                .split_inclusive(|&byte| byte == b'\n')
                .try_for_each(|line| self.push(line))?;
            rest.drain(..end);
            if rest.len() > limit {
                let what = if by_line {
                    format!("line {}", self.appended.elements + 1)
                } else {
                    "the input".into()
                };
                return Err(Failure::usage(format_args!(
                    "{what} is over this pool's limit of {limit} bytes for one append; split it, or use `record`"
                )));
            } else if read == 0 {
                return if by_line && rest.is_empty() { Ok(()) } else { self.push(&rest) };
            }
        }
        if by_line {
            Ok(())
        } else {
            Err(Failure::new("interrupted before the end of the input; nothing was appended"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Rig;

    #[test]
    fn an_element_goes_through_the_journal_if_it_fits_and_otherwise_to_a_chunk() {
        let service = Rig::new().service;
        let appended = |bytes: usize| service.append_element("log", &vec![7; bytes]);
        let large = service.pool.append_bytes_max() + 1;
        assert_eq!(appended(5).unwrap(), Appended { elements: 1, bytes: 5, offset: Some(0) });
        assert_eq!(appended(large).unwrap().offset, None);
        assert_eq!(appended(5).unwrap().offset, Some(5 + large as u64));
        assert!(appended(1 << 20).unwrap_err().is_too_large());
    }
}
