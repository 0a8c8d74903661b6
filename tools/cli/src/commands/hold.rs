//! `forebay hold`: keeps a window or a query from being overwritten, on this pool or on every node.

use std::{path::Path, time::Duration};

use bytesize::ByteSize;
use forebay_cluster::{Cluster, NodeReport};
use forebay_config::units;
use forebay_engine::HoldStatus;
use forebay_service::{
    Dispersion, DumpDirectory, Exit, Held, HoldRequest, Request, Result, Trigger, describe,
};

use super::dump;
use crate::{
    output::{name_lacks, say, to_second},
    selection::{Terms, explain},
    site::Site,
};

#[derive(clap::Args)]
pub struct Args {
    name: String,
    /// Repeat it to hold several streams under one name
    #[arg(long, required_unless_present = "cluster")]
    stream: Vec<String>,
    /// On every node, and with no --stream of all their streams
    #[arg(long, conflicts_with = "explain")]
    cluster: bool,
    /// Shift and widen each stream's window by this dispersion measure, in pc/cm³, over its `band`
    #[arg(long)]
    dm: Option<f64>,
    /// By how much the dispersion measure may be off
    #[arg(long, value_name = "DM", requires = "dm")]
    dm_error: Option<f64>,
    /// The frequency at which the times are given, such as 1530MHz [default: the highest of the streams']
    #[arg(long, value_name = "FREQUENCY", requires = "dm", value_parser = forebay_config::megahertz)]
    reference: Option<f64>,
    /// Then write it to files under the config's dump directory, and release it
    #[arg(long)]
    dump: bool,
    #[command(flatten)]
    terms: Terms,
    /// Release it after this long, such as 7d
    #[arg(long = "for", value_name = "DURATION", value_parser = units::duration)]
    lifetime: Option<Duration>,
}

pub fn run(config: &Path, args: Args) -> Result<Exit> {
    let dispersion =
        Dispersion { measure: args.dm, error: args.dm_error, reference_mhz: args.reference };
    let terms = args.terms.on_streams(args.stream).with_dispersion(dispersion);
    if args.cluster {
        let request = HoldRequest::new(args.name, &terms, args.lifetime, args.dump);
        return on_cluster(&Site::load_without_devices(config)?.cluster()?, request);
    }
    let site = Site::load(config)?;
    let trigger = Trigger::new(&args.name, &terms, args.lifetime, site.config())?;
    if args.terms.wants_explanation() {
        return trigger.parts().iter().try_fold(Exit::Done, |_, part| explain(&site, part.clone()));
    }
    let dumps = args.dump.then(|| DumpDirectory::of(site.config())).transpose()?;
    let (holds, dump): Held =
        site.ask(Request::Hold { trigger, dumps: dumps.clone(), is_alone: false })?;
    holds.iter().flat_map(lines).for_each(say);
    let dumped =
        dumps.zip(dump).map_or(Ok(Exit::Done), |(dumps, dump)| dump::report(&dumps, &dump))?;
    let is_partial = holds.iter().any(|hold| hold.cut || !hold.gaps.is_empty());
    Ok(if is_partial { Exit::Partial } else { dumped })
}

fn on_cluster(cluster: &Cluster, request: HoldRequest) -> Result<Exit> {
    let held = cluster.hold(request)?;
    for NodeReport { node, report } in &held.nodes {
        let refusals = report.refused.iter().flat_map(|refusal| {
            [refusal.reason.clone()].into_iter().chain(refusal.gaps.iter().map(ToString::to_string))
        });
        let ended = report.ended.then(|| format!("hold {} has ended already", held.name));
        let all = report.holds.iter().flat_map(lines).chain(refusals).chain(ended);
        all.for_each(|line| say(format_args!("{node}: {line}")));
    }
    name_lacks(&held.lacking);
    Ok(if held.is_whole() { Exit::Done } else { Exit::Partial })
}

/// A line for what the hold keeps, and then one for each thing that it cannot keep.
fn lines(hold: &HoldStatus) -> impl Iterator<Item = String> {
    let until = hold.expires.map_or(String::new(), |time| format!(", until {}", to_second(time)));
    let (window, size) = (describe::window(hold), ByteSize(hold.bytes));
    let kept = format!("hold {} keeps {} {window}: {size} so far{until}", hold.name, hold.stream);
    let cut = "it has stopped growing, because holds have all the room they may; release some, and make it again";
    [kept]
        .into_iter()
        .chain(hold.gaps.iter().map(ToString::to_string))
        .chain(hold.cut.then(|| cut.into()))
}
