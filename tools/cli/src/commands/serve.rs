//! `forebay serve`: runs the server in this process.

use forebay_service::{Exit, Result};

use crate::site::Site;

#[derive(clap::Args)]
pub struct Args {
    /// How the log on standard error is written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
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

pub fn run(site: &Site) -> Result<Exit> {
    forebay_server::serve(site.path(), site.config()).map(|()| Exit::Done)
}
