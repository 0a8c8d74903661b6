//! The front end for commands: answers the one request that each connection to the Unix socket carries.

mod remote;

use std::{os::unix::net::UnixListener, sync::Arc, thread, time::Duration};

use forebay_client::{
    parse_request,
    wire::{self, Hello, Offer},
};
use forebay_engine::upkeep::give_way;
use forebay_service::{Answer, Doing, Failure, Request, Result, Service, spawn};
use serde_json::Value;

use self::remote::{Remote, UNREADABLE};
use crate::slots::{Slot, Slots};

type Event = wire::Event<Answer>;

/// The most transfers that run at once, and the most other commands. Each has a thread.
const REQUESTS_MAX: usize = 256;

pub fn start(service: &Arc<Service>, listener: UnixListener) -> Result<()> {
    let service = service.clone();
    spawn("accept", move || accept(&listener, &service))
}

fn accept(listener: &UnixListener, service: &Arc<Service>) {
    let (commands, transfers) = (Slots::new(REQUESTS_MAX), Arc::new(Slots::new(REQUESTS_MAX)));
    for socket in listener.incoming() {
        let started = socket.and_then(|socket| {
            let slot = match take_slot(&commands, "commands") {
                Ok(slot) => slot,
                Err(busy) => return wire::send(&socket, &Event::End(Err(busy))),
            };
            let (service, transfers) = (service.clone(), transfers.clone());
            let serve = move || {
                let mut remote = Remote::new(socket, slot);
                let answer = answer(&mut remote, &service, &transfers);
                remote.end(answer);
            };
            thread::Builder::new().name("forebay-job".into()).spawn(serve).map(drop)
        });
        if let Err(cause) = started {
            tracing::warn!("a command could not be answered: {cause}");
            thread::sleep(Duration::from_millis(100));
        }
    }
}

fn take_slot(slots: &Slots, what: &str) -> Result<Arc<Slot>> {
    slots.take(|| {}).ok_or_else(|| {
        Failure::new(format_args!(
            "the server is doing {} {what} already; try again",
            slots.limit()
        ))
    })
}

fn answer(remote: &mut Remote, service: &Service, transfers: &Slots) -> Result<Answer> {
    let request: Request = parse_request(&receive_request(remote, service)?)?;
    if is_transfer(&request) {
        remote.move_to(take_slot(transfers, "transfers")?);
    }
    if request.is_heavy() {
        give_way();
    }
    service.answer(request, remote)
}

/// Whether the request lasts as long as its user likes. These have a limit of their own, so that they
/// cannot keep out a hold or a device's replacement.
fn is_transfer(request: &Request) -> bool {
    use Request::*;
    matches!(request, Record { .. } | Append { .. } | Export { .. } | Replay { .. })
}

/// Greets the command if it offers a protocol, and returns its request.
fn receive_request(remote: &mut Remote, service: &Service) -> Result<Value> {
    let (tag, body): (String, Value) = remote.receive()?;
    if tag == wire::PROTOCOL_0_TAG {
        return Ok(body);
    }
    let offer: Offer = serde_json::from_value(body).doing(UNREADABLE)?;
    let shared = wire::PROTOCOLS.into_iter().rfind(|protocol| offer.protocols.contains(protocol));
    let protocol = shared.ok_or_else(|| {
        Failure::new(format_args!(
            "the server, of release {}, speaks protocols {:?}, and this command, of release {}, speaks {:?}; use the server's release",
            wire::RELEASE,
            wire::PROTOCOLS,
            offer.release,
            offer.protocols
        ))
    })?;
    let open = service.open_files()?;
    remote.send(&Event::Hello(Hello { protocol, release: wire::RELEASE.into(), open }))?;
    remote.receive()
}
