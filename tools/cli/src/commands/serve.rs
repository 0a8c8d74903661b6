//! `forebay serve`: runs the server in this process.

use forebay_service::{Exit, Result, Unbound};

use crate::site::Site;

#[derive(clap::Args)]
pub struct Args {
    /// How the log on standard error is written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// Start without the addresses that cannot be bound yet, and keep trying them
    #[arg(long)]
    retry_listen: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl Args {
    pub fn logs_json(&self) -> bool {
        matches!(self.log_format, LogFormat::Json)
    }
}

pub fn run(site: &Site, args: &Args) -> Result<Exit> {
    let unbound = if args.retry_listen { Unbound::Retry } else { Unbound::Refuse };
    forebay_server::serve(site.path(), site.config(), unbound).map(|()| Exit::Done)
}
