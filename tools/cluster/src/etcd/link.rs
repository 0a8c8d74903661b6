//! The connection to etcd: one member at a time, logged in, and the next member when that one fails.

use std::{
    error::Error as _,
    io,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use forebay_config::Url;
use forebay_service::{Result, lock};
use futures_util::Stream;
use hyper::http::uri::PathAndQuery;
use prost::Message;
use tokio::time::timeout;
use tonic::{
    Code, Request, Status, Streaming,
    client::Grpc,
    metadata::AsciiMetadataValue,
    transport::{Channel, Endpoint},
};
use tonic_prost::ProstCodec;

use super::{
    Fault,
    messages::{Authenticate, Authenticated},
};
use crate::dial::{BlockingRuntime, Dialer, cause, timed_out};

const TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_BYTES_MAX: usize = 256 << 20;

pub struct Connection {
    channel: Channel,
    token: Option<AsciiMetadataValue>,
}

impl Connection {
    /// Starts a streaming gRPC call. Unary calls use this too, since on the wire they are streams of
    /// one message.
    pub async fn stream<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        requests: impl Stream<Item = Q> + Send + 'static,
    ) -> Result<Streaming<A>, Status> {
        let mut request = Request::new(requests);
        // With this header, a member that has lost its leader returns an error instead of hanging.
        request.metadata_mut().insert("hasleader", AsciiMetadataValue::from_static("true"));
        if let Some(token) = &self.token {
            request.metadata_mut().insert("token", token.clone());
        }
        let mut grpc = Grpc::new(self.channel.clone()).max_decoding_message_size(ANSWER_BYTES_MAX);
        grpc.ready().await.map_err(|error| Status::unavailable(cause(&error)))?;
        let path = PathAndQuery::from_static(method);
        Ok(grpc.streaming(request, path, ProstCodec::default()).await?.into_inner())
    }

    pub async fn call<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: Q,
    ) -> Result<A, Status> {
        let mut answers = self.stream(method, futures_util::stream::iter([request])).await?;
        let answer = answers.message().await?;
        // Leaving before the end would reset the stream, and servers limit how often that may be done.
        answers.trailers().await?;
        answer.ok_or_else(|| Status::unavailable("it hung up"))
    }
}

pub struct Link {
    config: Arc<forebay_config::Cluster>,
    dialer: Dialer,
    pub runtime: BlockingRuntime,
    /// The member in use or next to be tried, and the connection to it.
    current: Mutex<(usize, Option<Arc<Connection>>)>,
}

impl Link {
    pub fn new(config: &Arc<forebay_config::Cluster>) -> Result<Self> {
        Ok(Self {
            config: config.clone(),
            dialer: Dialer::new(config, "h2")?,
            runtime: BlockingRuntime::new()?,
            current: Mutex::default(),
        })
    }

