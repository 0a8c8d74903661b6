//! Requests to the nodes' `/peer` routes, each on a connection of its own.

use std::{fmt, sync::Arc, time::Duration};

use axum::body::{Body, Bytes, to_bytes};
use forebay_config::Url;
use forebay_service::Result;
use hyper::{Method, Request, StatusCode, client::conn::http1, header};
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::timeout;

use crate::{
    dial::{BlockingRuntime, Dialer, cause, timed_out},
    registration::Registration,
};

/// The header that names the pool which a request is meant for.
pub const POOL_HEADER: &str = "forebay-pool";
/// The header that names the cluster and the node, since a node cloned from another has the same pool
/// identity, and a node may have moved to another cluster. Release 0.1.0 does not send it.
pub const NODE_HEADER: &str = "forebay-node";
const TIMEOUT: Duration = Duration::from_secs(10);
const ANSWER_BYTES_MAX: usize = 256 << 20;

/// The value of [`NODE_HEADER`]. It is in hexadecimal, because a name may have any character.
pub fn node_label(prefix: &str, node: &str) -> String {
    prefix.bytes().chain(node.bytes()).map(|byte| format!("{byte:02x}")).collect()
}

/// A route, and its argument in JSON.
#[derive(Clone)]
pub struct Call {
    method: Method,
    path: String,
    body: Bytes,
    time_limit: Duration,
}

impl Call {
    pub fn get(route: &str) -> Self {
        Self {
            method: Method::GET,
            path: format!("/peer/{route}"),
            body: Bytes::new(),
            time_limit: TIMEOUT,
        }
    }

    pub fn post(route: &str) -> Self {
        Self { method: Method::POST, ..Self::get(route) }
    }

    pub fn with(self, argument: &impl Serialize) -> Self {
        Self {
            body: serde_json::to_vec(argument).expect("arguments are plain data").into(),
            ..self
        }
    }

    pub fn within(self, time_limit: Duration) -> Self {
        Self { time_limit, ..self }
    }
}

/// Why a request to a node gave no result.
pub enum PeerError {
    /// The request was not sent.
    Unreached(String),
    /// The request was sent and may have been carried out, but no answer came.
    Unanswered(String),
    /// The node answered with an error.
    Refused(StatusCode, String),
}

impl fmt::Display for PeerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Unreached(why) | Self::Unanswered(why) | Self::Refused(_, why)) = self;
        f.write_str(why)
    }
}

#[derive(Clone)]
pub struct Peers {
    dialer: Dialer,
    config: Arc<forebay_config::Cluster>,
    pub runtime: Arc<BlockingRuntime>,
}

impl Peers {
    pub fn new(config: &Arc<forebay_config::Cluster>) -> Result<Self> {
        let dialer = Dialer::new(config, "http/1.1")?;
        Ok(Self { dialer, config: config.clone(), runtime: BlockingRuntime::new()?.into() })
    }

    pub fn ask<T: DeserializeOwned>(
        &self,
        registration: &Registration,
        call: &Call,
    ) -> Result<T, PeerError> {
        self.ask_all(std::slice::from_ref(registration), call).remove(0)
    }

    /// Sends the call to all these nodes at once, and returns their answers in order.
    pub fn ask_all<T: DeserializeOwned>(
        &self,
        registrations: &[Registration],
        call: &Call,
    ) -> Vec<Result<T, PeerError>> {
        let ask = |registration: &Registration| {
            let (peers, registration, call) = (self.clone(), registration.clone(), call.clone());
            async move {
                let whole =
                    async { read(peers.open(&registration, &call).await?, &registration).await };
                let silent = |_| unanswered(&registration, timed_out(call.time_limit));
                timeout(call.time_limit, whole).await.map_err(silent)?
            }
        };
        let parse = |(json, registration): (Result<Bytes, PeerError>, &Registration)| {
            serde_json::from_slice(&json?).map_err(|why| {
                unanswered(registration, format!("its answer makes no sense: {why}"))
            })
        };
        self.runtime
            .wait_for_all(registrations.iter().map(ask))
            .into_iter()
            .zip(registrations)
            .map(parse)
            .collect()
    }

    /// Sends the call to one node, and returns the response's body as a stream.
    pub async fn open(&self, registration: &Registration, call: &Call) -> Result<Body, PeerError> {
        let unreached = |why: &dyn fmt::Display| {
            PeerError::Unreached(format!("{} cannot be reached: {why}", registration.url))
        };
        let url: Url = registration.url.parse().map_err(|why| unreached(&why))?;
        let mut request = Request::builder()
            .method(&call.method)
            .uri(&call.path)
            .header(header::HOST, url.authority())
            .header(POOL_HEADER, &registration.pool)
            .header(NODE_HEADER, node_label(&self.config.prefix, &registration.node));
        if let Some(token) = &self.config.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.body(Body::from(call.body.clone())).map_err(|why| unreached(&why))?;
        let socket = self.dialer.dial(&url).await.map_err(|why| unreached(&why))?;
        let (mut sender, connection) =
            http1::handshake(socket).await.map_err(|why| unreached(&why))?;
        tokio::spawn(connection);
        let response = timeout(call.time_limit, sender.send_request(request)).await;
        let response =
            response.map_err(|_| unanswered(registration, timed_out(call.time_limit)))?;
        let response = response.map_err(|why| unanswered(registration, cause(&why)))?;
        let (status, body) = (response.status(), Body::new(response.into_body()));
        if status.is_success() {
            return Ok(body);
        }
        let problem =
            timeout(call.time_limit, read(body, registration)).await.ok().and_then(Result::ok);
        let problem =
            problem.and_then(|json| serde_json::from_slice::<serde_json::Value>(&json).ok());
        Err(match problem.as_ref().and_then(|problem| problem["error"].as_str()) {
            Some(_) if status == StatusCode::UNAUTHORIZED => PeerError::Refused(
                status,
                "it needs the cluster's `token`, which this config lacks or has wrong".into(),
            ),
            Some(why) => PeerError::Refused(status, why.into()),
            None => unreached(&format_args!("something else is there, and says {status}")),
        })
    }
}

async fn read(body: Body, registration: &Registration) -> Result<Bytes, PeerError> {
    to_bytes(body, ANSWER_BYTES_MAX).await.map_err(|why| unanswered(registration, cause(&why)))
}

fn unanswered(registration: &Registration, why: String) -> PeerError {
    PeerError::Unanswered(format!("{} was asked, but {why}", registration.url))
}
