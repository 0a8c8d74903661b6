//! The `/peer` routes, which cluster clients call on each node. They are not for users, and take their
//! arguments as JSON in the body.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    body::Body,
    extract::{Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, get, on},
};
use forebay_cluster::{HoldSpec, NODE_HEADER, POOL_HEADER};
use forebay_config::Http;
use forebay_engine::{ErrorKind, Selection};
use forebay_service::{Doing, Result, Service, export_timed};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Connection, access, data,
    problem::{Problem, Reply},
    routes::{blocking, read_json},
};
use crate::{agent::Agent, slots::Slots};

/// The most feeds that a node sends at once. A cluster export of a hold takes one feed for each stream.
const FEEDS_MAX: usize = 256;

struct Node {
    service: Arc<Service>,
    agent: Arc<Agent>,
    feeds: Slots,
}

pub fn router(service: Arc<Service>, agent: Arc<Agent>, config: &Http) -> Router {
    // The cluster's token is added to a copy of the config, since the public routes may need no token.
    let mut config = config.clone();
    config
        .control_tokens
        .extend(service.config().cluster.as_ref().and_then(|all| all.token.clone()));
    let node = Arc::new(Node { service, agent, feeds: Slots::new(FEEDS_MAX) });
    let (reads, writes) = (MethodFilter::GET, MethodFilter::POST);
    Router::new()
        .route(
            "/peer/card",
            call(reads, |node, ()| node.agent.registration(&node.service.status()?)),
        )
        .route(
            "/peer/status",
            call(reads, |node, ()| {
                let status = node.service.status()?;
                Ok((node.agent.registration(&status)?, status))
            }),
        )
        .route("/peer/find", call(reads, |node, selection| node.service.find_streams(&selection)))
        .route("/peer/data", get(feed))
        .route(
            "/peer/hold",
            call(writes, |node, (name, spec, is_in_etcd): (String, serde_json::Value, bool)| {
                node.agent.hold_directly(HoldSpec::from_json(&name, spec)?, is_in_etcd)
            }),
        )
        .route(
            "/peer/release",
            call(writes, |node, name: String| match node.service.release(&name) {
                Err(failure) if failure.kind() == Some(ErrorKind::NotFound) => Ok(false),
                released => released.map(|()| true),
            }),
        )
        .route("/peer/stream", call(writes, |node, table| node.agent.admit(table)))
        .route_layer(middleware::from_fn_with_state(node.clone(), check_pool))
        .route_layer(middleware::from_fn_with_state(Arc::new(config), access::guard))
        .with_state(node)
}

fn call<Q, A>(method: MethodFilter, work: fn(&Node, Q) -> Result<A>) -> MethodRouter<Arc<Node>>
where
    Q: DeserializeOwned + Send + 'static,
    A: Serialize + Send + 'static,
{
    on(method, async move |State(node): State<Arc<Node>>, body: Body| {
        let argument = read_json(body).await?;
        blocking(move || Ok(Json(work(&node, argument)?))).await
    })
}

/// Refuses a request that was meant for another pool, node or cluster, as when an address has passed to
/// another node.
async fn check_pool(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    let (headers, agent) = (request.headers(), &node.agent);
    let is_meant = headers.get(POOL_HEADER).is_some_and(|pool| *pool == agent.pool_id())
        && headers.get(NODE_HEADER).is_none_or(|label| *label == agent.label());
    match is_meant {
        true => next.run(request).await,
        false => {
            Problem::new(StatusCode::MISDIRECTED_REQUEST, "another node answers at its address")
                .into_response()
        }
    }
}

async fn feed(
    State(node): State<Arc<Node>>,
    Extension(connection): Extension<Connection>,
    body: Body,
) -> Reply<Response> {
    let (selection, follows): (Selection, bool) = read_json(body).await?;
    let slot = data::take_slot(&node.feeds, connection.clone())?;
    let reader = blocking(move || Ok(node.service.select(selection, follows)?)).await?;
    // The merge reads nothing from this node for as long as other nodes have earlier elements.
    connection.lift_send_timeout();
    let export = data::Export::start(move |console| export_timed(reader, follows, console));
    Ok(export
        .doing("cannot start the export")?
        .respond(Response::builder(), Duration::ZERO, None, slot)
        .await)
}