    fn current(&self) -> MutexGuard<'_, (usize, Option<Arc<Connection>>)> {
        lock(&self.current)
    }

    /// Whether `connection` is still the current one, which means that no call on it has failed.
    pub fn is_sound(&self, connection: &Arc<Connection>) -> bool {
        self.current().1.as_ref().is_some_and(|current| Arc::ptr_eq(current, connection))
    }

    /// Runs `act` on each etcd member in turn until one answers. `act` may take effect twice if an
    /// answer is lost.
    pub fn run<T>(
        &self,
        act: impl AsyncFn(&Arc<Connection>) -> Result<T, Status>,
    ) -> Result<T, Fault> {
        let (first, mut kept) = self.current().clone();
        let members = self.config.etcd.len();
        // A reused connection may only be stale or have an expired token, so it gets one extra try.
        let mut tries = (0..members + usize::from(kept.is_some())).map(|at| (first + at) % members);
        loop {
            let member = tries.next().expect("the last try returns");
            let (url, old) = (&self.config.etcd[member], kept.take());
            let attempt = async {
                let connection = match &old {
                    Some(connection) => connection.clone(),
                    None => self.adopt(member, self.connect(url).await?),
                };
                act(&connection).await
            };
            let (status, was_silent) =
                match self.runtime.wait(async { timeout(TIMEOUT, attempt).await }) {
                    Ok(Ok(answer)) => return Ok(answer),
                    Ok(Err(status)) => (status, false),
                    Err(_) => (Status::unavailable(timed_out(TIMEOUT)), true),
                };
            let fault = Fault::of(url, &status);
            let is_stale = old.is_some() && is_about_the_token(&status);
            if fault.is_refusal && !is_stale {
                return Err(fault);
            }
            self.abandon(member, old.as_ref());
            if tries.len() == 0 || (was_silent && members == 1) {
                return Err(fault);
            }
        }
    }

    /// Makes `connection` the current one, unless another thread connected first. Returns the current
    /// one.
    fn adopt(&self, member: usize, connection: Connection) -> Arc<Connection> {
        let mut current = self.current();
        if current.1.is_none() {
            current.0 = member;
        }
        current.1.get_or_insert_with(|| connection.into()).clone()
    }

    fn abandon(&self, member: usize, old: Option<&Arc<Connection>>) {
        let mut current = self.current();
        let is_replaced = old.zip(current.1.as_ref()).is_some_and(|(a, b)| !Arc::ptr_eq(a, b));
        if current.0 == member && !is_replaced {
            *current = ((member + 1) % self.config.etcd.len(), None);
        }
    }

    async fn connect(&self, url: &Url) -> Result<Connection, Status> {
        let socket = self.dialer.dial(url).await.map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData => Status::failed_precondition(error.to_string()),
            _ => Status::unavailable(error.to_string()),
        })?;
        // The channel must not reconnect by itself, since it would go to the same member.
        let mut socket = Some(socket);
        let connector = tower::service_fn(move |_| {
            std::future::ready(socket.take().ok_or_else(|| io::Error::other("it hung up")))
        });
        let unavailable = |error: tonic::transport::Error| Status::unavailable(cause(&error));
        let endpoint = Endpoint::from_shared(url.to_string()).map_err(unavailable)?;
        let channel = endpoint.connect_with_connector(connector).await.map_err(unavailable)?;
        let mut connection = Connection { channel, token: None };
        let Some([user, password]) = self.config.login.clone() else { return Ok(connection) };
        let login = Authenticate { user, password };
        match connection.call("/etcdserverpb.Auth/Authenticate", login).await {
            Ok(Authenticated { token }) => connection.token = token.parse().ok(),
            // Nodes can be given their users before authentication is turned on.
            Err(status) if status.message().contains("authentication is not enabled") => {}
            Err(status) => return Err(status),
        }
        Ok(connection)
    }
}

fn is_about_the_token(status: &Status) -> bool {
    let signs = ["auth token", "auth store", "revision in header", "user name is empty"];
    signs.iter().any(|sign| status.message().contains(sign))
}

/// Whether the error has a refusal's code but concerns only this member, so that another would answer.
fn is_about_the_member(status: &Status) -> bool {
    let signs = ["not supported for learner", "not leader", "not capable"];
    signs.iter().any(|sign| status.message().contains(sign))
}

impl Fault {
    fn of(url: &Url, status: &Status) -> Self {
        use Code::*;
        let is_refusal = status.source().is_none()
            && !is_about_the_member(status)
            && (is_about_the_token(status)
                || !matches!(
                    status.code(),
                    Unavailable | Unknown | Internal | Cancelled | DeadlineExceeded
                ));
        let why = status.source().map_or_else(|| status.message().into(), cause);
        let advice = match why.contains("user name is empty") {
            true => "; give [cluster] a `user` and a `password`",
            false => "",
        };
        let what = if is_refusal { "cannot be used" } else { "cannot be reached" };
        let is_too_large = ["too large", "larger than max"].iter().any(|sign| why.contains(sign));
        Self {
            is_refusal,
            is_full: status.code() == ResourceExhausted && !is_too_large,
            is_too_large,
            message: format!("etcd at {url} {what}: {why}{advice}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_that_cannot_serve_is_passed_over_and_a_wrong_request_is_not_repeated() {
        let url = "http://127.0.0.1:2379".parse().unwrap();
        for (code, message, is_refusal) in [
            (Code::FailedPrecondition, "etcdserver: rpc not supported for learner", false),
            (Code::FailedPrecondition, "etcdserver: not leader", false),
            (Code::Unavailable, "etcdserver: no leader", false),
            (Code::FailedPrecondition, "etcdserver: user name not found", true),
            (Code::PermissionDenied, "etcdserver: permission denied", true),
        ] {
            let fault = Fault::of(&url, &Status::new(code, message));
            assert_eq!(fault.is_refusal, is_refusal, "{message}");
        }
    }
}
