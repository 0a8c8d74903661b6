//! VSI-S on TCP, in the dialect of jive5ab, so that a VLBI Field System can record scans.

mod connections;
mod disk2file;
mod edge;
mod faults;
mod mode;
mod network;
mod pointer;
mod recorder;
mod scans;
mod survey;
mod syntax;
mod vex;

use std::{net::TcpListener, sync::Arc};

use forebay_config::Vsi;
use forebay_service::{Doing, Result, Service, spawn};

use self::recorder::Recorder;

pub fn start(service: &Arc<Service>, config: &Vsi) -> Result<()> {
    let recorder = Arc::new(Recorder::new(service, config)?);
    let bound = TcpListener::bind(config.listen).and_then(|tcp| Ok((tcp.local_addr()?, tcp)));
    let (address, listener) =
        bound.doing(format_args!("cannot listen for VSI-S on {}", config.listen))?;
    let allow = config.allow.clone();
    spawn("vsi", move || connections::accept(&listener, &allow, &recorder))?;
    tracing::info!("{}: taking VSI-S commands on {address}", config.stream);
    Ok(())
}
