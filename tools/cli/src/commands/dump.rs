//! `forebay dump`: asks for a hold's dump, or shows how far it has got.

use bytesize::ByteSize;
use forebay_service::{Dump, DumpDirectory, DumpState, DumpedFile, Exit, Failure, Request, Result};

use crate::{output::say, site::Site};

pub fn run(site: &Site, name: String) -> Result<Exit> {
    let dumps = DumpDirectory::of(site.config())?;
    report(&dumps, &site.ask(Request::Dump { name, dumps: dumps.clone(), is_alone: false })?)
}

/// Prints a dump's state and what its files lack, and returns the exit status for that.
pub fn report(dumps: &DumpDirectory, dump: &Dump) -> Result<Exit> {
    let state = match dump.state {
        DumpState::Waiting => "waiting",
        DumpState::Writing => "being written",
        DumpState::Done => "done",
        DumpState::Failed => "incomplete",
    };
    let folder = dumps.folder(&dump.name);
    say(format_args!(
        "the dump of {} is {state}, with {} in {}",
        dump.name,
        ByteSize(dump.written_bytes),
        folder.display()
    ));
    let lacks = |file: &DumpedFile| {
        let unfinished = file
            .unfinished
            .then(|| "it has not reached the window's end, so the hold stands".into());
        let lacks = file.gaps.iter().map(ToString::to_string).chain(unfinished);
        lacks.map(|what| format!("{}: {what}", file.stream())).collect::<Vec<_>>()
    };
    let gaps: Vec<_> = dump.files.iter().flat_map(lacks).collect();
    gaps.iter().for_each(say);
    dump.error
        .as_ref()
        .map_or(Ok(if gaps.is_empty() { Exit::Done } else { Exit::Partial }), |why| {
            Err(Failure::new(why))
        })
}
