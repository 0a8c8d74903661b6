//! `forebay doctor`: what the machine lacks for a pool, and what to type about it. It opens no device.

mod checks;
mod machine;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use forebay_engine::{Pages, PoolOptions, Status, hardware::Address};
use forebay_service::{Answer, Exit, Request, Result};

use self::{
    checks::{Finding, Needs, Verdict},
    machine::Machine,
};
use crate::{
    output::{Data, Terminal, json, print},
    site::{CONFIG_NAME, Site},
};

/// The base of the doctor's estimate of a pool's default memory, which only an open pool knows exactly.
/// A few seconds of each stream's reservation are added to it.
const USUAL_MEMORY_BYTES: u64 = 256 << 20;
const USUAL_BUFFER_SECONDS: u64 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Check for this device instead of the config's; it may be repeated
    #[arg(long, value_name = "PATH_OR_URI")]
    device: Vec<PathBuf>,
    /// As JSON
    #[arg(long)]
    json: bool,
}

pub fn run(config: &Path, args: &Args) -> Result<Exit> {
    let is_given = config != Path::new(CONFIG_NAME) || config.exists();
    let site = is_given.then(|| Site::load(config)).transpose()?;
    let findings = checks::all(&Machine::at("/".as_ref()), &needs(site.as_ref(), args)?);
    print(&match args.json {
        true => json(&findings)?,
        false => findings.iter().map(lines).collect(),
    })?;
    let is_broken = findings.iter().any(|finding| finding.verdict == Verdict::Broken);
    Ok(if is_broken { Exit::Failed } else { Exit::Done })
}

fn needs(site: Option<&Site>, args: &Args) -> Result<Needs> {
    let options = site.map_or(PoolOptions::new(Vec::new()), |site| site.config().pool.clone());
    let names = if args.device.is_empty() { &options.devices } else { &args.device };
    let rates: u64 = options.streams.iter().filter_map(|stream| stream.rate).sum();
    let usual = USUAL_MEMORY_BYTES + USUAL_BUFFER_SECONDS * rates;
    let mut needs = Needs {
        devices: names.iter().map(|name| Address::parse(name)).collect::<Result<_, _>>()?,
        memory_bytes: options.memory_bytes.unwrap_or(usual),
        has_hugepages: false,
        cores: options.cores,
        has_udp: site.is_none_or(|site| {
            site.config().listens.iter().flatten().any(|at| at.to_string().starts_with("udp"))
        }),
    };
    if let Some(server) = site.map(|site| site.socket().connect()).transpose()?.flatten() {
        let status: Status =
            server.ask::<Answer>(&Request::Status, &mut Terminal::new(Data::None))?.try_into()?;
        (needs.memory_bytes, needs.has_hugepages) =
            (status.memory_bytes, status.hugepages == Pages::Reserved);
        needs.cores = status.reactors.iter().filter_map(|reactor| reactor.core).collect();
    }
    Ok(needs)
}

fn lines(Finding { check, verdict, what, fix }: &Finding) -> String {
    let verdict = match verdict {
        Verdict::Ok => "ok",
        Verdict::Slower => "slower",
        Verdict::Broken => "BROKEN",
    };
    let fix: String = fix.iter().map(|command| format!("{:>25} {command}\n", "#")).collect();
    format!("{verdict:<8}{check:<16}{what}\n{fix}")
}
