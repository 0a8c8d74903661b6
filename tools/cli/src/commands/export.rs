//! `forebay export`: writes out a selection's elements, from this pool or merged from a cluster.

use std::{
    path::{Path, PathBuf},
    time::Instant,
};

use forebay_service::{Exit, Exported, Request, Result};

use crate::{
    output::{Data, Terminal, amount, name_lacks, say},
    selection::{Chosen, explain},
    site::Site,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    chosen: Chosen,
    /// Go on with what the server captures, until --to or an interrupt
    #[arg(long)]
    follow: bool,
    /// Instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// From every node that has some of it, merged by time
    #[arg(long, conflicts_with = "explain")]
    cluster: bool,
}

pub fn run(config: &Path, args: &Args) -> Result<Exit> {
    if args.cluster {
        return from_cluster(&Site::load_without_devices(config)?, args);
    }
    let (site, selection) = (Site::load(config)?, args.chosen.selection());
    if args.chosen.wants_explanation() {
        return explain(&site, selection);
    }
    let (terminal, started) = (&mut open_output(&site, args)?, Instant::now());
    let exported = site.ask_with(Request::Export { selection, follow: args.follow }, terminal)?;
    Ok(report(&exported, args, started))
}

fn from_cluster(site: &Site, args: &Args) -> Result<Exit> {
    let cluster = site.cluster()?;
    let (terminal, started) = (&mut open_output(site, args)?, Instant::now());
    let mut merge = cluster.export(args.chosen.selection(), args.follow)?;
    // A follower may run for days, so the nodes that are lacking from the start are named now.
    let named = merge.lacking().len();
    name_lacks(merge.lacking());
    let (exported, finished) = (merge.run(terminal), terminal.finish());
    name_lacks(&merge.lacking()[named..]);
    let exit = report(&finished.and(exported)?, args, started);
    Ok(if merge.lacking().is_empty() { exit } else { Exit::Partial })
}

fn open_output(site: &Site, args: &Args) -> Result<Terminal> {
    let path = args.output.clone().filter(|path| path != Path::new("-"));
    path.iter().try_for_each(|path| site.refuse_own_file(path))?;
    let terminal = Terminal::new(path.map_or(Data::Stdout, Data::Output));
    if args.follow {
        terminal.catch_signals()?;
    }
    Ok(terminal)
}

fn report(exported: &Exported, args: &Args, started: Instant) -> Exit {
    if !exported.is_unwanted {
        say(format_args!("exported {}", amount(exported.elements, exported.bytes, started)));
    }
    if exported.is_unfinished && !args.follow {
        say("the stream has not reached the selection's end yet; --follow waits for it");
    }
    if exported.gaps > 0 { Exit::Partial } else { Exit::Done }
}
