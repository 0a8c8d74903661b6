//! The network keywords: `mtu`, `net_protocol`, `net_port` and `datastream`.
//!
//! The config fixes how the stream listens, so these keywords change nothing in capture. A setting is
//! accepted only if the stream would already capture the traffic that it describes.

use std::net::{IpAddr, SocketAddr};

use forebay_engine::Endpoint;

use super::syntax::{Outcome, Statement, done, refusal};

const MTU_MAX: u16 = 9000;

pub struct Network {
    /// The stream's `vtp` key. Without that key, datagrams are accepted with or without sequence
    /// numbers.
    vtp: Option<bool>,
    has_sequence_numbers: bool,
    mtu: u16,
}

impl Network {
    pub fn new(vtp: Option<bool>) -> Self {
        Self { vtp, has_sequence_numbers: vtp.unwrap_or(true), mtu: MTU_MAX }
    }

    pub fn mtu(&mut self, statement: &Statement<'_>) -> Outcome {
        if statement.is_query {
            return Ok(done![self.mtu]);
        }
        let mtu = statement.field(0).parse().ok().filter(|mtu| (64..=MTU_MAX).contains(mtu));
        self.mtu = mtu.ok_or_else(|| refusal!(Parameter, "an MTU is from 64 to {MTU_MAX}"))?;
        Ok(done![])
    }

    pub fn protocol(&mut self, statement: &Statement<'_>, listen: &str) -> Outcome {
        let is_udp = listen.starts_with("udp:") || listen.starts_with("xdp:");
        if statement.is_query {
            let udp = if self.has_sequence_numbers { "udpsnor" } else { "pudp" };
            return Ok(done![if is_udp { udp } else { "tcp" }]);
        }
        let is_numbered = match &*statement.field(0).to_ascii_lowercase() {
            // The command only sets buffer sizes, which admission decides here.
            "" => return Ok(done![]),
            "tcp" if listen.starts_with("tcp:") => return Ok(done![]),
            "udp" | "udps" | "udpsnor" | "vtp" if is_udp => true,
            "pudp" if is_udp => false,
            "tcp" | "udp" | "udps" | "udpsnor" | "vtp" | "pudp" => {
                let scheme = listen.split(':').next().unwrap_or_default();
                return Err(refusal!(
                    Conflict,
                    "the stream listens on {scheme}; change its config"
                ));
            }
            other => return Err(refusal!(Parameter, "{other} is not tcp, udps, udpsnor or pudp")),
        };
        if let Some(vtp) = self.vtp.filter(|&vtp| vtp != is_numbered) {
            return Err(refusal!(Conflict, "the stream has vtp = {vtp}; change its config"));
        }
        self.has_sequence_numbers = is_numbered;
        Ok(done![])
    }
}

pub fn port(statement: &Statement<'_>, listen: &str) -> Outcome {
    let bound = listen.parse::<Endpoint>()?.address();
    let bound = bound.ok_or_else(|| refusal!(Conflict, "the stream has no port"))?;
    if statement.is_query {
        return Ok(done![bound.port()]);
    }
    for field in &statement.fields {
        let (host, port) = field.rsplit_once('@').map_or((None, *field), |(a, b)| (Some(a), b));
        let (Ok(host), Ok(port)) = (host.map(str::parse).transpose(), port.parse::<u16>()) else {
            return Err(refusal!(Parameter, "write it as PORT or ADDRESS@PORT"));
        };
        if port != bound.port() || !host.is_none_or(|host| hears(bound, host)) {
            let (ip, port) = (bound.ip(), bound.port());
            return Err(refusal!(Conflict, "the stream listens on {ip}@{port}; change its config"));
        }
    }
    Ok(done![])
}

fn hears(bound: SocketAddr, host: IpAddr) -> bool {
    bound.ip() == host || (bound.ip().is_unspecified() && !host.is_multicast())
}

/// Answers `datastream`. A scan keeps all VDIF threads together, so only the filter `*` is accepted.
pub fn datastream(statement: &Statement<'_>) -> Outcome {
    let filters = statement.fields.get(2..).unwrap_or_default();
    match (statement.is_query, &*statement.field(0).to_ascii_lowercase()) {
        (true, "") => Ok(done![0]),
        (true, _) | (false, "remove") => Err(refusal!(Parameter, "no data stream is defined")),
        (false, "clear" | "reset") => Ok(done![]),
        (false, "add") if statement.field(1).is_empty() || filters.is_empty() => {
            Err(refusal!(Parameter, "a data stream needs a name and a filter"))
        }
        (false, "add") if filters == ["*"] => Ok(done!["all threads are kept in one scan"]),
        (false, "add") => Err(refusal!(Unsupported, "a scan has all threads, so the filter is *")),
        (false, _) => Err(refusal!(Parameter, "the actions are add, clear and reset")),
    }
}

#[cfg(test)]
mod tests {
    use super::{super::syntax::answer, port};

    #[test]
    fn a_malformed_port_is_answered_with_the_forms_that_are_accepted() {
        let reply = answer(b"net_port = x;\n", |statement| port(statement, "udp://127.0.0.1:2630"));
        assert_eq!(reply, "!net_port= 8 : write it as PORT or ADDRESS@PORT ;\n");
    }
}
