//! `forebay append`: makes its input, or each line of it, a durable element of a raw stream.

use std::path::PathBuf;

use forebay_service::{Appended, Exit, Failure, Request, Result, require_raw};

use crate::{
    output::{Terminal, count, say},
    site::Site,
};

#[derive(clap::Args)]
pub struct Args {
    stream: String,
    /// Make each line an element, as soon as it has been read
    #[arg(long)]
    lines: bool,
    /// The input, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
}

pub fn run(site: &Site, args: Args) -> Result<Exit> {
    require_raw(site.config(), &args.stream)
        .map_err(|why| Failure::usage(format_args!("{why}; use `record`")))?;
    let terminal = &mut Terminal::reading(&args.file)?;
    let key_file = site.config().stream(&args.stream).and_then(|stream| stream.key_file.clone());
    let request = Request::Append { stream: args.stream.clone(), by_line: args.lines, key_file };
    let Appended { elements, bytes, offset } = site.ask_with(request, terminal)?;
    let place = offset.map_or(String::new(), |offset| format!(", at offset {offset}"));
    say(format_args!(
        "{}: appended {}, {}{place}",
        args.stream,
        count(elements, "element"),
        count(bytes, "byte")
    ));
    terminal.require_whole_input().map(|()| Exit::Done)
}
