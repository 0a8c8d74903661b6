//! Applies the cluster's requests to this node's pool: hold specs, and newly placed streams.

use std::net::{TcpListener, UdpSocket};

use forebay_cluster::{Admitted, HoldSpec, Refusal, Report, name_in};
use forebay_config::StreamTable;
use forebay_engine::{Endpoint, ErrorKind, Item, Selection, Status};
use forebay_service::{Doing, Failure, Result, Trigger, describe, machine_time};

use super::Agent;

impl Agent {
    /// Makes the holds that a spec asks of this node, and returns the node's report. Refusals go into
    /// the report, so the only error is that the pool has closed.
    pub(super) fn apply(&self, spec: &HoldSpec) -> Result<Report> {
        let mut report = Report { spec: spec.to_json(), ..Report::default() };
        let status = self.service.status()?;
        let trigger = self.trigger(spec, &status, &mut report.refused);
        if trigger.lifetime().is_some_and(|left| left.is_zero()) {
            report.ended = true;
            let why = "its lifetime had ended when it came; if that is too soon, check the machines' clocks";
            report.refused.push(Refusal::new(None, why));
        } else if !trigger.parts().is_empty() {
            self.make(spec, &trigger, &status, &mut report)?;
        }
        report.at = Some(machine_time());
        for hold in &report.holds {
            tracing::info!(
                "hold {} keeps {} {} for the cluster",
                hold.name,
                hold.stream,
                describe::window(hold)
            );
        }
        let faults = report.refused.iter().filter(|refusal| !refusal.idle);
        faults.for_each(|refusal| {
            tracing::warn!("the cluster's hold {}: {}", trigger.name(), refusal.reason)
        });
        Ok(report)
    }

    /// Builds the spec's trigger for the streams that this node has. A stream that cannot be part of
    /// the trigger is added to `refused`.
    pub(super) fn trigger(
        &self,
        spec: &HoldSpec,
        status: &Status,
        refused: &mut Vec<Refusal>,
    ) -> Trigger {
        let (name, named, config) = (spec.name(), spec.streams(), self.service.config());
        let mut streams: Vec<_> = status.streams.iter().map(|stream| stream.name.clone()).collect();
        streams.retain(|stream| named.is_empty() || named.contains(stream));
        // A one-stream hold is named `NAME`, not `NAME/STREAM`, so streams added later cannot join it.
        if let Some(only) =
            status.holds.iter().find(|hold| hold.name == name && streams.contains(&hold.stream))
        {
            let later = streams.extract_if(.., |stream| *stream != only.stream);
            let why = |stream: &str| {
                format!(
                    "hold {name} was made here on {} alone; hold {stream} under another name",
                    only.stream
                )
            };
            refused.extend(later.map(|stream| Refusal::new(Some(&stream), why(&stream))));
        }
        let terms = spec.terms().with_streams(streams);
        let refuse = |stream: Option<&str>, why| refused.push(Refusal::new(stream, why));
        Trigger::where_possible(name, &terms, spec.lifetime_left(), &config, refuse)
    }

    /// Makes the trigger's holds and asks for their dump. If one stream or the dump is refused, the
    /// other streams are still held.
    fn make(
        &self,
        spec: &HoldSpec,
        trigger: &Trigger,
        status: &Status,
        report: &mut Report,
    ) -> Result<()> {
        let service = &self.service;
        let dumps = spec.wants_dump().then(|| service.dump_directory());
        if let Some(Ok(dumps)) = &dumps
            && let Ok((holds, _)) = service.hold(trigger, Some(dumps))
        {
            (report.ended, report.holds) = (holds.is_empty(), holds);
            return Ok(());
        }
        for (part, made) in trigger.parts().iter().zip(service.hold_each(trigger, &status.holds)) {
            match made {
                Ok(hold) => report.holds.push(hold),
                Err(failure) if failure.kind() == Some(ErrorKind::Closed) => return Err(failure),
                Err(failure) => report.refused.push(self.explain(part, &failure, spec)),
            }
        }
        let dumped = dumps
            .filter(|_| !report.holds.is_empty())
            .map(|dumps| service.dump(trigger.name(), &dumps?));
        report.refused.extend(dumped.and_then(Result::err).map(|why| Refusal::new(None, why)));
        Ok(())
    }

    /// Builds the refusal for one stream. The engine refuses any empty window, so this reads the window
    /// to tell data that has expired from data that never came.
    fn explain(&self, part: &Selection, failure: &Failure, spec: &HoldSpec) -> Refusal {
        let mut refusal = Refusal::new(part.stream.as_deref(), failure);
        if let Ok(mut reader) = self.service.reader(part) {
            let is_empty = reader.bytes_estimate() == 0 && !reader.is_unfinished();
            while is_empty && let Ok(Some(Item::Gap(gap))) = reader.next_item() {
                refusal.gaps.push(gap);
            }
            refusal.idle = is_empty && refusal.gaps.is_empty() && spec.streams().is_empty();
        }
        refusal
    }

    /// Starts a stream that the cluster has placed here, and adds it to the config file. Port 0 is
    /// replaced by a free port first, so that the sender finds the same port after a restart.
    pub fn admit(&self, mut table: StreamTable) -> Result<Admitted> {
        let (name, config) = (name_in(&table)?.to_owned(), self.service.config());
        let text =
            table.get("listen").and_then(|listen| listen.as_str()).unwrap_or_default().to_owned();
        let open = text
            .parse::<Endpoint>()
            .ok()
            .filter(|at| at.address().is_some_and(|at| at.port() == 0));
        if let Some((endpoint, mut address)) =
            open.and_then(|at| Some((at.to_string(), at.address()?)))
        {
            let (any, free) = (address.to_string(), (std::net::Ipv4Addr::UNSPECIFIED, 0));
            let known = config
                .pool
                .streams
                .iter()
                .zip(&config.listens)
                .find(|(stream, _)| stream.name == name);
            let bound = match known.and_then(|(_, listen)| listen.as_ref()?.address()) {
                Some(known) => Ok(known),
                None if endpoint.starts_with("tcp") => {
                    TcpListener::bind(free).and_then(|socket| socket.local_addr())
                }
                None => UdpSocket::bind(free).and_then(|socket| socket.local_addr()),
            };
            address.set_port(bound.doing("cannot find a free port")?.port());
            table.insert("listen".into(), endpoint.replacen(&any, &address.to_string(), 1).into());
        }
        self.service.add_stream(&name, &table)?;
        self.refresh_registration();
        let stream = self.service.stream(&name)?;
        Ok(Admitted { listen: stream.and_then(|stream| stream.listen) })
    }
}
